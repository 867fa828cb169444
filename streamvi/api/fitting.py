"""The driver. A formula and a table become a matrix, then a design, and then a fitted record."""

from dataclasses import fields

from numpy.typing import DTypeLike

from streamvi.api.designing import Designed, designed
from streamvi.api.facade import Fit
from streamvi.api.solving import Options, described, solve
from streamvi.api.tracers import refuse_tracers
from streamvi.data.sources import Data, Weights
from streamvi.errors import InputError
from streamvi.inference.priors import Prior
from streamvi.results.record import Record
from streamvi.runtime import processes
from streamvi.runtime.devices import Devices


def fit(
    formula: str,
    data: Data,
    *,
    family: str = "gaussian",
    link: str | None = None,
    sigma: float | str | None = None,
    df: float | None = None,
    weights: Weights = None,
    prior: Prior | None = None,
    method: str = "mfvb",
    intervals: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    accelerate: bool = True,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    keep_effects: bool = False,
    stream: bool | None = None,
    device: Devices = None,
    gather: bool = True,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian mixed model.

    Args:
        formula: as in lme4, for example `"math ~ year + (1 + year | schoolid/childid)"`.
            Factors may be crossed, `s(x)` is a smooth, and `(s(x) | g)` a curve for each group.
            `ar(time, g)` gives the residuals of each group an AR(1) correlation.
        data: a pandas, Polars or Arrow table, a dict of columns, a list of records, a data file (a
            path, an open file or a `File`), a folder of Parquet files, or an iterable of those.
            Rows that lack a value which the model uses are dropped.
        family: "gaussian", or "student_t" for outliers; "binomial" for zeros and ones, truth
            values, two labels or `cbind(successes, failures)`; "ordinal" for ordered categories;
            "poisson", "negative_binomial", "zero_inflated_poisson" or
            "zero_inflated_negative_binomial" for counts; "gamma" for positive numbers; or "beta"
            for shares.
        link: "logit" (the default) or "probit" for a binomial or ordinal response, or "cloglog"
            for a binomial one. Each of the other families has only one.
        sigma: in the Gaussian family, a formula such as "~ sex" for its logarithm, or else its
            known value. For a meta-analysis give 1.0, and the inverse variances as weights.
        df: the degrees of freedom of Student's t. The default is to estimate them.
        weights: a column's name, or one value a row. They are precisions in the Gaussian family,
            and otherwise multiply the log likelihood. A zero drops the row.
        prior: in the data's own units. Parts left out take defaults that do not depend on units.
        method: "mfvb" (mean field variational Bayes), "vmp" (variational message passing, which
            reaches the same fit by plain sweeps) or "gibbs" (sampling from the exact posterior).
        intervals: "calibrated" (mean field mended by linear response, and by quadrature of skewed
            groups), "exact" (importance sampling, with a pass over the groups for each draw) or
            "mean-field" (the paper's, too narrow for variances). The default tests the calibrated
            ones, and gives exact ones where they fail. Gibbs's come from its draws.
        tol: stop when the variances are estimated to be this near the fixed point, relatively.
            The default is 1e-6.
        max_iter: the most sweeps. The default is 200, or 1,000 for other families than the
            Gaussian, or 20,000 without acceleration.
        accelerate: if False, use the paper's plain coordinate ascent. The fixed point is the same.
        seed: of all draws. The same seed gives the same result.
        draws: of the variances: 4,096 for calibrated intervals, 16,384 for exact ones, and 1,000
            in each chain of Gibbs.
        chains, warmup: the Gibbs sampler's chains, and the draws that each first discards.
        keep_effects: whether it keeps the draws of the groups' effects, or only their moments.
        stream: whether to read the rows batch by batch, and not to hold them. The default is to for
            iterables and large files, if the model is Gaussian, with no smooth, `ar` or formula for
            sigma.
        device: where to run: a name such as "gpu" or "gpu:1", a `jax.Device`, a list of those, or
            "all". Several devices share out the groups. Under `jax.distributed`, "all" spans the
            processes, and each gives its own rows as `data`.
        gather: whether each of those processes ends with the effects of every group. If False, it
            keeps only its own nested groups, and so never needs memory for them all.
        dtype: "float32" sweeps in single precision, for cards that are slow in double. Sweeps in
            float64 then check the answer, and it warns if they had to move it.
        progress: whether to show long work on standard error. The default is to on a terminal.

    Raises:
        InputError: if the formula, data, prior or options cannot be used.

    Warns:
        ConvergenceWarning: if the fit did not converge.
        FitWarning: if columns were dropped, labels look mistaken, the data cannot identify a
            variance, a prior conflicts with the data, outcomes are separated, or the intervals may
            be poor.
    """
    family, sigma = described(family, link, sigma, df)
    given = locals()
    refuse_tracers("fit", "streamvi.mfvb, on the arrays of streamvi.design", data, weights, prior)
    options = Options(**{option.name: given[option.name] for option in fields(Options)})
    with options.running():
        found = designed(formula, data, sigma, weights, options, prior, stream)
        return Fit(_fitted(found, options, bool(gather)))


def _fitted(found: Designed, options: Options, gather: bool) -> Record:
    if options.across_processes and not (gather or found.shared and found.design.groups.depth):
        raise InputError(
            "gather=False needs groups that can be shared out: method='mfvb', and many groups at "
            "the outermost level."
        )
    with processes.sharing(found.shared):
        record = solve(found.design, options)
    if not found.shared:
        return record
    from streamvi.api import shares

    if gather:
        return shares.gathered(record, options.device)
    return shares.own_share(record)
