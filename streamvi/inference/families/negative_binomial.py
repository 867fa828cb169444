"""Counts with mean μ and variance μ + μ²/θ, with the log link."""

from typing import Any

import numpy as np
from scipy import special

from streamvi.inference.families import _logistic
from streamvi.inference.families._base import Family
from streamvi.inference.families.poisson import Poisson
from streamvi.nested.arraytypes import AnyArray, log_gamma, namespace


class NegativeBinomial(Family):
    title = "Negative binomial (log)"
    has_theta = True

    def kernel(self, eta: AnyArray, theta: Any) -> tuple[AnyArray, AnyArray]:
        return _logistic.kernel(self.y, theta, eta - namespace(theta).log(theta))

    def expected(self, mean: AnyArray, variance: AnyArray, theta: Any) -> tuple[Any, Any, Any]:
        return _logistic.expected(self.y, theta, mean - namespace(theta).log(theta), variance)

    def constant(self, theta: Any) -> AnyArray:
        return log_gamma(self.y + theta) - log_gamma(self.y + 1) - log_gamma(theta)

    def guess(self) -> tuple[AnyArray, AnyArray]:
        return namespace(self.y).log(self.y + 0.5), (self.y + 0.5) / (self.y + 1.5)

    inverse_link = staticmethod(Poisson.inverse_link)

    @classmethod
    def response_moments(cls, mean: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
        return Poisson.response_moments(mean, variance)

    def variance(self, mean: np.ndarray, theta: Any) -> np.ndarray:
        return mean + mean**2 / theta

    def cdf(self, eta: np.ndarray, theta: Any) -> np.ndarray:
        return special.betainc(theta, self.y + 1, special.expit(np.log(theta) - eta))


FAMILY = NegativeBinomial
