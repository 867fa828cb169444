"""Streamlined mean field variational Bayes on arrays."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from streamvi.inference import arrays, families, loop, priors
from streamvi.inference.ascent import ascend, starting_root
from streamvi.inference.implicit import differentiable, posterior_at
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import Prior
from streamvi.inference.sweep import Model, factor_for
from streamvi.nested import rows
from streamvi.nested.groups import Groups
from streamvi.runtime import program


def mfvb(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
) -> Posterior:
    """Fit y ~ N(Xβ + Σₗ Zₗuₗ, σ²/weights) by Algorithms 1 and 5 of Nolan, Menictas and Wand (2020).

    A pure function that works under `jit`, `vmap` and differentiation of any order, in the
    precision of its arguments. Derivatives are those of the fixed point.

    Args:
        y: the response, shape (N,). Rows may come in any order. For the binomial family it is
            zeros and ones, or has shape (N, 2) for successes and failures.
        X: the fixed-effects columns, shape (N, p).
        Z: for each level, outermost first and crossed ones last, its columns, shape (N, q).
        groups: the group of each row.
        prior: parts left out are scaled to the data.
        family: "gaussian", or "binomial", "poisson" or "negative_binomial", which are fitted by
            non-conjugate message passing with the logit or log link.
        offset: added to the linear predictor, shape (N,).
        weights: precision weights, or for other families multipliers of the log likelihood, shape
            (N,). A zero drops the row.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6 in float64 and 1e-3 in float32.
        max_iter: the most sweeps. The default is 200, or 1,000 for other families than the
            Gaussian, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.

    Warns:
        ConvergenceWarning: if the fit did not converge. Under `jit`, check `converged` instead.
    """
    arguments = y, X, Z, groups, prior, family, offset, weights, tol, max_iter
    posterior = fit_arrays(_mfvb, *arguments, accelerate)
    loop.warn_unless_converged(posterior.status, posterior.iterations, posterior.distance)
    return posterior


def fit_arrays(
    gaussian: Callable[..., Posterior],
    y: Any,
    X: Any,
    Z: Any,
    groups: Groups,
    prior: Any,
    family: str,
    offset: Any,
    weights: Any,
    tol: Any,
    max_iter: Any,
    accelerate: bool,
) -> Posterior:
    """Check the arguments, and fit by `gaussian` if the family is Gaussian."""
    fit: Callable[..., Posterior]
    if kind := families.named(family):
        from streamvi.inference.nonconjugate import family_arrays

        y, X, Z = family_arrays.checked(kind, y, X, Z, groups, weights, offset)
        fit, rest = family_arrays.fit, []
    else:
        y, X, Z, weights = rows.checked(y, X, Z, groups, weights, offset, crossed=True).gaussian
        fit, rest = gaussian, [weights]
    tol, max_iter = loop.limits(tol, max_iter, bool(accelerate), X.dtype, family)
    prior = priors.checked(prior, X.shape[1])
    return fit(y, X, Z, groups, prior, tol, accelerate, *rest, max_iter=max_iter)


@program
def _mfvb(
    y: Array,
    X: Array,
    Z: tuple[Array, ...],
    groups: Groups,
    prior: Prior,
    tol: Array,
    accelerate: Array,
    weights: Array | None,
    *,
    max_iter: int,
) -> Posterior:
    def solve(model: Model) -> Posterior:
        start = starting_root(model, accelerate)
        estimate, trace = ascend(model, start, tol, accelerate, max_iter)
        factor, trace = factor_for(model, estimate.root), trace.shifted(model.elbo_constant())
        return posterior_at(model, groups, estimate.root, factor, estimate.scale, trace)

    return differentiable(solve, arrays.build_model(y, X, Z, groups, prior, weights), groups)
