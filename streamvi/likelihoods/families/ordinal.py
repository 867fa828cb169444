"""Ordered categories: y is at most the k-th with the probability F(threshold k - η).

Each θ is the gap between two neighbouring thresholds. Their mean is zero, so η keeps an intercept.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from streamvi.errors import InputError
from streamvi.likelihoods.family import Family, Kernels
from streamvi.likelihoods.links import LINKS
from streamvi.likelihoods.parameters import Further, Theta
from streamvi.likelihoods.quadrature import NODES, WEIGHTS, Expectations, by_quadrature
from streamvi.runtime import Array, Scalar, jnp

MOST_CATEGORIES = 30


class Ordinal(Family):
    title = "Ordinal"
    links, options = ("logit", "probit"), ("categories",)
    categories: ClassVar[tuple[float, ...]] = ()

    @classmethod
    def configured(cls, **options: object) -> dict[str, object]:
        values = options["categories"]
        if not isinstance(values, tuple) or list(values) != sorted(set(values)):
            raise InputError("categories must be rising numbers, as in categories = c(1, 2, 3).")
        if not 2 <= (count := len(values)) <= MOST_CATEGORIES:
            raise InputError(
                f"An ordinal response needs from 2 to {MOST_CATEGORIES} categories, but this has "
                f"{count:,}." + " Try family='gaussian', or cut it." * (count > 2)
            )
        usual = math.log(min(4 / count, 1))
        names = (f"gap({inner:g})" for inner in values[1:-1])
        gaps = (Further(name, "Thresholds", "log", -1, usual, 2**0.5, usual) for name in names)
        return {"categories": values, "further": tuple(gaps)}

    @classmethod
    def thresholds(cls, theta: Theta) -> list[Scalar]:
        sums = list(itertools.accumulate(theta, initial=0.0))
        centre = sum(sums) / len(sums)
        return [total - centre for total in sums]

    def _of_rows(self, values: Sequence[Scalar]) -> Array:
        """Each row's own of some values, which are one for each category."""
        pairs = zip(self.categories, values, strict=True)
        terms = (jnp.where(self.y == a, value, 0 * self.y) for a, value in pairs)
        return functools.reduce(jnp.add, terms)

    def _between(self, eta: Array, theta: Theta) -> Kernels:
        """The log probability, and its slopes in η and in the row's upper threshold."""
        cuts, tails = self.thresholds(theta), LINKS[self.link].tails
        lower, upper = self._of_rows([cuts[0] - 1, *cuts]), self._of_rows([*cuts, cuts[-1] + 1])
        first, last = self.y == self.categories[0], self.y == self.categories[-1]
        # The mirror image of an interval in the upper tail keeps its digits.
        mirrored = last | ~first & (lower + upper > 2 * eta)
        high = jnp.where(mirrored, eta - lower, upper - eta)
        (log_high, by_high), (log_low, by_low) = tails(high)[:2], tails(high - (upper - lower))[:2]
        ratio = jnp.exp(log_low - log_high) * ~(first | last)
        rest = 1 - ratio
        by_high, by_low = by_high / rest, by_low * ratio / rest
        slope = jnp.where(mirrored, by_high - by_low, by_low - by_high)
        return log_high + jnp.log(rest), slope, jnp.where(mirrored, by_low, by_high)

    def _with_gaps(self, found: Kernels, theta: Theta) -> Kernels:
        """Turn the last part, the slope in the upper threshold, into one for each log gap."""
        slope, by_gaps = found[1], []
        for k, (gap, inside) in enumerate(zip(theta, self.categories[1:], strict=False)):
            above = jnp.where(self.y > inside, -slope, found[-1] * (self.y == inside))
            by_gaps.append(gap * (above + (1 - (k + 1) / (len(theta) + 1)) * slope))
        return *found[:-1], *by_gaps

    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        return self._with_gaps(self._between(eta, theta), theta)

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        return self._between(eta, theta)[0]

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        def kernel(rows: Ordinal, eta: Array) -> Kernels:
            return rows._between(eta, theta)

        found = by_quadrature(kernel, self, mean, variance, self.steepness(theta))
        return self._with_gaps(found, theta)

    def constant(self, theta: Theta) -> Array:
        return 0 * self.y

    def guess(self) -> tuple[Array, Array]:
        cuts = self.thresholds(tuple(math.exp(own.start) for own in self.further))
        middles = [(a + b) / 2 for a, b in itertools.pairwise([cuts[0] - 2, *cuts, cuts[-1] + 2])]
        return self._of_rows(middles), self.trials / LINKS[self.link].variance

    @classmethod
    def steepness(cls, theta: Theta) -> Scalar:
        return 1.0 if cls.link == "logit" else 1.2

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar:
        return LINKS[cls.link].variance

    @property
    def ends(self) -> Array:
        return 1.0 * (self.y == self.categories[-1]) - (self.y == self.categories[0])

    @classmethod
    def at_most(cls, eta: Array, theta: Theta) -> list[Array]:
        """The probability of each category but the last, or less."""
        return [LINKS[cls.link].inverse(cut - eta) for cut in cls.thresholds(theta)]

    @classmethod
    def probabilities(cls, eta: Array, theta: Theta) -> list[Array]:
        """The mirror image of an interval in the upper tail keeps its digits."""
        cdf, cuts = LINKS[cls.link].inverse, [-np.inf, *cls.thresholds(theta), np.inf]
        spans = ((low - eta, high - eta) for low, high in itertools.pairwise(cuts))
        return [cdf(np.minimum(b, -a)) - cdf(np.minimum(a, -b)) for a, b in spans]

    @classmethod
    def mean(cls, eta: Array, theta: Theta, power: int = 1) -> Array:
        """The mean of the categories' values, or of a power of them."""
        values = np.array(cls.categories) ** power
        return values[-1] - sum(map(np.multiply, np.diff(values), cls.at_most(eta, theta)))

    def variance(self, mean: Array, theta: Theta) -> Array:
        cuts = self.thresholds(theta)
        grid = np.linspace(float(cuts[0]) - 30, float(cuts[-1]) + 30, 20_001)
        means = self.mean(grid, theta)
        return np.asarray(np.interp(mean, means, self.mean(grid, theta, 2) - means**2)).clip(0)

    def _averaged(self, mean: Array, variance: Array, theta: Theta) -> np.ndarray:
        """`at_most`, for a normal η."""
        terms = zip(NODES, WEIGHTS, strict=True)
        each = (w * np.array(self.at_most(mean + z * variance**0.5, theta)) for z, w in terms)
        return functools.reduce(np.add, each)

    def predictive(self, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array, Array]:
        centre, spread = self.response_moments(mean, variance, theta)
        squares = np.square(self.categories)
        second = squares[-1] - np.diff(squares) @ self._averaged(mean, variance, theta)
        return centre, spread, (second - centre**2 - spread).clip(0)

    def quantile(self, mean: Array, variance: Array, theta: Theta, probability: Scalar) -> Array:
        return np.take(
            self.categories, (self._averaged(mean, variance, theta) < probability).sum(0)
        )

    def cdf(self, eta: Array, theta: Theta) -> Array:
        return self._of_rows([*self.at_most(eta, theta), 1.0])

    def below(self, eta: Array, theta: Theta) -> Array:
        return self._of_rows([0.0, *self.at_most(eta, theta)])

    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        beyond = np.array(self.at_most(eta, theta)) < rng.uniform(size=len(eta))
        return np.take(self.categories, beyond.sum(0))


FAMILY = Ordinal
