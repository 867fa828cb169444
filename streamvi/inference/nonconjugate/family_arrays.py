"""Fits of arrays in a family that is not Gaussian, and their derivatives."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from streamvi.inference import arrays, priors
from streamvi.inference.families import Family
from streamvi.inference.implicit import posterior_at, stationary
from streamvi.inference.loop import Status, iterate
from streamvi.inference.nonconjugate import settling
from streamvi.inference.nonconjugate.anderson import History
from streamvi.inference.nonconjugate.generalised import Assessment, Generalised
from streamvi.inference.nonconjugate.sites import Likelihood, Sites
from streamvi.inference.posterior import Posterior
from streamvi.inference.sweep import Model, factor_for
from streamvi.nested import rows
from streamvi.nested.groups import Groups
from streamvi.nested.reduction import reduce_differentiably
from streamvi.runtime import custom_jvp, jnp, jvp, lax, linearize, program

_DEPTH, _MOST_STEPS = 10, 500  # of the linear solve for a derivative


def checked(
    kind: type[Family], y: Any, X: Any, Z: Any, groups: Groups, weights: Any, offset: Any
) -> tuple[Likelihood, Array, tuple[Array, ...]]:
    """Check a caller's arrays, and their values unless they are traced."""
    y = y if isinstance(y, jax.core.Tracer) else np.asarray(y)
    paired = kind.has_trials and y.ndim == 2 and y.shape[1] == 2
    counts = [y[:, 0], y[:, 1]] if paired else [y]
    for k, count in enumerate(counts):
        counts[k], *others = rows.checked(count, X, Z, groups, weights, offset, crossed=True)
        kind.check(count, "y", "index {}".format, binary=kind.has_trials and not paired)
    X, Z, weights, offset = others
    ones = jnp.ones_like(counts[0])
    family = kind(counts[0], counts[0] + counts[1] if paired else ones)
    weights, offset = ones if weights is None else weights, 0 * ones if offset is None else offset
    return Likelihood(family, offset, weights), X, Z


def build(
    likelihood: Likelihood, X: Array, Z: Any, groups: Groups, prior: Any
) -> tuple[Generalised, settling.Point]:
    """The problem, and where to start on it."""
    columns = rows.side_by_side(likelihood.offset, X, Z)[:-1]
    weights = likelihood.weights * likelihood.family.trials
    first = (jnp.ones(1, X.dtype), weights.sum()) if likelihood.family.has_theta else None
    beta_rows, blocks, units = arrays.complete(
        prior, X, Z, groups, weights, priors.LINK_BETA_SD, 1.0, first
    )
    # The nested levels' columns are stored first.
    crossed, layout = sum(blocks.widths[len(groups._places) :]), groups._layout
    order = np.append(np.roll(np.arange(len(columns)), -crossed), len(columns))
    mix, n_random = jnp.eye(len(order), dtype=X.dtype)[order], sum(blocks.widths) - crossed
    given = jnp.roll(columns, -crossed, 0), mix, layout, groups._crossing, layout.row_slots(len(X))
    problem = Generalised(*given, likelihood, beta_rows, blocks, n_random)
    return problem, settling.first_point(problem, 1 / units)


@program
def fit(
    likelihood: Likelihood,
    X: Array,
    Z: Any,
    groups: Groups,
    prior: priors.Prior,
    tol: Array,
    accelerate: Array,
    *,
    max_iter: int,
) -> Posterior:
    problem, start = build(likelihood, X, Z, groups, prior)
    fixed, start, tol = lax.stop_gradient((problem, start, tol))
    found, trace = settling.settle(fixed, start, tol, accelerate, False, max_iter)

    root = found.estimate.root
    # Derivatives reach the rows through their cross-products, which the sweeps had no need of.
    data = replace(found.model.data, products=found.model.data.cross_products(problem.n_random))
    answer = (
        _mixed(problem, replace(found.model, data=data)),
        root,
        found.estimate.scale,
        trace.history[-1],
    )
    model, root, scale, elbo = _found(problem, found.sites, tol, answer)
    is_final = jnp.arange(max_iter) >= trace.iterations - 1
    trace = replace(trace, history=jnp.where(is_final, elbo, trace.history))
    return posterior_at(model, groups, root, factor_for(model, root), scale, trace)


