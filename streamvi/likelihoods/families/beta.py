"""Shares with mean μ and variance μ(1 - μ)/(1 + θ), with the logit link. θ is the precision φ."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Dispersion, Theta
from streamvi.runtime import Array, jnp, lax


class Beta(Family):
    title = "Beta"
    links = ("logit",)
    dispersion = Dispersion("phi", -1, "Dispersion")
    whole, limits, concave = False, (0.0, 1.0), False

    @staticmethod
    def _shapes(eta: Array, theta: Theta) -> tuple[Array, Array]:
        odds = jnp.exp(eta.clip(-40, 40))
        second = theta[0] / (1 + odds)
        return odds * second, second

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        a, b = self._shapes(eta, theta)
        by_a, by_b = jnp.log(self.y) - lax.digamma(a), jnp.log1p(-self.y) - lax.digamma(b)
        return self.kernel_value(eta, theta), a * b / theta[0] * (by_a - by_b), a * by_a + b * by_b

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        a, b = self._shapes(eta, theta)
        return a * jnp.log(self.y) + b * jnp.log1p(-self.y) - lax.lgamma(a) - lax.lgamma(b)

    def constant(self, theta: Theta) -> Array:
        return lax.lgamma(theta[0]) - jnp.log(self.y * (1 - self.y))

    def guess(self) -> tuple[Array, Array]:
        near = 0.05 + 0.9 * self.y
        return jnp.log(near / (1 - near)), self.trials

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return special.expit(eta)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return mean * (1 - mean) / (1 + theta[0])

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.betainc(*self._shapes(eta, theta), self.y)

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return rng.beta(*self._shapes(eta, theta)).clip(np.finfo(float).tiny, np.nextafter(1, 0))


FAMILY = Beta
