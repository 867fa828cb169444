"""The posterior of (β, u) as an equal mixture of Gaussians, one for each draw of the variances."""

import operator
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.host.task import Means, Task
from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.inverse import Part, in_label_order
from streamvi.nested.layout import Tree
from streamvi.runtime import job

_KEPT = 2**21  # numbers


class Components:
    """The Gaussians that have these precision roots and means of β.

    Each costs a pass over the groups. They are kept for the next question if they are small.
    """

    def __init__(self, task: Task, roots: Matrices, betas: Sequence[Means]):
        self.task, self.roots, self.betas = task, roots, betas
        self._kept: list[Blocks] = []

    def _stacks(self) -> Iterator[Blocks]:
        """As `Task.gaussians`."""
        if self._kept:
            yield from self._kept
            return
        kept = []
        for stack in self.task.gaussians(self.roots, self.betas):
            if len(self.betas) * sum(a[0].size for a in jax.tree.leaves(stack)) <= _KEPT:
                kept.append(stack)
            yield stack
        self._kept = kept

    def means(self) -> list[Float[np.ndarray, "groups q draws"]]:
        """Those of β, as one group, and of each level's effects."""
        with job():
            vectors = [(s.vector, *(u.vector for u in s.levels)) for s in self._stacks()]
        beta, *levels = map(np.concatenate, zip(*vectors, strict=True))
        return [beta.T[None], *self._in_label_order(levels)]

    def marginals(self, bases: Sequence[np.ndarray]) -> list[Float[np.ndarray, "groups 2 q draws"]]:
        """Each level's means and variances of `bases[l] @ u`."""

        def moments(T: np.ndarray, u: LevelBlocks) -> np.ndarray:
            squares = (T[:, :, None] * T[:, None]).reshape(len(T), -1)
            flat = u.own.reshape(*u.own.shape[:2], -1, u.own.shape[-1])
            return np.stack([T @ u.vector, squares @ flat], 2)

        with job():
            parts = [list(map(moments, bases, stack.levels)) for stack in self._stacks()]
        return self._in_label_order(map(np.concatenate, zip(*parts, strict=True)))

    def _in_label_order(self, levels: Iterable[Part]) -> list[Part]:
        """From the shape (draws, blocks, ..., slots) to (groups, ..., draws)."""
        by_slot = jax.tree.map(lambda a: np.moveaxis(a, 0, -2), list(levels))
        return list(in_label_order(by_slot, self.task.groups._places))

    def each(self) -> Iterator[Blocks]:
        """Each Gaussian's own mean and covariance. All its levels must be nested."""
        for stack in self._stacks():
            by_group = self._in_label_order(stack.levels)
            for k, (vector, own) in enumerate(zip(stack.vector, stack.own, strict=True)):
                yield Blocks(vector, own, jax.tree.map(operator.itemgetter((..., k)), by_group))

    def average(self) -> Blocks:
        """The mixture's mean and covariance. All its levels must be nested."""
        with job():
            found = average(self._stacks(), self.task.model.tree)
        levels = in_label_order(found.levels, self.task.groups._places)
        return Blocks(found.vector, found.own, levels)


def average(stacks: Iterable[Blocks], tree: Tree) -> Blocks:
    """The mean and covariance of an equal mixture of Gaussians, which are by slot and stacked.

    It holds one stack at a time. Means are measured from the very first, to keep their digits.
    """
    count = 0
    for stack in stacks:
        if not count:
            first = jax.tree.map(lambda a: a[:1].copy(), stack)
            total = squares = jax.tree.map(lambda a: np.zeros(a.shape[1:]), stack)
        gaps = jax.tree.map(np.subtract, stack, first)
        total = jax.tree.map(lambda a, gap: a + gap.sum(0), total, gaps)
        squares = jax.tree.map(np.add, squares, _outer(gaps, tree))
        count += len(stack.vector)
    shift = jax.tree.map(lambda a: a[None] / count, total)
    parts = first, shift, squares, _outer(shift, tree)
    return jax.tree.map(lambda a, b, c, d: (a + b)[0] + (c / count - d), *parts)


def _outer(stack: Blocks, tree: Tree) -> Blocks:
    """The blocks of the sum of the vectors' outer products, beside a vector of zeros."""
    beta, levels = stack.vector, []
    for level, ancestors in zip(stack.levels, tree.ancestors, strict=True):
        u, pairs = level.vector, zip(stack.levels, ancestors, strict=False)
        others = [np.take_along_axis(a.vector, slot[None, :, None], -1) for a, slot in pairs]
        own, *above = (np.einsum("nbig,nbjg->bijg", u, a) for a in (u, *others))
        levels.append(LevelBlocks(0 * u[0], own, np.einsum("nbig,nj->bijg", u, beta), tuple(above)))
    return Blocks(0 * beta[0], beta.T @ beta, tuple(levels))