def _mixed(problem: Generalised, stored: Model) -> Model:
    """Without crossed columns, the mix is the identity."""
    return stored if problem.crossing is None else stored.mix(problem.mix)


@custom_jvp
def _found(problem: Generalised, sites: Sites, tol: Array, answer: Any) -> Any:
    """The Gaussian model, root, scales and ELBO at the fixed point, as functions of the problem."""
    return answer


@_found.defjvp
def _found_jvp(primals: Any, tangents: Any) -> Any:
    problem, sites, tol, (_, root, _, _) = primals

    def follow(problem: Generalised) -> Any:
        model, at = _follow(problem, _settled(problem, sites, root, tol), root)
        estimate = at.swept.estimate
        return model, estimate.root, estimate.scale, at.elbo + problem.likelihood.constant()

    return _found(*primals), jvp(follow, (problem,), tangents[:1])[1]


@program
def _follow(problem: Generalised, sites: Sites, root: Array) -> tuple[Model, Assessment]:
    """What some sites lead to, where the variances' fixed point, at `root`, moves with them."""
    model = _mixed(problem, problem.stored(sites, reduce_differentiably))
    return model, problem.assess(sites, model, stationary(model, root))


@custom_jvp
def _settled(problem: Generalised, sites: Sites, root: Array, tol: Array) -> Sites:
    """`sites`, which must reproduce themselves, as a function of the problem."""
    return sites


@_settled.defjvp
def _settled_jvp(primals: Any, tangents: Any) -> tuple[Sites, Sites]:
    (problem, _, root, tol), sites = primals, _settled(*primals)

    def update(problem: Generalised, moving: Any) -> tuple[Any, Assessment]:
        precision, slope, dispersion = moving
        at = _follow(problem, Sites(precision, slope, sites.centre, dispersion), root)[1]
        return _moving(at.sites.about(sites.centre)), at

    now = _moving(sites)
    _, push, at = jvp(lambda p: update(p, now), (problem,), tangents[:1], has_aux=True)
    respond = linearize(functools.partial(update, problem), now, has_aux=True)[1]
    # In these units the equations are nearly symmetric, so one solver suits their transpose too.
    units, unravel = ravel_pytree(_moving(lax.stop_gradient(problem.units(at, sites.precision))))
    inverse = jnp.where(units > 0, 1 / units, 0)

    def remainder(change: Array) -> Array:
        return change - units * ravel_pytree(respond(unravel(inverse * change)))[0]

    solve = functools.partial(_solve, tol=tol)
    change = lax.custom_linear_solve(remainder, units * ravel_pytree(push)[0], solve, solve)
    precision, slope, dispersion = unravel(inverse * change)
    return sites, Sites(precision, slope, jnp.zeros_like(slope), dispersion)


def _moving(sites: Sites) -> Any:
    return sites.precision, sites.slope, sites.dispersion


def _solve(multiply: Callable[[Array], Array], right: Array, tol: Array) -> Array:
    """Solve a linear system whose matrix is not far from the identity. NaN if that fails."""
    size = jnp.sqrt((right**2).sum())
    size = jnp.where(size > 0, size, 1)

    def step(state: tuple[Array, History], _: Array) -> tuple[Any, Array, Array, Array]:
        guess, history = state
        residual = right / size - multiply(guess)
        history, distance = history.add(guess + residual, residual), jnp.sqrt((residual**2).sum())
        return (history.mixed(), history), guess, distance, distance

    start = right / size, History.empty(right, right, _DEPTH)
    _, solution, trace = iterate(step, start, tol, _MOST_STEPS)
    return jnp.where(trace.status == Status.CONVERGED, size * solution, jnp.nan)
