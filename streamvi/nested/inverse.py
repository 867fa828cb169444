"""The solution and the blocks of the inverse, from the pass down."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from streamvi.nested import kernels
from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, Loadings, loadings, top_loadings

Part = TypeVar("Part")


def by_slot(
    factor: Factor, top: Float[Array, "p p+1"], tree: Tree, noise: Array | float = 1.0
) -> tuple[tuple[LevelBlocks, Loadings], ...]:
    """For each level, its blocks and its loadings on the noise, of shape (blocks, ..., slots)."""

    def block(levels: tuple[kernels.Rows, ...], tree: Tree, top: Array, noise: Any) -> Any:
        loaded = loadings(levels, top, tree, noise)
        spreads = [[*level[:-1], level[-1][:, :-1]] for level in loaded]
        result = []
        for level, spread, indices in zip(loaded, spreads, tree.ancestors, strict=True):
            ancestors = [
                _covariance(spread, [kernels.take(a, index) for a in above])
                for above, index in zip(spreads, indices, strict=False)
            ]
            with_top = kernels.transform(spread[-1], top[:, :-1].T)
            blocks = LevelBlocks(
                level[-1][:, -1], _covariance(spread, spread), with_top, tuple(ancestors)
            )
            result.append((blocks, spread))
        return tuple(result)

    return tree.map(block, factor.levels, top, noise)


def moments_by_slot(
    factor: Factor, top: Float[Array, "p p+1"], tree: Tree, noise: Array | float = 1.0
) -> Blocks:
    """The means and covariances alone."""
    levels = tuple(blocks for blocks, _ in by_slot(factor, top, tree, noise))
    return Blocks(top[:, -1], kernels.matmul(top[:, :-1], top[:, :-1].T), levels)


def _covariance(inner: Sequence[Array], outer: Sequence[Array]) -> Array:
    """The covariance of a group and an ancestor (or itself), from the noise that they share."""
    shared = inner[len(inner) - len(outer) :]
    return kernels.add(kernels.outer(a, b) for a, b in zip(shared, outer, strict=True))


def in_label_order(levels: Sequence[Part], places: Sequence[Any] | None) -> tuple[Part, ...]:
    """Take each group's part from its slot, in NumPy or JAX. None means one ordered block."""
    if places is None:
        return jax.tree.map(lambda a: jnp.moveaxis(a[0], -1, 0), tuple(levels))

    def pick(level: Part, place: Any) -> Part:
        block, slot = divmod(place, jax.tree.leaves(level)[0].shape[-1])
        return jax.tree.map(lambda a: a[block, ..., slot], level)

    return tuple(map(pick, levels, places))


def solution(factor: Factor, tree: Tree, places: Sequence[Any] | None) -> Blocks:
    """The solution as the vector, and the inverse's blocks as the matrix."""
    found = moments_by_slot(factor, top_loadings(factor), tree)
    return Blocks(found.vector, found.own, in_label_order(found.levels, places))
