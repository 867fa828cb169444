"""Expectations of a row's log likelihood over a normal linear predictor η.

The logistic kernel, which the binomial and negative binomial share, has quicker rules of its own.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from streamvi.linalg.kernels import matmul, sum_products
from streamvi.linalg.staging import staged
from streamvi.runtime import (
    Array,
    Scalar,
    at_once,
    checkpoint,
    compiled_for_cpu,
    fused,
    jnp,
    lax,
    where_needed,
)


@functools.cache
def gauss_hermite(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the rule with n points, for a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return nodes, weights / weights.sum()


NODES, WEIGHTS = gauss_hermite(24)

_CHUNK = 2**12  # rows whose nodes stay in cache
_DEVICE_CHUNK = 2**16  # rows that fill an accelerator, which wants few chunks

Expectations = tuple[Array, ...]
"""For each row: the expected log likelihood, its expected slope, minus its curvature, and then any
slopes in the logarithms of the family's own parameters."""
Kernel = Callable[[PyTree, Array], tuple[Array, ...]]
"""From some rows and their η: their log likelihoods, the slopes of those, and any other slopes."""
# Between each pair of variances of η, one rule gives way to the next. Errors are then about 1e-6.
_SLIGHT, _NARROW, _WIDE = (0.15, 0.22), (0.5, 0.7), (4.0, 9.0)

_ROOTS, _SHARES = np.polynomial.legendre.leggauss(40)
_SIZES = 48 * ((_ROOTS + 1) / 2) ** 2
_BUMP = 24 * (_ROOTS + 1) * _SHARES * np.log1p(np.exp(-_SIZES))
"""Nodes and weights for integrals over |η| against log(1 + exp(-|η|))."""


def _sd(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** (2 / 3)))


def _weighted(weights: np.ndarray, values: Array) -> Array:
    """For so thin a product, BLAS would wake threads that compete with ours."""
    return sum_products(weights[:, None], values) if at_once() else matmul(weights[None], values)[0]


def _by_nodes(n: int, kernel: Kernel, rows: PyTree, mean: Array, variance: Array) -> Expectations:
    sd, (nodes, weights) = _sd(variance), (a.astype(mean.dtype) for a in gauss_hermite(n))
    found = kernel(rows, mean + sd * nodes[:, None])
    value, slope, *others = (_weighted(weights, part) for part in found)
    return value, slope, -_weighted(weights * nodes, found[1]) / sd, *others


def by_quadrature(
    kernel: Kernel, rows: PyTree, mean: Array, variance: Array, steepness: Scalar = 1.0
) -> Expectations:
    """By Gauss-Hermite rules, whose derivatives these exactly are. A wider η gets more nodes, and
    so does a kernel that bends more steeply than the logistic."""

    def chunk(*given: PyTree) -> Expectations:
        found = _by_nodes(4, kernel, *given)
        for (start, end), n in ((_SLIGHT, 8), (_NARROW, 24)):
            span = start / steepness**2, end / steepness**2
            blend = functools.partial(_blend, span, functools.partial(_by_nodes, n, kernel))
            found = where_needed(given[-1] > span[0], blend, found, *given)
        return found

    return in_chunks(chunk, rows, jnp.asarray(mean), jnp.asarray(variance))


