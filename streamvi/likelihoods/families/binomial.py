"""Successes in some trials, with the logit link."""

import math

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family
from streamvi.likelihoods.quadrature import (
    Expectations,
    expected_logistic,
    logistic,
    logistic_value,
)
from streamvi.runtime import Array, Scalar, jnp, lax


class Binomial(Family):
    title = "Binomial (logit)"
    has_trials = True

    def kernel(self, eta: Array, theta: Scalar) -> tuple[Array, Array]:
        return logistic(self.y, self.trials - self.y, eta)

    def kernel_value(self, eta: Array, theta: Scalar) -> Array:
        return logistic_value(self.y, self.trials - self.y, eta)

    def expected(self, mean: Array, variance: Array, theta: Scalar) -> Expectations:
        return expected_logistic(self.y, self.trials - self.y, mean, variance)

    def constant(self, theta: Scalar) -> Array:
        n, y = self.trials, self.y
        return lax.lgamma(n + 1) - lax.lgamma(y + 1) - lax.lgamma(n - y + 1)

    def guess(self) -> tuple[Array, Array]:
        yes, no = self.y + 0.5, self.trials - self.y + 0.5
        return jnp.log(yes / no), self.trials * yes * no / (yes + no) ** 2

    inverse_link = staticmethod(special.expit)

    def variance(self, mean: Array, theta: Scalar) -> Array:
        return mean * (1 - mean) / self.trials

    def cdf(self, eta: Array, theta: Scalar) -> Array:
        failures = self.trials - self.y
        return np.where(failures > 0, special.betainc(failures, self.y + 1, special.expit(-eta)), 1)

    def draw(self, rng: np.random.Generator, eta: Array, theta: Scalar) -> Array:
        return rng.binomial(np.rint(self.trials).astype(int), self.inverse_link(eta))

    @staticmethod
    def latent_variance(theta: Scalar) -> Scalar:
        return math.pi**2 / 3


FAMILY = Binomial
