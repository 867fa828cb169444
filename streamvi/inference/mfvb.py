"""Streamlined mean field variational Bayes on arrays."""

from collections.abc import Sequence
from dataclasses import replace

from jaxtyping import ArrayLike

from streamvi.inference import arrays, ends, loop
from streamvi.inference.arrays import ModelArrays
from streamvi.inference.ascent import ascend
from streamvi.inference.conditional import fixed_point, posterior_at
from streamvi.inference.implicit import at_fixed_point
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import Prior
from streamvi.inference.sweeps import factor_for
from streamvi.linalg.groups import Groups
from streamvi.runtime import Flag, Scalar, lax, program


def mfvb(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None = None,
    Z: Sequence[ArrayLike] | None = None,
    groups: Groups | None = None,
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
    start: Posterior | None = None,
) -> Posterior:
    """Fit y ~ N(Xβ + Σₗ Zₗuₗ, σ²/weights) by Algorithms 1 and 5 of Nolan, Menictas and Wand (2020).

    A pure function that works under `jit`, `vmap` and differentiation of any order, in the
    precision of its arguments. Derivatives are those of the fixed point.

    Args:
        y: the response, shape (N,). Rows may come in any order. For the binomial family it is
            zeros and ones, or has shape (N, 2) for successes and failures. A
            `streamvi.design` stands for all the arrays, and for the family.
        X: the fixed-effects columns, shape (N, p).
        Z: for each level, outermost first and crossed ones last, its columns, shape (N, q).
        groups: the group of each row.
        prior: parts left out are scaled to the data.
        family, link: as for `streamvi.fit`. Other options follow the family's name, as in
            "student_t(df = 4)", "gaussian(sigma = 1)" or "ordinal(categories = c(1, 2, 3))".
        offset: added to the linear predictor, shape (N,).
        weights: precision weights, or for other families multipliers of the log likelihood, shape
            (N,). A zero drops the row, and a group that has no other row.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6 in float64 and 1e-5 in float32.
        max_iter: the most sweeps. The default is 200, or 1,000 for other families than the
            Gaussian, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.
        start: a fit of a model with the same variances, from which a nearby fit takes few sweeps.
            The answer and its derivatives do not depend on it.

    Warns:
        ConvergenceWarning: if the fit did not converge. Under `jit`, check `converged` instead.
        FitWarning: if float32 cannot give five digits. Under `jit`, check `rounding` instead.
    """
    inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, family, True, link)
    dtype, conjugate = inputs.arrays.y.dtype, inputs.family.conjugate
    limit, most = loop.limits(tol, max_iter, bool(accelerate), dtype, conjugate)
    posterior = _mfvb(inputs, ends.checked_start(start), limit, accelerate, max_iter=most)
    ends.warn_unless_right(posterior)
    return posterior


@program
def _mfvb(
    inputs: arrays.Inputs, start: Posterior | None, tol: Scalar, accelerate: Flag, *, max_iter: int
) -> Posterior:
    filled, groups = inputs.filled(), inputs.arrays.groups
    model = arrays.build_model(inputs.without_empty(filled))
    fixed, tol = lax.stop_gradient((model, tol))
    first = ends.first_point(fixed, inputs, start, accelerate)
    found, outcome = ascend(fixed, tol, accelerate, max_iter, first)
    working, point = found.working, fixed_point(found.sweep, outcome)
    posterior = posterior_at(working, groups, point, factor_for(working, point.root))
    posterior = at_fixed_point(model, groups, posterior, found.sites, tol)
    return ends.finished(
        posterior,
        inputs,
        replace(working, blocks=model.blocks),
        filled,
        tol,
        by_qr=not groups.cells,
    )
