"""Streamlined mean field variational Bayes on arrays."""

import functools
from collections.abc import Sequence

import jax
from jaxtyping import Array, ArrayLike

from streamvi.inference import arrays, loop, priors
from streamvi.inference.ascent import ascend, starting_root
from streamvi.inference.implicit import differentiable, posterior_at
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import Prior
from streamvi.inference.sweep import Model, factor_for
from streamvi.nested import rows
from streamvi.nested.groups import Groups


def mfvb(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
) -> Posterior:
    """Fit y ~ N(Xβ + Σₗ Zₗuₗ, σ²/weights) by Algorithms 1 and 5 of Nolan, Menictas and Wand (2020).

    A pure function that works under `jit`, `vmap` and differentiation of any order, in the
    precision of its arguments. Derivatives are those of the fixed point.

    Args:
        y: the response, shape (N,). Rows may come in any order.
        X: the fixed-effects columns, shape (N, p).
        Z: for each level, outermost first, its random-effects columns, shape (N, q).
        groups: the group of each row.
        prior: parts left out are scaled to the data.
        weights: precision weights, shape (N,). A zero drops the row.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6 in float64 and 1e-3 in float32.
        max_iter: the most sweeps. The default is 200, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.

    Warns:
        ConvergenceWarning: if the fit did not converge. Under `jit`, check `converged` instead.
    """
    y, X, matrices, weights = rows.checked(y, X, Z, groups, weights)
    prior = priors.checked(prior, X.shape[1])
    tol, max_iter = loop.limits(tol, max_iter, accelerate, y.dtype)
    posterior = _mfvb(y, X, matrices, groups, prior, weights, tol, accelerate, max_iter)
    loop.warn_unless_converged(posterior.status, posterior.iterations, posterior.distance)
    return posterior


@functools.partial(jax.jit, static_argnames="max_iter")
def _mfvb(
    y: Array,
    X: Array,
    Z: tuple[Array, ...],
    groups: Groups,
    prior: Prior,
    weights: Array | None,
    tol: Array,
    accelerate: Array,
    max_iter: int,
) -> Posterior:
    def solve(model: Model) -> Posterior:
        start = starting_root(model.data.pooled, model.blocks, accelerate)
        estimate, trace = ascend(model, start, tol, accelerate, max_iter)
        factor, trace = factor_for(model, estimate.root), trace.shifted(model.elbo_constant())
        return posterior_at(model, groups, estimate.root, factor, estimate.scale, trace)

    return differentiable(solve, arrays.build_model(y, X, Z, groups, prior, weights), groups)
