"""The links of a probability. Each inverse link is the distribution function F of some noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from streamvi.runtime import Array, jnp, lax

Tails = tuple[Array, Array, Array, Array]
"""log F and its slope, and log(1 - F) and its slope."""


class Link(NamedTuple):
    tails: Callable[[Array], Tails]
    inverse: Callable[[Array], Array]
    """F itself, in NumPy."""
    variance: float
    """That of the noise."""


def _by_side(positive: Array, *parts: Array) -> Tails:
    """For a symmetric F, from the log and the hazard of its larger tail, and of its smaller."""
    log_large, large, log_small, small = parts
    return (
        jnp.where(positive, log_large, log_small),
        jnp.where(positive, large, small),
        jnp.where(positive, log_small, log_large),
        -jnp.where(positive, small, large),
    )


def _logistic(z: Array) -> Tails:
    odds = jnp.exp(-(size := jnp.abs(z)))
    log, share = jnp.log1p(odds), 1 / (1 + odds)
    return _by_side(z >= 0, -log, odds * share, -log - size, share)


def _normal(z: Array) -> Tails:
    """Where the small tail would underflow, its logarithm goes on as a parabola."""
    near = jnp.minimum(size := jnp.abs(z), 0.9 * math.sqrt(-2 * math.log(jnp.finfo(z.dtype).tiny)))
    tail, beyond = lax.erfc(near * math.sqrt(0.5)) / 2, size - near
    density, rest = jnp.exp(-0.5 * near * near) / math.sqrt(2 * math.pi), 1 - tail
    hazard = density / tail
    log_small = jnp.log(tail) - beyond * (hazard + beyond / 2)
    return _by_side(z >= 0, jnp.log(rest), density / rest, log_small, hazard + beyond)


def _extreme(z: Array) -> Tails:
    """Far from zero, both logarithms go on as lines."""
    rate = jnp.exp(near := z.clip(-30, 30))
    share = -jnp.expm1(-rate)
    low = jnp.log(share) + jnp.minimum(z - near, 0)
    return low, rate * (1 - share) / share, -rate * (1 + jnp.maximum(z - near, 0)), -rate


LINKS = {
    "logit": Link(_logistic, special.expit, math.pi**2 / 3),
    "probit": Link(_normal, special.ndtr, 1.0),
    "cloglog": Link(_extreme, lambda z: -np.expm1(-np.exp(np.minimum(z, 30))), math.pi**2 / 6),
}
