"""A formula fit that is summarised by its q-densities."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from streamvi.inference import loop
from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.host.task import Means
from streamvi.inference.posterior import Draws, Posterior, as_blocks, blocks_of, scales_of
from streamvi.nested.kernels import block_diag
from streamvi.results import marginals
from streamvi.results.fit import Fit

_DRAWS = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class MeanFieldFit(Fit):
    """A `Fit` whose `_solution` is a `Solution`."""

    @functools.cached_property
    def posterior(self) -> Posterior:
        return self._units.restore(self._solution.posterior())

    @functools.cached_property
    def _population(self) -> Posterior:
        return self._units.restore(self._solution.population)

    @property
    def converged(self) -> bool:
        return bool(self._population.converged)

    @property
    def iterations(self) -> int:
        return int(self._population.iterations)

    @property
    def elbo(self) -> float:
        return float(self._population.elbo)

    @property
    def elbo_history(self) -> np.ndarray:
        return np.array(self._population.elbo_history[: self.iterations])

    @property
    def intervals(self) -> str:
        return "mean-field"

    def _contrast_rows(self, matrix: np.ndarray | None, at: np.ndarray) -> np.ndarray:
        beta = self._population.beta
        matrix = np.eye(len(beta.mean)) if matrix is None else matrix
        return marginals.normal(matrix @ beta.mean, ((matrix @ beta._loadings) ** 2).sum(1), at)

    def _variance_rows(self, at: np.ndarray) -> np.ndarray:
        rows, noise = [], self._population.noise
        for block in (b for level in self._population.covariances for b in blocks_of(level)):
            # The marginal of k rows and columns has dof + k - 1 degrees of freedom.
            q = len(block.scale)
            dof = float(block.xi) - 2 * q + 2
            rows += [marginals.standard_deviation(dof, s, at) for s in np.diagonal(block.scale)]
            pairs = (np.ix_(pair, pair) for pair in itertools.combinations(range(q), 2))
            rows += [marginals.correlation(dof + 1, block.scale[pair], at) for pair in pairs]
        describe = marginals.precision if self._kind else marginals.standard_deviation
        return np.array([*rows, describe(noise.xi, noise.scale, at)] if noise else rows)

    def _variance_draws(self) -> tuple[Matrices, np.ndarray]:
        draws = self._solution.population.sample(jax.random.key(0), _DRAWS)
        return as_blocks(draws), np.full(_DRAWS, 1 / _DRAWS)

    def _components(self, most: int | None = None) -> tuple[Matrices, Sequence[Means]]:
        return self._solution.root[..., None], [self._solution.population.beta.mean]

    def _mean_variances(self) -> np.ndarray:
        blocks, scale = self._task.model.blocks, block_diag(*scales_of(self._solution.population))
        # With next to no information, q has no mean. Its harmonic mean then stands in.
        excess = blocks.xi - 2 * blocks.q
        return scale / np.where(excess > 0, excess, blocks.dof)

    def _draws(self, n: int, seed: int, effects: bool) -> Draws:
        posterior = self._solution.posterior() if effects else self._solution.population
        return jax.tree.map(lambda a: a[None], posterior.sample(jax.random.key(seed), n))

    def _complaint(self) -> str | None:
        outcome = self._population
        return loop.complaint(int(outcome.status), self.iterations, float(outcome.distance))

    def _provenance(self) -> tuple[str, str]:
        state = "converged in" if self.converged else "NOT CONVERGED after"
        method = "variational message passing" if self.method == "vmp" else "variational Bayes"
        return method, f"{state} {self.iterations:,} sweeps, ELBO {self.elbo:.2f}"

    def _interval_details(self) -> str:
        return "often too narrow for variances"
