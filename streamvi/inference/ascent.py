"""Raise the ELBO to its fixed point, in any family.

A *bold* step is a Newton step in the variances, with an extrapolation of any sites. If it lowers
the ELBO, a *safe* step goes along the plain update from the best point so far. In a conjugate model
that always raises the ELBO. Otherwise it does once it is short enough.
"""

from dataclasses import replace
from typing import TypeAlias

import jax
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from streamvi.inference import newton
from streamvi.inference.extrapolation import History, Move, empty_history, extrapolate, select
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.loop import Outcome, iterate
from streamvi.inference.sites import Sites
from streamvi.inference.sweeps import LinearModel, Point, Sweep
from streamvi.inference.variance import rebase
from streamvi.runtime import Array, Flag, Module, Scalar, jnp

Model: TypeAlias = LinearModel | GeneralisedModel
"""Either kind has a `first_point`, can be `linearised` at a point, and can then `assess` it."""

_FIRST_RADIUS, _RADIUS = 1e4, 20.0  # of a Newton step, which adapts to how well it does
_SITES_RADIUS = 2.0  # of one that the sites have yet to follow
_LEAST_UNIT = 1e-4


class Best(Module):
    """The point with the highest ELBO so far, and its plain update."""

    point: Point
    target: Sites | None
    spread: Float[Array, "size size"]
    """The updated variances, whitened."""
    elbo: Float[Array, ""]
    distance: Float[Array, ""]


class State(Module):
    point: Point
    """Where the next step looks."""
    bold: Bool[Array, ""]
    best: Best
    radius: Float[Array, ""]
    share: Float[Array, ""]
    """How much of the plain update a safe step takes."""
    unit: Float[Array, ""]
    """The unit of distance. While the variances are held, it is the first distance."""
    history: History | None


class Result(Module):
    """What the last step found. A conjugate model has only the sweep."""

    sweep: Sweep
    sites: Sites | None = None
    working: LinearModel | None = None
    """The Gaussian model of those sites."""
    dispersion: Float[Array, " 2"] | None = None
    """The message to 1/θ that the sweep calls for."""


def _safe_point(best: Best, share: Array, hold: Array) -> Point:
    sites = jax.tree.map(lambda a, b: a + share * (b - a), best.point.sites, best.target)
    share, identity = jnp.where(hold, 0, share), jnp.eye(len(best.spread), dtype=share.dtype)
    return Point(rebase(best.point.root, (1 - share) * identity + share * best.spread), sites)


def step(
    model: Model, accelerate: Array, hold: Array, state: State, remaining: Array
) -> tuple[State, Result, Array, Array]:
    """Assess a point, keep it unless it lowers the ELBO, and choose the next."""
    point, best, conjugate = state.point, state.best, state.point.sites is None
    working, eps = model.linearised(point.sites), float(jnp.finfo(point.root.dtype).eps)
    at = model.assess(point, working)
    root, far = newton.propose(working, at.sweep, state.radius if conjugate else _SITES_RADIUS)
    move, result = Move(Point(root), far), Result(at.sweep)
    if isinstance(model, GeneralisedModel) and at.sites and state.history:
        move = extrapolate(model, point, at, move, hold, state.history)
        result = Result(at.sweep, point.sites, working, at.sites.dispersion)
    distance = move.distance

    # The gain from a very short step is certain, but is lost in the rounding of the ELBO.
    sure = conjugate & (~state.bold | (best.distance < eps**0.25))
    nearer = (distance < best.distance) & (distance < eps**0.3)
    better = (at.elbo >= best.elbo - at.rounding) | nearer | hold & ~state.bold
    kept = sure | jnp.isfinite(at.elbo + distance) & better
    elbo = jnp.where(sure, at.elbo, jnp.maximum(at.elbo, best.elbo))
    here, spread = Point(point.root, move.sites), at.sweep.scale / working.blocks.dof
    best = select(kept, Best(here, move.target, spread, elbo, distance), best)

    wider = jnp.minimum(state.radius * jnp.where(sure, 1, 2), _RADIUS)
    narrower = jnp.minimum(state.radius, jnp.nan_to_num(distance, nan=1.0)) / 4
    radius = jnp.maximum(jnp.where(kept, wider, narrower), eps**0.25)
    share = jnp.where(state.bold, state.share, state.share * jnp.where(kept, 2, 1 / 4)).clip(max=1)
    unit = jnp.where(state.unit > 0, state.unit, jnp.maximum(distance, _LEAST_UNIT))

    # The last step gives the answer, so it must be one that is kept.
    bold = accelerate & kept & (remaining > 1) & jnp.isfinite(distance)
    safe = _safe_point(best, jnp.where(conjugate | (remaining > 1), share, 0), hold)
    history = move.history and move.history.cleared(~bold)
    state = State(select(bold, move.point, safe), bold, best, radius, share, unit, history)
    return state, result, best.elbo, jnp.where(kept, distance / unit, jnp.inf)


def ascend(
    model: Model, start: Point, tol: Scalar, accelerate: Flag, max_iter: int, hold: bool = False
) -> tuple[Result, Outcome]:
    """Iterate to the fixed point, or with `hold` to that of the sites for these variances."""
    one, sites = jnp.ones((), start.root.dtype), start.sites
    best = Best(start, sites, jnp.eye(len(start.root), dtype=one.dtype), -jnp.inf * one, one)
    history = empty_history(start.root, sites) if sites else None
    radius, unit = _FIRST_RADIUS * one, (1 - hold) * one
    state = State(start, jnp.array(False), best, radius, one, unit, history)
    advance = Partial(step, model, jnp.asarray(accelerate), jnp.asarray(hold))
    _, result, outcome = iterate(advance, state, tol, max_iter, usual=20 if sites else 5)
    return result, replace(outcome, elbo_history=outcome.elbo_history + model.constant())
