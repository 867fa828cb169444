"""A fitted formula: what users call. Each kind of intervals fills in the abstract part."""

import abc
import functools
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi import progress
from streamvi.errors import InputError
from streamvi.inference import families, loop
from streamvi.inference.host.components import Components
from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.host.moments import Moments
from streamvi.inference.host.task import Means, Task
from streamvi.inference.host.units import Units
from streamvi.inference.posterior import Draws, Posterior
from streamvi.results import derived, export, marginals, prediction, report
from streamvi.results.levels import Level, find_level
from streamvi.tables.recipe import Recipe, Training

if TYPE_CHECKING:
    from streamvi.results.plots.figures import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Fit(abc.ABC):
    """The result of `streamvi.fit`. Print it for a report.

    Attributes:
        formula: the formula as it was given.
        method: "mfvb", "vmp" or "gibbs".
        n_rows: the number of rows used.
        dropped_rows: the number of rows left out, by reason.
        warnings: what was warned of during the fit.
        notes: milder remarks about the result.
    """

    formula: str
    method: str
    n_rows: int
    dropped_rows: dict[str, int]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _fixed: list[str]
    _levels: list[Level]
    _units: Units
    _task: Task
    _recipe: Recipe
    _training: Training | None
    _solution: Any

    @property
    @abc.abstractmethod
    def posterior(self) -> Posterior:
        """The mean-field q-densities as NumPy arrays, in the data's own units."""

    @property
    @abc.abstractmethod
    def converged(self) -> bool:
        """Whether the iteration reached its fixed point, or the chains agree."""

    @property
    @abc.abstractmethod
    def iterations(self) -> int:
        """The number of sweeps."""

    @property
    @abc.abstractmethod
    def elbo(self) -> float:
        """The lower bound on the log evidence, with all its constants."""

    @property
    @abc.abstractmethod
    def elbo_history(self) -> np.ndarray:
        """The ELBO after each sweep."""

    @property
    @abc.abstractmethod
    def intervals(self) -> str:
        """Where the summaries come from: "calibrated", "exact", "mean-field" or "sampled"."""

    @property
    def family(self) -> str:
        """One of "gaussian", "binomial", "poisson" or "negative_binomial"."""
        return self._recipe.family

    @property
    def _kind(self) -> Any:
        """The `Family`, unless it is the Gaussian."""
        return families.named(self.family)

    @property
    def _last_rows(self) -> list[str]:
        """The name of the family's own parameter, if it has one."""
        if not self._kind:
            return ["sigma"]
        return ["theta (dispersion)" if "theta" in self._fixed else "theta"] * self._kind.has_theta

    @property
    def k_hat(self) -> float | None:
        """With exact intervals, the Pareto shape of the importance weights. Above 0.7 is poor."""
        return None

    @property
    def log_evidence(self) -> float | None:
        """With exact intervals, the estimate of log p(y)."""
        return None

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of groups at each level: nested ones, outermost first, then crossed ones."""
        return {level.name: level.size for level in self._levels if level.labels}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, standard deviations and central intervals, one row a parameter.

        Fixed effects come first, then the levels' standard deviations and correlations, then sigma,
        or the negative binomial's theta.
        """
        at = marginals.probabilities(level)
        rows = np.vstack([self._contrast_rows(None, at), self._variance_rows(at)])
        return pd.DataFrame(rows, index=self._names(), columns=marginals.COLUMNS)

    def _names(self) -> list[str]:
        variances = (name for level in self._levels for name in level.parameter_names())
        return [*self._fixed, *variances, *self._last_rows]

    def _variance_parameters(self, levels: Sequence[np.ndarray], noise: Any) -> list[Any]:
        """The rows of `summary` after the fixed effects, for draws of each Σ and of σ² or 1/θ."""
        pairs = zip(self._levels, levels, strict=True)
        columns = [column for level, draws in pairs for column in level.parameters(draws)]
        return columns + [1 / noise if self._kind else np.sqrt(noise) for _ in self._last_rows]

    @abc.abstractmethod
    def _contrast_rows(self, matrix: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        """Summaries of `matrix @ β`, or with None of β itself."""

    @abc.abstractmethod
    def _variance_rows(self, at: np.ndarray) -> np.ndarray:
        """The rows of `summary` after the fixed effects."""

    def _effect_rows(self, index: int, at: np.ndarray) -> np.ndarray:
        effects = self.posterior.effects[index]
        variances = np.diagonal(effects.cov, axis1=1, axis2=2)
        return marginals.normal(effects.mean.ravel(), variances.ravel(), at)

    @abc.abstractmethod
    def _variance_draws(self) -> tuple[Matrices, np.ndarray]:
        """Standardised σ² and Σ, as the blocks of matrices, and the draws' weights."""

    @abc.abstractmethod
    def _components(self, most: int | None = None) -> tuple[Matrices, Sequence[Means]]:
        """(β, u) as an equal mixture of Gaussians: the precision root and β's mean for each."""

    @abc.abstractmethod
    def _mean_variances(self) -> np.ndarray:
        """The mean of `_variance_draws`."""

    @functools.cached_property
    def _gaussians(self) -> Components:
        return Components(self._task, *self._components())

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments.of(self._gaussians, self._mean_variances())

    @abc.abstractmethod
    def _draws(self, n: int, seed: int, effects: bool) -> Draws:
        """Standardised joint draws, with the leading axes (chains, draws)."""

    @abc.abstractmethod
    def _complaint(self) -> str | None:
        """Why the fit did not converge."""

    @abc.abstractmethod
    def _provenance(self) -> tuple[str, str]:
        """For the report: the method, and how it went."""

    @abc.abstractmethod
    def _interval_details(self) -> str:
        """For the report: a few words on the intervals."""

    def random_effects(self, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's effects: its labels, `term`, then the columns of `summary`.

        `group` names a level, and may be left out if there is only one. The inner level of
        `school/class` answers to "school:class", "class:school" and "class".
        """
        at, index = marginals.probabilities(level), self._find(group)
        with progress.shown():
            found, values = self._levels[index], self._effect_rows(index, at)
        terms = found.effects
        table = {"term": pd.Index(terms)[np.tile(np.arange(len(terms)), found.size)]}
        table |= zip(marginals.COLUMNS, values.T, strict=True)
        labels = {
            f"{name}_label" if name in table else name: label.repeat(len(terms))
            for name, label in found.labels.items()
        }
        return pd.DataFrame(labels | table)

    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        scale: str = "response",
        groups: str = "given",
        through: str | None = None,
        weights: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The columns of `summary` for each row of `data`, in order, or NaN if it lacks a value.

        Intervals take the linear predictor to be normal, with the posterior's mean and variance.

        Args:
            data: any table or file that `fit` takes. The default is the rows of the fit.
            kind: "mean" for the mean response, or "observation" for a new one, with its noise.
            scale: "response" (a binomial's is the share of successes), or "link" for the linear
                predictor. They are the same in the Gaussian family.
            groups: "given" uses the effects of the labels that the fit saw, and treats others as
                new. "new" treats all as new. "none" gives the population alone.
            through: include only this level and those that hold it. The default is every level.
            weights: of new observations, or a binomial's numbers of trials. The default is the
                column that weighted the fit, if any.
        """
        with progress.shown():
            return prediction.predict(self, data, kind, scale, groups, through, weights, level)

    def fitted(self) -> pd.Series:
        """The posterior mean response in each row of the input, or NaN where one was dropped."""
        with progress.shown():
            rows = prediction.training_rows(self)
            return pd.Series(rows.spread(prediction.fitted(self, rows)), rows.index, name="fitted")

    def residuals(self, *, scaled: bool = False) -> pd.Series:
        """The response less `fitted`. If `scaled`, over each row's residual standard deviation."""
        with progress.shown():
            return prediction.residuals(self, scaled)

    def loo(self) -> pd.Series:
        """Each row's log predictive density, given all the other rows. See `streamvi.compare`."""
        with progress.shown():
            return prediction.leave_one_out(self)

    def contrast(self, weights: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The columns of `summary` for linear combinations of the fixed effects.

        `weights` is a dict such as `{"f[T.b]": 1, "f[T.c]": -1}`, a dict of those by name, or a
        vector or matrix with a column for each fixed effect.
        """
        with progress.shown():
            return derived.contrasts(self, weights, level)

    def icc(self, *, cumulative: bool = True, level: float = 0.95) -> pd.DataFrame:
        """For each level, the correlation of two rows of one group, given the fixed effects.

        That is the share of the variance from that level and those above it, or from it alone
        unless `cumulative`. The variance of a random slope is averaged over the rows. For a
        binomial response it is on the latent scale, where the noise has the variance π²/3.
        """
        return derived.intraclass(self, cumulative, level)

    def diagnostics(self) -> pd.DataFrame:
        """With `method="gibbs"`, each parameter's R-hat and effective sample sizes."""
        raise InputError("Only a fit by method='gibbs' has chains. See converged and k_hat.")

    @property
    def plot(self) -> "Plots":
        """`fit.plot()` is an overview. It also has `groups`, `smooths`, `coefficients`, `effects`,
        `residuals` and `elbo`."""
        from streamvi.results.plots.figures import Plots

        return Plots(self)

    def to_arviz(self, *, draws: int = 1000, seed: int = 0, effects: bool = True) -> Any:
        """Joint posterior draws for ArviZ, with named coordinates. Gibbs gives its own chains.

        Leave out the groups' `effects` if draws times groups would be too large.
        """
        n, seed = loop.whole_number(draws, "draws"), loop.whole_number(seed, "seed", 0, 2**63 - 1)
        return export.to_arviz(self, n, seed, bool(effects))

    def update(self, data: Any, *, weights: Any = None, **options: Any) -> "Fit":
        """A new fit of the old rows and these, which may bring new groups. It needs no old row.

        It keeps this fit's priors, factor levels and transforms, and by default its method and
        kind of intervals. `data`, `weights` and the options are those of `streamvi.fit`, apart from
        `family`, `prior` and `stream`. Like a streamed fit, the result holds no rows.
        """
        from streamvi.results.updating import update

        return update(self, data, weights, options)

    def save(self, file: Any, *, rows: bool = True) -> None:
        """Write the fit for `streamvi.load`: to a path, atomically, or to a binary file.

        Without its `rows` the file is smaller, but has no fitted values, residuals or `loo`.
        """
        from streamvi.results.storage.saving import save

        with progress.shown():
            save(self, file, rows)

    def __reduce__(self) -> Any:
        """A pickle holds the saved file, so that it too opens in later releases."""
        from streamvi.results.storage.loading import load

        self.save(file := io.BytesIO())
        return load, (io.BytesIO(file.getvalue()),)

    def _repr_html_(self) -> str:
        return report.as_html(self)

    def _find(self, group: str | None) -> int:
        return find_level(self._levels, group)

    def __repr__(self) -> str:
        return report.as_text(self)
