"""Derivatives of a fit, by the implicit function theorem. No iteration is differentiated.

At the fixed point the collapsed objective's gradient vanishes, so its small Hessian says how the
variances move with the model. One sweep from there gives everything else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from streamvi.inference import newton
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Posterior, from_estimate, group_effects, precision_root
from streamvi.inference.sweep import Estimate, Model, effects_by_slot, sweep
from streamvi.nested import inverse
from streamvi.nested.groups import Groups
from streamvi.nested.kernels import matmul


def posterior_at(model: Model, groups: Groups, estimate: Estimate, trace: Trace) -> Posterior:
    """The whole posterior that a sweep left. The trace's ELBOs lack their constant."""
    ordered = inverse.in_label_order(effects_by_slot(model, estimate.root), groups._places)
    effects = group_effects(ordered, groups._lineages())
    return from_estimate(estimate, model.blocks, effects, trace.shifted(model.elbo_constant()))


def differentiable(solve: Callable[[Model], Posterior], model: Model, groups: Groups) -> Posterior:
    """`solve(model)`, which may find the fixed point in any way, with derivatives of every order."""
    return _found(model, groups, solve(lax.stop_gradient(model)))


@jax.custom_jvp
def _found(model: Model, groups: Groups, posterior: Posterior) -> Posterior:
    return posterior


@_found.defjvp
def _found_jvp(primals: Any, tangents: Any) -> tuple[Posterior, Posterior]:
    (model, groups, _), change = primals, tangents[0]
    posterior = _found(*primals)
    root = precision_root(posterior, model.blocks)
    history = lax.stop_gradient(posterior.elbo_history)
    is_final = jnp.arange(len(history)) >= posterior.iterations - 1

    def one_sweep(model: Model, root: Array) -> Posterior:
        swept = sweep(model, root)
        trace = Trace(swept.elbo[None], posterior.iterations, history[0], posterior.status)
        result = posterior_at(model, groups, swept.estimate, trace)
        return replace(result, elbo_history=jnp.where(is_final, result.elbo, history))

    moved = _root_change(model, change, root)
    return posterior, jax.jvp(one_sweep, (model, root), (change, moved))[1]


def _root_change(model: Model, change: Model, root: Array) -> Array:
    """How the fixed point moves: by the Newton step that cancels the change in the gradient."""
    basis = newton.symmetric_basis(model.blocks.same_block, root.dtype)

    def slope(model: Model) -> tuple[Array, Array]:
        estimate = sweep(model, root).estimate
        gradient, curvatures = newton.derivatives(model, estimate, basis)
        return gradient, curvatures[1]

    _, push, curvature = jax.jvp(slope, (model,), (change,), has_aux=True)
    step = (jnp.linalg.solve(curvature, push)[:, None, None] * basis).sum(0)
    upper_half = (np.tri(len(root)).T - np.eye(len(root)) / 2).astype(root.dtype)
    return -matmul(step * upper_half, root)
