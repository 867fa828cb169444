"""The exact marginal likelihood of the variances, with β and u integrated out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float

from streamvi.errors import InputError
from streamvi.inference import arrays, priors
from streamvi.inference.priors import Prior
from streamvi.inference.sweeps import LinearModel, factor_for, log_kernel
from streamvi.linalg import lapack
from streamvi.linalg.groups import Groups
from streamvi.linalg.kernels import block_diag
from streamvi.runtime import Array, Module, field, jnp, lax, program


class MarginalLikelihood(Module):
    """`log_marginal` as a function of `(sigma, covariances)`, with the rows reduced once.

    It is a pytree, and each call costs O(groups). The arguments are those of `log_marginal`.
    """

    _model: LinearModel
    _flat_beta: bool = field(static=True)

    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike,
        Z: Sequence[ArrayLike],
        groups: Groups,
        prior: Prior | None = None,
        *,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        flat_beta: bool = False,
    ):
        inputs = arrays.checked(y, X, Z, groups, prior, weights, offset)
        prior = inputs.prior
        if flat_beta and not (prior.beta_mean is None and prior.beta_cov is None):
            raise InputError("flat_beta=True contradicts the prior's beta_mean and beta_cov.")
        of_beta = Prior(beta_mean=prior.beta_mean, beta_cov=prior.beta_cov)
        model = _linear_model(replace(inputs, prior=of_beta))
        self._model = replace(model, beta_rows=0 * model.beta_rows) if flat_beta else model
        self._flat_beta = bool(flat_beta)

    def __call__(self, sigma: ArrayLike, covariances: Sequence[ArrayLike]) -> Float[Array, ""]:
        widths = self._model.blocks.widths
        if not isinstance(covariances, list | tuple) or len(covariances) != len(widths):
            raise InputError(
                f"covariances must be a tuple of one matrix for each of {len(widths)} levels."
            )
        dtype = self._model.beta_rows.dtype
        matrices = [
            jnp.asarray(_covariance(given, q, level), dtype)
            for level, (given, q) in enumerate(zip(covariances, widths, strict=True))
        ]
        sigma = priors.numbers(sigma, "sigma", ndim=0, positive=True)
        return _evaluate(self, jnp.asarray(sigma, dtype), matrices)


_linear_model = program(arrays.linear_model)


def _covariance(given: ArrayLike, q: int, level: int) -> Array:
    name = f"covariances[{level}]"
    matrix = priors.numbers(given, name, ndim=2)
    if np.shape(matrix) != (q, q):
        raise InputError(f"{name} has shape {np.shape(matrix)}, but should have {(q, q)}.")
    if isinstance(matrix, np.ndarray) and priors.least_eigenvalue(matrix) < -1e-6:
        raise InputError(f"{name} must be symmetric and positive semidefinite.")
    return matrix


@program
def _evaluate(likelihood: MarginalLikelihood, sigma: Array, covariances: list[Array]) -> Array:
    """The root of each Σ moves into Z, so that Σ may be singular."""
    model, covariance = likelihood._model, block_diag(*covariances[::-1])
    random, eps = len(covariance), jnp.finfo(sigma.dtype).eps
    # Cholesky needs a positive definite matrix. This much more variance is lost in rounding.
    squares = (model.rows.pooled[:, :random] ** 2).sum(0)
    least = 4 * random * jnp.diagonal(covariance) + sigma**2 / jnp.where(squares > 0, squares, 1)
    lower = lapack.cholesky(covariance + jnp.diag(lax.stop_gradient(eps * least)))
    matrix = block_diag(lower, jnp.eye(model.beta_rows.shape[1], dtype=sigma.dtype))
    model = replace(model, rows=model.rows.transformed(matrix))
    root = jnp.diag(jnp.append(1 / sigma, jnp.ones(random, sigma.dtype)))
    constant = model.log_constant(likelihood._flat_beta)
    return log_kernel(model, root, factor_for(model, root)) + constant


def log_marginal(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    sigma: ArrayLike,
    covariances: Sequence[ArrayLike],
    prior: Prior | None = None,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    flat_beta: bool = False,
) -> Float[Array, ""]:
    """The exact log p(y | σ, Σ), with β and u integrated out. It is differentiable in all it takes.

    Args:
        y, X, Z, groups, offset, weights: as for `streamvi.mfvb`.
        sigma: the residual standard deviation.
        covariances: each level's Σ, outermost first, of shape (q, q). It may be singular.
        prior: only its part for β matters. The default is that of `streamvi.mfvb`.
        flat_beta: give β the density 1. Minus twice the result is then lme4's REML criterion.
    """
    likelihood = MarginalLikelihood(
        y, X, Z, groups, prior, offset=offset, weights=weights, flat_beta=flat_beta
    )
    return likelihood(sigma, covariances)
