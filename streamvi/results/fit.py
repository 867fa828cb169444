"""A fitted formula."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference import loop
from streamvi.inference.posterior import Posterior, blocks_of
from streamvi.inference.units import Units
from streamvi.results import marginals, report
from streamvi.tables.formula import suggestion


@dataclass(frozen=True)
class Level:
    name: str
    labels: dict[str, pd.Index]
    """Each group's label in each grouping column."""
    blocks: list[list[str]]
    """The names of the effects, by block of correlated ones."""
    size: int


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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
    _solution: Any
    _units: Units

    @functools.cached_property
    def posterior(self) -> Posterior:
        """The mean-field q-densities as NumPy arrays, in the data's own units."""
        return self._units.restore(self._solution.posterior())

    @functools.cached_property
    def _population(self) -> Posterior:
        return self._units.restore(self._solution.population)

    @property
    def converged(self) -> bool:
        return bool(self._population.converged)

    @property
    def iterations(self) -> int:
        """The number of sweeps."""
        return int(self._population.iterations)

    @property
    def elbo(self) -> float:
        """The lower bound on the log evidence, with all its constants."""
        return float(self._population.elbo)

    @property
    def elbo_history(self) -> np.ndarray:
        """The ELBO after each sweep."""
        return np.array(self._population.elbo_history[: self.iterations])

    @property
    def intervals(self) -> str:
        """Where the summaries come from: "calibrated", "exact", "mean-field" or "sampled"."""
        return "mean-field"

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
        """The number of groups at each level, outermost first."""
        return {level.name: level.size for level in self._levels}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, standard deviations and central intervals, one row a parameter.

        Fixed effects come first, then the levels' standard deviations and correlations, then sigma.
        """
        rows = self._rows(marginals.probabilities(level))
        return pd.DataFrame(rows, index=self._names(), columns=marginals.COLUMNS)

    def _names(self) -> list[str]:
        names = list(self._fixed)
        for level in self._levels:
            for terms in level.blocks:
                names += [f"sd({term}|{level.name})" for term in terms]
                names += [f"cor({a},{b}|{level.name})" for a, b in itertools.combinations(terms, 2)]
        return [*names, "sigma"]

    def _variance_parameters(self, levels: Sequence[np.ndarray], noise: np.ndarray) -> list[Any]:
        """The rows of `summary` after the fixed effects, for draws of each Σ and of σ²."""
        columns = []
        for level, covariance in zip(self._levels, levels, strict=True):
            sd, start = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)), 0
            for terms in level.blocks:
                rows = range(start, start := start + len(terms))
                columns += [sd[..., k] for k in rows]
                pairs = itertools.combinations(rows, 2)
                columns += [covariance[..., i, j] / sd[..., i] / sd[..., j] for i, j in pairs]
        return [*columns, np.sqrt(noise)]

    def _rows(self, at: np.ndarray) -> np.ndarray:
        beta, noise = self._population.beta, self._population.noise
        rows = list(marginals.normal(beta.mean, np.diagonal(beta.cov), at))
        for block in (b for level in self._population.covariances for b in blocks_of(level)):
            # The marginal of k rows and columns has dof + k - 1 degrees of freedom.
            q = len(block.scale)
            dof = float(block.xi) - 2 * q + 2
            rows += [marginals.standard_deviation(dof, s, at) for s in np.diagonal(block.scale)]
            pairs = (np.ix_(pair, pair) for pair in itertools.combinations(range(q), 2))
            rows += [marginals.correlation(dof + 1, block.scale[pair], at) for pair in pairs]
        return np.array([*rows, marginals.standard_deviation(noise.xi, noise.scale, at)])

    def _effect_rows(self, index: int, at: np.ndarray) -> np.ndarray:
        effects = self.posterior.effects[index]
        variances = np.diagonal(effects.cov, axis1=1, axis2=2)
        return marginals.normal(effects.mean.ravel(), variances.ravel(), at)

    def _complaint(self) -> str | None:
        """Why the fit did not converge."""
        outcome = self._population
        return loop.complaint(int(outcome.status), self.iterations, float(outcome.distance))

    def _provenance(self) -> tuple[str, str]:
        """For the report: the method, and how it went."""
        state = "converged in" if self.converged else "NOT CONVERGED after"
        method = "variational message passing" if self.method == "vmp" else "variational Bayes"
        return method, f"{state} {self.iterations:,} sweeps, ELBO {self.elbo:.2f}"

    def _interval_details(self) -> str:
        return "often too narrow for variances"

    def random_effects(self, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's effects: its labels, `term`, then the columns of `summary`.

        `group` names a level, and may be left out if there is only one. The inner level of
        `school/class` answers to "school:class", "class:school" and "class".
        """
        at, index = marginals.probabilities(level), self._find(group)
        found, values = self._levels[index], self._effect_rows(index, at)
        terms = [term for block in found.blocks for term in block]
        table = {"term": pd.Index(terms)[np.tile(np.arange(len(terms)), found.size)]}
        table |= zip(marginals.COLUMNS, values.T, strict=True)
        labels = {
            f"{name}_label" if name in table else name: label.repeat(len(terms))
            for name, label in found.labels.items()
        }
        return pd.DataFrame(labels | table)

    def _find(self, group: str | None) -> int:
        names = [level.name for level in self._levels]
        if group is None and len(names) == 1:
            return 0
        if group is None:
            raise InputError(f"Say which level's effects you want: {', '.join(names)}.")
        wanted = {part.strip("` ") for part in str(group).split(":")}
        columns = [set(level.labels) for level in self._levels]
        added = [inner - outer for outer, inner in zip([set(), *columns], columns, strict=False)]
        if group in names:
            return names.index(group)
        for candidates in (columns, added):
            if wanted in candidates:
                return candidates.index(wanted)
        hint = suggestion(str(group), names) or f" The levels are: {', '.join(names)}."
        raise InputError(f"There is no level {group!r}.{hint}")

    def __repr__(self) -> str:
        return report.as_text(self)
