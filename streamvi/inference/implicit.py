"""Derivatives of a fit, by the implicit function theorem. No iteration is differentiated.

At the fixed point the collapsed objective's gradient vanishes, so its small Hessian says how the
variances move with the model. One solve from there gives everything else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxtyping import Array

from streamvi.inference import newton
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Posterior, from_blocks, group_effects, precision_root
from streamvi.inference.sweep import Model, factor_for, log_kernel, sweep
from streamvi.inference.variance import unwhiten
from streamvi.nested import inverse, lapack
from streamvi.nested.groups import Groups
from streamvi.nested.kernels import matmul
from streamvi.nested.passes import Factor, top_loadings
from streamvi.runtime import custom_jvp, jnp, jvp, lax


def posterior_at(
    model: Model, groups: Groups, root: Array, factor: Factor, scale: Array, trace: Trace
) -> Posterior:
    """The whole posterior, from a root, its factor and the whitened scales Λ."""
    noise = model.noise(root)
    top = top_loadings(factor, noise)
    ordered = inverse.in_label_order(
        inverse.by_slot(factor, top, model.tree, noise), groups._places
    )
    effects = group_effects(ordered, groups._lineages())
    posterior = from_blocks(top, effects, model.blocks, unwhiten(root, scale), trace)
    return replace(posterior, _coupling=factor.coupling)


def differentiable(solve: Callable[[Model], Posterior], model: Model, groups: Groups) -> Posterior:
    """`solve(model)`, which may find the fixed point in any way, with all its derivatives."""
    return _found(model, groups, solve(lax.stop_gradient(model)))


@custom_jvp
def _found(model: Model, groups: Groups, posterior: Posterior) -> Posterior:
    return posterior


@_found.defjvp
def _found_jvp(primals: Any, tangents: Any) -> tuple[Posterior, Posterior]:
    (model, groups, _), change = primals, tangents[0]
    posterior = _found(*primals)
    root = precision_root(posterior, model.blocks)
    history = lax.stop_gradient(posterior.elbo_history)
    is_final = jnp.arange(len(history)) >= posterior.iterations - 1

    def fixed_point(model: Model, root: Array) -> Posterior:
        factor, blocks = factor_for(model, root), model.blocks
        likelihood = log_kernel(model, root, factor) + model.log_constant()
        elbos = jnp.where(is_final, likelihood + blocks.elbo_beyond_likelihood(root), history)
        trace = Trace(elbos, posterior.iterations, history[0], posterior.status)
        return posterior_at(model, groups, root, factor, jnp.diag(blocks.dof), trace)

    moved = _root_change(model, change, root)
    return posterior, jvp(fixed_point, (model, root), (change, moved))[1]


@custom_jvp
def stationary(model: Model, root: Array) -> Array:
    """`root`, which must be that of the model's fixed point, as a function of the model."""
    return root


@stationary.defjvp
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = stationary(*primals)
    return root, _root_change(primals[0], tangents[0], root)


def _root_change(model: Model, change: Model, root: Array) -> Array:
    """How the fixed point moves: by the Newton step that cancels the change in the gradient."""
    basis = model.blocks.basis

    def slope(model: Model) -> tuple[Array, Array]:
        estimate = sweep(model, root).estimate
        gradient, curvatures = newton.derivatives(model, estimate)
        return gradient, curvatures[1]

    _, push, curvature = jvp(slope, (model,), (change,), has_aux=True)
    step = ((lapack.inverse(curvature) * push).sum(1)[:, None, None] * basis).sum(0)
    return -matmul(step * lapack.lower_half(len(root), root.dtype).T, root)
