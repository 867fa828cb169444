"""Iterate sweeps to the fixed point, plainly or with safeguarded second-order steps."""

from typing import Any

from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from streamvi.inference import newton
from streamvi.inference.loop import Trace, iterate
from streamvi.inference.sweep import Estimate, Model, sweep
from streamvi.nested import lapack
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.crossed import by_factor
from streamvi.nested.rows import by_level
from streamvi.runtime import Pytree, jnp

_FIRST_RADIUS, _RADIUS = 1e4, 20.0


class State(Pytree):
    root: Float[Array, "size size"]
    """Where the next sweep starts."""
    safe: Bool[Array, ""]
    """Whether that sweep is sure not to lower the ELBO."""
    fallback: Float[Array, "size size"]
    """The plain update from the best point so far, for use if it does."""
    elbo: Float[Array, ""]
    radius: Float[Array, ""]


def starting_root(model: Model, accelerate: Any, pooled: AnyArray = None) -> AnyArray:
    """Let the noise, and each random effect, explain what the fixed effects leave unexplained.

    `pooled` is that of all the model's columns, if they have yet to be mixed.
    """
    blocks, crossed = model.blocks, model.data.crossed if pooled is None else None
    pooled = model.data.pooled if pooled is None else pooled
    xp, width = namespace(pooled), model.beta_rows.shape[1]
    unexplained = xp.abs(lapack.qr(pooled[:, -width:])[-1, -1])
    top = by_factor(xp.diagonal(crossed.own)[None], crossed.shapes) if crossed else []
    squares = by_level((pooled**2).sum(0), blocks.widths[: len(blocks.widths) - len(top)])[0]
    levels = blocks.pooled([xp.diag(a) for a in (*squares, *(part[0].sum(1) for part in top))])
    sizes = xp.sqrt(xp.concatenate([blocks.count[:1], *map(xp.diagonal, levels)]))
    guess = xp.where((sizes > 0) & (unexplained > 0), sizes / unexplained, 1 / blocks.scale)
    # Fisher scoring sees only the ratios of the variances, and can raise them all in one step but
    # cannot lower them. So it starts low. Plain sweeps are slow to leave a small variance.
    return xp.diag(guess * xp.where(accelerate, 5, 1))


def step(
    model: Model, accelerate: bool | Array, state: State, remaining: Array
) -> tuple[State, Estimate, Array, Array]:
    """Sweep, keep the result unless it lowers the ELBO, and choose where to sweep next."""
    swept = sweep(model, state.root)
    eps = float(jnp.finfo(swept.elbo.dtype).eps)
    kept = state.safe | (swept.elbo >= state.elbo - 8 * eps * jnp.abs(state.elbo))
    proposal, distance = newton.propose(model, swept, state.radius)
    fallback = jnp.where(kept, swept.root, state.fallback)
    # The last sweep is the answer, so it must be one that is kept.
    leap = accelerate & kept & (remaining > 1) & jnp.isfinite(distance)
    # The gain from a very short Newton step is certain, but lost in the rounding of the ELBO.
    safe = ~leap | (distance < eps**0.25)
    reach = jnp.minimum(state.radius, jnp.nan_to_num(distance, nan=1.0))
    radius = jnp.where(
        kept, jnp.minimum(state.radius * jnp.where(state.safe, 1, 2), _RADIUS), reach / 4
    )
    radius = jnp.maximum(radius, eps**0.25)
    elbo = jnp.where(kept, swept.elbo, state.elbo)
    state = State(jnp.where(leap, proposal, fallback), safe, fallback, elbo, radius)
    return state, swept.estimate, elbo, jnp.where(kept, distance, jnp.inf)


def ascend(
    model: Model, root: Array, tol: Array, accelerate: bool | Array, max_iter: int
) -> tuple[Estimate, Trace]:
    """Fit the model from `root`. The trace's ELBOs lack `model.elbo_constant()`."""
    zero = jnp.zeros((), root.dtype)
    start = State(root, jnp.array(True), root, zero, zero + _FIRST_RADIUS)
    return iterate(Partial(step, model, accelerate), start, tol, max_iter)[1:]
