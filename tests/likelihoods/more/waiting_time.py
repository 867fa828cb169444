"""Positive responses with mean μ and variance μ²/θ, with the log link."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family, Parameter
from streamvi.runtime import jnp, lax


class Gamma(Family):
    title = "Gamma (log)"
    parameter = Parameter("shape", -1, "Dispersion")
    whole, least = False, 0.0
    inverse_link = staticmethod(np.exp)

    def kernel(self, eta, theta):
        ratio = self.y * jnp.exp(-eta)
        return -theta * (eta + ratio), theta * (ratio - 1)

    def constant(self, theta):
        return theta * jnp.log(theta) - lax.lgamma(theta) + (theta - 1) * jnp.log(self.y)

    def guess(self):
        return jnp.log(self.y), self.trials

    def variance(self, mean, theta):
        return mean**2 / theta

    def cdf(self, eta, theta):
        return special.gammainc(theta, theta * self.y * np.exp(-eta))


FAMILY = Gamma
