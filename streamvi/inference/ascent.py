"""Raise the ELBO to its fixed point, in any family.

A *bold* step is a Newton step in the variances, with an extrapolation of any sites. If it lowers
the ELBO, a *safe* step goes along the plain update from the best point so far. In a conjugate model
that always raises the ELBO. Otherwise it does once it is short enough.
"""

import functools
import math
from dataclasses import replace
from typing import TypeAlias, cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PyTree

from streamvi.inference import newton
from streamvi.inference.extrapolation import History, Move, empty_history, move_sites, select
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.loop import Outcome, Status, iterate
from streamvi.inference.samples import GroupSample
from streamvi.inference.sites import Sites, are_many
from streamvi.inference.sweeps import LinearModel, Point, Sweep, sweep
from streamvi.inference.variance import rebase
from streamvi.inference.whitened import WhitenedModel
from streamvi.linalg import lapack
from streamvi.linalg.kernels import matmul
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import Array, Flag, Module, Scalar, fused, jnp, lax
from streamvi.runtime.programs import need_not_compile

Model: TypeAlias = LinearModel | GeneralisedModel | WhitenedModel
"""Each kind has a `first_point`, can be `linearised` at a point, and can then `assess` it."""

_FIRST_RADIUS, _RADIUS = 1e4, 20.0  # of a Newton step, which adapts to how well it does
_LEAST_RADIUS, SITES_RADIUS = 0.05, 2.0  # of one that the sites have yet to follow
_FRUGAL = 25  # sweeps
PRECISE = 0.015  # the standard error, in posterior sds, that estimated traces may give a variance
_MOST_PROBES = 512
_ROUGH = 1e-2  # the tolerance of a sample's fit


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
    history: History | None


class Result(Module):
    """What the last step found."""

    sweep: Sweep
    working: LinearModel
    """The Gaussian model that was swept, which is that of the `sites` if there are any."""
    sites: Sites | None = None


def _safe_point(best: Best, share: Array) -> Point:
    def between(old: PyTree, new: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: (1 - share) * a + share * b, old, new)

    if (sites := best.point.sites) and (target := best.target):
        rows = fused(lambda a, b: between(a.about(b.centre), b), sites.of_rows, target.of_rows)
        sites = replace(rows, message=between(sites.message, target.message))
    # Only if the precisions move in step with the sites is the whole a natural gradient.
    identity = jnp.eye(len(best.spread), dtype=share.dtype)
    part = matmul(best.spread, lapack.inverse(share * identity + (1 - share) * best.spread))
    return Point(rebase(best.point.root, part), sites)


def step(
    model: Model, accelerate: Array, state: State, remaining: Array
) -> tuple[State, PyTree, Array, Array]:
    """Assess a point, keep it unless it lowers the ELBO, and choose the next."""
    point, best, conjugate = state.point, state.best, isinstance(model, LinearModel)
    working, eps = model.linearised(point), float(jnp.finfo(point.root.dtype).eps)
    lag: Array = jnp.zeros((), point.root.dtype)
    if point.sites and not state.history:
        # Unmixed, the variances would lag a step behind the sites. A sweep costs less than that.
        root, lag = newton.propose(working, sweep(working, point.root)[0], SITES_RADIUS)
        point = Point(jnp.where(state.bold, root, point.root), point.sites)
    at = model.assess(point, working)
    reach = state.radius.clip(_LEAST_RADIUS, SITES_RADIUS) if point.sites else state.radius
    root, far = newton.propose(working, at.sweep, reach)
    move = Move(Point(root), far)
    if isinstance(model, GeneralisedModel) and at.sites and at.variance is not None:
        move = move_sites(model, point, at.sites, at.variance, move, state.history or best.point)
    distance = jnp.maximum(move.distance, lag / 10)

    # The gain from a very short step is certain, but is lost in the rounding of the ELBO.
    sure = conjugate & (~state.bold | (best.distance < eps**0.25))
    near = (distance < 4 * best.distance) & (distance < eps**0.3)
    better = (at.elbo >= best.elbo - at.rounding - at.slack) | near
    kept = sure | jnp.isfinite(at.elbo + distance) & better
    elbo = jnp.where(sure | (at.slack > 0), at.elbo, jnp.maximum(at.elbo, best.elbo))
    here, spread = point, at.sweep.scale / working.blocks.dof
    best = select(kept, Best(here, move.target, spread, elbo, distance), best)

    wider = jnp.minimum(state.radius * jnp.where(sure, 1, 2), _RADIUS)
    narrower = jnp.minimum(state.radius, jnp.nan_to_num(distance, nan=1.0)) / 4
    radius = jnp.maximum(jnp.where(kept, wider, narrower), eps**0.25)
    share = jnp.where(state.bold, state.share, state.share * jnp.where(kept, 2, 1 / 4)).clip(max=1)

    # The last step gives the answer, so it must be one that is kept.
    bold = accelerate & kept & (remaining > 1) & jnp.isfinite(distance)
    safe = functools.partial(_safe_point, best, jnp.where(conjugate | (remaining > 1), share, 0))
    history = move.history and move.history.cleared(~bold)
    state = State(lax.cond(bold, lambda: move.point, safe), bold, best, radius, share, history)
    # A conjugate model is its own working one, which the loop need not carry.
    found = at.sweep, None if conjugate else working, point.sites
    return state, found, best.elbo, jnp.where(kept, distance, jnp.inf)


