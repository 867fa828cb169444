"""Normal noise with the variance σ² = 1/θ, divided by each row's weight."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Parameter
from streamvi.runtime import Array, Scalar, jnp


class Gaussian(Family):
    title = "Gaussian"
    parameter = Parameter("sigma", 0.5, "Residual")
    conjugate, whole = True, False
    residual_axes = "fitted", "standardised residual"

    def kernel(self, eta: Array, theta: Scalar) -> tuple[Array, Array]:
        slope = theta * self.trials * (self.y - eta)
        return -slope * (self.y - eta) / 2, slope

    def constant(self, theta: Scalar) -> Array:
        return jnp.log(theta * self.trials / (2 * np.pi)) / 2

    def guess(self) -> tuple[Array, Array]:
        return self.y, self.trials

    inverse_link = staticmethod(np.asarray)

    def variance(self, mean: Array, theta: Scalar) -> Array:
        return 1 / (theta * self.trials)

    def cdf(self, eta: Array, theta: Scalar) -> Array:
        return special.ndtr((self.y - eta) / self.variance(eta, theta) ** 0.5)

    @staticmethod
    def latent_variance(theta: Scalar) -> Scalar:
        return 1 / theta

    # The rest are closed forms for what other families integrate numerically.

    @classmethod
    def response_moments(cls, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, variance

    def quantile(self, mean: Array, variance: Array, theta: Scalar, probability: Scalar) -> Array:
        return mean + np.sqrt(variance + self.variance(mean, theta)) * special.ndtri(probability)

    def draw(self, rng: np.random.Generator, eta: Array, theta: Scalar) -> Array:
        return rng.normal(eta, self.variance(eta, theta) ** 0.5)

    def normal_residuals(self, mean: Array, variance: Array, theta: Scalar) -> Array:
        # The fit follows each row a little, and the rows of small groups a lot.
        noise = self.variance(mean, theta)
        return (self.y - mean) / np.sqrt(np.maximum(noise - variance, 1e-3 * noise))

    def left_out(self, mean: Array, variance: Array, theta: Scalar, weights: Scalar) -> Array:
        noise = self.variance(mean, theta)
        left = np.maximum(1 - variance / noise, 1e-14)
        return -(np.log(2 * np.pi * noise / left) + (self.y - mean) ** 2 / (noise * left)) / 2


FAMILY = Gaussian
