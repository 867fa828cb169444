"""The gamma family, with no more than a family must have."""

import numpy as np
from scipy import special

from streamvi.likelihoods.family import Family
from streamvi.likelihoods.parameters import Dispersion
from streamvi.runtime import jnp, lax


class WaitingTime(Family):
    title, links = "Waiting time", ("log",)
    dispersion = Dispersion("shape", -1, "Dispersion")
    whole, limits = False, (0.0, np.inf)

    def kernel(self, eta, theta):
        ratio = self.y * jnp.exp(-eta)
        return (value := -theta[0] * (eta + ratio)), theta[0] * (ratio - 1), value

    def constant(self, theta):
        (shape,) = theta
        return shape * jnp.log(shape) - lax.lgamma(shape) + (shape - 1) * jnp.log(self.y)

    def guess(self):
        return jnp.log(self.y), self.trials

    @classmethod
    def mean(cls, eta, theta):
        return np.exp(eta)

    def variance(self, mean, theta):
        return mean**2 / theta[0]

    def cdf(self, eta, theta):
        return special.gammainc(theta[0], theta[0] * self.y * np.exp(-eta))

    def draw(self, rng, eta, theta):
        return rng.gamma(theta[0], np.exp(eta) / theta[0])


FAMILY = WaitingTime
