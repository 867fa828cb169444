"""Counts, with the log link."""

from typing import Any

import numpy as np
from scipy import special

from streamvi.inference.families._base import Family
from streamvi.nested.arraytypes import AnyArray, log_gamma, namespace


class Poisson(Family):
    title = "Poisson (log)"

    def kernel(self, eta: AnyArray, theta: Any) -> tuple[AnyArray, AnyArray]:
        return self.expected(eta, 0.0, theta)[:2]

    def expected(self, mean: AnyArray, variance: AnyArray, theta: Any) -> tuple[Any, Any, Any]:
        """In closed form. Measuring η from log y keeps the digits when counts are large."""
        xp, (centre, size) = namespace(self.y, mean), self.guess()
        gap = mean - centre + variance / 2
        rate = size * xp.exp(gap)
        return self.y * (mean - centre) - size * xp.expm1(gap), self.y - rate, rate

    def constant(self, theta: Any) -> AnyArray:
        centre, size = self.guess()
        return self.y * centre - size - log_gamma(self.y + 1)

    def guess(self) -> tuple[AnyArray, AnyArray]:
        return namespace(self.y).log(self.y + 0.5), self.y + 0.5

    @staticmethod
    def inverse_link(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    @classmethod
    def response_moments(cls, mean: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
        rate = np.exp(mean + variance / 2)
        return rate, rate**2 * np.expm1(variance)

    def variance(self, mean: np.ndarray, theta: Any) -> np.ndarray:
        return mean

    def cdf(self, eta: np.ndarray, theta: Any) -> np.ndarray:
        return special.gammaincc(self.y + 1, np.exp(eta))


FAMILY = Poisson
