"""Every q-density of a graph as free real numbers, for gradient methods."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.passing.graph import Densities, check_node
from streamvi.inference.passing.messages import SparseGaussian
from streamvi.nested import inverse, kernels, lapack
from streamvi.nested.passes import Factor
from streamvi.runtime import eval_shape, jnp


def _pack(rows: Float[Array, "... q width"], free: np.ndarray) -> dict[str, Array]:
    """Upper triangular rows, as log pivots and the `free` entries over their row's pivot."""
    pivots = jnp.diagonal(rows, axis1=-2, axis2=-1)
    return {
        "log_pivots": jnp.log(jnp.abs(pivots)),
        "couplings": (rows / pivots[..., None])[..., *np.triu(free, 1).nonzero()],
    }


def _unpack(packed: Mapping[str, Array], free: np.ndarray) -> Float[Array, "... q width"]:
    logs = packed["log_pivots"]
    unit = jnp.broadcast_to(
        jnp.eye(len(free), free.shape[1], dtype=logs.dtype), (*logs.shape, free.shape[1])
    )
    unit = unit.at[..., *np.triu(free, 1).nonzero()].set(packed["couplings"])
    return jnp.exp(logs)[..., None] * unit


def _means(density: SparseGaussian) -> list[Array]:
    return [density.moments.vector[None], *(level.vector for level in density.moments.levels)]


def _free_numbers(density: Any) -> Any:
    if isinstance(density, InverseGWishart):
        root = lapack.cholesky(density._scale / density._dofs[0]).T
        return {"log_dof": jnp.log(density._dofs[-1]), **_pack(root, density._free)}
    return [
        {"mean": mean, **_pack(rows[..., :-1], np.ones(rows.shape[1:], bool)[:, 1:])}
        for mean, rows in zip(_means(density), density._rows(), strict=True)
    ]


def _wishart(numbers: Any, like: InverseGWishart) -> InverseGWishart:
    removed = 0 if like.diagonal else len(like.scale) - 1
    dof, root = jnp.exp(numbers["log_dof"]) + removed, _unpack(numbers, like._free)
    scale = dof * (root[:, :, None] * root[:, None]).sum(0)
    return InverseGWishart(dof + removed, scale, diagonal=like.diagonal)


def _gaussian(numbers: Any, like: SparseGaussian) -> SparseGaussian:
    beta, *means = (part["mean"] for part in numbers)
    along = [beta]
    for mean, lineage in zip(means, like.groups._lineages(), strict=True):
        above = [outer[index] for outer, index in zip(means, lineage, strict=False)]
        along.append(jnp.hstack([mean, *above[::-1], beta.repeat(len(mean), axis=0)]))
    tables = []
    for part, mean in zip(numbers, along, strict=True):
        R = _unpack(part, np.ones((part["mean"].shape[1], mean.shape[1]), bool))
        tables.append(jnp.concatenate([R, (R * mean[:, None]).sum(2, keepdims=True)], axis=2))
    levels = tuple(tuple(R[:, j, j:].T[None] for j in range(R.shape[1])) for R in tables[1:])
    log_det = 2 * kernels.add(part["log_pivots"].sum() for part in numbers)
    factor = Factor(levels, tables[0][0], log_det, jnp.zeros_like(log_det))
    moments = inverse.solution(factor, like.groups._ordered_tree())
    return SparseGaussian(moments, like.groups, factor)


def unconstrain(q: Densities) -> dict[str, Any]:
    """A pytree of real numbers that describes the densities. Any values give valid ones.

    A Gaussian becomes its means and the sparse Cholesky factor of its precision. A variance becomes
    its degrees of freedom and the Cholesky factor of E[X⁻¹]⁻¹. Pivots and degrees are logarithms.
    """
    return {name: _free_numbers(check_node(name, density)) for name, density in q.items()}


def constrain(numbers: Mapping[str, Any], like: Densities) -> dict[str, Any]:
    """The inverse of `unconstrain`. A node of `like` that has no numbers stays as it is."""
    q = dict(like)
    for name, values in numbers.items():
        wanted = eval_shape(unconstrain, {n: d for n, d in like.items() if n == name}).get(name)
        if jax.tree.map(jnp.shape, values) != jax.tree.map(lambda a: a.shape, wanted):
            raise InputError(f"The numbers for {name!r} do not describe a node of `like`.")
        q[name] = (_wishart if isinstance(q[name], InverseGWishart) else _gaussian)(values, q[name])
    return q
