"""Counts with mean μ and variance μ + μ²/θ, with the log link."""

import numpy as np
from scipy import special

from streamvi.likelihoods.families.poisson import Poisson
from streamvi.likelihoods.family import Averaged, Kernels, Parameter
from streamvi.likelihoods.quadrature import (
    Expectations,
    expected_logistic,
    logistic,
    logistic_value,
)
from streamvi.runtime import Array, Scalar, jnp, lax, tabulated


class NegativeBinomial(Poisson):
    title = "Negative binomial (log)"
    parameter = Parameter("theta", -1, "Dispersion")

    def kernel(self, eta: Array, theta: Scalar) -> tuple[Array, Array]:
        return logistic(self.y, theta, eta - jnp.log(theta))

    def kernel_value(self, eta: Array, theta: Scalar) -> Array:
        return logistic_value(self.y, theta, eta - jnp.log(theta))

    def expected(self, mean: Array, variance: Array, theta: Scalar) -> Expectations:
        return expected_logistic(self.y, theta, mean - jnp.log(theta), variance)

    def with_theta(self, kernel: Averaged, mean: Array, theta: Array) -> tuple[Kernels, Array]:
        """The kernel is linear in y and θ, apart from its shift by log θ."""
        found = kernel(theta)
        softened = (self.y * (mean - jnp.log(theta)) - found[0]) / (self.y + theta)
        return found, -found[1] - theta * softened

    def constant(self, theta: Scalar) -> Array:
        def log_coefficient(y: Array) -> Array:
            total = y + theta
            # For a large θ the log gammas' difference is all rounding, and Stirling's is exact.
            stirling = (theta - 0.5) * jnp.log1p(y / theta) + y * (jnp.log(total) - 1)
            stirling = stirling - y / total / (12 * theta)
            rising = jnp.where(theta < 1e3, lax.lgamma(total) - lax.lgamma(theta), stirling)
            return rising - lax.lgamma(y + 1)

        return tabulated(log_coefficient, self.y)

    def guess(self) -> tuple[Array, Array]:
        return jnp.log(self.y + 0.5), (self.y + 0.5) / (self.y + 1.5)

    def variance(self, mean: Array, theta: Scalar) -> Array:
        return mean + mean**2 / theta

    def cdf(self, eta: Array, theta: Scalar) -> Array:
        return special.betainc(theta, self.y + 1, special.expit(np.log(theta) - eta))

    def draw(self, rng: np.random.Generator, eta: Array, theta: Scalar) -> Array:
        return super().draw(rng, eta + np.log(rng.gamma(theta, 1 / theta, len(eta))), theta)


FAMILY = NegativeBinomial
