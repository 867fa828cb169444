"""What a transform such as `scale` learns from a column, in a form that batches can merge."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamvi.data import ranks
from streamvi.data.values import Value
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.runtime import processes


class Sample(Frozen):
    """Values, each of which stands for some rows, or with no weights for one."""

    points: np.ndarray
    weights: np.ndarray | None = None

    @property
    def size(self) -> float:
        return len(self.points) if self.weights is None else float(self.weights.sum())

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.points)) if self.weights is None else self.weights

    def mean(self, values: np.ndarray) -> float:
        return np.average(values, weights=self.weights)

    def variance(self, centre: float | None = None) -> float:
        centre = self.mean(self.points) if centre is None else centre
        return self.mean((self.points - centre) ** 2) * self.size / np.float64(self.size - 1)

    def has_more_values_than(self, n: int) -> bool:
        return len(np.unique(self.points[:1000])) > n or len(np.unique(self.points)) > n

    def recurrence(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and off-diagonal of the orthonormal polynomials' Jacobi matrix."""
        basis, centres, ratios = [np.ones_like(self.points)], [], []
        for _ in range(degree):
            new = self.points * basis[-1]
            centres.append(self.mean(new * basis[-1]))
            for old in reversed(basis):  # two would do, but for rounding
                new -= self.mean(new * old) * old
            ratios.append(np.sqrt(self.mean(new**2)))
            basis.append(new / ratios[-1])
        return np.array([*centres, self.mean(self.points * basis[-1] ** 2)]), np.array(ratios)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """As R's default gives them. The weights must be counts."""
        if self.weights is None and not processes.are_sharing():
            return np.quantile(self.points, probabilities)
        below = np.append(0, np.cumsum((distinct := self.distinct()).counts))
        return ranks.quantiles(lambda at: below[distinct.points.searchsorted(at)], probabilities)

    def distinct(self) -> "Sample":
        """Each value once. It has the same quantiles."""
        points, which = np.unique(self.points, return_inverse=True)
        return Sample(points, np.bincount(which, self.weights).astype(float))

    def ends(self) -> "Sample":
        """Two points that have the same range."""
        own = np.array([[self.points.min(initial=np.inf), self.points.max(initial=-np.inf)]])
        lows, highs = processes.stacked(own).T
        return Sample(np.array([lows.min(), highs.max()]))

    def gauss(self, n: int) -> "Sample":
        """At most n points that have the same moments, up to order 2n - 1."""
        if not self.has_more_values_than(n):
            return self.distinct()
        middle, spread = self.mean(self.points), np.ptp(self.points)
        centres, ratios = replace(self, points=(self.points - middle) / spread).recurrence(n - 1)
        points, vectors = np.linalg.eigh(np.diag(centres) + np.diag(ratios, -1))
        return Sample(middle + spread * points, self.size * vectors[0] ** 2)


def joined(samples: Sequence[Sample]) -> Sample:
    if not processes.anywhere(samples):
        raise InputError("it has no values")
    if not samples:
        return Sample(np.zeros(0))
    if all(part.weights is None for part in samples):
        return Sample(np.concatenate([part.points for part in samples]))
    return Sample(*np.hstack([np.array([part.points, part.counts]) for part in samples]))


class Transform(Frozen):
    """A function of a column whose parameters, such as a centre, come from the rows of the fit."""

    column: np.ndarray
    learn: Callable[[Sample], np.ndarray]
    apply: Callable[[np.ndarray], Value]
    """The value, given the parameters."""
    condense: Callable[[Sample], Sample]
    """Fewer points, from which the same parameters are learned."""
    long: bool = False
    """Whether those may be as many as the rows. If processes share a model, `learn` then takes only
    this one's, as `Sample.quantiles` and `Sample.ends` can."""

    def samples(self) -> list[Sample]:
        """The column's finite values as one sample, or none if it has none."""
        finite = np.isfinite(self.column)
        return [Sample(self.column if finite.all() else self.column[finite])] * bool(finite.any())

    def learned(self) -> np.ndarray:
        """The parameters of this column alone."""
        return self.learn(next(iter(self.samples()), None) or joined([]))
