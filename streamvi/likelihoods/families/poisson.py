"""Counts, with the log link."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family
from streamvi.likelihoods.quadrature import Expectations
from streamvi.runtime import Array, Scalar, jnp, lax


class Poisson(Family):
    title = "Poisson (log)"

    def kernel(self, eta: Array, theta: Scalar) -> tuple[Array, Array]:
        return self.expected(eta, jnp.zeros((), eta.dtype), theta)[:2]

    def expected(self, mean: Array, variance: Array, theta: Scalar) -> Expectations:
        """In closed form. Measuring η from log y keeps the digits when counts are large."""
        centre, size = self.guess()
        gap = mean - centre + variance / 2
        rate = size * jnp.exp(gap)
        return self.y * (mean - centre) - size * jnp.expm1(gap), self.y - rate, rate

    def constant(self, theta: Scalar) -> Array:
        centre, size = self.guess()
        return self.y * centre - size - lax.lgamma(self.y + 1)

    def guess(self) -> tuple[Array, Array]:
        return jnp.log(self.y + 0.5), self.y + 0.5

    inverse_link = staticmethod(np.exp)

    @classmethod
    def response_moments(cls, mean: Array, variance: Array) -> tuple[Array, Array]:
        rate = np.exp(mean + variance / 2)
        return rate, rate**2 * np.expm1(variance)

    def variance(self, mean: Array, theta: Scalar) -> Array:
        return mean

    def cdf(self, eta: Array, theta: Scalar) -> Array:
        return special.gammaincc(self.y + 1, np.exp(eta))

    def draw(self, rng: np.random.Generator, eta: Array, theta: Scalar) -> Array:
        return rng.poisson(np.exp(eta).clip(max=1e18))


FAMILY = Poisson
