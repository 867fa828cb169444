"""Normal noise with the variance σ² = 1/θ, divided by each row's weight. σ may be known."""

import numpy as np
from scipy import special

from streamvi.errors import positive_number
from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Dispersion, Theta
from streamvi.runtime import Array, Scalar, jnp


class Gaussian(Family):
    title = "Gaussian"
    links, options = ("identity",), ("sigma",)
    dispersion = Dispersion("sigma", 0.5, "Residual")
    conjugate, whole = True, False
    residual_axes = "fitted", "standardised residual"

    @classmethod
    def configured(cls, **options: object) -> dict[str, object]:
        return {"sigma": positive_number(options["sigma"], "sigma"), "dispersion": None}

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar:
        return 1 / theta[0] if cls.sigma is None else cls.sigma**2

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        slope = (self.y - eta) / self.variance(eta, theta)
        value = -slope * (self.y - eta) / 2
        return value, slope, value

    def constant(self, theta: Theta) -> Array:
        return -jnp.log(2 * np.pi * self.variance(self.y, theta)) / 2

    def guess(self) -> tuple[Array, Array]:
        return self.y, self.trials

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return np.asarray(eta)

    def variance(self, mean: Array, theta: Theta) -> Array:
        return self.latent_variance(theta) / self.trials

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.ndtr((self.y - eta) / self.variance(eta, theta) ** 0.5)

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return rng.normal(eta, self.variance(eta, theta) ** 0.5)

    # The rest are closed forms for what other families integrate numerically.

    @classmethod
    def response_moments(cls, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array]:
        return mean, variance

    def quantile(self, mean: Array, variance: Array, theta: Theta, probability: Scalar) -> Array:
        return mean + np.sqrt(variance + self.variance(mean, theta)) * special.ndtri(probability)

    def normal_residuals(self, mean: Array, variance: Array, theta: Theta) -> Array:
        # The fit follows each row a little, and the rows of small groups a lot.
        noise = self.variance(mean, theta)
        return (self.y - mean) / np.sqrt(np.maximum(noise - variance, 1e-3 * noise))

    def left_out(self, mean: Array, variance: Array, theta: Theta, weights: Scalar) -> Array:
        noise = self.variance(mean, theta)
        left = np.maximum(1 - variance / noise, 1e-14)
        return -(np.log(2 * np.pi * noise / left) + (self.y - mean) ** 2 / (noise * left)) / 2


FAMILY = Gaussian
