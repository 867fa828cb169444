"""Expectations of a row's log likelihood over a normal linear predictor η.

The logistic kernel, which the binomial and negative binomial share, has a second rule for wide η.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from streamvi.linalg.kernels import matmul
from streamvi.runtime import Array, Scalar, at_once, checkpoint, devices, jnp, lax

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
"""Gauss-Hermite quadrature for a standard normal variable."""

_CHUNK = 2**12  # rows whose nodes stay in cache

Expectations = tuple[Array, Array, Array]
"""For each row: the expected log likelihood, its expected slope, and minus its curvature."""
_NARROW, _WIDE = 4.0, 9.0  # variances of η, between which one rule gives way to the other

_ROOTS, _SHARES = np.polynomial.legendre.leggauss(40)
_SIZES = 48 * ((_ROOTS + 1) / 2) ** 2
_BUMP = 24 * (_ROOTS + 1) * _SHARES * np.log1p(np.exp(-_SIZES))
"""Nodes and weights for integrals over |η| against log(1 + exp(-|η|))."""


def by_quadrature(
    kernel: Callable[[Array], tuple[Array, Array]], mean: Array, variance: Array, least: float = 0
) -> Expectations:
    """Use the nodes that weigh over `least`. The derivatives are exactly those of the rule."""
    sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).eps ** (2 / 3)))
    kept = least < WEIGHTS
    nodes, weights = (a[kept].astype(mean.dtype) for a in (NODES, WEIGHTS / WEIGHTS[kept].sum()))
    values, slopes = kernel(mean + sd * nodes[:, None])
    slope, spread = matmul(np.stack([weights, weights * nodes]), slopes)
    return matmul(weights[None], values)[0], slope, -spread / sd


def in_chunks(function: Callable[..., Expectations], *rows: PyTree) -> Expectations:
    """Apply a function of rows, to a few thousand at a time on a CPU."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= 2 * _CHUNK or devices.platform() != "cpu":
        return function(*rows)
    chunks = jax.tree.map(lambda a: jnp.pad(a, (0, -n % _CHUNK)).reshape(-1, _CHUNK), rows)
    # Reverse mode then stores a few numbers a row, not a few for every node.
    results = lax.map(checkpoint(lambda chunk: function(*chunk)), chunks)
    return jax.tree.map(lambda a: a.ravel()[:n], results)


def logistic(successes: Array, failures: Scalar, eta: Array) -> tuple[Array, Array]:
    """The log likelihood of the logit η, and its slope, with no overflow or cancellation."""
    likely = eta > 0
    size = jnp.where(likely, eta, -eta)
    odds, total, rare = jnp.exp(-size), successes + failures, jnp.where(likely, failures, successes)
    slope = rare - total * odds / (1 + odds)
    return -rare * size - total * _log1p(odds), jnp.where(likely, -slope, slope)


def _log1p(x: Array) -> Array:
    """log(1 + x) for x from 0 to 1. On a CPU, XLA vectorises this series, and not its own log."""
    if at_once():
        return jnp.log1p(x)
    ratio, total = x / (2 + x), 0 * x
    for k in reversed(range(16)):
        total = total * ratio**2 + 2 / (2 * k + 1)
    return ratio * total


def expected_logistic(
    successes: Array, failures: Scalar, mean: Array, variance: Array
) -> Expectations:
    """The expectations of `logistic` and of its derivatives, for a normal η."""
    return in_chunks(_expected, *jnp.broadcast_arrays(successes, failures, mean, variance))


def _expected(successes: Array, failures: Array, mean: Array, variance: Array) -> Expectations:
    # The kernel grows only linearly, so the outermost nodes add nothing.
    narrow = by_quadrature(lambda eta: logistic(successes, failures, eta), mean, variance, 1e-9)

    def blended() -> Expectations:
        wide = _wide(successes, failures, mean, variance.clip(_NARROW))
        t = ((variance - _NARROW) / (_WIDE - _NARROW)).clip(0, 1)
        share = t * t * (3 - 2 * t)
        value, slope, precision = (a + share * (b - a) for a, b in zip(narrow, wide, strict=True))
        # The blend itself changes with the variance.
        change = 12 * t * (1 - t) / (_WIDE - _NARROW) * (wide[0] - narrow[0])
        return value, slope, precision - change

    return lax.cond(variance.max() > _NARROW, blended, lambda: narrow)


def _normal_cdf(z: Array) -> Array:
    return lax.erfc(-z / math.sqrt(2)) / 2


def _wide(successes: Array, failures: Array, mean: Array, variance: Array) -> Expectations:
    """To a wide normal the kernel is a corner, which has a closed form, less a narrow bump."""
    sd, total = jnp.sqrt(variance), successes + failures
    sizes, bump = (np.concatenate(a).astype(mean.dtype) for a in ([_SIZES, -_SIZES], [_BUMP] * 2))
    squares = (sizes[:, None] - mean) ** 2
    densities = jnp.exp(squares * (-0.5 / variance))
    sums = matmul(np.stack([bump, bump * sizes, bump * sizes**2]), densities)
    # The bump's integrals against the normal density times 1, z and z² - 1.
    zeroth, linear, square = sums / (sd * math.sqrt(2 * math.pi))
    first = (linear - mean * zeroth) / sd
    second = (square - mean * linear) / variance - mean * first / sd - zeroth
    corner = jnp.exp(-(mean**2) / (2 * variance)) / (sd * math.sqrt(2 * math.pi))
    slope = successes * _normal_cdf(-mean / sd) - failures * _normal_cdf(mean / sd)
    value = mean * slope - total * (variance * corner + zeroth)
    return value, slope - total * first / sd, total * (corner + second / variance)
