"""Non-conjugate messages: the Gaussian likelihood that stands in for a family's, row by row.

A row's message, its *site*, has the expected slope and curvature of its log likelihood under q.
That is a natural-gradient step on the ELBO, so the sites that reproduce themselves maximise it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PyTree

from streamvi.inference.distributions import InverseChiSquared
from streamvi.likelihoods.family import Family
from streamvi.runtime import (
    Array,
    Module,
    QuickerAtOnce,
    Scalar,
    at,
    fused,
    jnp,
    jvp,
    lax,
    processes,
    sum_rows,
)

MANY_ROWS = 2**17

Expected = tuple[Float[Array, " totals"], list[Array]]
"""The expected log likelihood and the size of its terms, and each row's slope and precision."""


def are_many(rows: Array) -> bool:
    """Whether there are so many of these rows, in any process, that memory must be spared."""
    return processes.anywhere(len(rows) > MANY_ROWS)


class Sites(Module):
    """exp(slope d - precision d²/2) for each row, where d = η - offset - centre.

    A row's weight has yet to multiply its exponent.
    """

    precision: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    centre: Float[Array, " rows"]
    dispersion: Float[Array, " 2"] | None
    """The message to 1/θ: that of so many normal draws, with such a sum of squares."""

    def about(self, centre: Array) -> "Sites":
        """The same sites, written about other centres."""
        slope = self.slope - self.precision * (centre - self.centre)
        return Sites(self.precision, slope, centre, self.dispersion)

    @property
    def moving(self) -> tuple[Array, Array, Array | None]:
        """The parts in which sites about the same centres can differ."""
        return self.precision, self.slope, self.dispersion

    @property
    def of_rows(self) -> "Sites":
        """The same without the message to 1/θ, so that every array has one value a row."""
        return Sites(self.precision, self.slope, self.centre, None)

    @property
    def response(self) -> Array:
        """The working response, which with `precision` makes the Gaussian likelihood."""
        return self.centre + self.slope / self.precision

    def units(self, precision: Array, variance: Array, weights: Array, root: Array) -> "Sites":
        """Factors that turn changes of the sites into about the change that they make in q.

        That change is relative for q's variances, and in standard deviations for its means.
        """
        slope = jnp.sqrt(weights / (precision + jnp.finfo(precision.dtype).eps ** 0.75))
        message = None if self.dispersion is None else self.message_units(root)
        return Sites(slope * jnp.sqrt(variance.clip(0) / 2), slope, slope, message)

    def message_units(self, root: Array) -> Array:
        """Those of the message to 1/θ."""
        theta, (count, squares) = root[0, 0] ** 2, cast(Array, self.dispersion)
        return jnp.stack([1, theta]) / jnp.sqrt(1 + count + squares * theta)


