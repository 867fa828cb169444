"""The marginal likelihood of the variances, with β and u integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float, PyTree

from streamvi.errors import InputError
from streamvi.inference import arrays, priors
from streamvi.inference.arrays import ModelArrays
from streamvi.inference.ascent import Model
from streamvi.inference.extrapolation import History, Move, empty_history, move_sites
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.loop import iterate
from streamvi.inference.priors import Prior
from streamvi.inference.sites import Sites, usable
from streamvi.inference.sweeps import LinearModel, Point, factor_for, log_kernel
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods.parameters import Further, Theta
from streamvi.linalg import kernels, lapack
from streamvi.linalg.columns import by_level
from streamvi.linalg.groups import Groups
from streamvi.linalg.kernels import block_diag
from streamvi.linalg.passes import beta_loadings
from streamvi.runtime import Array, Module, field, jnp, lax, program

_MOST_STEPS = 200


class MarginalLikelihood(Module):
    """`log_marginal` as a function of `(sigma, covariances)`. It is a pytree.

    In the Gaussian family the rows are reduced once, and each call costs O(groups). The arguments
    are those of `log_marginal`.
    """

    _model: Model
    _flat_beta: bool = field(static=True)
    _copies: tuple[tuple[int, ...], ...] = field(static=True, default=())
    """For each level, how many effects share each row of a `Posterior`'s covariances."""

    def __init__(
        self,
        y: ArrayLike | ModelArrays,
        X: ArrayLike | None = None,
        Z: Sequence[ArrayLike] | None = None,
        groups: Groups | None = None,
        prior: Prior | None = None,
        *,
        family: str = "gaussian",
        link: str | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        flat_beta: bool = False,
    ):
        inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, family, True, link)
        prior, index = inputs.prior, inputs.arrays.groups
        if flat_beta and not (
            prior.beta_mean is None and prior.beta_cov is None and not prior.beta
        ):
            raise InputError("flat_beta=True contradicts the prior's beta_mean and beta_cov.")
        # Each level becomes one block, since any covariance may be given for it.
        whole = replace(inputs.arrays, groups=replace(index, blocks=()))
        of_beta = Prior(beta=prior.beta, beta_mean=prior.beta_mean, beta_cov=prior.beta_cov)
        model = _build_model(replace(inputs, arrays=whole, prior=of_beta))
        self._model = replace(model, beta_rows=0 * model.beta_rows) if flat_beta else model
        self._flat_beta = bool(flat_beta)
        self._copies = tuple(
            tuple(n for size, n in level for _ in range(size)) for level in index.blocks
        )

    def __call__(
        self,
        sigma: ArrayLike | None,
        covariances: Sequence[ArrayLike],
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Float[Array, ""]:
        widths, dtype = self._model.blocks.widths, self._model.beta_rows.dtype
        if not isinstance(covariances, list | tuple) or len(covariances) != len(widths):
            raise InputError(
                f"covariances must be a tuple of one matrix for each of {len(widths)} levels."
            )
        if (sigma is None) == bool(self._model.blocks.dispersed):
            raise InputError(
                "sigma must be None if the family has no σ or θ, and otherwise a number."
            )
        levels = zip(covariances, widths, self._copies or [()] * len(widths), strict=True)
        matrices = [jnp.asarray(_covariance(k, *level), dtype) for k, level in enumerate(levels)]
        further, given = self._model.blocks.further, parameters or {}
        if not isinstance(given, Mapping) or set(given) != {own.name for own in further}:
            names = ", ".join(own.name for own in further) or "nothing"
            raise InputError(f"parameters must be a dict that gives the values of {names}.")
        values = [priors.numbers(given[own.name], own.name, ndim=0) for own in further]
        for own, value in zip(further, values, strict=True):
            own.check(value)
        sigmas = [] if sigma is None else [priors.numbers(sigma, "sigma", ndim=0, positive=True)]
        return _evaluate(
            self, *jax.tree.map(lambda a: jnp.asarray(a, dtype), (sigmas, values)), matrices
        )


_build_model = program(arrays.build_model)


def _covariance(level: int, given: ArrayLike, q: int, copies: Sequence[int]) -> Array:
    """A matrix with a row for each effect, from one that may have a row for each variance."""
    name = f"covariances[{level}]"
    matrix = priors.numbers(given, name, ndim=2)
    if q != len(copies) and sum(copies) == q and np.shape(matrix) == (len(copies),) * 2:
        index = np.arange(len(copies)).repeat(copies)
        matrix = matrix[index[:, None], index] * ((index[:, None] != index) | np.eye(q, dtype=bool))
    if np.shape(matrix) != (q, q):
        raise InputError(f"{name} has shape {np.shape(matrix)}, but should have {(q, q)}.")
    if isinstance(matrix, np.ndarray) and priors.least_eigenvalue(matrix) < -1e-6:
        raise InputError(f"{name} must be symmetric and positive semidefinite.")
    return matrix


def _root(covariance: Array, squares: Array, sigma: Array) -> Array:
    """The lower triangular root of a covariance that may be singular, for columns with such sums of
    `squares`. It adds so little variance that this is lost in rounding."""
    resolved = sigma**2 / jnp.where(squares > 0, squares, 1)
    least = jnp.finfo(sigma.dtype).eps * (4 * len(covariance) * jnp.diagonal(covariance) + resolved)
    return lapack.cholesky(covariance + jnp.diag(lax.stop_gradient(least)))


@program
def _evaluate(
    likelihood: MarginalLikelihood,
    sigmas: list[Array],
    values: list[Array],
    covariances: list[Array],
) -> Array:
    """The root of each Σ moves into Z, so that Σ may be singular."""
    whole, one = likelihood._model, jnp.ones((), likelihood._model.beta_rows.dtype)
    theta = *(a**-2 for a in sigmas), *map(Further.theta, whole.blocks.further, values)
    if isinstance(whole, GeneralisedModel):
        return _bound(whole, theta, covariances, likelihood._flat_beta)
    root = jnp.diag(jnp.stack([*map(jnp.sqrt, theta), *[one] * sum(map(len, covariances))]))
    model, sigma = whole.given(root, differentiable=True), sigmas[0] if sigmas else one
    depth, pooled = len(covariances) - len(model.solver.shapes), model.rows.pooled
    squares = (
        by_level((pooled**2).sum(0), model.blocks.widths[:depth])[0] + model.solver.column_squares()
    )
    roots = [_root(*pair, sigma) for pair in zip(covariances, squares, strict=True)]
    rows, fixed = model.rows, jnp.eye(model.beta_rows.shape[1], dtype=sigma.dtype)
    rows = rows.transformed(block_diag(*roots[:depth][::-1], fixed)) if depth else rows
    model = replace(model, rows=rows, solver=model.solver.transformed(roots[depth:]))
    constant = model.log_constant(likelihood._flat_beta)
    return log_kernel(model, root, factor_for(model, root)) + constant


def _bound(
    model: GeneralisedModel, theta: Theta, covariances: list[Array], flat_beta: bool
) -> Array:
    """The ELBO of the best Gaussian q(β, u). At its maximum, the sites may be held constant."""
    depth, stored, blocks = model.groups.depth, model.columns, model.blocks
    unit = lax.stop_gradient(model.likelihood.unit()) * jnp.ones((), stored.dtype)
    Z = [*by_level(stored, blocks.widths[:depth])[0], *model.crossed]
    roots = [_root(S, (z**2).sum(1), unit) for S, z in zip(covariances, Z, strict=True)]
    matrix = block_diag(*roots[:depth][::-1], jnp.eye(len(model.beta_rows), dtype=unit.dtype))
    crossed = tuple(
        kernels.matmul(L.T, w) for L, w in zip(roots[depth:], model.crossed, strict=True)
    )
    # θ is known, so it has no block.
    df, scale, count = (a[blocks.first :] for a in (blocks.df, blocks.scale, blocks.count))
    blocks = VarianceBlocks(
        df, scale, count, ((), *blocks.sizes[1:]), blocks.copies[blocks.first :]
    )
    model = replace(model, columns=kernels.matmul(matrix.T, stored), crossed=crossed, blocks=blocks)
    root = jnp.eye(len(blocks.df), dtype=unit.dtype)
    first = model.likelihood.first_sites(unit).of_rows
    start = lax.stop_gradient((Point(root, first), empty_history(root, first)))
    advance = Partial(_step, *lax.stop_gradient((model, theta)))
    point = iterate(advance, start, jnp.finfo(unit.dtype).eps ** 0.6, _MOST_STEPS, usual=10)[0][0]
    working = model.linearised(point, differentiable=True)
    beta = len(model.beta_rows) * np.log(2 * np.pi) / 2 if flat_beta else working.log_beta_root()
    return _assessed(model, working, point, theta)[0] + beta


def _assessed(
    model: GeneralisedModel, working: LinearModel, point: Point, theta: Theta
) -> tuple[Array, Sites, Array]:
    """The sites' own evidence plus what the likelihood adds to them, with the next sites and the
    rows' variances."""
    sites = cast(Sites, point.sites)
    rows = model.likelihood
    factor = factor_for(working, point.root)
    mean, variance = model.linear_predictor(factor, beta_loadings(factor))
    values, slope, precision, *_ = rows.family.bound(*rows.moments(mean, variance), theta)
    beyond = values + sites.precision * ((mean - sites.response) ** 2 + variance) / 2
    elbo = rows.total(beyond + rows.family.constant(theta)) - (factor.log_det + factor.residual) / 2
    signed = not (rows.family.concave or rows.family.latent)
    found = Sites(precision if signed else usable(precision, slope), slope, mean, None)
    return elbo, model.with_usable(found, variance, rows.family.latent)[0], variance


def _step(
    model: GeneralisedModel, theta: Theta, state: tuple[Point, History], _: Array
) -> tuple[PyTree, None, Array, Array]:
    point, history = state
    elbo, target, variance = _assessed(model, model.linearised(point), point, theta)
    move = move_sites(model, point, target, variance, Move(point, 0 * elbo), history)
    return (replace(move.point, root=point.root), move.history), None, elbo, move.distance


def log_marginal(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None = None,
    Z: Sequence[ArrayLike] | None = None,
    groups: Groups | None = None,
    sigma: ArrayLike | None = None,
    covariances: Sequence[ArrayLike] = (),
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    flat_beta: bool = False,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Float[Array, ""]:
    """log p(y | σ, Σ), with β and u integrated out. It is differentiable in all that it takes.

    In the Gaussian family it is exact, unless large crossed factors make it an estimate. In other
    families it is the lower bound of the best Gaussian q(β, u), and has first derivatives only.

    Args:
        y, X, Z, groups, family, link, offset, weights: as for `streamvi.mfvb`.
        sigma: the residual standard deviation, or 1/√θ for another dispersion θ, or else None.
        covariances: each level's Σ, outermost first, of shape (q, q). It may be singular. With the
            groups of a `streamvi.design`, a smooth's effects may have one row between them.
        prior: only its part for β matters. The default is that of `streamvi.mfvb`.
        flat_beta: give β the density 1. Minus twice the result is then lme4's REML criterion.
        parameters: the value of each of `Posterior.parameters`, by name.
    """
    likelihood = MarginalLikelihood(
        y,
        X,
        Z,
        groups,
        prior,
        family=family,
        link=link,
        offset=offset,
        weights=weights,
        flat_beta=flat_beta,
    )
    return likelihood(sigma, covariances, parameters)
