"""The variational posterior q(β, u) q(σ²) Π q(Σ), as a pytree."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from streamvi.inference.loop import Status, Trace
from streamvi.inference.sweep import Estimate, Model
from streamvi.nested import kernels
from streamvi.nested.layout import Tree
from streamvi.nested.passes import loadings


class Gaussian(eqx.Module):
    mean: Float[Array, " p"]
    cov: Float[Array, "p p"]


class Effects(eqx.Module):
    """The Gaussian marginals of one level's groups, in the order of `Groups.labels`."""

    mean: Float[Array, "groups q"]
    cov: Float[Array, "groups q q"]
    cov_beta: Float[Array, "groups q p"]
    """Each group's covariance with the fixed effects."""
    cov_ancestors: tuple[Float[Array, "groups q _"], ...]
    """Its covariance with the effects of its ancestor at each outer level, outermost first."""


class InverseGWishart(eqx.Module):
    """q(Σ): an inverse Wishart with `xi - q + 1` degrees of freedom and scale matrix `scale`."""

    xi: Float[Array, ""]
    scale: Float[Array, "q q"]


class InverseChiSquared(eqx.Module):
    """q(σ²): an inverse gamma with shape `xi / 2` and scale `scale / 2`."""

    xi: Float[Array, ""]
    scale: Float[Array, ""]


class Posterior(eqx.Module):
    """The mean field posterior. Levels run outermost first."""

    beta: Gaussian
    effects: tuple[Effects, ...]
    noise: InverseChiSquared
    covariances: tuple[Any, ...]
    """An `InverseGWishart` for each level, or a tuple of them where a level has several blocks."""
    elbo_history: Float[Array, " max_iter"]
    """The ELBO after each sweep. Beyond `iterations` it repeats the last."""
    iterations: Int[Array, ""]
    distance: Float[Array, ""]
    """The estimated relative distance of the variances from the fixed point."""
    status: Int[Array, ""]
    """0 if converged, 1 if `max_iter` was reached first, 2 if the ELBO was not finite."""

    @property
    def elbo(self) -> Float[Array, ""]:
        return self.elbo_history[..., -1]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED.value


def assemble(model: Model, estimate: Estimate, trace: Trace) -> Posterior:
    """The posterior, with each array of `Effects` still of shape (blocks, ..., slots)."""
    top, xi = estimate.top[:, :-1], model.blocks.xi

    def block(step: tuple[tuple[kernels.Rows, ...], Tree]) -> tuple[Effects, ...]:
        levels, tree = step
        loaded = loadings(levels, estimate.top, tree, estimate.noise)
        spreads = [[*level[:-1], level[-1][:, :-1]] for level in loaded]
        return tuple(
            Effects(
                mean=level[-1][:, -1],
                cov=_covariance(spread, spread),
                cov_beta=kernels.transform(spread[-1], top.T),
                cov_ancestors=tuple(
                    _covariance(spread, [kernels.take(a, index) for a in above])
                    for above, index in zip(spreads, ancestors, strict=False)
                ),
            )
            for level, spread, ancestors in zip(loaded, spreads, tree.ancestors, strict=True)
        )

    covariances = [
        tuple(InverseGWishart(xi[rows.start], estimate.scale[rows, rows]) for rows in spans)
        for spans in list(model.blocks.spans())[1:]
    ]
    return Posterior(
        beta=Gaussian(estimate.top[:, -1], kernels.matmul(top, top.T)),
        effects=lax.map(block, (estimate.factor.levels, model.tree)),
        noise=InverseChiSquared(xi[0], estimate.scale[0, 0]),
        covariances=tuple(blocks if len(blocks) > 1 else blocks[0] for blocks in covariances),
        elbo_history=trace.history + model.elbo_constant(),
        iterations=trace.iterations,
        distance=trace.distance,
        status=trace.status,
    )


def _covariance(inner: Sequence[Array], outer: Sequence[Array]) -> Array:
    """The covariance of a group and an ancestor (or itself), from the noise that they share."""
    shared = inner[len(inner) - len(outer) :]
    return kernels.add(kernels.outer(a, b) for a, b in zip(shared, outer, strict=True))


def in_label_order(posterior: Posterior, places: Sequence[Any]) -> Posterior:
    """Take each group's effects from its slot. Works on NumPy and JAX arrays."""

    def pick(effects: Effects, place: Any) -> Effects:
        block, slot = divmod(place, effects.mean.shape[-1])
        return jax.tree.map(lambda a: a[block, ..., slot], effects)

    return dataclasses.replace(posterior, effects=tuple(map(pick, posterior.effects, places)))
