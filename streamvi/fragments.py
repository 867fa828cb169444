"""Variational message passing in pieces, from which to build new models."""

from streamvi.inference.passing.family_fragment import FamilyLikelihood
from streamvi.inference.passing.gaussian_fragments import GaussianLikelihood, GaussianPenalization
from streamvi.inference.passing.graph import Fragment, GraphResult, elbo, pass_messages, step
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.inference.passing.natural import natural_step
from streamvi.inference.passing.unconstrained import constrain, unconstrain
from streamvi.inference.passing.vmp import mixed_model
from streamvi.inference.passing.wishart_fragments import (
    InverseGWishartPrior,
    IteratedInverseGWishart,
)

__all__ = [
    "FamilyLikelihood",
    "Fragment",
    "GaussianLikelihood",
    "GaussianMessage",
    "GaussianPenalization",
    "GraphResult",
    "InverseGWishartPrior",
    "IteratedInverseGWishart",
    "SparseGaussian",
    "WishartMessage",
    "constrain",
    "elbo",
    "mixed_model",
    "natural_step",
    "pass_messages",
    "step",
    "unconstrain",
]
