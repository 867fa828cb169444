"""A multilevel sparse matrix and a vector, as blocks in the order of the groups' labels."""

from collections.abc import Sequence
from typing import Self

import jax
from jaxtyping import Float

from streamvi.errors import InputError
from streamvi.linalg import kernels
from streamvi.linalg.groups import Groups, index_of
from streamvi.runtime import Array, Module, Scalar, jnp


class LevelBlocks(Module):
    """The rows that belong to one level's groups, whose `vector` has the shape (groups, q).

    Within the passes the groups lie by slot instead, on the last axis.
    """

    vector: Float[Array, "..."]
    own: Float[Array, "..."]
    """Each group's diagonal block, in the shape (groups, q, q)."""
    top: Float[Array, "..."]
    """Its block with the top unknowns, which in a model are β, in the shape (groups, q, p)."""
    ancestors: tuple[Float[Array, "..."], ...] = ()
    """Its block with its ancestor at each outer level, outermost first."""

    def __post_init__(self) -> None:
        vars(self)["ancestors"] = tuple(self.ancestors)


class Blocks(Module):
    """A vector, and a symmetric matrix that links each group only to itself and its ancestors.

    Blocks can be added, and multiplied by a number.
    """

    vector: Float[Array, "*stack p"]
    own: Float[Array, "*stack p p"]
    levels: tuple[LevelBlocks, ...]

    def __post_init__(self) -> None:
        vars(self)["levels"] = tuple(self.levels)

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: Scalar) -> Self:
        return jax.tree.map(lambda block: block * factor, self)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy scalar defers to __rmul__


def check_shapes(blocks: Blocks, groups: Groups) -> None:
    """Name the first block whose shape does not suit the groups and the vectors."""
    if not isinstance(blocks, Blocks) or not isinstance(groups, Groups):
        raise InputError("The arguments must be a Blocks and a Groups.")
    index_of(groups).require_nested()
    if len(blocks.levels) != len(groups.sizes):
        raise InputError(f"The blocks have {len(blocks.levels)} levels, not {len(groups.sizes)}.")
    vectors = [blocks.vector, *(level.vector for level in blocks.levels)]
    p, *qs = (max([0, *jnp.shape(vector)[-1:]]) for vector in vectors)
    wanted: dict[str, tuple] = {"vector": (blocks.vector, (p,)), "own": (blocks.own, (p, p))}
    for k, (level, m, q) in enumerate(zip(blocks.levels, groups.sizes, qs, strict=True)):
        if len(level.ancestors) != k:
            raise InputError(f"levels[{k}] needs {k} ancestors, not {len(level.ancestors)}.")
        shapes = {"vector": (m, max(q, 1)), "own": (m, q, q), "top": (m, q, p)}
        wanted |= {f"levels[{k}].{n}": (getattr(level, n), shape) for n, shape in shapes.items()}
        for j, block in enumerate(level.ancestors):
            wanted[f"levels[{k}].ancestors[{j}]"] = (block, (m, q, qs[j]))
    for name, (block, shape) in wanted.items():
        if jnp.shape(block) != shape:
            raise InputError(f"{name} has shape {jnp.shape(block)}, but should have {shape}.")


def cross_products(
    y: Array,
    X: Array,
    Z: Sequence[Array],
    codes: Sequence[Array],
    sizes: Sequence[int],
    weights: Array | None = None,
) -> Blocks:
    """CᵀWC and CᵀWy for C = [X Z], from each row's group at each level."""

    def weighted(columns: Array) -> Array:
        return columns if weights is None else columns * weights[:, None]

    def level(k: int) -> LevelBlocks:
        def summed(other: Array) -> Array:
            products = weighted(Z[k]).T[:, None] * other.T
            return jnp.moveaxis(kernels.sum_by(products, codes[k], sizes[k]), -1, 0)

        ancestors = tuple(map(summed, Z[:k]))
        return LevelBlocks(summed(y[:, None])[..., 0], summed(Z[k]), summed(X), ancestors)

    top = kernels.matmul(weighted(X).T, jnp.column_stack([X, y]))
    return Blocks(top[:, -1], top[:, :-1], tuple(map(level, range(len(Z)))))