def in_chunks(function: Callable[..., Expectations], *rows: PyTree) -> Expectations:
    """Apply a function of rows to some at a time, so that their nodes take little memory."""
    n = len(jax.tree.leaves(rows)[0])
    size = _CHUNK if compiled_for_cpu() else max(_DEVICE_CHUNK, -(-n // 32))
    if at_once() or n <= 2 * size:
        return fused(function, *rows)
    chunks = jax.tree.map(lambda a: _filled(a, -n % size).reshape(-1, size), rows)
    # Reverse mode then stores a few numbers a row, not a few for every node.
    results = lax.map(checkpoint(lambda chunk: function(*chunk)), chunks)
    return jax.tree.map(lambda a: a.ravel()[:n], results)


def _filled(values: Array, more: int) -> Array:
    """Padding repeats the last row, since zeros may lie outside a family's support."""
    return jnp.concatenate([values, jnp.broadcast_to(values[-1], (more,))])


def logistic(successes: Array, failures: Scalar, eta: Array) -> tuple[Array, Array]:
    """The log likelihood of the logit η, and its slope, with no overflow or cancellation."""
    below = jnp.minimum(eta, 0)
    above = below - eta
    odds = jnp.exp(below + above)
    inverse = 1 / (1 + odds)
    value = successes * below + failures * above - (successes + failures) * _log1p(odds, inverse)
    # The probabilities of a success and a failure are these, over their sum.
    yes, no = jnp.maximum(odds, eta > 0), jnp.maximum(odds, eta <= 0)
    return value, (successes * no - failures * yes) * inverse


def logistic_value(successes: Array, failures: Scalar, eta: Array) -> Array:
    """The first part of `logistic`, with an absolute error of one rounding for each trial."""
    above = jnp.maximum(eta, 0)
    below = eta - above
    softened = jnp.log(1 + jnp.exp(below - above))
    return successes * below - failures * above - (successes + failures) * softened


def _log1p(x: Array, inverse: Array) -> Array:
    """log(1 + x), given 1 / (1 + x). On a CPU, `log1p` itself takes half as long again."""
    rounded = 1 + x
    return jnp.log(rounded) + (x - (rounded - 1)) * inverse


def expected_logistic(
    successes: Array, failures: Scalar, mean: Array, variance: Array
) -> Expectations:
    """The expectations of `logistic` and of its derivatives, for a normal η."""
    return in_chunks(_expected, *jnp.broadcast_arrays(successes, failures, mean, variance))


def _expected(successes: Array, failures: Array, mean: Array, variance: Array) -> Expectations:
    rows = successes, failures, mean, variance
    found = _paired(8, *rows)
    for span, rule in ((_NARROW, functools.partial(_paired, 24)), (_WIDE, _wide)):
        found = where_needed(
            variance > span[0], functools.partial(_blend, span, rule), found, *rows
        )
    return found


def _blend(
    span: tuple[Scalar, Scalar], rule: Callable, old: Expectations, *rows: PyTree
) -> Expectations:
    """Pass smoothly from the `old` expectations to those of a rule, over a span of variances."""
    (start, end), variance = span, rows[-1]
    new = rule(*rows[:-1], jnp.maximum(variance, start))
    t = ((variance - start) / (end - start)).clip(0, 1)
    share = t * t * (3 - 2 * t)
    value, slope, precision, *others = (a + share * (b - a) for a, b in zip(old, new, strict=True))
    # The blend itself changes with the variance.
    return value, slope, precision - 12 * t * (1 - t) / (end - start) * (new[0] - old[0]), *others


def _paired(
    n: int, successes: Array, failures: Array, mean: Array, variance: Array
) -> Expectations:
    """Gauss-Hermite quadrature, in which opposite nodes share an exponential and a logarithm."""
    nodes, weights = gauss_hermite(n)
    # The kernel grows only linearly, so the outermost nodes add nothing.
    kept = (nodes > 0) & (weights > 1e-9)
    nodes, weights = (
        a[kept].astype(mean.dtype) for a in (nodes, weights / weights[kept].sum() / 2)
    )
    # Work with the log odds of the rarer outcome, which are not positive.
    sign = 1 - 2 * (mean > 0).astype(mean.dtype)
    centre, total = sign * mean, successes + failures
    rare = ((1 + sign) * successes + (1 - sign) * failures) / 2
    sd = _sd(jnp.minimum(variance, _WIDE[1]))
    odds, factor = staged(lambda a, b: (jnp.exp(a), jnp.exp(b * nodes[:, None])))(centre, sd)
    high, low = odds * factor, odds / factor
    both = high + low + odds**2
    inverse = 1 / (1 + both)
    parts = _log1p(both, inverse), (both + odds**2) * inverse, (high - low) * inverse
    log, share, spread = map(_weighted, (weights, weights, weights * nodes), parts)
    return rare * centre - total * log, sign * (rare - total * share), total * spread / sd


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
