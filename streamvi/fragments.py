"""Variational message passing in pieces, from which to build new models."""

from streamvi.inference.passing.fragments import (
    FamilyLikelihood,
    GaussianLikelihood,
    GaussianPenalization,
    InverseGWishartPrior,
    IteratedInverseGWishart,
)
from streamvi.inference.passing.gradients import constrain, natural_step, unconstrain
from streamvi.inference.passing.graph import Fragment, GraphResult, elbo, pass_messages, step
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.inference.passing.vmp import mixed_model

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
