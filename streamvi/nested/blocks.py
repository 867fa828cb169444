"""A multilevel sparse matrix and a vector, as blocks in the order of the groups' labels."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.nested import kernels
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.groups import Groups
from streamvi.runtime import Pytree, field, jnp


class LevelBlocks(Pytree):
    """The rows that belong to one level's groups."""

    vector: Float[AnyArray, "groups q"]
    own: Float[AnyArray, "groups q q"]
    """Each group's diagonal block."""
    top: Float[AnyArray, "groups q p"]
    """Its block with the top unknowns, which in a model are β."""
    ancestors: tuple[Float[AnyArray, "groups q _"], ...] = field(default=(), converter=tuple)
    """Its block with its ancestor at each outer level, outermost first."""


class Blocks(Pytree):
    """A vector, and a symmetric matrix that links each group only to itself and its ancestors.

    Blocks can be added, and multiplied by a number.
    """

    vector: Float[AnyArray, " p"]
    own: Float[AnyArray, "p p"]
    levels: tuple[LevelBlocks, ...] = field(converter=tuple)

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, factor: Any) -> Self:
        return jax.tree.map(lambda block: block * factor, self)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy scalar defers to __rmul__


def check_shapes(blocks: Any, groups: Any) -> None:
    """Name the first block whose shape does not suit the groups and the vectors."""
    if not isinstance(blocks, Blocks) or not isinstance(groups, Groups):
        raise InputError("The arguments must be a Blocks and a Groups.")
    groups._require_nested()
    if len(blocks.levels) != len(groups.sizes):
        raise InputError(f"The blocks have {len(blocks.levels)} levels, not {len(groups.sizes)}.")
    vectors = [blocks.vector, *(level.vector for level in blocks.levels)]
    p, *qs = (max([0, *jnp.shape(vector)[-1:]]) for vector in vectors)
    wanted: dict[str, Any] = {"vector": (blocks.vector, (p,)), "own": (blocks.own, (p, p))}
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


def linear_predictor(
    moments: Blocks, X: AnyArray, terms: Mapping[int, tuple[AnyArray, AnyArray]]
) -> tuple[AnyArray, AnyArray]:
    """Each row's mean and variance of Xβ + Σₗ Zₗuₗ, in NumPy or JAX.

    `terms` has the Z and the codes of some levels, and with each level those of its ancestors.
    """
    einsum = np.einsum if namespace(X, moments.vector) is np else kernels.einsum
    mean, variance = (X * moments.vector).sum(1), (kernels.matmul(X, moments.own) * X).sum(1)
    for k, (z, code) in terms.items():
        u, above = moments.levels[k], (terms[j][0] for j in range(k))
        mean = mean + (z * u.vector[code]).sum(1)
        for cov, other in zip((u.own, u.top, *u.ancestors), (z / 2, X, *above), strict=True):
            variance = variance + 2 * einsum("ni,nij,nj->n", z, cov[code], other)
    return mean, variance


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
            return kernels.segment_sum(
                weighted(Z[k])[:, :, None] * other[:, None], codes[k], sizes[k]
            )

        ancestors = tuple(map(summed, Z[:k]))
        return LevelBlocks(summed(y[:, None])[..., 0], summed(Z[k]), summed(X), ancestors)

    top = kernels.matmul(weighted(X).T, jnp.column_stack([X, y]))
    return Blocks(top[:, -1], top[:, :-1], tuple(map(level, range(len(Z)))))
