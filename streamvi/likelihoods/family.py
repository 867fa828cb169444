"""What a family must say about its responses, and everything that follows from that."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.errors import InputError
from streamvi.likelihoods.parameters import Dispersion, Further, Theta
from streamvi.likelihoods.quadrature import (
    NODES,
    WEIGHTS,
    Expectations,
    by_quadrature,
    gauss_hermite,
)
from streamvi.runtime import Array, Module, Scalar, jnp, jvp

_GRID = np.linspace(-5, 5, 101)

Kernels = tuple[Array, ...]
"""The values of a family's kernel, their slopes in η, and their slopes in each log θ."""


class Family(Module):
    """Responses `y`, whose distribution depends on a linear predictor η and perhaps on some θ.

    Methods work row by row. Where they take a `mean` and a `variance`, η is normal with those.
    """

    y: Float[Array, " rows"]
    trials: Float[Array, " rows"]
    """A binomial's numbers of trials, or a Gaussian's precision weights. Otherwise ones."""

    name: ClassVar[str]
    text: ClassVar[str]
    """The name and any options, as `families.named` reads them."""
    title: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    link: ClassVar[str]
    """One of the `links`, by default the first."""
    options: ClassVar[tuple[str, ...]] = ()
    """What else a user may fix, by the names that `configured` takes."""
    dispersion: ClassVar[Dispersion | None] = None
    further: ClassVar[tuple[Further, ...]] = ()
    whole: ClassVar[bool] = True
    """Whether y is a count or a category. Otherwise it is continuous."""
    has_trials: ClassVar[bool] = False
    categories: ClassVar[tuple[float, ...] | None] = None
    """The values of an ordered response. They are empty until the data have shown them."""
    conjugate: ClassVar[bool] = False
    """Whether y is η plus normal noise. Independent rows of known weights are then reduced once."""
    sigma: ClassVar[float | None] = None
    """The standard deviation of that noise, if it is known."""
    df: ClassVar[float | None] = None
    """The degrees of freedom of Student's t, if they are given."""
    concave: ClassVar[bool] = True
    """Whether the kernel is concave in η. Otherwise a row's precision can be negative."""
    latent: ClassVar[bool] = False
    """Whether it has a concave `bound`, from a latent variable in each row."""
    limits: ClassVar[tuple[float, float]] = -np.inf, np.inf
    """A continuous response must lie strictly between these."""
    residual_axes: ClassVar[tuple[str, str]] = "linear predictor", "quantile residual"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "text" not in vars(cls):
            cls.name = cls.text = cls.__module__.rpartition(".")[2]
            cls.link = cls.links[0]

    @classmethod
    def configured(cls, **options: object) -> dict[str, object]:
        """The class variables that differ when some of the `options` are given."""
        return {}

    @classmethod
    def has_units(cls) -> bool:
        """Whether η has the units of y."""
        return cls.link == "identity"

    @classmethod
    def learns_sigma(cls) -> bool:
        """Whether it is the paper's likelihood: η plus normal noise, whose σ is unknown."""
        return cls.conjugate and cls.sigma is None

    @abc.abstractmethod
    def kernel(self, eta: Array, theta: Theta) -> Kernels:
        """The part of the log likelihood that depends on η, and its slopes."""

    def kernel_value(self, eta: Array, theta: Theta) -> Array:
        """The first part of `kernel`, which a family may have a quicker way to."""
        return self.kernel(eta, theta)[0]

    @abc.abstractmethod
    def constant(self, theta: Theta) -> Array:
        """The rest of the log likelihood."""

    @abc.abstractmethod
    def guess(self) -> tuple[Array, Array]:
        """A finite η that suits y, and roughly the precision with which y tells it."""

    @classmethod
    @abc.abstractmethod
    def mean(cls, eta: Array, theta: Theta) -> Array:
        """The mean of the `response`, in NumPy. It must rise with η."""

    @abc.abstractmethod
    def variance(self, mean: Array, theta: Theta) -> Array:
        """The variance of the `response`, given its mean."""

    @abc.abstractmethod
    def cdf(self, eta: Array, theta: Theta) -> Array:
        """The probability of y or less."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, theta: Theta) -> Array:
        """A new y for each row."""

    @property
    def response(self) -> Array:
        """y, or where there are trials the share of them that succeeded."""
        return self.y / self.trials.clip(1) if self.has_trials else self.y

    @property
    def ends(self) -> Array:
        """-1 for a row at the least possible count, 1 for one at the most, and otherwise 0."""
        return 1.0 * self.has_trials * (self.y == self.trials) - self.whole * (self.y == 0)

    @classmethod
    def thresholds(cls, theta: Theta) -> list[Scalar]:
        """The values of η that part any `categories`. Their mean is zero."""
        return []

    @classmethod
    def probabilities(cls, eta: Array, theta: Theta) -> list[Array]:
        """That of each of any `categories`, in NumPy."""
        return []

    @classmethod
    def latent_variance(cls, theta: Theta) -> Scalar | None:
        """The variance of the noise on the scale of η, unless that varies with the mean."""
        return None

    @classmethod
    def steepness(cls, theta: Theta) -> Scalar:
        """How many times as sharply as the logistic one the kernel bends in η."""
        return 1.0

    @classmethod
    def check(
        cls, y: Array, subject: str, where: Callable[[int], str], binary: bool = False
    ) -> None:
        """Refuse values that the family cannot give, unless they are traced. `where` names rows."""
        (least, most), advice = cls.limits, ""
        if isinstance(y, jax.core.Tracer) or not (cls.whole or least > -np.inf):
            return
        given = np.asarray(y, float)
        bad = (given <= least) | (given >= most)
        wanted = f"above {least:g}" + f" and below {most:g}" * (most < np.inf)
        if cls.categories is not None:
            bad, wanted = ~np.isin(given, cls.categories), f"one of {_listed(cls.categories)}"
        elif cls.whole:
            bad, wanted = ~_are_counts(given), "a whole number that is not negative"
        if binary:
            bad, wanted = bad | (given > 1), "0 or 1"
            advice = (
                " Give successes and failures as two columns, as cbind(yes, no) does in a formula."
            )
        if bad.any():
            found = f"{given[bad.argmax()]:.10g} in {where(int(bad.argmax()))}"
            other = _suited(given) * (subject == "y" or subject.startswith("The response"))
            raise InputError(f"{subject} must be {wanted}, but is {found}.{advice}{other}")

    def expected(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        """The expectations of `kernel` and of its derivatives."""
        return by_quadrature(
            lambda rows, eta: rows.kernel(eta, theta), self, mean, variance, self.steepness(theta)
        )

    def bound(self, mean: Array, variance: Array, theta: Theta) -> Expectations:
        """The rows' terms of the ELBO. With a `latent` variable they are less than `expected`."""
        return self.expected(mean, variance, theta)

    def constants(self, theta: Theta) -> list[Array]:
        """`constant`, and its slope in each log θ."""
        found = []
        for k, own in enumerate(map(jnp.asarray, theta)):

            def moved(value: Array, k: int = k) -> Array:
                return self.constant((*theta[:k], value, *theta[k + 1 :]))

            found.append(jvp(moved, (own,), (own,)))
        return [found[0][0] if found else self.constant(theta), *(slope for _, slope in found)]

    @classmethod
    def response_moments(cls, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array]:
        """The mean and variance of the response's mean."""
        first, second, centre = 0, 0, cls.mean(mean, theta)
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            change = cls.mean(mean + node * np.sqrt(variance), theta) - centre
            first, second = first + weight * change, second + weight * change**2
        return centre + first, np.maximum(second - first**2, 0)

    def predictive(self, mean: Array, variance: Array, theta: Theta) -> tuple[Array, Array, Array]:
        """The mean of a new response, and its variances from η and from the noise."""
        centre, spread = self.response_moments(mean, variance, theta)
        # Most families' variance is quadratic in their mean, so two points give its expectation.
        below, above = (self.variance(centre + sign * spread**0.5, theta) for sign in (-1, 1))
        return centre, spread, (below + above) / 2

    def bracket(
        self, mean: Array, variance: Array, theta: Theta, probability: Scalar
    ) -> tuple[Array, Array, Array]:
        """Two responses that a quantile lies between, by Cantelli's inequality, and whether the
        noise is the larger part of a new response's spread."""
        centre, spread, noise = self.predictive(mean, variance, theta)
        total, odds = np.sqrt(spread + noise), np.sqrt(probability / (1 - probability))
        return centre - total / odds, centre + total * odds, (spread < noise) & (variance < 1)

    def quantile(self, mean: Array, variance: Array, theta: Theta, probability: Scalar) -> Array:
        """The least new response with this probability or more at or below it, by bisection."""
        n = np.asarray(self.trials)
        *ends, smooth = self.bracket(mean, variance, theta, probability)
        low, high = (np.clip(end, *self.limits) for end in ends)
        close = 0 if self.whole else 1e-10 * (high - low)
        if self.whole:
            low = np.zeros(len(n))
            high = np.minimum(n * high, n if self.has_trials else 2.0**53) // 1
        # Where the noise is the larger part, the probability is smooth in η and few nodes will do.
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
                # Neighbouring numbers have no middle.
                low[rows] = np.where(
                    gap <= 2 * np.spacing(np.abs(high[rows])), high[rows], low[rows]
                )
        return high / n

    def below(self, eta: Array, theta: Theta) -> Array:
        """The probability of less than a `whole` y."""
        return type(self)((self.y - 1).clip(0), self.trials).cdf(eta, theta) * (self.y > 0)

    def normal_residuals(self, mean: Array, variance: Array, theta: Theta) -> Array:
        """Dunn and Smyth's (1996) residuals, which are standard normal if the model is right."""
        share = self.cdf(mean, theta)
        if self.whole:
            low = self.below(mean, theta)
            share = np.random.default_rng(0).uniform(low, share.clip(low))
        return special.ndtri(share.clip(1e-15, 1 - 1e-15))

    def left_out(self, mean: Array, variance: Array, theta: Theta, weights: Scalar) -> Array:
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


def _are_counts(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (np.abs(values - values.round()) <= 1e-9 * (1 + values))


def _listed(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _suited(y: np.ndarray) -> str:
    """A sentence that names the families in whose support some responses lie."""
    if _are_counts(y).all():
        counts = "'poisson' or 'negative_binomial' for counts, or 'ordinal' for ratings"
        return f" Try family={counts if y.max() > 1 else repr('binomial')}."
    if y.min() > 0:
        return f" Try family={'beta' if y.max() < 1 else 'gamma'!r}."
    if y.min() >= 0 and y.max() <= 1:
        return " For shares of some trials, try family='binomial' with the trials as weights."
    return " Try family='gaussian' or 'student_t'."
