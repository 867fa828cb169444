"""Non-conjugate messages: the Gaussian likelihood that stands in for a family's, row by row.

A row's message, its *site*, has the expected slope and curvature of its log likelihood under q.
That is a natural-gradient step on the ELBO, so the sites that reproduce themselves maximise it.
"""

import math
from typing import Any

from jaxtyping import Array, Float

from streamvi.inference.distributions import InverseChiSquared
from streamvi.inference.families import Family
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.runtime import Pytree, jnp, jvp, lax


class Sites(Pytree):
    """exp(slope d - precision d²/2) for each row, where d = η - offset - centre.

    A row's weight has yet to multiply its exponent.
    """

    precision: Float[AnyArray, " rows"]
    slope: Float[AnyArray, " rows"]
    centre: Float[AnyArray, " rows"]
    dispersion: Float[AnyArray, " 2"] | None
    """The message to 1/θ: that of so many normal draws, with such a sum of squares."""

    def about(self, centre: AnyArray) -> "Sites":
        """The same sites, written about other centres."""
        slope = self.slope - self.precision * (centre - self.centre)
        return Sites(self.precision, slope, centre, self.dispersion)

    @property
    def response(self) -> AnyArray:
        """That of the Gaussian likelihood."""
        return self.centre + self.slope / self.precision


class Likelihood(Pytree):
    """A family's rows. A weight multiplies a row's log likelihood, and is zero for padding."""

    family: Family
    offset: Float[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]

    def first_sites(self) -> Sites:
        eta, precision = self.family.guess()
        xp = namespace(eta)
        dispersion = xp.full(2, self.weights.sum()) if self.family.has_theta else None
        theta = xp.ones((), eta.dtype) if self.family.has_theta else None
        slope = self.family.kernel(eta, theta)[1]
        return Sites(_positive(precision), slope, eta - self.offset, dispersion)

    def constant(self) -> Any:
        """What `sites` leaves out of the expected log likelihood."""
        return 0.0 if self.family.has_theta else self._total(self.family.constant(None))

    def _total(self, values: Array) -> Array:
        return jnp.where(self.weights > 0, self.weights * values, 0).sum()

    def sites(
        self, mean: Array, variance: Array, dispersion: InverseChiSquared | None
    ) -> tuple[Sites, Float[Array, " 2"]]:
        """The messages, given each row's mean and variance of η less its offset, and q(1/θ).

        Also returns the expected log likelihood, and the size of the terms that it is a sum of.
        """
        eta = jnp.where(self.weights > 0, mean + self.offset, 0)
        variance = jnp.where(self.weights > 0, variance, 0)
        if dispersion is None:
            (values, slope, precision), message = self.family.expected(eta, variance, None), None
            totals = jnp.stack([self._total(values), self._total(jnp.abs(values))])
        else:
            totals, slope, precision, message = self._over_theta(eta, variance, dispersion)
        # With no precision at all, a site's response would be infinite.
        precision = jnp.maximum(precision, jnp.finfo(eta.dtype).eps ** 0.5 * jnp.abs(slope))
        return Sites(_positive(precision), slope, mean, message), totals

    def _over_theta(self, eta: Array, variance: Array, q: InverseChiSquared) -> Any:
        """Average over three values of θ that have q's E[log θ] and E[θ].

        The message is the gradient with respect to those two.
        """
        shape, mean, family = q.xi / 2, q.xi / q.scale, self.family
        series = (1 + 1 / (6 * shape) - 1 / (60 * shape**3)) / (2 * shape)
        gap = jnp.where(shape > 50, series, jnp.log(shape) - lax.digamma(shape))
        step = 2 * jnp.arcsinh(jnp.sqrt(1.5 * jnp.expm1(gap)))

        def given(log_theta: Array) -> Any:
            theta = jnp.exp(log_theta)
            values, *derivatives = family.expected(eta, variance, theta)
            size = self._total(jnp.abs(values) + (family.y + theta) * jnp.log(2 + family.y + theta))
            return self._total(values + family.constant(theta)), (size, *derivatives)

        def node(log_theta: Array) -> Any:
            return jvp(given, (log_theta,), (jnp.ones_like(log_theta),), has_aux=True)

        nodes = jnp.log(mean) - gap + step * jnp.array([-1, 0, 1], eta.dtype)
        values, slopes, others = lax.map(node, nodes)
        value, slope, size, *derivatives = (
            (a[0] + 4 * a[1] + a[2]) / 6 for a in (values, slopes, *others)
        )
        # Where the likelihood is not concave in θ, the message keeps only its slope.
        bend = (slopes[0] - slopes[2]) * jnp.exp(gap) / (2 * jnp.sinh(step))
        bend = jnp.maximum(bend, jnp.maximum(-slope, 0))
        message = _positive(2 * jnp.stack([slope + bend, bend / mean]))
        return jnp.stack([value, size]), *derivatives, message


def _positive(values: Array) -> Array:
    return values.clip(float(jnp.finfo(values.dtype).tiny) ** 0.25)


def expected_message(message: Float[Array, " 2"], q: InverseChiSquared) -> Float[Array, ""]:
    """The expected log likelihood of the normal draws that `Sites.dispersion` stands for."""
    count, squares = message
    return -(count * (math.log(2 * math.pi) + q.mean_log()) + squares * q.xi / q.scale) / 2
