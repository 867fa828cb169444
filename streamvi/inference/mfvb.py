"""Streamlined mean field variational Bayes on arrays."""

from collections.abc import Sequence

from jaxtyping import ArrayLike

from streamvi.inference import arrays, loop
from streamvi.inference.ascent import ascend
from streamvi.inference.conditional import fixed_point, posterior_at
from streamvi.inference.implicit import at_fixed_point
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import Prior
from streamvi.inference.sweeps import factor_for
from streamvi.linalg.groups import Groups
from streamvi.runtime import Flag, Scalar, lax, program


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
    inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, family, crossed=True)
    dtype, conjugate = inputs.arrays.y.dtype, inputs.family.conjugate
    limit, most = loop.limits(tol, max_iter, bool(accelerate), dtype, conjugate)
    loop.warn_unless_converged(posterior := _mfvb(inputs, limit, accelerate, max_iter=most))
    return posterior


@program
def _mfvb(inputs: arrays.Inputs, tol: Scalar, accelerate: Flag, *, max_iter: int) -> Posterior:
    model, groups = arrays.build_model(inputs), inputs.arrays.groups
    fixed, tol = lax.stop_gradient((model, tol))
    found, outcome = ascend(fixed, tol, accelerate, max_iter)
    working, point = found.working, fixed_point(found.sweep, outcome)
    posterior = posterior_at(working, groups, point, factor_for(working, point.root))
    return at_fixed_point(model, groups, posterior, found.sites, tol)
