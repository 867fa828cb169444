"""Successes in some trials. The logit link has quicker rules than the others."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.links import LINKS
from streamvi.likelihoods.parameters import Theta
from streamvi.likelihoods.quadrature import (
    Expectations,
    expected_logistic,
    logistic,
    logistic_value,
)
from streamvi.runtime import Array, Scalar, jnp, lax


class Binomial(Family):
    title = "Binomial"
    links = "logit", "probit", "cloglog"
    has_trials = True

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        failures = self.trials - self.y
        if self.link == "logit":
            return logistic(self.y, failures, eta)
        yes, by_yes, no, by_no = LINKS[self.link].tails(eta)
        return self.y * yes + failures * no, self.y * by_yes + failures * by_no

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        if self.link == "logit":
            return logistic_value(self.y, self.trials - self.y, eta)
        return super().kernel_value(eta, theta)

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        if self.link == "logit":
            return expected_logistic(self.y, self.trials - self.y, mean, variance)
        return super().expected(mean, variance, theta)

    def constant(self, theta: Theta) -> Array:
        n, y = self.trials, self.y
        return lax.lgamma(n + 1) - lax.lgamma(y + 1) - lax.lgamma(n - y + 1)

    def guess(self) -> tuple[Array, Array]:
        yes, no = self.y + 0.5, self.trials - self.y + 0.5
        ratio = LINKS[self.link].variance / LINKS["logit"].variance
        eta = jnp.log(jnp.log1p(yes / no)) if self.link == "cloglog" else jnp.log(yes / no)
        eta = eta * ratio**0.5 if self.link == "probit" else eta
        return eta, self.trials * yes * no / (yes + no) ** 2 / ratio

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return LINKS[cls.link].inverse(eta)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return mean * (1 - mean) / self.trials

    def cdf(self, eta: Array, theta: Theta) -> Array:
        failures, miss = self.trials - self.y, np.exp(LINKS[self.link].tails(eta)[2])
        return np.where(failures > 0, special.betainc(failures, self.y + 1, miss), 1)

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return rng.binomial(np.rint(self.trials).astype(int), self.mean(eta, theta))

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar:
        return LINKS[cls.link].variance

    @classmethod
    def steepness(cls, theta: Theta) -> Scalar:
        return 1.0 if cls.link == "logit" else 1.2


FAMILY = Binomial
