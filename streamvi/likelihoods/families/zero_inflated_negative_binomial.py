"""Negative binomial counts with extra zeros."""

from streamvi.likelihoods.families.negative_binomial import NegativeBinomial
from streamvi.likelihoods.inflation import ZeroInflated


class ZeroInflatedNegativeBinomial(ZeroInflated):
    title = "Zero-inflated negative binomial"
    counts, dispersion = NegativeBinomial, NegativeBinomial.dispersion


FAMILY = ZeroInflatedNegativeBinomial
