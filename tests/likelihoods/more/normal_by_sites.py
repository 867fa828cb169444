"""The Gaussian family, fitted as if it were not conjugate."""

from streamvi.likelihoods.families.gaussian import Gaussian


class NormalBySites(Gaussian):
    conjugate = False


FAMILY = NormalBySites