def ascend(
    model: Model,
    tol: Scalar,
    accelerate: Flag,
    max_iter: int,
    start: Point | None = None,
    mixing: bool = True,
) -> tuple[Result, Outcome]:
    """Iterate to the fixed point. With `mixing`, any sites are damped and mixed with their past."""
    advance = Partial(step, model, jnp.asarray(accelerate))
    radius, usual = (_FIRST_RADIUS, 5) if isinstance(model, LinearModel) else (SITES_RADIUS, 10)
    first = _first_state(start or model.first_point(accelerate), radius, mixing)
    _, (swept, working, sites), outcome = iterate(advance, first, tol, max_iter, usual)
    result = Result(swept, working or model.linearised(), sites)
    constant = model.constant() + result.working.blocks.log_further_width()
    return result, replace(outcome, elbo_history=outcome.elbo_history + constant)


def _first_state(start: Point, radius: float, mixing: bool) -> State:
    one, sites = jnp.ones((), start.root.dtype), start.sites
    best = Best(start, sites, jnp.eye(len(start.root), dtype=one.dtype), -jnp.inf * one, one)
    history = empty_history(start.root, sites) if sites and mixing else None
    return State(start, jnp.array(False), best, radius * one, one, history)


def ascend_in_stages(
    model: Model, tol: float, accelerate: bool, max_iter: int, start: Point | None = None
) -> tuple[Model, Result, Outcome]:
    """Fit from the host, cheaply at first. It also returns the model with its final probes.

    Mixing holds 15 numbers a row, so many rows first try without it unless they have further
    parameters. If traces are estimated, the fit goes on with more probes until their error is
    negligible.
    """
    mixing = not (accelerate and isinstance(model, GeneralisedModel) and are_many(model.slots))
    mixing = mixing or bool(model.blocks.further)
    start, elbos = start or _first_point(model, accelerate), np.zeros(0)
    while True:
        left = max_iter - len(elbos)
        steps = left if mixing else min(left, _FRUGAL)
        result, outcome = ascend(model.placed(), tol, accelerate, steps, start, mixing)
        elbos = np.append(elbos, outcome.elbo_history[: outcome.iterations])
        if outcome.converged and max_iter - len(elbos) > 1 and (more := _more_probes(result)):
            model = model.with_probes(more)
        elif outcome.status != Status.OUT_OF_SWEEPS or len(elbos) == max_iter:
            history = np.pad(elbos, (0, max_iter - len(elbos)), "edge")
            return (
                model,
                result,
                replace(outcome, elbo_history=history, iterations=np.array(len(elbos), np.int32)),
            )
        start, mixing = Point(result.sweep.root, result.sites), True


def _first_point(model: Model, accelerate: bool) -> Point:
    """With many rows, any further parameters and the variances start from a sample's fit.

    Other models gain nothing by that. Their sweeps go on settling the sites of each group, of
    which a sample tells nothing. Nor would it pay to compile programs for the sample.
    """
    if (
        not isinstance(model, LinearModel)
        and (accelerate and model.blocks.further and need_not_compile())
        and are_many(model.columns[0])
        and (sample := GroupSample.of(model.groups, most=1 / 8))
    ):
        _, found, outcome = ascend_in_stages(model.of_sample(sample), _ROUGH, True, 2 * _FRUGAL)
        if outcome.converged:
            if sites := found.sites:
                usual = cast(Sites, model.first_point(accelerate).sites)
                sites = replace(usual, message=sites.message / sample.shares[0])
            return Point(found.sweep.root, sites)
    return model.first_point(accelerate)


def near_enough(model: Model) -> float:
    """The distance from the fixed point that is a negligible share of a posterior sd."""
    return min(1e-3, PRECISE * float(np.sqrt(2 / model.blocks.dof.max(initial=1))))


def in_float32(model: Model, accelerate: bool, max_iter: int) -> Point | None:
    """From the host: the fixed point as sweeps in float32 find it, or None if they do not."""
    with jax.enable_x64(False):
        _, result, outcome = ascend_in_stages(model, near_enough(model) / 3, accelerate, max_iter)
    point = jax.tree.map(lambda a: a.astype(float), Point(result.sweep.root, result.sites))
    return point if outcome.converged else None


def _more_probes(result: Result) -> Probes | None:
    probes, error = result.working.probes, newton.estimation_error(result.working, result.sweep)
    if not (probes and probes.count < _MOST_PROBES and error > PRECISE):
        return None
    count = probes.count * 2 ** math.ceil(2 * math.log2(error / PRECISE) + 0.5)
    return replace(probes, count=min(count, _MOST_PROBES))
