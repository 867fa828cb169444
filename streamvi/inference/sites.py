"""Non-conjugate messages: the Gaussian likelihood that stands in for a family's, row by row.

A row's message, its *site*, has the expected slope and curvature of its log likelihood under q.
That is a natural-gradient step on the ELBO, so the sites that reproduce themselves maximise it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PyTree

from streamvi.inference.distributions import InverseChiSquared
from streamvi.likelihoods.family import Family
from streamvi.likelihoods.parameters import Theta
from streamvi.linalg import kernels
from streamvi.runtime import (
    Array,
    Module,
    QuickerAtOnce,
    Scalar,
    at,
    fused,
    jnp,
    lax,
    processes,
    sum_rows,
)

MANY_ROWS = 2**17
_TWO_POINTS, _THREE_POINTS = ((-1, 1 / 2), (1, 1 / 2)), ((-1, 1 / 6), (0, 4 / 6), (1, 1 / 6))
_SAMPLE = 2**9  # rows
_FLOOR = 0.02  # of a row's squared slope, which is one estimate of its precision
_LEAST_SHARE = 0.05  # of its rows' positive precision, that a group keeps

Expected = tuple[Float[Array, " totals"], list[Array]]
"""The expected log likelihood, the size of its terms, its slope in each log θ, and each further
parameter's sum of squared slopes. Then each row's slope and precision."""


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
    message: Float[Array, "2 own"] | None
    """To each 1/θ: that of so many normal draws, with such a sum of squares."""

    def about(self, centre: Array) -> "Sites":
        """The same sites, written about other centres."""
        slope = self.slope - self.precision * (centre - self.centre)
        return Sites(self.precision, slope, centre, self.message)

    @property
    def moving(self) -> tuple[Array, Array, Array | None]:
        """The parts in which sites about the same centres can differ."""
        return self.precision, self.slope, self.message

    @property
    def of_rows(self) -> "Sites":
        """The same without the message, so that every array has one value a row."""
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
        message = None if self.message is None else self.message_units(root)
        return Sites(slope * jnp.sqrt(variance.clip(0) / 2), slope, slope, message)

    def message_units(self, root: Array) -> Array:
        """Those of the message."""
        count, squares = cast(Array, self.message)
        theta = kernels.diagonal(root)[: len(count)] ** 2
        return jnp.stack([1 + 0 * theta, theta]) / jnp.sqrt(1 + count + squares * theta)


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

    def _middle(self) -> tuple[Array, Array]:
        """The median and the spread of a sample of the responses, which outliers do not move."""
        step = 1 + len(self.weights) // _SAMPLE
        values, weights = (self.family.y[::step] - self.offset[::step]), self.weights[::step]
        centre = _median(values, weights)
        spread = 1.5 * _median(gaps := jnp.abs(values - centre), weights)
        spread = jnp.where(spread > 0, spread, jnp.where(weights > 0, gaps, 0).mean())
        sums = processes.total(jnp.stack([1 + 0 * centre, centre, spread]))
        return sums[1] / sums[0], jnp.where(sums[2] > 0, sums[2] / sums[0], 1)

    def unit(self) -> Scalar:
        """The spread of the responses, if η has their units. Otherwise one."""
        return self._middle()[1] if self.family.has_units() else 1.0

    def first_theta(self, unit: Scalar) -> Float[Array, " own"]:
        """Where the family's own parameters start, if η has a spread of about this `unit`."""
        further = [math.exp(-own.rate * own.start) for own in self.family.further]
        first = jnp.full(int(bool(self.family.dispersion)), unit**-2, self.weights.dtype)
        return jnp.concatenate([first, np.array(further, first.dtype)])

    def first_sites(self, unit: Scalar = 1.0) -> Sites:
        """Sites from which to start. If η has the responses' units, outliers count for little."""
        theta, message = self.first_theta(unit), None
        middle = self._middle()[0] if self.family.has_units() else None

        def guessed(family: Family, offset: Array) -> tuple[Array, Array, Array]:
            eta, precision = family.guess()
            if middle is not None:
                precision = precision / (1 + ((eta - offset - middle) / (2 * unit)) ** 2)
            return _positive(precision / unit**2), family.kernel(eta, tuple(theta))[1], eta - offset

        if len(theta):
            message = sum_rows(lambda w: w, self.weights) * jnp.stack([1 + 0 * theta, 1 / theta])
        precision, slope, centre = fused(guessed, self.family, self.offset)
        return Sites(precision, slope, centre, message)

    def constant(self) -> Scalar:
        """The part of the expected log likelihood that `sites` leaves out."""
        if self.family.dispersion or self.family.further:
            return 0.0
        return sum_rows(lambda rows: rows.weighted(rows.family.constant(())), self)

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
        further: Theta = (),
        mesh: Mesh | None = None,
    ) -> tuple[Sites, Float[Array, " 2"]]:
        """The messages, given each row's mean and variance of η less its offset, the q of any
        dispersion's 1/θ, and the further θ. Unless the rows' terms are concave, their
        precisions may be negative.

        Also returns the expected log likelihood, and the size of the terms that it is a sum of.
        """
        points = dispersion and _Points.of(dispersion, are_many(mean))

        def some(rows: Likelihood, mean: Array, variance: Array) -> PyTree:
            def expect(*first: Array) -> Expected:
                return rows.expected(*rows.moments(mean, variance), (*first, *further))

            totals, (slope, precision) = points.average(expect, 0 * mean) if points else expect()
            if rows.earlier is not None:
                squares = jnp.nan_to_num((rows.earlier - mean) ** 2 + variance).sum() / 2
                totals = at(totals)[:2].add(jnp.stack([-squares, squares]))
            signed = not (rows.family.concave or rows.family.latent)
            return totals[:, None], slope, precision if signed else usable(precision, slope)

        totals, slope, precision = fused(some, self, mean, variance, mesh=mesh)
        totals, m = processes.total(totals.sum(1)), len(further)
        messages = [points.message(totals[2], totals[3])[:, None]] if points else []
        if further:
            messages.append(message_at(jnp.stack(further), totals[-2 * m : -m], totals[-m:]))
        message = jnp.concatenate(messages, axis=1) if messages else None
        return Sites(precision, slope, mean, message), totals[:2]

    def expected(self, eta: Array, variance: Array, theta: Theta) -> Expected:
        """Without any θ, it leaves out the family's `constant`."""
        family = self.family
        values, slope, precision, *by_theta = family.bound(eta, variance, theta)
        rows = [values, jnp.abs(values)]
        if theta:
            constant, *changes = family.constants(theta)
            size = jnp.abs(family.y) + (theta[0] if family.dispersion else 1)
            slopes = list(map(jnp.add, by_theta, changes))
            rows = [values + constant, rows[1] + size * jnp.log(2 + lax.stop_gradient(size).max())]
            rows = [*rows, *slopes, *(a * a for a in slopes[bool(family.dispersion) :])]
        return jnp.stack(list(map(self.total, rows))), [slope, precision]


