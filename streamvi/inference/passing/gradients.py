"""Gradient methods on a graph: its q-densities as free numbers, and natural-gradient steps.

In natural parameters η, the natural gradient is the ordinary one in the mean parameters μ. The
entropy contributes -η, so a step of size s moves η a share s of the way to ∇_μ E[log p].
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from streamvi.errors import InputError
from streamvi.inference.distributions import InverseGWishart, edges, pivot_dofs, scale_on_graph
from streamvi.inference.passing import messages
from streamvi.inference.passing.graph import Densities, Density, Fragment, check_node
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.linalg import inverse, kernels, lapack
from streamvi.linalg.blocks import Blocks, cross_products
from streamvi.linalg.groups import index_of
from streamvi.linalg.kernels import add
from streamvi.linalg.passes import Factor
from streamvi.runtime import Array, Scalar, eval_shape, jnp


def _pack(rows: Float[Array, "... q width"], free: np.ndarray) -> dict[str, Array]:
    """Upper triangular rows, as log pivots and the `free` entries over their row's pivot."""
    pivots = jnp.diagonal(rows, axis1=-2, axis2=-1)
    couplings = (rows / pivots[..., None])[..., *np.triu(free, 1).nonzero()]
    return {"log_pivots": jnp.log(jnp.abs(pivots)), "couplings": couplings}


def _unpack(packed: Mapping[str, Array], free: np.ndarray) -> Float[Array, "... q width"]:
    logs = packed["log_pivots"]
    identity = jnp.eye(len(free), free.shape[1], dtype=logs.dtype)
    unit = jnp.broadcast_to(identity, (*logs.shape, free.shape[1]))
    unit = unit.at[..., *np.triu(free, 1).nonzero()].set(packed["couplings"])
    return jnp.exp(logs)[..., None] * unit


def _free_numbers(density: Density) -> PyTree:
    if isinstance(density, InverseGWishart):
        root = lapack.cholesky(scale_on_graph(density) / pivot_dofs(density)[0]).T
        return {"log_dof": jnp.log(pivot_dofs(density)[-1]), **_pack(root, edges(density))}
    means = [density.moments.vector[None], *(level.vector for level in density.moments.levels)]
    return [
        {"mean": mean, **_pack(rows[..., :-1], np.ones(rows.shape[1:], bool)[:, 1:])}
        for mean, rows in zip(means, messages.factor_rows(density), strict=True)
    ]


def _wishart(numbers: PyTree, like: InverseGWishart) -> InverseGWishart:
    removed = 0 if like.diagonal else len(like.scale) - 1
    dof, root = jnp.exp(numbers["log_dof"]) + removed, _unpack(numbers, edges(like))
    scale = dof * (root[:, :, None] * root[:, None]).sum(0)
    return InverseGWishart(dof + removed, scale, diagonal=like.diagonal)


def _gaussian(numbers: PyTree, like: SparseGaussian) -> SparseGaussian:
    beta, *means = (part["mean"] for part in numbers)
    along = [beta]
    for mean, lineage in zip(means, index_of(like.groups).lineages(), strict=True):
        above = [outer[index] for outer, index in zip(means, lineage, strict=False)]
        along.append(jnp.hstack([mean, *above[::-1], beta.repeat(len(mean), axis=0)]))
    tables = []
    for part, mean in zip(numbers, along, strict=True):
        R = _unpack(part, np.ones((part["mean"].shape[1], mean.shape[1]), bool))
        tables.append(jnp.concatenate([R, (R * mean[:, None]).sum(2, keepdims=True)], axis=2))
    levels = tuple(tuple(R[:, j, j:].T[None] for j in range(R.shape[1])) for R in tables[1:])
    log_det = 2 * kernels.add(part["log_pivots"].sum() for part in numbers)
    factor = Factor(levels, tables[0][0], log_det, jnp.zeros_like(log_det))
    moments = inverse.solution(factor, index_of(like.groups).ordered_tree())
    return SparseGaussian(moments, like.groups, factor)


def unconstrain(q: Densities) -> dict[str, PyTree]:
    """A pytree of real numbers that describes the densities. Any values give valid ones.

    A Gaussian becomes its means and the sparse Cholesky factor of its precision. A variance becomes
    its degrees of freedom and the Cholesky factor of E[X⁻¹]⁻¹. Pivots and degrees are logarithms.
    """
    return {name: _free_numbers(check_node(name, density)) for name, density in q.items()}


