"""Variational message passing in pieces, from which to build new models."""

from streamvi.inference.family_fragment import FamilyLikelihood
from streamvi.inference.gaussian_fragments import GaussianLikelihood, GaussianPenalization
from streamvi.inference.graph import Fragment, GraphResult, elbo, pass_messages, step
from streamvi.inference.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.inference.natural import natural_step
from streamvi.inference.unconstrained import constrain, unconstrain
from streamvi.inference.vmp import mixed_model
from streamvi.inference.wishart_fragments import InverseGWishartPrior, IteratedInverseGWishart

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
