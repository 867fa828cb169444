"""The solution and the blocks of the inverse, from the pass down."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Float

from streamvi.nested import kernels
from streamvi.nested.arraytypes import namespace
from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, Loadings, loadings, top_loadings
from streamvi.runtime import jnp

Part = TypeVar("Part")


def by_slot(
    factor: Factor, top: Float[Array, "p p+1"], tree: Tree, noise: Array | float = 1.0
) -> tuple[tuple[LevelBlocks, Loadings], ...]:
    """For each level, its blocks and its loadings on the noise, of shape (blocks, ..., slots).

    Crossed levels follow the nested ones, and their own noise is the δ of `Coupling`.
    """

    def block(levels: tuple[kernels.Rows, ...], tree: Tree, top: Array, noise: Any) -> Any:
        loaded = loadings(levels, top, tree, noise)
        spreads = [[*level[:-1], level[-1][:, :-1]] for level in loaded]
        result = []
        for level, spread, indices in zip(loaded, spreads, tree.ancestors, strict=False):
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

    levels = tree.map(block, factor.levels, top, noise)
    if factor.coupling is None:
        return levels
    found = _coupled(jax.tree.map(lambda a: a[0], levels), factor.coupling, top, tree, noise)
    return jax.tree.map(lambda a: a[None], tuple(found))


def _coupled(
    levels: Any, coupling: Any, top: Array, tree: Tree, noise: Any
) -> Iterator[tuple[LevelBlocks, Loadings]]:
    """The nested levels with what the shifts of their noise add, and then the crossed ones."""
    loaded = [jnp.concatenate(spread[:-1], axis=1) for _, spread in levels]
    for k, among in enumerate(coupling.covariances(tree)[0]):
        (u, spread), pushed = levels[k], kernels.product(loaded[k], among)
        ancestors = tuple(
            cov + kernels.outer(pushed[:, -above.shape[1] :], kernels.take(above, index[0]))
            for cov, above, index in zip(u.ancestors, loaded, tree.ancestors[k], strict=False)
        )
        own = u.own + kernels.outer(pushed, loaded[k])
        yield LevelBlocks(u.vector, own, u.top, ancestors), spread
    for given, on_beta in zip(coupling.diagonal_blocks(), coupling.loadings(top), strict=True):
        spread, unit = on_beta[:-1].swapaxes(0, 1), jnp.eye(len(given), dtype=top.dtype)
        own = noise**2 * given + kernels.outer(spread, spread)
        blocks = LevelBlocks(on_beta[-1], own, kernels.transform(spread, top[:, :-1].T))
        yield blocks, [jnp.broadcast_to(noise * unit[..., None], given.shape), spread]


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


def in_label_order(levels: Sequence[Part], places: Sequence[Any] = ()) -> tuple[Part, ...]:
    """Take each group's part from its slot, in NumPy or JAX. A level that has no `places` is one
    block, in order."""

    def pick(level: Part, place: Any) -> Part:
        if place is None:
            return jax.tree.map(lambda a: namespace(a).moveaxis(a[0], -1, 0), level)
        block, slot = divmod(place, jax.tree.leaves(level)[0].shape[-1])
        return jax.tree.map(lambda a: a[block, ..., slot], level)

    return tuple(map(pick, levels, itertools.chain(places, itertools.repeat(None))))


def solution(factor: Factor, tree: Tree, places: Sequence[Any] = ()) -> Blocks:
    """The solution as the vector, and the inverse's blocks as the matrix."""
    found = moments_by_slot(factor, top_loadings(factor), tree)
    return Blocks(found.vector, found.own, in_label_order(found.levels, places))
