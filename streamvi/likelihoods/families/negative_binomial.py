"""Counts with mean μ and variance μ + μ²/θ, with the log link."""

import numpy as np
from scipy import special

from streamvi.likelihoods.families.poisson import Poisson
from streamvi.likelihoods.family import Kernels
from streamvi.likelihoods.parameters import Dispersion, Theta
from streamvi.likelihoods.quadrature import (
    Expectations,
    expected_logistic,
    logistic,
    logistic_value,
)
from streamvi.runtime import Array, Scalar, jnp, lax, tabulated


class NegativeBinomial(Poisson):
    title = "Negative binomial"
    dispersion = Dispersion("theta", -1, "Dispersion", extra=True)

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        odds = eta - jnp.log(theta[0])
        return self._with_theta(logistic(self.y, theta[0], odds), odds, theta[0])

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        return logistic_value(self.y, theta[0], eta - jnp.log(theta[0]))

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        odds = mean - jnp.log(theta[0])
        return self._with_theta(expected_logistic(self.y, theta[0], odds, variance), odds, theta[0])

    def _with_theta(self, found: Kernels, odds: Array, theta: Scalar) -> Kernels:
        """The kernel is linear in y and θ, apart from its shift by log θ."""
        softened = (self.y * odds - found[0]) / (self.y + theta)
        return *found, -found[1] - theta * softened

    def constant(self, theta: Theta) -> Array:
        def log_coefficient(y: Array, size: Scalar = theta[0]) -> Array:
            total = y + size
            # For a large θ the log gammas' difference is all rounding, and Stirling's is exact.
            stirling = (size - 0.5) * jnp.log1p(y / size) + y * (jnp.log(total) - 1)
            stirling = stirling - y / total / (12 * size)
            rising = jnp.where(size < 1e3, lax.lgamma(total) - lax.lgamma(size), stirling)
            return rising - lax.lgamma(y + 1)

        return tabulated(log_coefficient, self.y)

    def guess(self) -> tuple[Array, Array]:
        return jnp.log(self.y + 0.5), (self.y + 0.5) / (self.y + 1.5)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return mean + mean**2 / theta[0]

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.betainc(theta[0], self.y + 1, special.expit(np.log(theta[0]) - eta))

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        factors = rng.gamma(theta[0], 1 / theta[0], len(eta))
        return super().draw(rng, eta + np.log(factors.clip(1e-300)), theta)


FAMILY = NegativeBinomial
