"""The one loop driver, and how its outcome is reported."""

import enum
import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import DTypeLike

from streamvi import progress
from streamvi.errors import ConvergenceWarning, InputError, warn, whole_number
from streamvi.runtime import (
    Array,
    Module,
    Scalar,
    at_once,
    devices,
    is_transformed,
    jnp,
    lax,
    program,
)
from streamvi.runtime.programs import stretches

State = TypeVar("State")
Result = TypeVar("Result")

NOT_FINITE = (
    "The fit did not converge: its ELBO is not finite. Look for extreme values, or a "
    "response that the predictors fit exactly."
)


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_SWEEPS = 1
    NOT_FINITE = 2
    BAD_CODES = 3


class Outcome(Module):
    """How an iteration went."""

    elbo_history: Float[Array, " max_iter"]
    """The ELBO after each sweep. Beyond `iterations` it repeats the last."""
    iterations: Int[Array, ""]
    distance: Float[Array, ""]
    """The estimated relative distance of the variances from the fixed point."""
    status: Int[Array, ""]
    """0 if converged, 1 if `max_iter` was reached first, 2 if the ELBO was not finite, and 3 if
    the codes of a row named no group."""

    @property
    def elbo(self) -> Float[Array, ""]:
        return self.elbo_history[..., -1]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED.value


Step = Callable[[State, Array], tuple[State, Result, Array, Array]]


def iterate(
    step: Step[State, Result],
    state: State,
    tol: Scalar,
    max_iter: int,
    usual: int = 5,
    noun: str = "sweep",
) -> tuple[State, Result, Outcome]:
    """Step until the fixed point is within `tol`, or as near as rounding allows.

    `step(state, remaining)` returns the next state, a result, its ELBO, and its estimated relative
    distance from the fixed point. `remaining` is how many more steps may follow.

    Traced, this is one `lax.while_loop`. Running at once, that loop is a program which pauses to
    report and to heed Ctrl-C, and `step` must then be a `jax.tree_util.Partial`. The `usual`
    number of steps helps to decide whether to compile it.
    """
    dtype = next(a.dtype for a in jax.tree.leaves(state) if a.dtype.kind == "f")
    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, dtype)
    outcome = Outcome(jnp.zeros(max_iter, dtype), zero, infinity, zero + Status.OUT_OF_SWEEPS.value)
    if not at_once() or is_transformed(state):
        state, result, outcome = _advance(step, state, outcome, tol, max_iter)
    else:
        # The state is donated, so no two of its parts may be one array of the device's.
        step, state, done, to_come = devices.resident(step), devices.on_host(state), 0, float(usual)
        for stop in stretches(max_iter):
            arguments = step, state, outcome, tol, np.int32(stop)
            state, result, outcome = _stretch.run(*arguments, to_come=to_come)
            outcome, to_come, done = devices.on_host(outcome), (usual - stop) / (stop - done), stop
            if outcome.status != Status.OUT_OF_SWEEPS:
                break
            left = f", {outcome.distance:.1e} left, to reach {tol:.0e}"
            known = np.isfinite(outcome.distance)
            progress.detail(f"{noun} {stop:,}{left if known else f' of {max_iter:,}'}")
        state, result = devices.on_host((state, result))
    beyond = jnp.arange(max_iter) - (outcome.iterations - 1)
    last = jnp.where(beyond == 0, outcome.elbo_history, 0).sum()
    history = jnp.where(beyond > 0, last, outcome.elbo_history)
    return state, result, replace(outcome, elbo_history=history)


def _advance(
    step: Step[State, Result], state: State, outcome: Outcome, tol: Scalar, stop: int
) -> tuple[State, Result, Outcome]:
    """Take at least one more step, and at most so many that there have been `stop` in all."""
    max_iter, single = len(outcome.elbo_history), outcome.distance.dtype == np.float32
    empty: PyTree = None
    if not at_once():
        # Under `jit`, finding the result's shape does not trace the step a second time.
        step = jax.jit(functools.partial(step))
        like = jax.eval_shape(step, state, outcome.iterations)[1]
        empty = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)

    def unfinished(carry: tuple[State, Result, Outcome]) -> Array:
        return (carry[2].status == Status.OUT_OF_SWEEPS) & (carry[2].iterations < stop)

    def body(carry: tuple[State, Result, Outcome]) -> tuple[State, Result, Outcome]:
        state, _, outcome = carry
        state, result, elbo, distance = step(state, max_iter - 1 - outcome.iterations)
        # A small distance that stops falling is rounding. In float32 it may then jump to anything.
        small = outcome.distance < 1e-3 if single else distance < 1.5e-8
        stalled = small & (distance >= outcome.distance)
        distance = jnp.where(stalled, outcome.distance, distance)
        status = jnp.where((distance <= tol) | stalled, Status.CONVERGED, Status.OUT_OF_SWEEPS)
        status = jnp.where(jnp.isfinite(elbo), status, Status.NOT_FINITE).astype(jnp.int32)
        history = lax.dynamic_update_index_in_dim(outcome.elbo_history, elbo, outcome.iterations, 0)
        return state, result, Outcome(history, outcome.iterations + 1, distance, status)

    return lax.while_loop(unfinished, body, (state, empty, outcome))


_stretch = program(_advance, donated=[1])


def limits(
    tol: Scalar | None,
    max_iter: int | None,
    accelerate: bool,
    dtype: DTypeLike,
    conjugate: bool = True,
) -> tuple[Scalar, int]:
    """Check `tol` and `max_iter`, and fill in their defaults."""
    if tol is None:
        tol = 1e-6 if dtype == np.float64 else 1e-5
    elif not isinstance(tol, jax.core.Tracer) and not (
        isinstance(tol, numbers.Real | jax.Array) and 0 <= float(tol) < np.inf
    ):
        raise InputError(f"tol must be a number that is not negative, not {tol!r}.")
    if max_iter is None:
        max_iter = 20_000 if not accelerate else 200 if conjugate else 1000
    return tol, whole_number(max_iter, "max_iter")


def complaint(outcome: Outcome) -> str | None:
    """What to tell a user about a fit that did not converge."""
    if int(outcome.status) == Status.BAD_CODES:
        return (
            "There is no fit: a row has a code outside its level's size, or a group has two "
            "parents. Number each level's groups from zero, across all their parents."
        )
    if int(outcome.status) == Status.NOT_FINITE:
        return NOT_FINITE
    if int(outcome.status) == Status.OUT_OF_SWEEPS:
        return (
            f"The fit did not converge in {int(outcome.iterations)} sweeps: its variances may "
            f"still be off by a relative {float(outcome.distance):.1g}. Raise max_iter, or "
            "simplify the random effects."
        )
    return None


def warn_unless_converged(outcome: Outcome) -> None:
    """Warn on the host. Under a JAX transformation the caller must check `converged`."""
    parts = outcome.status, outcome.iterations, outcome.distance
    if not any(isinstance(a, jax.core.Tracer) for a in parts) and (message := complaint(outcome)):
        warn(message, ConvergenceWarning)