def constrain(numbers: Mapping[str, PyTree], like: Densities) -> dict[str, Any]:
    """The inverse of `unconstrain`. A node of `like` that has no numbers stays as it is."""
    q = dict(like)
    for name, values in numbers.items():
        wanted = eval_shape(unconstrain, {n: d for n, d in like.items() if n == name}).get(name)
        if jax.tree.map(jnp.shape, values) != jax.tree.map(lambda a: a.shape, wanted):
            raise InputError(f"The numbers for {name!r} do not describe a node of `like`.")
        q[name] = (_wishart if isinstance(q[name], InverseGWishart) else _gaussian)(values, q[name])
    return q


def natural_step(
    fragments: Sequence[Fragment],
    q: Densities,
    size: Scalar = 1.0,
    nodes: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Move the `nodes` (by default all) together along the ELBO's natural gradient.

    For one node of a conjugate model, a step of size one is the coordinate update.
    """
    moved = dict(q)
    for name in q if nodes is None else nodes:
        if name not in q:
            raise InputError(f"There is no node {name!r}.")

        def energy(density: Density, name: str = name) -> Array:
            return add(fragment.expected_log({**q, name: density}) for fragment in fragments)

        gaussian = isinstance(check_node(name, q[name]), SparseGaussian)
        moved[name] = (_gaussian_step if gaussian else _wishart_step)(energy, q[name], size)
    return moved


def _natural_parameters(q: SparseGaussian) -> Blocks:
    """Rᵀc and RᵀR, where the rows [R | c] are the density's factor."""
    total, widths = q.moments * 0, [u.vector.shape[1] for u in q.moments.levels]
    lineages = [[], *index_of(q.groups).lineages()]
    for k, (R, lineage) in enumerate(zip(messages.factor_rows(q), lineages, strict=True)):
        table = R.reshape(len(R) * R.shape[1], R.shape[2])
        *Z, X = jnp.split(table[:, :-1], np.cumsum(widths[:k][::-1], dtype=int), axis=1)
        codes = [index.repeat(R.shape[1]) for index in (*lineage, jnp.arange(len(R)))]
        part = cross_products(table[:, -1], X, Z[::-1], codes, q.groups.sizes)
        total = total + Blocks(part.vector, part.own, part.levels + (total * 0).levels[k:])
    return total


def _gaussian_step(
    energy: Callable[[Density], Array], q: SparseGaussian, size: Scalar
) -> SparseGaussian:
    def slopes(function: Callable[[SparseGaussian], Array]) -> Blocks:
        return jax.grad(lambda moments: function(replace(q, moments=moments)))(q.moments)

    def vectors(blocks: PyTree) -> list[Array]:
        return [part.vector for part in (blocks, *blocks.levels)]

    def diagonal(blocks: PyTree) -> list[Array]:
        return [part.own for part in (blocks, *blocks.levels)]

    # The slopes in the covariance give the precision A, and those in the mean give a - A mean.
    gradient = slopes(energy)
    flipped = eqx.tree_at(diagonal, gradient * -1, replace_fn=lambda half: half + half.mT)
    pulled = vectors(slopes(lambda density: -density.expected_log(flipped)))
    target = eqx.tree_at(vectors, flipped, pulled)
    step = GaussianMessage.of(target * size + _natural_parameters(q) * (1 - size))
    return step.density(q.groups)


def _wishart_step(
    energy: Callable[[Density], Array], q: InverseGWishart, size: Scalar
) -> InverseGWishart:
    numbers, unravel = ravel_pytree(unconstrain({"": q}))
    i, j = np.triu(edges(q)).nonzero()

    def expectations(numbers: jax.Array) -> Array:
        density = constrain(unravel(numbers), {"": q})[""]
        means = density.mean_log_det(), density.mean_inverse()[i, j], energy(density)
        return jnp.hstack(means)

    jacobian = jax.jacfwd(expectations)(numbers)
    slopes = (lapack.inverse(jacobian[:-1].T) * jacobian[-1]).sum(1)
    half = jnp.zeros_like(scale_on_graph(q)).at[i, j].set(slopes[1:] / 2)
    target, now = WishartMessage(slopes[0], half + half.T), WishartMessage.of(q)
    step = jax.tree.map(lambda a, b: size * a + (1 - size) * b, target, now)
    return step.density(diagonal=q.diagonal)
