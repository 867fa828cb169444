"""The one loop driver, and how its outcome is reported."""

import enum
import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from streamvi import progress
from streamvi.errors import ConvergenceWarning, InputError
from streamvi.nested.arraytypes import AnyArray
from streamvi.runtime import Pytree, at_once, devices, jnp, lax, program, stretches

State = TypeVar("State")
Result = TypeVar("Result")


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_SWEEPS = 1
    NOT_FINITE = 2


class Trace(Pytree):
    """What the loop saw. After the last iteration, `history` repeats its final ELBO."""

    history: Float[Array, " max_iter"]
    iterations: Int[Array, ""]
    distance: Float[Array, ""]
    status: Int[Array, ""]

    def shifted(self, constant: Any) -> "Trace":
        """Add a constant to every ELBO."""
        return Trace(self.history + constant, self.iterations, self.distance, self.status)


class Outcome(Pytree):
    """How an iteration went, as users see it."""

    elbo_history: Float[AnyArray, " max_iter"]
    """The ELBO after each sweep. Beyond `iterations` it repeats the last."""
    iterations: Int[AnyArray, ""]
    distance: Float[AnyArray, ""]
    """The estimated relative distance of the variances from the fixed point."""
    status: Int[AnyArray, ""]
    """0 if converged, 1 if `max_iter` was reached first, 2 if the ELBO was not finite."""

    @property
    def elbo(self) -> Float[AnyArray, ""]:
        return self.elbo_history[..., -1]

    @property
    def converged(self) -> Bool[AnyArray, ""]:
        return self.status == Status.CONVERGED.value


Step = Callable[[State, Array], tuple[State, Result, Array, Array]]


def iterate(
    step: Step[State, Result], start: State, tol: Array, max_iter: int, usual: int = 5
) -> tuple[State, Result, Trace]:
    """Step until the fixed point is within `tol`, or as near as rounding allows.

    `step(state, remaining)` returns the next state, a result, its ELBO, and its estimated relative
    distance from the fixed point. `remaining` is how many more steps may follow.

    Traced, this is one `lax.while_loop`. Running at once, that loop is a program which pauses to
    report and to heed Ctrl-C, and `step` must then be a `jax.tree_util.Partial`. The `usual`
    number of steps helps to decide whether to compile it.
    """
    dtype = next(a.dtype for a in jax.tree.leaves(start) if a.dtype.kind == "f")
    zero, infinity = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, dtype)
    trace = Trace(jnp.zeros(max_iter, dtype), zero, infinity, zero + Status.OUT_OF_SWEEPS.value)
    if at_once():
        state, result, trace = _in_stretches(devices.resident(step), start, trace, tol, usual)
    else:
        state, result, trace = _advance(step, start, trace, tol, max_iter)
    history = trace.history[jnp.minimum(jnp.arange(max_iter), trace.iterations - 1)]
    return state, result, Trace(history, trace.iterations, trace.distance, trace.status)


def _advance(
    step: Step[State, Result], state: State, trace: Trace, tol: Array, stop: int
) -> tuple[State, Result, Trace]:
    """Take at least one more step, and at most so many that there have been `stop` in all."""
    max_iter, floor = len(trace.history), float(jnp.finfo(trace.distance.dtype).eps) ** 0.5
    empty: Any = None
    if not at_once():
        # Under `jit`, finding the result's shape does not trace the step a second time.
        step = jax.jit(functools.partial(step))
        like = jax.eval_shape(step, state, trace.iterations)[1]
        empty = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)

    def unfinished(carry: tuple[State, Result, Trace]) -> Array:
        return (carry[2].status == Status.OUT_OF_SWEEPS) & (carry[2].iterations < stop)

    def body(carry: tuple[State, Result, Trace]) -> tuple[State, Result, Trace]:
        state, _, trace = carry
        state, result, elbo, distance = step(state, max_iter - 1 - trace.iterations)
        stalled = (distance < floor) & (distance >= trace.distance)
        status = jnp.where((distance <= tol) | stalled, Status.CONVERGED, Status.OUT_OF_SWEEPS)
        status = jnp.where(jnp.isfinite(elbo), status, Status.NOT_FINITE).astype(jnp.int32)
        history = lax.dynamic_update_index_in_dim(trace.history, elbo, trace.iterations, 0)
        return state, result, Trace(history, trace.iterations + 1, distance, status)

    return lax.while_loop(unfinished, body, (state, empty, trace))


_stretch = program(_advance, donated=[1])


def _in_stretches(
    step: Step[State, Result], state: State, trace: Trace, tol: Array, usual: int
) -> tuple[State, Result, Trace]:
    done, to_come = 0, float(usual)
    for stop in stretches(len(trace.history)):
        state, result, trace = _stretch.run(
            step, state, trace, tol, np.int32(stop), to_come=to_come
        )
        trace, to_come, done = devices.on_host(trace), (usual - stop) / (stop - done), stop
        if trace.status != Status.OUT_OF_SWEEPS:
            break
        left = f"{trace.distance:.1e} left, to reach {tol:.0e}"
        progress.detail(f"sweep {stop:,}" + f", {left}" * bool(np.isfinite(trace.distance)))
    return devices.on_host((state, result, trace))


def limits(
    tol: Any, max_iter: Any, accelerate: bool, dtype: Any, family: str = "gaussian"
) -> tuple[Any, int]:
    """Check `tol` and `max_iter`, and fill in their defaults."""
    if tol is None:
        tol = 1e-6 if dtype == np.float64 else 1e-3
    elif not isinstance(tol, jax.core.Tracer) and not (
        isinstance(tol, numbers.Real | jax.Array) and 0 <= float(tol) < np.inf
    ):
        raise InputError(f"tol must be a number that is not negative, not {tol!r}.")
    if max_iter is None:
        max_iter = 20_000 if not accelerate else 200 if family == "gaussian" else 1000
    return tol, whole_number(max_iter, "max_iter")


def whole_number(value: Any, name: str, least: int = 1, most: int = 10**7) -> int:
    if not isinstance(value, int | np.integer) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def complaint(status: int, iterations: int, distance: float) -> str | None:
    """What to tell a user about a fit that did not converge."""
    if status == Status.NOT_FINITE:
        return (
            "The fit did not converge: its ELBO is not finite. Look for extreme values, or a "
            "response that the predictors fit exactly."
        )
    if status == Status.OUT_OF_SWEEPS:
        return (
            f"The fit did not converge in {iterations} sweeps: its variances may still be off by a "
            f"relative {distance:.1g}. Raise max_iter, or simplify the random effects."
        )
    return None


def warn_unless_converged(status: Any, iterations: Any, distance: Any) -> None:
    """Warn on the host. Under a JAX transformation the caller must check `converged`."""
    traced = any(isinstance(a, jax.core.Tracer) for a in (status, iterations, distance))
    if not traced and (message := complaint(int(status), int(iterations), float(distance))):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
