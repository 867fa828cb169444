"""A formula fitted by Gibbs sampling."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from streamvi.inference.host.coordinates import Matrices, precision_roots
from streamvi.inference.posterior import Draws, as_blocks
from streamvi.results.fit import Fit

MAX_R_HAT = 1.05


def _described(draws: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Summarise the last axis of draws with leading axes (chains, draws)."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    return np.column_stack([flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, at, axis=0)])


@dataclass(frozen=True, eq=False, repr=False)
class SampledFit(Fit):
    """A `Fit` whose `posterior` is a `Chains`, and which has no ELBO."""

    @functools.cached_property
    def posterior(self) -> Any:
        return self._units.restore_chains(self._solution)

    @functools.cached_property
    def _parameters(self) -> np.ndarray:
        """Draws of the rows of `summary`, with shape (chains, draws, rows)."""
        draws = self.posterior.draws
        variances = self._variance_parameters(draws.covariances, draws.noise)
        return np.stack([*np.moveaxis(draws.beta, -1, 0), *variances], axis=-1)

    @property
    def intervals(self) -> str:
        return "sampled"

    def _interval_details(self) -> str:
        return "quantiles of the draws"

    def diagnostics(self) -> pd.DataFrame:
        """Rank-normalised split R-hat, and bulk and tail effective sample sizes, from ArviZ."""
        return self._diagnostics.copy()

    @functools.cached_property
    def _diagnostics(self) -> pd.DataFrame:
        draws = np.moveaxis(self._parameters, -1, 0)
        # R-hat needs two chains, and the halves of a single one will do.
        halves = draws[..., : draws.shape[-1] // 2 * 2].reshape(len(draws), 2 * draws.shape[1], -1)
        columns = {
            "r_hat": array_stats.rhat(draws if draws.shape[1] > 1 else halves),
            "ess_bulk": array_stats.ess(draws, method="bulk"),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        }
        return pd.DataFrame(columns, index=self._names())

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05."""
        return bool((self._diagnostics.r_hat <= MAX_R_HAT).all())

    @property
    def iterations(self) -> int:
        """The number of draws kept from each chain."""
        return self._parameters.shape[1]

    @property
    def elbo(self) -> Any:
        return None

    @property
    def elbo_history(self) -> np.ndarray:
        return np.empty(0)

    def _complaint(self) -> str | None:
        r_hat = self._diagnostics.r_hat.fillna(np.inf)
        message = (
            f"The chains did not converge: R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}, and "
            f"should be at most {MAX_R_HAT}. Raise warmup and draws."
        )
        return None if self.converged else message

    def _provenance(self) -> tuple[str, str]:
        (chains, draws, _), worst = self._parameters.shape, self._diagnostics
        progress = (
            f"{chains} chains of {draws:,} draws, largest R-hat {worst.r_hat.max():.3f}, "
            f"least effective size {worst.ess_bulk.min():,.0f}"
        )
        return "Gibbs sampling", "NOT CONVERGED: " * (not self.converged) + progress

    def _contrast_rows(self, matrix: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        beta = self.posterior.draws.beta
        return _described(beta if matrix is None else beta @ matrix.T, at)

    def _variance_rows(self, at: np.ndarray) -> np.ndarray:
        return _described(self._parameters[..., len(self._fixed) :], at)

    def _variance_draws(self) -> tuple[Matrices, np.ndarray]:
        n = self._solution.draws.noise.size
        return as_blocks(self._solution.draws), np.full(n, 1 / n)

    def _components(self, most: int | None = None) -> tuple[Matrices, Any]:
        covariances, weights = self._variance_draws()
        n = self._task.affordable(len(weights), most)
        thinned = covariances[..., (2 * np.arange(n) + 1) * len(weights) // (2 * n)]
        return precision_roots(thinned), [None] * n

    def _mean_variances(self) -> np.ndarray:
        return np.dot(*self._variance_draws())

    def _draws(self, n: int, seed: int, effects: bool) -> Draws:
        return self._solution.draws if effects else replace(self._solution.draws, effects=())

    def _effect_rows(self, index: int, at: np.ndarray) -> np.ndarray:
        """From the draws if they were kept, and otherwise Gaussian with the draws' moments."""
        kept = self.posterior.draws.effects
        return _described(kept[index], at) if kept else super()._effect_rows(index, at)
