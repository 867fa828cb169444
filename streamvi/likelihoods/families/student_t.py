"""η plus Student's t noise, which has the scale σ = 1/√θ and ν degrees of freedom.

That noise is normal, given a latent weight for each row. An outlier gets a small one.
"""

import math

import numpy as np
from scipy import special

from streamvi.errors import positive_number
from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.parameters import Dispersion, Further, Theta
from streamvi.likelihoods.quadrature import Expectations
from streamvi.runtime import Array, Scalar, jnp, lax


class StudentT(Family):
    title = "Student's t"
    links, options = ("identity",), ("df",)
    dispersion = Dispersion("sigma", 0.5, "Residual")
    further = (Further("df", "Residual", "log", -1, math.log(10), 1, math.log(4), vanishes=True),)
    whole, concave, latent = False, False, True
    residual_axes = "fitted", "quantile residual"

    @classmethod
    def configured(cls, **options: object) -> dict[str, object]:
        return {"df": positive_number(options["df"], "df"), "further": ()}

    @classmethod
    def _df(cls, theta: Theta) -> Scalar:
        return theta[1] if cls.df is None else cls.df

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        value, slope, _, *others = self.bound(eta, jnp.zeros((), eta.dtype), theta)
        return value, slope, *others

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        df = self._df(theta)
        return -(df + 1) / 2 * jnp.log1p(theta[0] / df * (self.y - eta) ** 2)

    def bound(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        df, residual = self._df(theta), self.y - mean
        squares = theta[0] / df * (residual * residual + variance)
        log, weight = jnp.log1p(squares), (df + 1) / (1 + squares)
        precision, share = theta[0] / df * weight, weight * squares / 2
        by_theta = (-share, share - df / 2 * log)[: len(theta)]
        return -(df + 1) / 2 * log, precision * residual, precision, *by_theta

    def constant(self, theta: Theta) -> Array:
        half = self._df(theta) / 2 + 0 * theta[0]
        gammas = lax.lgamma(half + 0.5) - lax.lgamma(half)
        return (gammas + jnp.log(theta[0] / (2 * np.pi * half)) / 2) * self.trials

    def guess(self) -> tuple[Array, Array]:
        return self.y, self.trials

    @classmethod
    def steepness(cls, theta: Theta) -> Scalar:
        return 2 * jnp.sqrt(theta[0] / cls._df(theta))

    @classmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        return np.asarray(eta)

    @classmethod
    def response_moments(cls, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array]:
        return mean, variance

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar:
        """It is infinite unless ν is above two."""
        df = np.asarray(cls._df(theta))
        return np.where(df > 2, df / (df - 2).clip(1e-300), np.inf) / theta[0]

    def variance(self, mean: Array, theta: Theta) -> Array:
        return self.latent_variance(theta) * self.trials

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return special.stdtr(self._df(theta), (self.y - eta) * np.sqrt(theta[0]))

    def bracket(
        self, mean: Array, variance: Array, theta: Theta, probability: Scalar
    ) -> tuple[Array, Array, Array]:
        """A sum is beyond the sum of two quantiles only if one of its terms is beyond its own."""
        low, high = (
            np.sqrt(variance) * special.ndtri(p)
            + special.stdtrit(self._df(theta), p) / theta[0] ** 0.5
            for p in (probability / 2, (1 + probability) / 2)
        )
        return mean + low, mean + high, variance * theta[0] < 0.5

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        return eta + rng.standard_t(self._df(theta), len(eta)) / np.sqrt(theta[0])


FAMILY = StudentT
