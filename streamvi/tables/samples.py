"""What a transform such as `scale` or `poly` needs of a column, in a form that batches can merge.

The n-point Gauss quadrature of a column's values has their moments up to order 2n - 1, and those
settle the mean, the variance and the first n orthogonal polynomials.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Sample:
    """Values, each of which stands for some rows, or with no weights for one."""

    points: np.ndarray
    weights: np.ndarray | None = None

    @property
    def size(self) -> float:
        return len(self.points) if self.weights is None else float(self.weights.sum())

    def mean(self, values: np.ndarray) -> float:
        return np.average(values, weights=self.weights)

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

    def condensed(self, n: int) -> "Sample":
        """At most n points."""
        if not self.has_more_values_than(n):
            points, which = np.unique(self.points, return_inverse=True)
            return Sample(points, np.bincount(which, self.weights).astype(float))
        middle, spread = self.mean(self.points), np.ptp(self.points)
        centres, ratios = replace(self, points=(self.points - middle) / spread).recurrence(n - 1)
        points, vectors = np.linalg.eigh(np.diag(centres) + np.diag(ratios, -1))
        return Sample(middle + spread * points, self.size * vectors[0] ** 2)


@dataclass(frozen=True)
class Lesson:
    """What a transform can learn from some rows."""

    sample: Sample
    points: int
    """How many points of a condensed sample teach it as much as the rows."""
    learn: Callable[[Sample], np.ndarray]

    def state(self) -> np.ndarray:
        return self.learn(self.sample)


def pooled(samples: list[Sample], n: int) -> Sample:
    """At most n points for all the samples together."""
    parts = [sample.condensed(n) for sample in samples]
    points, weights = (
        np.concatenate(a) for a in zip(*(vars(p).values() for p in parts), strict=True)
    )
    return Sample(points, weights).condensed(n)
