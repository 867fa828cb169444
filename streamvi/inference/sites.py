"""Non-conjugate messages: the Gaussian likelihood that stands in for a family's, row by row.

A row's message, its *site*, has the expected slope and curvature of its log likelihood under q.
That is a natural-gradient step on the ELBO, so the sites that reproduce themselves maximise it.
"""

import math

from jaxtyping import Float, PyTree

from streamvi.inference.distributions import InverseChiSquared
from streamvi.likelihoods.family import Family
from streamvi.runtime import Array, Module, Scalar, jnp, jvp, lax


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
    def response(self) -> Array:
        """The working response, which with `precision` makes the Gaussian likelihood."""
        return self.centre + self.slope / self.precision


class Likelihood(Module):
    """A family's rows. A weight multiplies a row's log likelihood, and is zero for padding."""

    family: Family
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]

    def first_sites(self) -> Sites:
        """Sites from which to start, with θ at one."""
        eta, precision = self.family.guess()
        dispersion = jnp.full(2, self.weights.sum()) if self.family.parameter else None
        slope = self.family.kernel(eta, jnp.ones((), eta.dtype))[1]
        return Sites(_positive(precision), slope, eta - self.offset, dispersion)

    def constant(self) -> Scalar:
        """The part of the expected log likelihood that `sites` leaves out."""
        return 0.0 if self.family.parameter else self._total(self.family.constant(1.0))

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
            (values, slope, precision), message = self.family.expected(eta, variance, 1.0), None
            totals = jnp.stack([self._total(values), self._total(jnp.abs(values))])
        else:
            totals, slope, precision, message = self._over_theta(eta, variance, dispersion)
        # With no precision at all, a site's response would be infinite.
        precision = jnp.maximum(precision, jnp.finfo(eta.dtype).eps ** 0.5 * jnp.abs(slope))
        return Sites(_positive(precision), slope, mean, message), totals

    def _over_theta(self, eta: Array, variance: Array, q: InverseChiSquared) -> PyTree:
        """Average over three values of θ that have q's E[log θ] and E[θ].

        The message is the gradient with respect to those two.
        """
        shape, mean, family = q.xi / 2, q.xi / q.scale, self.family
        series = (1 + 1 / (6 * shape) - 1 / (60 * shape**3)) / (2 * shape)
        gap = jnp.where(shape > 50, series, jnp.log(shape) - lax.digamma(shape))
        step = 2 * jnp.arcsinh(jnp.sqrt(1.5 * jnp.expm1(gap)))

        def given(log_theta: Array) -> PyTree:
            theta = jnp.exp(log_theta)
            values, *derivatives = family.expected(eta, variance, theta)
            large = jnp.abs(family.y) + theta
            size = self._total(jnp.abs(values) + large * jnp.log(2 + large))
            return self._total(values + family.constant(theta)), (size, *derivatives)

        def node(log_theta: Array) -> PyTree:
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
