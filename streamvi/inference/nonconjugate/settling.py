"""Fit a family by passing its sites to the Gaussian sweeps, and theirs back, until both settle.

A *bold* step damps each row's update as much as that row needs, takes a second-order step in the
variances, and mixes the result with those before. If it lowers the ELBO, a *safe* step goes part
of the way along the plain update from the best point, which raises the ELBO if it is short enough.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from streamvi.inference import newton
from streamvi.inference.loop import Trace, iterate
from streamvi.inference.nonconjugate.anderson import History, inner
from streamvi.inference.nonconjugate.generalised import Assessment, Generalised
from streamvi.inference.nonconjugate.sites import Sites
from streamvi.inference.sweep import Estimate, Model
from streamvi.inference.variance import rebase
from streamvi.nested import kernels, lapack
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.runtime import Pytree, jnp

_DEPTH = 5  # steps that are mixed
_RADIUS = 2.0  # of a step in the variances
_REACH = 2.0  # the most that mixing may change a log precision
_LEAST_UNIT = 1e-4
_SPREAD = 0.6  # of η, from each effect at the start


class Point(Pytree):
    sites: Sites
    root: Float[AnyArray, "size size"]


class Best(Pytree):
    """The point with the highest ELBO so far, and its plain update."""

    point: Point
    target: Sites
    spread: Float[Array, "size size"]
    """The updated variances, whitened."""
    elbo: Float[Array, ""]
    distance: Float[Array, ""]


class State(Pytree):
    point: Point
    """Where the next step looks."""
    bold: Bool[Array, ""]
    best: Best
    share: Float[Array, ""]
    """How much of the plain update a safe step takes."""
    history: History
    unit: Float[Array, ""]
    """Of distances. While the variances are held, it is the first distance."""


class Result(Pytree):
    sites: Sites
    model: Model
    """The Gaussian model of the sites, before its columns are mixed."""
    estimate: Estimate
    dispersion: Float[AnyArray, " 2"] | None
    """The message to 1/θ that the estimate calls for."""


def _choose(flag: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def _encode(point: Point) -> Any:
    """Coordinates in which any mix of points is a point, and the path to the answer is straight."""
    sites, pivots = point.sites, kernels.diagonal(point.root)
    positive = jax.tree.map(jnp.log, (sites.precision, sites.dispersion, pivots))
    return positive, (sites.slope, sites.centre, point.root / pivots[:, None])


def _decode(positive: Any, others: Any) -> Point:
    (precision, dispersion, pivots), (slope, centre, unit) = jax.tree.map(jnp.exp, positive), others
    return Point(Sites(precision, slope, centre, dispersion), pivots[:, None] * unit)


def _damped(sites: Sites, at: Assessment) -> Sites:
    """A row with a wide η overreacts to its own precision, which therefore moves less far."""
    target = at.sites
    steepness = target.precision / jnp.maximum(jnp.abs(target.slope), target.precision)
    share = 1 / (1 + at.variance * steepness**2 / 2)
    factor = jnp.exp(share * jnp.log(target.precision / sites.precision))
    return replace(target, precision=sites.precision * factor)


def _change(problem: Generalised, at: Assessment, here: Point, there: Point) -> Any:
    """From one point to another, as a pytree whose length is about the change in q."""
    old, new = here.sites, there.sites.about(at.sites.centre)
    units = problem.units(at, jnp.maximum(old.precision, at.sites.precision))
    sites = jax.tree.map(lambda a, b, unit: (b - a) * unit, old, new, units)
    root = kernels.matmul(there.root - here.root, lapack.invert_upper(here.root))
    root = root * jnp.sqrt(problem.blocks.dof * (jnp.arange(len(root)) >= problem.blocks.first) + 1)
    return sites.precision, sites.slope, sites.dispersion, root


def _safe(best: Best, share: Array, hold: Array) -> Point:
    sites = jax.tree.map(lambda a, b: a + share * (b - a), best.point.sites, best.target)
    identity = jnp.eye(len(best.spread), dtype=share.dtype)
    spread = identity + jnp.where(hold, 0, share) * (best.spread - identity)
    return Point(sites, rebase(best.point.root, spread))


def step(
    problem: Generalised, accelerate: Array, hold: Array, state: State, remaining: Array
) -> tuple[State, Result, Array, Array]:
    """Assess a point, keep it unless it lowers the ELBO, and choose the next."""
    point, stored = state.point, problem.stored(state.point.sites)
    model = stored.mix(problem.mix)
    at = problem.assess(point.sites, model, point.root)
    result = Result(point.sites, stored, at.swept.estimate, at.sites.dispersion)
    here = Point(point.sites.about(at.sites.centre), point.root)
    root, far = newton.propose(model, at.swept, jnp.asarray(_RADIUS, point.root.dtype))
    root, far, message = _choose(
        hold, (point.root, 0, point.sites.dispersion), (root, far, at.sites.dispersion)
    )
    at = replace(at, sites=replace(at.sites, dispersion=message))
    residual = _change(problem, at, here, Point(at.sites, root))
    effects = 1 + (problem.likelihood.weights * point.sites.precision * at.variance).sum()
    distance = jnp.maximum(jnp.sqrt(inner(residual, residual) / effects), far)

    # The gain from a very short step is lost in the rounding of the ELBO.
    nearer = (distance < state.best.distance) & (distance < jnp.finfo(far.dtype).eps ** 0.3)
    higher = at.elbo >= state.best.elbo - at.rounding
    kept = jnp.isfinite(at.elbo + distance) & (higher | nearer | hold & ~state.bold)
    spread, elbo = at.swept.estimate.scale / model.blocks.dof, jnp.maximum(at.elbo, state.best.elbo)
    best = _choose(kept, Best(here, at.sites, spread, elbo, distance), state.best)
    share = jnp.where(state.bold, state.share, state.share * jnp.where(kept, 2, 1 / 4)).clip(max=1)

    update = _encode(Point(_damped(here.sites, at), root))
    history = state.history.add(update, residual)
    positive, others = history.mixed()
    positive = jax.tree.map(lambda a, b: a.clip(b - _REACH, b + _REACH), positive, update[0])
    mixed = _decode(positive, others)
    # Mixing seeks any point where the residual vanishes, and may head downhill to find one.
    uphill = inner(_change(problem, at, here, mixed), residual) > 0
    # The last step gives the answer, so it must be one that is kept.
    bold = accelerate & kept & (remaining > 1)
    safe = _safe(best, jnp.where(remaining > 1, share, 0), hold)
    point = _choose(bold, _choose(uphill, mixed, _decode(*update)), safe)
    unit = jnp.where(state.unit > 0, state.unit, jnp.maximum(distance, _LEAST_UNIT))
    state = State(point, bold, best, share, history.cleared(~(bold & uphill)), unit)
    return state, result, best.elbo, jnp.where(kept, distance / unit, jnp.inf)


def first_point(problem: Generalised, sizes: AnyArray | float = 1.0) -> Point:
    """θ starts at one, and each effect with a moderate spread, for columns of these sizes."""
    blocks, xp = problem.blocks, namespace(problem.blocks.scale)
    root = xp.where(
        np.arange(len(blocks.df)) < blocks.first, 1, xp.ones_like(blocks.scale) * sizes / _SPREAD
    )
    return Point(problem.likelihood.first_sites(), xp.diag(root))


def settle(
    problem: Generalised, start: Point, tol: Any, accelerate: Any, hold: Any, max_iter: int
) -> tuple[Result, Trace]:
    """Iterate to the fixed point, or with `hold` to that of the sites for these variances."""
    one, sites = jnp.ones((), start.root.dtype), start.sites
    residual = sites.precision, sites.slope, sites.dispersion, start.root
    history = History.empty(_encode(start), residual, _DEPTH)
    best = Best(start, sites, jnp.eye(len(start.root), dtype=one.dtype), -jnp.inf * one, one)
    advance = Partial(step, problem, jnp.asarray(accelerate), jnp.asarray(hold))
    state = State(start, jnp.array(False), best, one, history, jnp.where(hold, 0, one))
    _, result, trace = iterate(advance, state, tol, max_iter, usual=20)
    return result, trace.shifted(problem.likelihood.constant())
