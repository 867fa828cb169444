"""One sweep of coordinate ascent (the paper's Algorithms 1 and 5, at any depth), with its ELBO."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from streamvi.inference.variance import VarianceBlocks
from streamvi.nested import kernels
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.coupled_scatter import coupled_moments
from streamvi.nested.coupling import couple
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, factorise, top_loadings
from streamvi.nested.reduction import Reduced
from streamvi.nested.scatter import Scatter, scatter_moments
from streamvi.runtime import Pytree, jnp


class Model(Pytree):
    """A Gaussian mixed model whose rows have been reduced."""

    data: Reduced
    tree: Tree
    beta_rows: Float[AnyArray, "p p+1"]
    """The prior of β as upper triangular rows of a least-squares problem."""
    blocks: VarianceBlocks
    log_jacobian: Any = 0.0
    """What scaling the rows by their weights adds to the log likelihood."""
    dispersion: Any = None
    """If given, the first variance is not the rows'. This is the sum of its draws' squares."""

    @property
    def noisy(self) -> bool:
        """Whether the rows have a variance σ² to learn. Otherwise it is one."""
        return bool(self.blocks.first) and self.dispersion is None

    def noise(self, root: AnyArray) -> Any:
        """The rows' standard deviation."""
        return 1 / root[0, 0] if self.noisy else 1.0

    def mix(self, weights: AnyArray) -> "Model":
        """The model of linear combinations of the columns."""
        return replace(self, data=self.data.mix(weights))

    @property
    def dimension(self) -> Array:
        """The number of fixed and random effects."""
        return len(self.beta_rows) + self.blocks.count[self.blocks.first :].sum()

    @property
    def log_beta_root(self) -> Array:
        """Half the log determinant of the prior precision of β."""
        xp = namespace(self.beta_rows)
        return xp.log(xp.abs(xp.diagonal(self.beta_rows))).sum()

    def log_constant(self, flat_beta: bool = False) -> Array:
        """What `log_kernel` leaves out."""
        log_2pi = math.log(2 * math.pi)
        beta = len(self.beta_rows) * log_2pi / 2 if flat_beta else self.log_beta_root
        return beta + self.log_jacobian - self.blocks.count[0] * log_2pi / 2

    def elbo_constant(self) -> Array:
        """What `Sweep.elbo` leaves out. No iteration changes it."""
        entropy = self.dimension + (self.dimension - len(self.beta_rows)) * math.log(2 * math.pi)
        return entropy / 2 + self.log_beta_root + self.log_jacobian + self.blocks.elbo_constant()


class Estimate(Pytree):
    """What a sweep leaves. It holds nothing for each group, so a loop can carry it cheaply."""

    root: Float[AnyArray, "size size"]
    """The root of the precisions that the sweep started from."""
    top: Float[AnyArray, "p p+1"]
    """The loadings of β."""
    scale: Float[Array, "size size"]
    """The whitened scales Λ of q(σ²) and every q(Σ)."""
    spread: Float[Array, "size size"]
    """The part of `scale` that comes from the covariance of q(β, u)."""
    moments: Scatter
    bound: Float[Array, ""]
    """The ELBO, which lacks the rows' expected log likelihood unless the model is noisy."""


class Sweep(Pytree):
    estimate: Estimate
    root: Float[Array, "size size"]
    """The root of the new E[1/σ²] and E[Σ⁻¹]."""
    elbo: Float[Array, ""]
    factor: Factor


def penalty_entries(blocks: VarianceBlocks) -> np.ndarray:
    """Which entries of a whitened `Scatter` sum to -2 log prior(β, u), less a constant."""
    return np.append(1, np.trace(blocks.basis[blocks.first :], 0, 1, 2)).astype(blocks.df.dtype)


def _nested_factor(model: Model, root: Array) -> tuple[Factor, list[Array]]:
    """The factor without any crossed effects, and their penalties."""
    noise, crossed = model.noise(root), model.data.crossed
    # Scaling the penalties by σ, not the data by 1/σ, saves a pass over the groups.
    penalties = [U * noise for U in model.blocks.by_effect(root)]
    depth = len(crossed.tables) if crossed else len(penalties)
    data, top_rows = replace(model.data, crossed=None), model.beta_rows * noise
    return factorise(data, model.tree, penalties[:depth], top_rows), penalties[depth:]


def factor_for(model: Model, root: Float[Array, "size size"]) -> Factor:
    """Pass up."""
    factor, penalties = _nested_factor(model, root)
    return couple(factor, model.data, penalties) if penalties else factor


def _passes(model: Model, root: Array) -> tuple[Factor, Array, Scatter]:
    """Pass up and down: the factor, the loadings of β, and the whitened moments."""
    (factor, crossed), blocks, noise = _nested_factor(model, root), model.blocks, model.noise(root)
    rest = model.tree, noise, blocks.by_effect(root), blocks.directions, model.beta_rows
    if crossed:
        return coupled_moments(factor, model.data, *rest)
    top = top_loadings(factor, noise)
    return factor, top, scatter_moments(factor, top, *rest)


def log_kernel(model: Model, root: Float[Array, "size size"], factor: Factor) -> Float[Array, ""]:
    """log p(y | σ², Σ), less `Model.log_constant`, from the factor for those precisions."""
    logs = jnp.log(kernels.diagonal(root))
    log_det = factor.log_det + 2 * model.dimension * logs[0]
    return (model.blocks.count * logs).sum() - (log_det + factor.residual * root[0, 0] ** 2) / 2


def sweep(model: Model, root: Float[Array, "size size"]) -> Sweep:
    """Update q(β, u) for the given E[1/σ²] and E[Σ⁻¹], then update the variance blocks."""
    blocks, noise = model.blocks, model.noise(root)
    factor, top, moments = _passes(model, root)

    # The residuals' share is what the penalties leave of the whole quadratic form.
    whole = jnp.stack([model.dimension, factor.residual / noise**2])
    residual = whole - (moments.mean * penalty_entries(blocks)).sum(1)
    parts = moments.mean[:, 1:]
    if blocks.first:
        first = residual if model.noisy else jnp.arange(2) * model.dispersion * root[0, 0] ** 2
        parts = jnp.concatenate([first[:, None], parts], axis=1)
    element = np.abs(blocks.basis).argmax(0)
    spread, from_means = kernels.take(parts, element) * blocks.basis.sum(0)

    scale, new, terms = blocks.update(root, spread + from_means)
    log_det = factor.log_det - 2 * model.dimension * jnp.log(noise)
    bound = terms - (log_det + moments.mean[0, 0] + moments.mean[1, 0]) / 2
    elbo = bound if model.noisy else bound - residual.sum() / 2
    return Sweep(Estimate(root, top, scale, spread, moments, bound), new, elbo, factor)
