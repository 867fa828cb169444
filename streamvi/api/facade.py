"""`Fit`, which is what users hold. Each method hands the record to a function in `results`.

Whatever a fit and its summary do not need is imported on first use, so that they start sooner.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi import progress
from streamvi.api.tracers import refuse_tracers
from streamvi.data.sources import Data, Weights
from streamvi.errors import whole_number
from streamvi.inference.gibbs import Chains
from streamvi.inference.posterior import Posterior
from streamvi.results import convergence, posterior, report, summary
from streamvi.results.record import Fitted, n_groups, record_of
from streamvi.runtime import host

if TYPE_CHECKING:
    from streamvi.results.plots.figures import Plots
    from streamvi.results.questions.grids import Names, Values


@contextlib.contextmanager
def _working() -> Iterator[None]:
    with progress.shown(), host():
        yield


class Fit(Fitted):
    """The result of `streamvi.fit`. Print it for a report.

    Attributes:
        formula: the formula as it was given.
        family, link: their names, such as "binomial" and "logit".
        method: "mfvb", "vmp" or "gibbs".
        intervals: where summaries come from: "calibrated", "exact", "mean-field" or "sampled".
        n_rows: the number of rows used.
        dropped_rows: the number of rows left out, by reason.
        n_groups: the number of groups at each level: nested ones, outermost first, then crossed.
        converged: whether the iteration reached its fixed point, or every R-hat is at most 1.05.
        iterations: the number of sweeps, or of the draws kept from each chain.
        elbo: the lower bound on the log evidence, with all its constants. Gibbs has none.
        elbo_error: its standard error, if large crossed factors make it an estimate, or zero.
        elbo_history: the ELBO after each sweep.
        k_hat: with exact intervals, the Pareto shape of the importance weights. Above 0.7 is poor.
        log_evidence: with exact intervals, the estimate of log p(y).
        warnings: what was warned of during the fit.
        notes: milder remarks about the result.
    """

    formula = property(lambda self: record_of(self).encoding.formula.text)
    family = property(lambda self: record_of(self).family.name)
    link = property(lambda self: record_of(self).family.link)
    method = property(lambda self: record_of(self).method)
    intervals = property(lambda self: convergence.intervals(record_of(self)))
    n_rows = property(lambda self: record_of(self).counts.n_rows)
    dropped_rows = property(lambda self: record_of(self).counts.dropped)
    n_groups = property(lambda self: n_groups(record_of(self)))
    converged = property(lambda self: convergence.complaint(record_of(self)) is None)
    iterations = property(lambda self: convergence.iterations(record_of(self)))
    elbo = property(lambda self: float(self.elbo_history[-1]) if len(self.elbo_history) else None)
    elbo_error = property(lambda self: record_of(self).elbo_error)
    elbo_history = property(lambda self: convergence.elbo_history(record_of(self)))
    k_hat = property(lambda self: getattr(record_of(self).draws, "k_hat", None))
    log_evidence = property(lambda self: convergence.log_evidence(record_of(self)))
    warnings = property(lambda self: record_of(self).warnings)
    notes = property(lambda self: record_of(self).notes)

    @property
    @_working()
    def posterior(self) -> Posterior | Chains:
        """The mean-field q-densities, or Gibbs's chains, as NumPy arrays in the data's units."""
        return posterior.in_data_units(record_of(self))

    @_working()
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, standard deviations and central intervals, one row a parameter.

        Fixed effects come first, then the levels' standard deviations and correlations, then the
        likelihood's own parameters, such as sigma and rho. An ordinal model has thresholds there,
        and no intercept.
        """
        return summary.summary(record_of(self), level)

    @_working()
    def random_effects(self, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's effects: its labels, `term`, then the columns of `summary`.

        `group` names a level, and may be left out if there is only one. The inner level of
        `school/class` answers to "school:class", "class:school" and "class".
        """
        return summary.random_effects(record_of(self), group, level)

    @_working()
    def coefficients(self, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's own intercept and slopes: its `random_effects` plus the fixed ones.

        The intervals include the covariance of the two. As in lme4, outer levels are not added.
        """
        return summary.coefficients(record_of(self), group, level)

    @_working()
    def marginal_means(
        self,
        factors: "Names" = None,
        *,
        by: "Names" = None,
        at: "Values" = None,
        scale: str = "response",
        groups: str = "typical",
        contrast: str | None = None,
        simultaneous: bool = False,
        data: Data = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Adjusted means at each level of some predictors, as emmeans gives them by default.

        Other factors, and numbers that have two values, are averaged over with equal weights on the
        scale of the link. Other numbers are held at their means.

        Args:
            factors: a predictor, or a list of them.
            by: predictors within whose levels the means are compared.
            at: a dict of the values that some predictors are to take.
            scale: "response" or "link".
            groups: "typical" for a group whose effects are zero, or "averaged" for the mean over
                the population of groups. They differ only on the response's scale of a link.
            contrast: for differences instead: "pairwise", "reference" (from the first level) or
                "consecutive".
            simultaneous: whether all the intervals are to hold together, with probability `level`.
            data: the table that gives the predictors' means. The default is the rows of the fit.
        """
        from streamvi.results.questions.means import marginal_means

        options = scale, groups, contrast, bool(simultaneous), data, level
        return marginal_means(record_of(self), factors, by, at, *options)

    @_working()
    def average(
        self,
        data: Data = None,
        *,
        by: "Names" = None,
        weights: Weights = None,
        scale: str = "response",
        groups: str = "given",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The weighted mean of the predictions over a table, as in poststratification.

        Args:
            data: a table of cells. The default is the rows of the fit.
            by: any of its columns, for each value of which there is a mean.
            weights: a column's name, or one value a row, such as the cells' populations.
            scale: "response" or "link".
            groups: "given" uses each row's own groups, and draws one effect for each unseen label.
                "typical" and "averaged" are as for `marginal_means`, and need no labels.
        """
        from streamvi.results.questions.means import average

        return average(record_of(self), data, by, weights, scale, groups, level)

    @_working()
    def slopes(
        self,
        predictor: str,
        *,
        by: "Names" = None,
        data: Data = None,
        weights: Weights = None,
        scale: str = "response",
        groups: str = "given",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The average marginal effect of a predictor, through every term that uses it.

        For a factor, or a number that has two values, it is the average difference that each level
        makes from the first. The options are those of `average`.
        """
        from streamvi.results.questions.means import slopes

        return slopes(record_of(self), predictor, by, data, weights, scale, groups, level)

    @_working()
    def r2(self, *, level: float = 0.95) -> pd.DataFrame:
        """Nakagawa's shares of the variance that are explained, on the scale of the link.

        The "marginal" one is that of the fixed effects and smooths. The "conditional" adds groups.
        """
        from streamvi.results.questions.explained import r2

        return r2(record_of(self), level)

    @_working()
    def simulate(
        self,
        data: Data = None,
        *,
        draws: int = 100,
        seed: int = 0,
        groups: str = "given",
        weights: Weights = None,
    ) -> np.ndarray:
        """Draws from the posterior predictive distribution, in the shape (draws, rows).

        A binomial's are numbers of successes, and a row that lacks a value has NaN. With `groups`
        "new", each label gets new effects in every draw. The rest is as for `predict`.
        """
        from streamvi.results.questions.simulation import simulate

        n, seed = whole_number(draws, "draws"), whole_number(seed, "seed", 0, 2**63 - 1)
        return simulate(record_of(self), data, n, seed, groups, weights)

    @_working()
    def predict(
        self,
        data: Data = None,
        *,
        kind: str = "mean",
        scale: str = "response",
        groups: str = "given",
        through: str | None = None,
        weights: Weights = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The columns of `summary` for each row of `data`, in order, or NaN if it lacks a value.

        In the Gaussian family with σ unknown, intervals are those of a normal distribution with the
        posterior's mean and variance. In the others, those of a mean follow any skewness too.
        With `ar` and the groups "given", a time after the last of its series is predicted given
        that last residual.

        Args:
            data: any table or file that `fit` takes. The default is the rows of the fit.
            kind: "mean" for the mean response, or "observation" for a new one, with its noise.
                In the ordinal family, "probability" gives a row for each row and category.
            scale: "response" (a binomial's is the share of successes), or "link" for the linear
                predictor. They are the same in the Gaussian family.
            groups: "given" uses the effects of the labels that the fit saw, and treats others as
                new. "new" treats all as new. "none" gives the population alone.
            through: include only this level and those that hold it. The default is every level.
            weights: of new observations, or a binomial's numbers of trials. The default is the
                column that weighted the fit, if any.
        """
        from streamvi.results.prediction import predict

        refuse_tracers("predict", "fit.posterior.predict(X, Z, codes)", data, weights)
        return predict(record_of(self), data, kind, scale, groups, through, weights, level)

    @_working()
    def fitted(self) -> pd.Series:
        """The posterior mean response in each row of the input, or NaN where one was dropped."""
        from streamvi.results.residuals import fitted

        return fitted(record_of(self))

    @_working()
    def residuals(self, *, scaled: bool = False) -> pd.Series:
        """The response less `fitted`. If `scaled`, over each row's residual standard deviation."""
        from streamvi.results.residuals import residuals

        return residuals(record_of(self), scaled)

    @_working()
    def loo(self) -> pd.Series:
        """Each row's log predictive density, given all the other rows. See `streamvi.compare`."""
        from streamvi.results.residuals import leave_one_out

        return leave_one_out(record_of(self))

    @_working()
    def contrast(self, weights: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The columns of `summary` for linear combinations of the fixed effects.

        `weights` is a dict such as `{"f[T.b]": 1, "f[T.c]": -1}`, a dict of those by name, or a
        vector or matrix with a column for each fixed effect.
        """
        refuse_tracers("contrast", "fit.posterior.beta.mean and .cov", weights)
        return summary.contrasts(record_of(self), weights, level)

    @_working()
    def icc(self, *, cumulative: bool = True, level: float = 0.95) -> pd.DataFrame:
        """For each level, the correlation of two rows of one group, given the fixed effects.

        That is the share of the variance from that level and those above it, or from it alone
        unless `cumulative`. The variance of a random slope is averaged over the rows. For a
        binomial or ordinal response it is on the latent scale, where the logit's noise has the
        variance π²/3.
        """
        return summary.intraclass(record_of(self), cumulative, level)

    def diagnostics(self) -> pd.DataFrame:
        """With `method="gibbs"`, each parameter's R-hat and effective sample sizes."""
        return convergence.diagnostics(record_of(self)).copy()

    @property
    def plot(self) -> "Plots":
        """`fit.plot()` is an overview. It also has `groups`, `smooths`, `coefficients`, `effects`,
        `marginal_means`, `predictions`, `predictive_check`, `residuals` and `elbo`."""
        from streamvi.results.plots.figures import Plots

        return Plots(self)

    @_working()
    def to_arviz(
        self,
        *,
        draws: int = 1000,
        seed: int = 0,
        effects: bool = True,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """Joint posterior draws for ArviZ, with named coordinates. Gibbs gives its own chains.

        Leave out the groups' `effects` if draws times groups would be too large. The last two
        options add those groups, and the observed data, with a value for each row that was used.
        """
        from streamvi.results import export

        n, seed = whole_number(draws, "draws"), whole_number(seed, "seed", 0, 2**63 - 1)
        return export.to_arviz(
            record_of(self), n, seed, bool(effects), log_likelihood, posterior_predictive
        )

    def update(self, data: Data, *, weights: Weights = None, **options: Any) -> "Fit":
        """A new fit of the old rows and these, which may bring new groups. It needs no old row.

        It keeps this fit's priors, factor levels and transforms, and by default its method and
        kind of intervals. `data`, `weights` and the options are those of `streamvi.fit`, apart from
        `stream` and those that describe the model. Like a streamed fit, the result holds no rows.
        """
        from streamvi.api.updating import update

        refuse_tracers("update", "streamvi.mfvb with start=fit.posterior", data, weights)
        return Fit(update(record_of(self), data, weights, options))

    @_working()
    def save(self, file: str | os.PathLike | IO[bytes], *, rows: bool = True) -> None:
        """Write the fit for `streamvi.load`: to a path, atomically, or to a binary file.

        Without its `rows` the file is smaller, but has no fitted values, residuals or `loo`.
        """
        from streamvi.results.storage.writing import save

        save(record_of(self), file, rows)

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle holds the saved file, so that it too opens in later releases."""
        self.save(file := io.BytesIO())
        return load, (io.BytesIO(file.getvalue()),)

    @_working()
    def _repr_html_(self) -> str:
        return report.as_html(record_of(self))

    @_working()
    def __repr__(self) -> str:
        return report.as_text(record_of(self))


@_working()
def load(file: str | os.PathLike | IO[bytes]) -> Fit:
    """Read a fit that `Fit.save` wrote, from a path or a binary file. No code in it is run.

    Raises:
        InputError: if the file is missing, damaged, not a model, or from a newer streamvi.
    """
    from streamvi.results.storage.reading import read

    return Fit(read(file))


# A pickled fit names this function, so it must be found wherever this module moves.
load.__module__ = "streamvi"