class Likelihood(QuickerAtOnce):
    """A family's rows. A weight multiplies a row's log likelihood, and is zero for padding."""

    family: Family
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    earlier: Float[Array, " rows"] | None = None
    """After an update, some rows of no weight are the reduced sites of the rows before. This has
    their working responses, whose precision is one, and is NaN in the others."""

    @property
    def quicker_at_once(self) -> bool:
        """Exponentials and logarithms then take the time, and XLA's are no quicker than NumPy's."""
        return len(self.weights) > MANY_ROWS

    def first_sites(self) -> Sites:
        """Sites from which to start, with θ at one."""

        def guessed(family: Family, offset: Array) -> tuple[Array, Array, Array]:
            eta, precision = family.guess()
            return (
                _positive(precision),
                family.kernel(eta, jnp.ones((), eta.dtype))[1],
                eta - offset,
            )

        dispersion = (
            jnp.full(2, sum_rows(lambda w: w, self.weights)) if self.family.parameter else None
        )
        precision, slope, centre = fused(guessed, self.family, self.offset)
        return Sites(precision, slope, centre, dispersion)

    def constant(self) -> Scalar:
        """The part of the expected log likelihood that `sites` leaves out."""
        if self.family.parameter:
            return 0.0
        return sum_rows(lambda rows: rows.weighted(rows.family.constant(1.0)), self)

    def weighted(self, values: Array) -> Array:
        return jnp.where(self.weights > 0, self.weights * values, 0)

    def total(self, values: Array) -> Array:
        """The weighted sum of a value for each row."""
        return self.weighted(values).sum()

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Those of η, from those of η less its offset. They are zero in a row of no weight."""
        used = self.weights > 0
        return jnp.where(used, mean + self.offset, 0), jnp.where(used, variance, 0)

    def sites(
        self,
        mean: Array,
        variance: Array,
        dispersion: InverseChiSquared | None,
        mesh: Mesh | None = None,
    ) -> tuple[Sites, Float[Array, " 2"]]:
        """The messages, given each row's mean and variance of η less its offset, and q(1/θ).

        Also returns the expected log likelihood, and the size of the terms that it is a sum of.
        """
        over_theta = dispersion and _ThreePoints.of(dispersion)

        def some(rows: Likelihood, mean: Array, variance: Array) -> PyTree:
            expect = functools.partial(rows.expected, *rows.moments(mean, variance))
            totals, (slope, precision) = (
                over_theta.average(expect, jnp.zeros_like(mean)) if over_theta else expect(None)
            )
            if rows.earlier is not None:
                squares = jnp.nan_to_num((rows.earlier - mean) ** 2 + variance).sum() / 2
                totals = at(totals)[:2].add(jnp.stack([-squares, squares]))
            return totals[:, None], slope, usable(precision, slope)

        totals, slope, precision = fused(some, self, mean, variance, mesh=mesh)
        totals = processes.total(totals.sum(1))
        to_theta = over_theta.message(totals[2:]) if over_theta else None
        return Sites(precision, slope, mean, to_theta), totals[:2]

    def expected(self, eta: Array, variance: Array, theta: Array | None) -> Expected:
        """Without a θ, it leaves out the family's `constant`. With one, the totals end with the
        slope of the first in log θ."""
        family, kernel = self.family, functools.partial(self.family.expected, eta, variance)
        if theta is None:
            values, *derivatives = kernel(1.0)
            return jnp.stack([self.total(values), self.total(jnp.abs(values))]), derivatives
        (values, *derivatives), by_theta = family.with_theta(kernel, eta, theta)
        constant, change = jvp(family.constant, (theta,), (theta,))
        largest = lax.stop_gradient(jnp.abs(family.y)).max()
        sizes = jnp.abs(values) + (jnp.abs(family.y) + theta) * jnp.log(2 + largest + theta)
        rows = values + constant, sizes, by_theta + change
        return jnp.stack(list(map(self.total, rows))), derivatives


class _ThreePoints(NamedTuple):
    """Three values of log θ, which with the weights 1, 4 and 1 have q's E[log θ] and E[θ]."""

    mean: Array
    gap: Array
    """log E[θ] - E[log θ]."""
    step: Array

    @classmethod
    def of(cls, q: InverseChiSquared) -> "_ThreePoints":
        shape = q.xi / 2
        series = (1 + 1 / (6 * shape) - 1 / (60 * shape**3)) / (2 * shape)
        gap = jnp.where(shape > 50, series, jnp.log(shape) - lax.digamma(shape))
        return cls(q.xi / q.scale, gap, 2 * jnp.arcsinh(jnp.sqrt(1.5 * jnp.expm1(gap))))

    def average(self, expect: Callable[[Array], Expected], zeros: Array) -> Expected:
        """The last total, which is a slope in log θ, is kept for each of the three values."""

        def add(sums: list[Array], point: Array) -> tuple[list[Array], Array]:
            totals, rows = expect(jnp.exp(jnp.log(self.mean) - self.gap + point[0] * self.step))
            return [a + point[1] * b for a, b in zip(sums, rows, strict=True)], totals

        points = np.array([[-1, 1 / 6], [0, 4 / 6], [1, 1 / 6]], self.step.dtype)
        rows, totals = lax.scan(add, [zeros, zeros], points)
        return jnp.append(_simpson(totals[:, :2]), totals[:, 2]), rows

    def message(self, slopes: Float[Array, " 3"]) -> Float[Array, " 2"]:
        """The gradient of the expected log likelihood with respect to E[log θ] and E[θ]."""
        slope = _simpson(slopes)
        # Where the likelihood is not concave in θ, the message keeps only its slope.
        bend = (slopes[0] - slopes[2]) * jnp.exp(self.gap) / (2 * jnp.sinh(self.step))
        bend = jnp.maximum(bend, jnp.maximum(-slope, 0))
        return _positive(2 * jnp.stack([slope + bend, bend / self.mean]))


def _simpson(values: Float[Array, "3 ..."]) -> Array:
    return (values[0] + 4 * values[1] + values[2]) / 6


def usable(precision: Array, slope: Array) -> Array:
    """With no precision at all, a site's response would be infinite."""
    return _positive(jnp.maximum(precision, jnp.finfo(slope.dtype).eps ** 0.5 * jnp.abs(slope)))


def _positive(values: Array) -> Array:
    return values.clip(float(jnp.finfo(values.dtype).tiny) ** 0.25)


def expected_message(message: Float[Array, " 2"], q: InverseChiSquared) -> Float[Array, ""]:
    """The expected log likelihood of the normal draws that `Sites.dispersion` stands for."""
    count, squares = message
    return -(count * (math.log(2 * math.pi) + q.mean_log()) + squares * q.xi / q.scale) / 2
