"""Successes in some trials, with the logit link."""

import math
from typing import Any

import numpy as np
from scipy import special

from streamvi.inference.families import _logistic
from streamvi.inference.families._base import Family
from streamvi.nested.arraytypes import AnyArray, log_gamma, namespace


class Binomial(Family):
    title = "Binomial (logit)"
    has_trials = True
    latent_variance = math.pi**2 / 3

    def kernel(self, eta: AnyArray, theta: Any) -> tuple[AnyArray, AnyArray]:
        return _logistic.kernel(self.y, self.trials - self.y, eta)

    def expected(self, mean: AnyArray, variance: AnyArray, theta: Any) -> tuple[Any, Any, Any]:
        return _logistic.expected(self.y, self.trials - self.y, mean, variance)

    def constant(self, theta: Any) -> AnyArray:
        return (
            log_gamma(self.trials + 1) - log_gamma(self.y + 1) - log_gamma(self.trials - self.y + 1)
        )

    def guess(self) -> tuple[AnyArray, AnyArray]:
        yes, no = self.y + 0.5, self.trials - self.y + 0.5
        return namespace(yes).log(yes / no), self.trials * yes * no / (yes + no) ** 2

    @staticmethod
    def inverse_link(eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def variance(self, mean: np.ndarray, theta: Any) -> np.ndarray:
        return self.trials * mean * (1 - mean)

    def cdf(self, eta: np.ndarray, theta: Any) -> np.ndarray:
        failures = self.trials - self.y
        return np.where(failures > 0, special.betainc(failures, self.y + 1, special.expit(-eta)), 1)


FAMILY = Binomial
