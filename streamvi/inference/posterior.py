"""The variational posterior q(β, u) q(σ²) Π q(Σ), as a pytree."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from streamvi.inference.loop import Status, Trace
from streamvi.inference.sweep import Estimate
from streamvi.inference.variance import VarianceBlocks, unwhiten
from streamvi.nested import kernels
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.layout import Tree
from streamvi.nested.passes import loadings


class Gaussian(eqx.Module):
    """q(β)."""

    mean: Float[AnyArray, " p"]
    cov: Float[AnyArray, "p p"]


class Effects(eqx.Module):
    """The Gaussian marginals of one level's groups, in the order of `Groups.labels`."""

    mean: Float[AnyArray, "groups q"]
    cov: Float[AnyArray, "groups q q"]
    cov_beta: Float[AnyArray, "groups q p"]
    """Each group's covariance with the fixed effects."""
    cov_ancestors: tuple[Float[AnyArray, "groups q _"], ...]
    """Its covariance with the effects of its ancestor at each outer level, outermost first."""


class InverseGWishart(eqx.Module):
    """q(Σ): an inverse Wishart with `xi - q + 1` degrees of freedom and scale matrix `scale`."""

    xi: Float[AnyArray, ""]
    scale: Float[AnyArray, "q q"]


class InverseChiSquared(eqx.Module):
    """q(σ²): an inverse gamma with shape `xi / 2` and scale `scale / 2`."""

    xi: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]


class Posterior(eqx.Module):
    """The mean field posterior. Levels run outermost first."""

    beta: Gaussian
    effects: tuple[Effects, ...]
    noise: InverseChiSquared
    covariances: tuple[Any, ...]
    """An `InverseGWishart` for each level, or a tuple of them where a level has several blocks."""
    elbo_history: Float[AnyArray, " max_iter"]
    """The ELBO after each sweep. Beyond `iterations` it repeats the last."""
    iterations: Int[AnyArray, ""]
    distance: Float[AnyArray, ""]
    """The estimated relative distance of the variances from the fixed point."""
    status: Int[AnyArray, ""]
    """0 if converged, 1 if `max_iter` was reached first, 2 if the ELBO was not finite."""

    @property
    def elbo(self) -> Float[AnyArray, ""]:
        return self.elbo_history[..., -1]

    @property
    def converged(self) -> Bool[AnyArray, ""]:
        return self.status == Status.CONVERGED.value


def assemble(
    estimate: Estimate, trace: Trace, blocks: VarianceBlocks, effects: tuple[Effects, ...]
) -> Posterior:
    """Name the parts of a fit. Works on NumPy and JAX arrays."""
    top, xi, scale = estimate.top[:, :-1], blocks.xi, unwhiten(estimate.root, estimate.scale)
    covariances = [
        tuple(InverseGWishart(xi[rows.start], scale[rows, rows]) for rows in spans)
        for spans in list(blocks.spans())[1:]
    ]
    return Posterior(
        beta=Gaussian(estimate.top[:, -1], kernels.matmul(top, top.T)),
        effects=effects,
        noise=InverseChiSquared(xi[0], scale[0, 0]),
        covariances=tuple(level if len(level) > 1 else level[0] for level in covariances),
        elbo_history=trace.history,
        iterations=trace.iterations,
        distance=trace.distance,
        status=trace.status,
    )


def effects_by_slot(estimate: Estimate, tree: Tree) -> tuple[Effects, ...]:
    """Every group's marginals, in arrays of shape (blocks, ..., slots)."""

    def block(step: tuple[tuple[kernels.Rows, ...], Tree]) -> tuple[Effects, ...]:
        levels, tree = step
        loaded = loadings(levels, estimate.top, tree, estimate.noise)
        spreads = [[*level[:-1], level[-1][:, :-1]] for level in loaded]
        return tuple(
            Effects(
                mean=level[-1][:, -1],
                cov=_covariance(spread, spread),
                cov_beta=kernels.transform(spread[-1], estimate.top[:, :-1].T),
                cov_ancestors=tuple(
                    _covariance(spread, [kernels.take(a, index) for a in above])
                    for above, index in zip(spreads, ancestors, strict=False)
                ),
            )
            for level, spread, ancestors in zip(loaded, spreads, tree.ancestors, strict=True)
        )

    return lax.map(block, (estimate.factor.levels, tree))


def _covariance(inner: Sequence[Array], outer: Sequence[Array]) -> Array:
    """The covariance of a group and an ancestor (or itself), from the noise that they share."""
    shared = inner[len(inner) - len(outer) :]
    return kernels.add(kernels.outer(a, b) for a, b in zip(shared, outer, strict=True))


def in_label_order(by_slot: Sequence[Effects], places: Sequence[Any]) -> tuple[Effects, ...]:
    """Take each group's effects from its slot. Works on NumPy and JAX arrays."""

    def pick(effects: Effects, place: Any) -> Effects:
        block, slot = divmod(place, effects.mean.shape[-1])
        return jax.tree.map(lambda a: a[block, ..., slot], effects)

    return tuple(map(pick, by_slot, places))
