"""Adaptive importance sampling of a few smooth parameters, on the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.frozen import Frozen
from streamvi.inference.intervals.coordinates import Points
from streamvi.linalg import lapack
from streamvi.linalg.kernels import block_diag
from streamvi.runtime import Array, jnp

Target = Callable[[Points], tuple[Float[Array, " draws"], Float[Array, "... draws"]]]
"""The log density, and anything else that is worth keeping for each draw."""

_GOOD_SHARE = 0.6  # of the draws, as an effective size, beyond which adapting gains little
_LEAST_SHARE = 0.05  # below which weights are flattened
_UNEVEN = 5  # the largest weight, over the mean one
_WIDE = 0.25  # the sd of a coordinate
_LATTICE = 13347 ** np.arange(16, dtype=object) % 2**24  # even in 2 to 16 dimensions, by a search


def normal_points(k: int, n: int, seed: int) -> Points:
    """Standard normal points, spread evenly in the first dimensions by a randomly shifted lattice.

    The lattice is Korobov's, in an order that leaves every power of two of its points a lattice.
    """
    # Importing `scipy.stats.qmc` takes 0.7 s, which is twice the time of a fit of a million rows.
    uniform, index = np.random.default_rng(seed).uniform(size=(k, n)), np.arange(n)
    mirrored = sum((index >> bit & 1) / 2 ** (bit + 1) for bit in range(n.bit_length()))
    lattice = _LATTICE[:k, None].astype(float) * mirrored + uniform[: len(_LATTICE), :1]
    uniform[: len(_LATTICE)] = lattice - np.floor(lattice)
    return special.ndtri(uniform.clip(1e-12))


class Proposal(Frozen):
    """A linear map of independent variables that are skewed, and have longer tails than a normal.

    Each is Johnson's S_U, whose tails outlast the exponential ones of a log variance.
    """

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    skewness: Float[Array, " k"]

    def transform(self, normal: Points) -> tuple[Points, Array]:
        """Draws, and their log density."""
        k, n = normal.shape
        bend, stretch = 0.4 / max(k, 1) ** 0.25, 1 + 1.2 / max(k, 1) ** 0.5
        # Half the draws come from a wider copy. They fill the tails, where intervals end.
        normal = normal * np.where(np.arange(n) < n / 2, stretch, 1)
        squares = (normal**2).sum(0) / 2
        wide = -squares / stretch**2 - k * np.log(stretch)
        lean = (self.skewness[:, None] / (3 * bend)).clip(-0.7, 0.7)
        sinh = jnp.sinh(bend * normal)
        cosh = jnp.sqrt(1 + sinh**2)
        values = (sinh + lean * (cosh - np.exp(bend**2 / 2))) / bend
        slopes = jnp.log((cosh + lean * sinh) * np.sqrt(2 * np.pi)).sum(0)
        volume = jnp.log(jnp.abs(jnp.diagonal(lapack.qr(self.root)))).sum() if k else 0.0
        log_density = jnp.logaddexp(-squares, wide) - np.log(2) - slopes - volume
        return self.mean[:, None] + self.root @ values, log_density

    def widened(self, more: int) -> "Proposal":
        """The same, followed by some standard variables."""
        root = np.asarray(block_diag(self.root, np.eye(more)))
        return Proposal(np.pad(self.mean, (0, more)), root, np.pad(self.skewness, (0, more)))

    def refitted(self, points: Points, weights: Array) -> "Proposal":
        """Match the moments of weighted draws, as far as there are enough of them."""
        k, size = len(points), 1 / (weights**2).sum()
        mean = points @ weights
        values = lapack.inverse(self.root) @ (points - mean[:, None])
        trust = size / (size + k**2)
        covariance = trust * (values * weights) @ values.T + (1 - trust) * np.eye(k)
        root = self.root @ lapack.cholesky(covariance)
        values = lapack.inverse(root) @ (points - mean[:, None])
        return Proposal(mean, root, values**2 * values @ weights)


class Sample(Frozen):
    """The draws at which the target is positive."""

    proposal: Proposal
    points: Points
    log_ratios: Float[np.ndarray, " draws"]
    extras: Float[Array, "... draws"]

    @classmethod
    def draw(cls, target: Target, proposal: Proposal, normal: Points) -> "Sample":
        points, log_proposal = proposal.transform(normal)
        with np.errstate(all="ignore"):
            log_target, extras = target(points)
        kept = np.isfinite(log_target)
        return cls(
            proposal,
            points[:, kept],
            np.asarray(log_target - log_proposal)[kept],
            extras[..., kept],
        )

    @property
    def effective_size(self) -> float:
        return effective_size(special.softmax(self.log_ratios))

    def steady_weights(self) -> np.ndarray:
        """The weights, raised to a power below one if they would rest on very few draws."""
        for power in 0.7 ** np.arange(60):
            weights = special.softmax(power * self.log_ratios)
            if effective_size(weights) >= _LEAST_SHARE * len(weights):
                break
        return weights


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights**2).sum())


def has_rough_tails(points: Points, weights: Array) -> Array:
    """Whether a few heavy draws would decide where an interval ends.

    That happens where a variance may be near zero, which gives it a long, thin tail.
    """
    n = len(weights)
    squares = ((points - points.sum(1, keepdims=True) / n) ** 2).sum(1) / n
    return ((squares > _WIDE**2).sum() > 0) & (n * weights.max() > _UNEVEN)


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights whose largest are the quantiles of a fitted Pareto distribution, and its shape k-hat.

    This is Pareto-smoothed importance sampling, with Zhang and Stephens's estimator of the shape.
    """
    # ArviZ has it, and the tests compare with that. Its import takes longer than most fits.
    ratios = np.exp(log_ratios - log_ratios.max())
    n = int(min(len(ratios) / 5, 3 * np.sqrt(len(ratios))))
    order = ratios.argsort()
    cutoff, tail = ratios[order[-n - 1]], order[-n:]
    excess, size = ratios[tail] - cutoff, 30 + int(np.sqrt(n))
    with np.errstate(all="ignore"):
        steps = (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(n / 4 + 0.5) - 1])
        rates = 1 / excess[-1] + steps
        shapes = np.log1p(-rates[:, None] * excess).mean(1)
        rate = special.softmax(n * (np.log(-rates / shapes) - shapes)) @ rates
        shape = np.log1p(-rate * excess).mean()
    if not np.isfinite(k_hat := (n * shape + 5) / (n + 10)):
        return ratios / ratios.sum(), np.inf
    quantiles = np.expm1(-k_hat * np.log1p(-(np.arange(n) + 0.5) / n)) / k_hat
    ratios[tail] = np.minimum(cutoff - shape / rate * quantiles, 1)
    return ratios / ratios.sum(), float(k_hat)


def adapt(target: Target, proposal: Proposal, normal: Points, rounds: int) -> Sample:
    """Draw and refit, up to `rounds` times, and return the best sample."""
    best = sample = Sample.draw(target, proposal, normal)
    for _ in range(rounds):
        if (before := best.effective_size / normal.shape[1]) >= _GOOD_SHARE:
            break
        proposal = sample.proposal.refitted(sample.points, sample.steady_weights())
        sample = Sample.draw(target, proposal, normal)
        after = sample.effective_size / normal.shape[1]
        # A very small effective size is too noisy to compare, and the later proposal is nearer.
        if after > before or before < _LEAST_SHARE:
            best = sample
        if before > 4 * _LEAST_SHARE and after < 1.1 * before:
            break
    return best
