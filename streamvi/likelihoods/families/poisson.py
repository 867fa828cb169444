"""Counts, with the log link."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Theta
from streamvi.likelihoods.quadrature import Expectations
from streamvi.runtime import Array, jnp, lax, tabulated


class Poisson(Family):
    title = "Poisson"
    links = ("log",)

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        return self.expected(eta, jnp.zeros((), eta.dtype), theta)[:2]

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        """In closed form. Measuring η from log y keeps the digits when counts are large."""
        centre, size = self.guess()
        gap = mean - centre + variance / 2
        rate = size * jnp.exp(gap)
        return self.y * (mean - centre) - size * jnp.expm1(gap), self.y - rate, rate

    def constant(self, theta: Theta) -> Array:
        return tabulated(lambda y: y * jnp.log(y + 0.5) - (y + 0.5) - lax.lgamma(y + 1), self.y)

    def guess(self) -> tuple[Array, Array]:
        return jnp.log(self.y + 0.5), self.y + 0.5

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return np.exp(eta)

    @classmethod
    def response_moments(cls, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array]:
        rate = np.exp(mean + variance / 2)
        return rate, rate**2 * np.expm1(variance)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return mean

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.gammaincc(self.y + 1, np.exp(eta))

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return rng.poisson(np.exp(eta).clip(max=1e18))


FAMILY = Poisson
