"""The first two moments of every parameter, and of linear predictors, on the host."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.host.task import Means, Task
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.blocks import Blocks, LevelBlocks, linear_predictor
from streamvi.nested.layout import lineages
from streamvi.nested.rows import by_level

_CHUNK = 2**18  # numbers gathered at once


@dataclass(frozen=True)
class Moments:
    effects: Any
    """The mean of (β, u) and the `Blocks` of its covariance, or with crossed effects a `Joint`."""
    variances: Float[np.ndarray, "size size"]
    """The means of σ² and of each level's Σ, as the blocks of one matrix."""
    blocks: VarianceBlocks

    @classmethod
    def of(cls, task: Task, roots: Matrices, betas: Sequence[Means], variances: Any) -> "Moments":
        """Of the equal mixture of the Gaussians that have these precision roots and means of β."""
        if task.model.data.crossed is not None:
            from streamvi.inference.host.joint import Joint

            return cls(Joint.of(task, roots, betas), variances, task.model.blocks)
        mixture = average(task.gaussians(roots, betas), task.groups.parents)
        return cls(mixture, variances, task.model.blocks)

    def linear_predictor(
        self,
        columns: Float[np.ndarray, "stored rows"],
        mix: Float[np.ndarray, "stored columns"],
        codes: Sequence[Int[np.ndarray, " rows"] | None],
    ) -> Float[np.ndarray, "2 rows"]:
        """The mean and variance of Xβ + Σₗ Zₗuₗ, where `mix` gives [Z_L ... Z_1 X y].

        Only the levels that have `codes` count. A code of -1 is a new group.
        """
        widths, populations = self.blocks.widths, self.blocks.by_effect(self.variances)
        nested = isinstance(self.effects, Blocks)
        given = linear_predictor if nested else type(self.effects).predictor
        result = np.zeros((2, columns.shape[1]))
        step = max(_CHUNK // (max(widths) * mix.shape[1]), 2**9)
        for start in range(0, columns.shape[1], step):
            part = slice(start, start + step)
            Z, X = by_level(mix[:, :-1].T @ columns[:, part], widths)
            terms = {}
            for k, code in ((k, code[part]) for k, code in enumerate(codes) if code is not None):
                terms[k] = Z[k].T * (code >= 0)[:, None], code.clip(0)
                result[1, part] += (populations[k] @ Z[k] * Z[k]).sum(0) * (code < 0)
            result[:, part] += given(self.effects, X.T, terms)
        result[1] = result[1].clip(0)
        return result


def average(stacks: Iterable[Blocks], parents: Sequence[np.ndarray]) -> Blocks:
    """The mean and covariance of an equal mixture of Gaussians, which are stacked on a last axis.

    It holds one stack at a time. Means are measured from the very first, to keep their digits.
    """
    lines, count = lineages(parents), 0
    for stack in stacks:
        if not count:
            first = jax.tree.map(lambda a: a[..., :1].copy(), stack)
            total = squares = jax.tree.map(lambda a: np.zeros(a.shape[:-1]), stack)
        gaps = jax.tree.map(np.subtract, stack, first)
        total = jax.tree.map(lambda a, gap: a + gap.sum(-1), total, gaps)
        squares = jax.tree.map(np.add, squares, _outer(gaps, lines))
        count += stack.vector.shape[-1]
    shift = jax.tree.map(lambda a: a[..., None] / count, total)
    parts = first, shift, squares, _outer(shift, lines)
    return jax.tree.map(lambda a, b, c, d: (a + b)[..., 0] + (c / count - d), *parts)


def _outer(stack: Blocks, lines: Sequence[Sequence[np.ndarray]]) -> Blocks:
    """The blocks of the sum of the vectors' outer products, beside a vector of zeros."""
    beta, levels = stack.vector, []
    for level, lineage in zip(stack.levels, lines, strict=True):
        u, pairs = level.vector, zip(stack.levels, lineage, strict=False)
        *above, own = (np.einsum("gin,gjn->gij", u, a.vector[k]) for a, k in pairs)
        levels.append(LevelBlocks(0 * u[..., 0], own, np.tensordot(u, beta.T, 1), tuple(above)))
    return Blocks(0 * beta[:, 0], beta @ beta.T, tuple(levels))
