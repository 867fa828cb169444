"""One sweep of coordinate ascent (the paper's Algorithms 1 and 5, at any depth), with its ELBO."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from streamvi.inference.variance import VarianceBlocks
from streamvi.nested import kernels
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, factorise, top_loadings
from streamvi.nested.reduction import Reduced
from streamvi.nested.scatter import Scatter, scatter_moments


class Model(eqx.Module):
    """A Gaussian mixed model whose rows have been reduced."""

    data: Reduced
    tree: Tree
    beta_rows: Float[Array, "p p+1"]
    """The prior of β as upper triangular rows of a least-squares problem."""
    blocks: VarianceBlocks

    @property
    def dimension(self) -> Array:
        """The number of fixed and random effects."""
        return len(self.beta_rows) + self.blocks.count[1:].sum()

    def elbo_constant(self) -> Array:
        """What `Sweep.elbo` leaves out. No iteration changes it."""
        log_root = jnp.log(jnp.abs(jnp.diagonal(self.beta_rows))).sum()
        entropy = self.dimension + self.blocks.count[1:].sum() * float(np.log(2 * np.pi))
        return entropy / 2 + log_root + self.blocks.elbo_constant()


class Estimate(eqx.Module):
    """The q-densities that a sweep leaves."""

    factor: Factor
    """q(β, u) has the precision RᵀR / noise²."""
    noise: Float[Array, ""]
    top: Float[Array, "p p+1"]
    """The loadings of β."""
    scale: Float[Array, "size size"]
    """The scales Λ of q(σ²) and every q(Σ)."""


class Sweep(eqx.Module):
    estimate: Estimate
    root: Float[Array, "size size"]
    """The upper Cholesky factor of the precisions that the sweep started from."""
    precision: Float[Array, "size size"]
    """The new E[1/σ²] and E[Σ⁻¹]."""
    scatter: Float[Array, "2 size size"]
    """The expected sums of squares of residuals and effects: from covariances, and from means."""
    moments: Scatter
    elbo: Float[Array, ""]


def penalty_weights(blocks: VarianceBlocks, precision: Array) -> Float[Array, " entries"]:
    """The weights that sum the entries of a `Scatter` to -2 log prior(β, u), less a constant."""
    weights = precision[blocks.same_level.nonzero()]
    return jnp.where(np.arange(len(weights)) == 0, 1, weights)


def sweep(model: Model, precision: Float[Array, "size size"]) -> Sweep:
    """Update q(β, u) for the given E[1/σ²] and E[Σ⁻¹], then update the variance blocks."""
    blocks, p = model.blocks, len(model.beta_rows)
    root = jnp.linalg.cholesky(precision).T
    noise = 1 / root[0, 0]
    # Scaling the penalties down, not the data up, saves a pass over the groups.
    penalties = [root[rows, rows] * noise for rows in blocks.levels[1:]]
    factor = factorise(model.data, model.tree, penalties, model.beta_rows * noise)
    top = top_loadings(factor, noise)
    departure = kernels.matmul(model.beta_rows[:, :p], top) - model.beta_rows * (
        np.arange(p + 1) == p
    )
    moments = scatter_moments(
        factor, top, model.tree, noise, kernels.matmul(departure.T, departure)
    )

    # The residuals' share is what the penalties leave of the whole quadratic form.
    whole = jnp.stack([model.dimension * noise**2, factor.residual])
    residual = whole - (moments.mean * penalty_weights(blocks, precision)).sum(1) * noise**2
    entry = np.cumsum(blocks.same_level).reshape(precision.shape) - 1
    scatter = jnp.where(entry == 0, residual[:, None, None], kernels.take(moments.mean, entry))
    scatter = jnp.where(blocks.same_level, scatter, 0)

    scale, new, terms = blocks.update(precision, scatter[0] + scatter[1])
    log_det = factor.log_det - 2 * model.dimension * jnp.log(noise)
    elbo = terms - (log_det + moments.mean[0, 0] + moments.mean[1, 0]) / 2
    return Sweep(Estimate(factor, noise, top, scale), root, new, scatter, moments, elbo)
