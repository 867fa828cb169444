"""What a family must say about its responses, and everything that follows from that."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import special

from streamvi.errors import InputError
from streamvi.likelihoods.quadrature import (
    NODES,
    WEIGHTS,
    Expectations,
    by_quadrature,
    gauss_hermite,
    in_chunks,
)
from streamvi.runtime import Array, Module, Scalar, jnp, jvp

_GRID = np.linspace(-5, 5, 101)

Kernels = tuple[Array, ...]
"""The values of a family's kernel, their slopes in η, and perhaps more."""
Averaged = Callable[[Array], Kernels]
"""A function of θ that gives the kernel, averaged over η in some way."""


class Parameter(NamedTuple):
    """How summaries show a family's own parameter θ, which is fitted as the variance 1/θ."""

    name: str
    power: float
    """They show 1/θ to this power: 0.5 for a standard deviation, or -1 for θ itself."""
    heading: str


class Family(Module):
    """Responses `y`, whose distribution depends on a linear predictor η and perhaps on θ.

    Methods work row by row. Where they take a `mean` and a `variance`, η is normal with those.
    """

    y: Float[Array, " rows"]
    trials: Float[Array, " rows"]
    """A binomial's numbers of trials, or a Gaussian's precision weights. Otherwise ones."""

    title: ClassVar[str]
    parameter: ClassVar[Parameter | None] = None
    whole: ClassVar[bool] = True
    """Whether y is a count. Otherwise it is continuous."""
    has_trials: ClassVar[bool] = False
    conjugate: ClassVar[bool] = False
    """Whether y is η plus normal noise. Rows are then reduced once, and η has the units of y."""
    least: ClassVar[float] = -np.inf
    """A continuous response must be above this."""
    residual_axes: ClassVar[tuple[str, str]] = "linear predictor", "quantile residual"

    @abc.abstractmethod
    def kernel(self, eta: Array, theta: Scalar) -> tuple[Array, Array]:
        """The part of the log likelihood that depends on η, and its slope. It must be concave."""

    def kernel_value(self, eta: Array, theta: Scalar) -> Array:
        """The first part of `kernel`, which a family may have a quicker way to."""
        return self.kernel(eta, theta)[0]

    @abc.abstractmethod
    def constant(self, theta: Scalar) -> Array:
        """The rest of the log likelihood."""

    @abc.abstractmethod
    def guess(self) -> tuple[Array, Array]:
        """A finite η that suits y, and roughly the precision with which y tells it."""

    inverse_link: ClassVar[Callable]
    """The mean of the `response`, as a NumPy function of η."""

    @abc.abstractmethod
    def variance(self, mean: Array, theta: Scalar) -> Array:
        """The variance of the `response`, given its mean. It must be at most quadratic in that."""

    @abc.abstractmethod
    def cdf(self, eta: Array, theta: Scalar) -> Array:
        """The probability of y or less."""

    @property
    def response(self) -> Array:
        """y, or where there are trials the share of them that succeeded."""
        return self.y / self.trials.clip(1) if self.has_trials else self.y

    @property
    def ends(self) -> Array:
        """-1 for a row at the least possible count, 1 for one at the most, and otherwise 0."""
        return 1.0 * self.has_trials * (self.y == self.trials) - self.whole * (self.y == 0)

    @staticmethod
    def latent_variance(theta: Scalar) -> Scalar | None:
        """The variance of the noise on the scale of η, unless that varies with the mean."""
        return None

    @classmethod
    def check(
        cls, y: Array, subject: str, where: Callable[[int], str], binary: bool = False
    ) -> None:
        """Refuse values that the family cannot give, unless they are traced. `where` names rows."""
        if isinstance(y, jax.core.Tracer) or (not cls.whole and cls.least == -np.inf):
            return
        given, advice = np.asarray(y, float), ""
        bad, wanted = given <= cls.least, f"above {cls.least:g}"
        if cls.whole:
            bad = (given < 0) | (np.abs(given - given.round()) > 1e-9 * (1 + given))
            wanted = "a whole number that is not negative"
        if binary:
            bad, wanted = bad | (given > 1), "0 or 1"
            advice = (
                " Give successes and failures as two columns, as cbind(yes, no) does in a formula."
            )
        if bad.any():
            found = f"{given[bad.argmax()]:.10g} in {where(int(bad.argmax()))}"
            raise InputError(f"{subject} must be {wanted}, but is {found}.{advice}")

    def expected(self, mean: Array, variance: Array, theta: Scalar) -> Expectations:
        """The expectations of `kernel` and of its derivatives."""

        def chunk(family: Family, mean: Array, variance: Array) -> Expectations:
            return by_quadrature(lambda eta: family.kernel(eta, theta), mean, variance)

        return in_chunks(chunk, self, jnp.asarray(mean), jnp.asarray(variance))

    def with_theta(self, kernel: Averaged, mean: Array, theta: Array) -> tuple[Kernels, PyTree]:
        """`kernel(theta)`, and any slopes of its values in log θ. `mean` is the average of η."""
        found, slopes = (
            jvp(kernel, (theta,), (theta,)) if self.parameter else (kernel(theta), [None])
        )
        return found, slopes[0]

    @classmethod
    def response_moments(cls, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of the inverse link of η."""
        first, second, centre = 0, 0, cls.inverse_link(mean)
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            change = cls.inverse_link(mean + node * np.sqrt(variance)) - centre
            first, second = first + weight * change, second + weight * change**2
        return centre + first, np.maximum(second - first**2, 0)

    def predictive(self, mean: Array, variance: Array, theta: Scalar) -> tuple[Array, Array, Array]:
        """The mean of a new response, and its variances from η and from the noise."""
        centre, spread = self.response_moments(mean, variance)
        # The family's variance is quadratic in its mean, so two points give its expectation.
        below, above = (self.variance(centre + sign * spread**0.5, theta) for sign in (-1, 1))
        return centre, spread, (below + above) / 2

    def quantile(self, mean: Array, variance: Array, theta: Scalar, probability: Scalar) -> Array:
        """The least new response with this probability or more at or below it, by bisection."""
        n, (centre, spread, noise) = np.asarray(self.trials), self.predictive(mean, variance, theta)
        # Cantelli's inequality brackets the quantile.
        total, odds = np.sqrt(spread + noise), np.sqrt(probability / (1 - probability))
        low, high = np.maximum(centre - total / odds, self.least), centre + total * odds
        close = 0 if self.whole else 1e-9 * total
        if self.whole:
            low = np.zeros(len(n))
            high = np.minimum(n * high, n if self.has_trials else 2.0**53) // 1
        # Where the noise is the larger part, the probability is smooth in η and few nodes will do.
        smooth = (spread < noise) & (variance < 1)
        rules = gauss_hermite(8), (_GRID, np.exp(-(_GRID**2) / 2))
        for chosen, (nodes, weights) in zip((smooth, ~smooth), rules, strict=True):
            while len(rows := np.flatnonzero(chosen & (high - low > close))):
                gap, sd = (high - low)[rows], np.sqrt(variance[rows])
                middle = type(self)(low[rows] + (gap // 2 if self.whole else gap / 2), n[rows])
                terms = zip(nodes, weights, strict=True)
                below = sum(w * middle.cdf(mean[rows] + z * sd, theta) for z, w in terms)
                enough = below >= np.broadcast_to(probability, len(n))[rows] * weights.sum()
                low[rows] = np.where(enough, low[rows], np.nextafter(middle.y, np.inf))
                high[rows] = np.where(enough, middle.y, high[rows])
                low = np.ceil(low) if self.whole else low
        return high / n

    def draw(self, rng: np.random.Generator, eta: Array, theta: Scalar) -> Array:
        """A new y for each row. This inverts `cdf`, and most families have a quicker way."""
        shares = self.quantile(eta, 0 * eta, theta, rng.uniform(size=len(eta)))
        return shares * self.trials if self.has_trials else shares

    def normal_residuals(self, mean: Array, variance: Array, theta: Scalar) -> Array:
        """Dunn and Smyth's (1996) residuals, which are standard normal if the model is right."""
        share = self.cdf(mean, theta)
        if self.whole:
            low = type(self)((self.y - 1).clip(0), self.trials).cdf(mean, theta) * (self.y > 0)
            share = np.random.default_rng(0).uniform(low, share.clip(low))
        return special.ndtri(share.clip(1e-15, 1 - 1e-15))

    def left_out(self, mean: Array, variance: Array, theta: Scalar, weights: Scalar) -> Array:
        """Each row's log probability under the posterior, with the row's own message taken out."""
        sd, slope, bend = np.sqrt(variance.clip(1e-12)), 0.0, 0.0
        for z, w in zip(NODES, WEIGHTS, strict=True):
            part = w * weights * sd * self.kernel(mean + sd * z, theta)[1]
            slope, bend = slope + part, bend - z * part
        total = np.full(len(mean), -np.inf)
        for z, w in zip(NODES, WEIGHTS, strict=True):
            beyond = weights * self.kernel_value(mean + sd * z, theta) - z * (slope - bend * z / 2)
            total = np.logaddexp(total, np.log(w) + beyond)
        left = np.maximum(1 - bend, 1e-14)
        return total + weights * self.constant(theta) + (np.log(left) - slope**2 / left) / 2
