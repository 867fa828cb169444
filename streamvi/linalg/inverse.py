"""The solution and the blocks of the inverse, from the pass down."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from streamvi.linalg import kernels
from streamvi.linalg.blocks import Blocks, LevelBlocks
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import BySlot, Factor, beta_loadings, loadings
from streamvi.linalg.predictor import Predictor
from streamvi.linalg.reduction import ReducedRows
from streamvi.runtime import Array, Scalar, jnp

Part = TypeVar("Part")


def by_slot(factor: Factor, beta: Float[Array, "p p+1"], tree: Tree, noise: Scalar = 1.0) -> BySlot:
    """Every group's mean, covariances and loadings, from β's loadings. Crossed levels come last."""

    def block(
        levels: tuple[kernels.Triangles, ...], tree: Tree, beta: Array, noise: Scalar
    ) -> BySlot:
        loaded = loadings(levels, beta, tree, noise)
        spreads = [[*level[:-1], level[-1][:, :-1]] for level in loaded]
        result = []
        for level, spread, indices in zip(loaded, spreads, tree.ancestors, strict=False):
            ancestors = tuple(
                _covariance(spread, [kernels.take(a, index) for a in above])
                for above, index in zip(spreads, indices, strict=False)
            )
            own = _covariance(spread, spread)
            with_beta = kernels.transform(spread[-1], beta[:, :-1].T)
            result.append((LevelBlocks(level[-1][:, -1], own, with_beta, ancestors), spread))
        return tuple(result)

    return factor.crossed.completed(tree.map(block, factor.levels, beta, noise), beta, tree, noise)


def moments_by_slot(
    factor: Factor, beta: Float[Array, "p p+1"], tree: Tree, noise: Scalar = 1.0
) -> Blocks:
    """As `by_slot`, for the means and covariances alone, with β's."""
    levels = tuple(blocks for blocks, _ in by_slot(factor, beta, tree, noise))
    return Blocks(beta[:, -1], kernels.matmul(beta[:, :-1], beta[:, :-1].T), levels)


def predictor_by_slot(factor: Factor, beta: Float[Array, "p columns"], tree: Tree) -> Predictor:
    """The loadings of β, of all nested levels as one, and of each crossed factor.

    An innermost group holds its ancestors' effects above its own, so that a row needs only that
    group's slot.
    """

    def block(levels: tuple[kernels.Triangles, ...], tree: Tree, beta: Array) -> Array:
        *outer, leaf = (jnp.concatenate(level, axis=1) for level in loadings(levels, beta, tree))
        above = (
            jnp.pad(kernels.take(a, index), ((0, 0), (leaf.shape[1] - a.shape[1], 0), (0, 0)))
            for a, index in zip(outer, tree.ancestors[-1], strict=True)
        )
        return jnp.concatenate([*above, leaf])

    blocked = [jnp.moveaxis(tree.map(block, factor.levels, beta), 0, 2)] if factor.levels else []
    crossed = (a.swapaxes(0, 1) for a in factor.crossed.loadings(beta))
    return Predictor([beta[..., None], *(a.reshape(*a.shape[:2], -1) for a in blocked), *crossed])


def _covariance(inner: Sequence[Array], outer: Sequence[Array]) -> Array:
    """The covariance of a group and an ancestor (or itself), from the noise that they share."""
    shared = inner[len(inner) - len(outer) :]
    return kernels.add(kernels.outer(a, b) for a, b in zip(shared, outer, strict=True))


def in_label_order(levels: Sequence[Part], places: Sequence[Array] = ()) -> tuple[Part, ...]:
    """Take each level's arrays from the shape (blocks, ..., slots) to (groups, ...).

    `places` are the groups' slots. A level beyond them is one block, which is already in order.
    """

    def pick(level: Part, place: Int[Array, " groups"] | None) -> Part:
        if place is None:
            return jax.tree.map(lambda a: jnp.moveaxis(a[0], -1, 0), level)
        block, slot = divmod(place, jax.tree.leaves(level)[0].shape[-1])
        return jax.tree.map(lambda a: a[block, ..., slot], level)

    return tuple(map(pick, levels, itertools.chain(places, itertools.repeat(None))))


def solution(factor: Factor, tree: Tree, places: Sequence[Array] = ()) -> Blocks:
    """The solution as the vector, and the inverse's blocks as the matrix, in label order."""
    found = moments_by_slot(factor, beta_loadings(factor), tree)
    return Blocks(found.vector, found.own, in_label_order(found.levels, places))


def by_label(
    rows: ReducedRows, groups: GroupIndex
) -> tuple[Float[Array, "groups q columns"], Array]:
    """The reduced rows of each innermost group, if there is a nested level, and the others."""
    if groups.places:
        return in_label_order([rows.grouped], groups.places[-1:])[0], rows.shared
    pieces = rows.grouped.transpose(0, 3, 1, 2).reshape(-1, *rows.grouped.shape[1:3])
    return pieces[:0], jnp.concatenate([rows.shared, *pieces])


def in_slots(grouped: Float[np.ndarray, "groups ..."], groups: GroupIndex) -> np.ndarray:
    """On the host: arrays for the innermost groups in label order, laid out by block and slot.

    For the rows that `by_label` gave, that is `ReducedRows.grouped`.
    """
    tree = groups.layout.tree
    placed = np.zeros((len(tree.counts[0]), *grouped.shape[1:], tree.slots[-1]))
    for places in groups.places[-1:]:
        block, slot = divmod(places, tree.slots[-1])
        placed[block, ..., slot] = grouped
    return placed
