"""Positive responses with mean μ and variance μ²/θ, with the log link. θ is the shape."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Dispersion, Theta
from streamvi.likelihoods.quadrature import Expectations
from streamvi.runtime import Array, Scalar, jnp, lax


class Gamma(Family):
    title = "Gamma"
    links = ("log",)
    dispersion = Dispersion("shape", -1, "Dispersion")
    whole, limits = False, (0.0, np.inf)

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        value, slope, _, by_shape = self.expected(eta, jnp.zeros((), eta.dtype), theta)
        return value, slope, by_shape

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        """In closed form, from the expected ratio of y to its mean."""
        gap = jnp.log(self.y) - mean
        ratio = jnp.exp(gap + variance / 2)
        slope = theta[0] * (ratio - 1)
        value = theta[0] * gap - slope
        return value, slope, theta[0] * ratio, value

    def constant(self, theta: Theta) -> Array:
        return theta[0] * (jnp.log(theta[0]) - 1) - lax.lgamma(theta[0]) - jnp.log(self.y)

    def guess(self) -> tuple[Array, Array]:
        return jnp.log(self.y), self.trials

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return np.exp(eta)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return mean**2 / theta[0]

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.gammainc(theta[0], theta[0] * self.y * np.exp(-eta))

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return rng.gamma(theta[0], np.exp(eta) / theta[0]).clip(np.finfo(float).tiny)

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar:
        return special.polygamma(1, theta[0])


FAMILY = Gamma
