"""Counts of another family, each of which is replaced by zero with the probability π.

The last θ is the odds against that. Whether a zero is one of the extra ones is a latent variable.
"""

from typing import ClassVar

import numpy as np

from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Further, Theta
from streamvi.likelihoods.quadrature import Expectations
from streamvi.runtime import Array, Scalar, jnp


class ZeroInflated(Family):
    links = ("log",)
    further = (Further("zero_inflation", "Extra zeros", "logit", 1, 0, 2**0.5, -1, vanishes=True),)
    concave, latent = False, True
    counts: ClassVar[type[Family]]

    @property
    def _counts(self) -> Family:
        return self.counts(self.y, self.trials)

    def _mixed(self, found: Kernels, theta: Theta) -> Kernels:
        """From the counts' kernel and its slopes. A zero's are shared with the extra zeros."""
        zero = jnp.zeros(1, found[0].dtype)
        is_zero, log_odds = self.y == 0, jnp.log(theta[-1])
        log_ratio = found[0] + self.counts(zero, 1 + zero).constant(theta[:-1])[0] + log_odds
        log_ratio = jnp.where(is_zero, log_ratio, 0)
        softened = jnp.log1p(ratio := jnp.exp(log_ratio))
        share = jnp.where(is_zero, ratio / (1 + ratio), 1)
        value = jnp.where(is_zero, softened - log_odds, found[0])
        return value, *(share * slope for slope in found[1:]), share - 1

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        return self._mixed(self._counts.kernel(eta, theta[:-1]), theta)

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        return self._mixed((self._counts.kernel_value(eta, theta[:-1]),), theta)[0]

    def bound(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        return self._mixed(self._counts.expected(mean, variance, theta[:-1]), theta)

    def constant(self, theta: Theta) -> Array:
        return (self.y > 0) * self._counts.constant(theta[:-1]) - jnp.log1p(1 / theta[-1])

    def guess(self) -> tuple[Array, Array]:
        eta, precision = self._counts.guess()
        return eta, jnp.where(self.y > 0, precision, precision / 4)

    @classmethod
    def steepness(cls, theta: Theta) -> Scalar:
        return 1.5

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return np.exp(eta) / (1 + 1 / theta[-1])

    @classmethod
    def response_moments(cls, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array]:
        return cls.counts.response_moments(mean - np.log1p(1 / theta[-1]), variance, theta[:-1])

    def variance(self, mean: Array, theta: Theta) -> Array:
        kept = 1 / (1 + 1 / theta[-1])
        return kept * self._counts.variance(mean / kept, theta[:-1]) + mean**2 / theta[-1]

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return (1 + theta[-1] * self._counts.cdf(eta, theta[:-1])) / (1 + theta[-1])

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        kept = rng.uniform(size=len(eta)) * (1 + theta[-1]) > 1
        return kept * self._counts.draw(rng, eta, theta[:-1])
