"""The log likelihood that the binomial and negative binomial families share."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from streamvi.inference.families._base import by_quadrature, in_chunks
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.kernels import matmul
from streamvi.runtime import at_once, jnp, lax

_NARROW, _WIDE = 4.0, 9.0  # variances of η, between which one rule gives way to the other

_ROOTS, _SHARES = np.polynomial.legendre.leggauss(40)
_SIZES = 48 * ((_ROOTS + 1) / 2) ** 2
_BUMP = 24 * (_ROOTS + 1) * _SHARES * np.log1p(np.exp(-_SIZES))
"""Nodes and weights for integrals over |η| against log(1 + exp(-|η|))."""


def kernel(successes: AnyArray, failures: AnyArray, eta: AnyArray) -> tuple[AnyArray, AnyArray]:
    """successes log p + failures log(1 - p), and its slope, with no overflow or cancellation."""
    xp, likely = namespace(successes, eta), eta > 0
    size = xp.where(likely, eta, -eta)
    odds, total, rare = xp.exp(-size), successes + failures, xp.where(likely, failures, successes)
    slope = rare - total * odds / (1 + odds)
    return -rare * size - total * _log1p(odds), xp.where(likely, -slope, slope)


def _log1p(x: AnyArray) -> AnyArray:
    """For x from 0 to 1. On a CPU, XLA vectorises this series of 2 artanh, and not its own log."""
    if (xp := namespace(x)) is np or at_once():
        return xp.log1p(x)
    ratio, total = x / (2 + x), 0.0
    for k in reversed(range(16)):
        total = total * ratio**2 + 2 / (2 * k + 1)
    return ratio * total


def expected(successes: Array, failures: Array, mean: Array, variance: Array) -> Any:
    """As `Family.expected`."""
    return in_chunks(_expected, *jnp.broadcast_arrays(successes, failures, mean, variance))


def _expected(successes: Array, failures: Array, mean: Array, variance: Array) -> Any:
    # The kernel grows only linearly, so the outermost nodes add nothing.
    narrow = by_quadrature(lambda eta: kernel(successes, failures, eta), mean, variance, 1e-9)

    def blended() -> Any:
        wide = _wide(successes, failures, mean, variance.clip(_NARROW))
        t = ((variance - _NARROW) / (_WIDE - _NARROW)).clip(0, 1)
        value, slope, precision = (
            a + t * t * (3 - 2 * t) * (b - a) for a, b in zip(narrow, wide, strict=True)
        )
        # The blend itself changes with the variance.
        return (
            value,
            slope,
            precision - 12 * t * (1 - t) / (_WIDE - _NARROW) * (wide[0] - narrow[0]),
        )

    return lax.cond(variance.max() > _NARROW, blended, lambda: narrow)


def _normal_density(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _normal_cdf(z: Array) -> Array:
    return lax.erfc(-z / math.sqrt(2)) / 2


def _wide(successes: Array, failures: Array, mean: Array, variance: Array) -> Any:
    """To a wide normal the kernel is a corner, which has a closed form, less a narrow bump."""
    sd, total = jnp.sqrt(variance), successes + failures
    sizes, bump = (np.concatenate(a).astype(mean.dtype) for a in ([_SIZES, -_SIZES], [_BUMP] * 2))
    squares = (sizes[:, None] - mean) ** 2
    sums = matmul(
        np.stack([bump, bump * sizes, bump * sizes**2]), jnp.exp(squares * (-0.5 / variance))
    )
    # The bump's integrals against the normal density times 1, z and z² - 1.
    zeroth, linear, square = sums / (sd * math.sqrt(2 * math.pi))
    first = (linear - mean * zeroth) / sd
    second = (square - mean * linear) / variance - mean * first / sd - zeroth
    corner = _normal_density(mean / sd) / sd
    slope = successes * _normal_cdf(-mean / sd) - failures * _normal_cdf(mean / sd)
    value = mean * slope - total * (variance * corner + zeroth)
    return value, slope - total * first / sd, total * (corner + second / variance)