def _median(values: Array, weights: Array) -> Array:
    """The greatest of a few values that has less than half of the weight below it."""
    below = ((values < values[:, None]) * weights).sum(1)
    return jnp.where(2 * below < weights.sum(), values, values.min()).max()


def message_at(theta: Array, slope: Array, information: Array) -> Float[Array, "2 own"]:
    """The message that has these slopes in each log θ, and about this curvature.

    It has more where that is needed to keep a step within a factor of three.
    """
    bend = jnp.maximum(information, jnp.maximum(-1.5 * slope, slope / 2))
    return _positive(2 * jnp.stack([slope + bend, bend / theta]))


class _Points(NamedTuple):
    """A few values of log θ, whose weighted means are q's E[log θ] and E[θ]."""

    mean: Array
    gap: Array
    """log E[θ] - E[log θ]."""
    step: Array
    rule: Float[np.ndarray, "points 2"]
    """How many steps each lies from E[log θ], and its weight."""

    @classmethod
    def of(cls, q: InverseChiSquared, many: bool) -> "_Points":
        """With `many` rows, q is so narrow that two points do as well as three."""
        shape, rule = q.xi / 2, _TWO_POINTS if many else _THREE_POINTS
        series = (1 + 1 / (6 * shape) - 1 / (60 * shape**3)) / (2 * shape)
        gap = jnp.where(shape > 50, series, jnp.log(shape) - lax.digamma(shape))
        step = 2 * jnp.arcsinh(jnp.sqrt(jnp.expm1(gap) / (4 * rule[0][1])))
        return cls(q.xi / q.scale, gap, step, np.array(rule, step.dtype))

    def average(self, expect: Callable[[Array], Expected], zeros: Array) -> Expected:
        """The third total, which is the slope in log θ, is followed by its fall between ends."""

        def add(sums: list[Array], point: Array) -> tuple[list[Array], Array]:
            totals, rows = expect(jnp.exp(jnp.log(self.mean) - self.gap + point[0] * self.step))
            return [a + point[1] * b for a, b in zip(sums, rows, strict=True)], totals

        rows, totals = lax.scan(add, [zeros, zeros], self.rule)
        mean = (totals * self.rule[:, 1:]).sum(0)
        return jnp.concatenate([mean[:3], totals[:1, 2] - totals[-1:, 2], mean[3:]]), rows

    def message(self, slope: Array, fall: Array) -> Float[Array, " 2"]:
        """The gradient of the expected log likelihood with respect to E[log θ] and E[θ]."""
        # Where the likelihood is not concave in θ, the message keeps only its slope.
        bend = fall * jnp.exp(self.gap) / (2 * jnp.sinh(self.step))
        bend = jnp.maximum(bend, jnp.maximum(-slope, 0))
        return _positive(2 * jnp.stack([slope + bend, bend / self.mean]))


def usable(precision: Array, slope: Array) -> Array:
    """With no precision at all, a site's response would be infinite."""
    return _positive(jnp.maximum(precision, jnp.finfo(slope.dtype).eps ** 0.5 * jnp.abs(slope)))


def shared_out(
    sites: Sites, sizes: Array, groups: Array, count: int
) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
    """Usable precisions. A negative one is taken from the other rows of its group instead.

    `sizes` are the rows' weights times the variances of their η, so that each group keeps its share
    of the information. Also returns about the most that this can cost the ELBO.
    """
    raised = usable(jnp.maximum(sites.precision, _FLOOR * sites.slope**2), sites.slope)
    wanted, found = kernels.sum_by(jnp.stack([sites.precision, raised]) * sizes, groups, count)
    factors = (wanted / _positive(found)).clip(_LEAST_SHARE)
    return raised * kernels.take(factors, groups), (found - wanted).sum() / 2


def _positive(values: Array) -> Array:
    return values.clip(float(jnp.finfo(values.dtype).tiny) ** 0.25)


def expected_message(message: Float[Array, " 2"], q: InverseChiSquared) -> Float[Array, ""]:
    """The expected log likelihood of the normal draws that a dispersion's message stands for."""
    count, squares = message
    return -(count * (math.log(2 * math.pi) + q.mean_log()) + squares * q.xi / q.scale) / 2
