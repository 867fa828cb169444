"""Derivatives of a fit, by the implicit function theorem. No iteration is differentiated.

At the fixed point the collapsed objective's gradient vanishes, so its small Hessian says how the
variances move with the model. Any sites move so that they still reproduce themselves, which is a
linear system with two unknowns a row. One pass from there gives everything else.
"""

import functools
from collections.abc import Callable

from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from streamvi.inference import newton
from streamvi.inference.ascent import Model
from streamvi.inference.conditional import posterior_at
from streamvi.inference.extrapolation import History
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.loop import Outcome, iterate
from streamvi.inference.posterior import FixedPoint, Posterior, precision_root
from streamvi.inference.sites import Sites
from streamvi.inference.sweeps import Point, factor_for, sweep
from streamvi.inference.variance import unwhiten
from streamvi.linalg import lapack
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.kernels import matmul
from streamvi.linalg.passes import beta_loadings
from streamvi.runtime import Array, Scalar, custom_jvp, jnp, jvp, lax, linearize, program

_DEPTH, _MOST_STEPS = 10, 500  # of the linear solve for the sites


@custom_jvp
def at_fixed_point(
    model: Model, groups: GroupIndex, posterior: Posterior, sites: Sites | None, tol: Scalar
) -> Posterior:
    """The `posterior`, however it was found, as a differentiable function of the model."""
    return posterior


@at_fixed_point.defjvp
def _at_fixed_point_jvp(primals: PyTree, tangents: PyTree) -> tuple[Posterior, Posterior]:
    model, groups, found, sites, tol = primals
    found = lax.stop_gradient(found)
    root, history = precision_root(found), found.elbo_history

    def follow(model: Model) -> Posterior:
        settled = sites and _settled(model, sites, root, tol)
        gaussian = model.linearised(Point(root, settled), differentiable=True) if sites else model
        moved = _stationary(gaussian, root)
        working = gaussian.linearised(Point(moved), differentiable=True)
        factor = factor_for(working, moved)
        elbo = model.final_elbo(Point(moved, settled), working, factor)
        elbo = elbo + working.blocks.log_further_width()
        elbos = jnp.where(jnp.arange(len(history)) >= found.iterations - 1, elbo, history)
        beta, scale = beta_loadings(factor, working.noise(moved)), jnp.diag(working.blocks.dof)
        outcome = Outcome(elbos, found.iterations, found.distance, found.status)
        point = FixedPoint(moved, beta, unwhiten(moved, scale), outcome)
        return posterior_at(working, groups, point, factor)

    return at_fixed_point(*primals), jvp(follow, (model,), tangents[:1])[1]


@custom_jvp
def _stationary(model: Model, root: Array) -> Array:
    """`root`, which must be that of the model's fixed point, as a function of the model."""
    return root


@_stationary.defjvp
def _stationary_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The root moves by the Newton step that cancels the change in the gradient."""
    model, root = primals[0], _stationary(*primals)

    def slope(model: Model, root: Array = root) -> tuple[Array, Array]:
        working = model.linearised(Point(root), differentiable=True)
        gradient, curvatures = newton.derivatives(working, sweep(working, root)[0])
        return gradient, curvatures[1]

    def change(step: Array) -> Array:
        matrix = (step[:, None, None] * model.blocks.basis).sum(0)
        return -matmul(matrix * lapack.lower_half(len(root), root.dtype).T, root)

    _, push, curvature = jvp(slope, (model,), tangents[:1], has_aux=True)
    if model.probes:
        # An estimate of the curvature is not quite the derivative of the estimated gradient.
        steps = jnp.eye(len(curvature), dtype=root.dtype)
        curvature = -lax.map(
            lambda x: jvp(lambda U: slope(model, U)[0], (root,), (change(x),))[1], steps
        ).T
    return root, change((lapack.inverse(curvature) * push).sum(1))


@custom_jvp
def _settled(model: GeneralisedModel, sites: Sites, root: Array, tol: Scalar) -> Sites:
    """`sites`, which must reproduce themselves, as a function of the model."""
    return sites


@program
def _update(model: GeneralisedModel, moving: PyTree, centre: Array, root: Array) -> PyTree:
    """The sites that some others lead to, where the variances' fixed point moves with them."""
    sites = Sites(moving[0], moving[1], centre, moving[2])
    working = model.linearised(Point(root, sites), differentiable=True)
    at = model.assess(Point(_stationary(working, root), sites), working)
    return at.sites and at.sites.about(centre).moving, at


@_settled.defjvp
def _settled_jvp(primals: PyTree, tangents: PyTree) -> tuple[Sites, Sites]:
    (model, _, root, tol), sites = primals, _settled(*primals)
    now, fixed = sites.moving, (sites.centre, root)
    _, push, at = jvp(lambda m: _update(m, now, *fixed), (model,), tangents[:1], has_aux=True)
    respond = linearize(lambda moving: _update(model, moving, *fixed), now, has_aux=True)[1]
    # In these units the equations are nearly symmetric, so one solver suits their transpose too.
    scales = sites.units(sites.precision, at.variance, model.likelihood.weights, root)
    units, unravel = ravel_pytree(lax.stop_gradient(scales).moving)
    inverse = jnp.where(units > 0, 1 / units, 0)

    def remainder(change: Array) -> Array:
        return change - units * ravel_pytree(respond(unravel(inverse * change)))[0]

    solve = functools.partial(_solve, tol=tol)
    change = lax.custom_linear_solve(remainder, units * ravel_pytree(push)[0], solve, solve)
    precision, slope, message = unravel(inverse * change)
    return sites, Sites(precision, slope, jnp.zeros_like(slope), message)


def _solve(multiply: Callable[[Array], Array], right: Array, tol: Scalar) -> Array:
    """Solve a linear system whose matrix is not far from the identity. NaN if that fails."""
    # JAX's GMRES does not say when it fails. For a gradient through 100,000 binary rows, it also
    # took 38 s to compile where this took 32 s, and it then saved only 0.4 s a call.
    size = jnp.sqrt((right**2).sum())
    size = jnp.where(size > 0, size, 1)

    def step(state: tuple[Array, History], _: Array) -> tuple[PyTree, Array, Array, Array]:
        guess, history = state
        residual = right / size - multiply(guess)
        history, distance = history.add(guess + residual, residual), jnp.sqrt((residual**2).sum())
        return (history.mixed(), history), guess, distance, distance

    start = right / size, History.empty(right, right, _DEPTH)
    _, solution, outcome = iterate(step, start, tol, _MOST_STEPS)
    return jnp.where(outcome.converged, size * solution, jnp.nan)
