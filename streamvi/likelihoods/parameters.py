"""A likelihood's own parameters. Each is fitted like a variance, whose inverse is its θ."""

from typing import NamedTuple

import numpy as np

from streamvi.errors import InputError
from streamvi.runtime import Array, Scalar, jnp

_RANGES = {"log": (0, np.inf), "logit": (0, 1), "atanh": (-1, 1), "": (-np.inf, np.inf)}

Theta = tuple[Scalar, ...]
"""The θ of any dispersion, and then those of the further parameters."""


class Dispersion(NamedTuple):
    """The spread of the responses about their mean. Its prior is a half-t on 1/√θ."""

    name: str
    power: float
    """Summaries show 1/θ to this power: 0.5 for a standard deviation, or -1 for θ itself."""
    heading: str
    extra: bool = False
    """Whether 1/θ only adds to noise that the rows would have without it."""


class Further(NamedTuple):
    """Any other parameter, such as a correlation. On its `scale` it is a number φ without bounds.

    Its prior is a symmetric log-F distribution of φ. That is as curved at its centre as a normal
    one with the same `mean` and `sd`, and has exponential tails.
    """

    name: str
    heading: str
    scale: str
    """The function that takes it to φ: "log", "logit", "atanh", or "" if it is φ itself."""
    rate: float
    """1/θ = exp(rate φ)."""
    mean: float
    sd: float
    start: float
    """The φ from which a fit begins."""
    vanishes: bool = False
    """Whether 1/θ may be zero, where the likelihood is smooth in it but flat in φ."""
    power: float = 1.0
    """Summaries show it to this power."""

    def value(self, variance: Array) -> Array:
        """The parameter, from 1/θ."""
        phi = jnp.log(variance) / self.rate
        if self.scale == "logit":
            return (1 + jnp.exp(-phi)) ** -self.power
        return {"log": jnp.exp, "atanh": jnp.tanh, "": jnp.asarray}[self.scale](phi)

    def theta(self, value: Array) -> Array:
        """θ, from the parameter."""
        value = value ** (1 / self.power) if self.power != 1 else value
        if self.scale == "logit":
            return (1 / value - 1) ** self.rate
        if self.scale == "atanh":
            return ((1 - value) / (1 + value)) ** (self.rate / 2)
        return value**-self.rate if self.scale else jnp.exp(-self.rate * value)

    def check(self, value: Array) -> None:
        """Refuse a value that it cannot have, unless that is traced."""
        low, high = _RANGES[self.scale]
        if isinstance(value, np.ndarray) and not low < value < high:
            raise InputError(f"{self.name} must lie between {low:g} and {high:g}, not {value:g}.")
