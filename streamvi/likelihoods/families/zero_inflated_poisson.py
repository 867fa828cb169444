"""Poisson counts with extra zeros."""

from streamvi.likelihoods.families.poisson import Poisson
from streamvi.likelihoods.inflation import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    title = "Zero-inflated Poisson"
    counts = Poisson


FAMILY = ZeroInflatedPoisson
