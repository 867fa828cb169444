"""The posterior of the variances as weighted draws, beyond mean field, and β given each draw."""

import numpy as np
from jaxtyping import Bool, Float

from streamvi.frozen import Frozen
from streamvi.inference import conditional
from streamvi.inference.intervals import coordinates
from streamvi.inference.intervals.coordinates import Matrices, Points
from streamvi.inference.intervals.curvature import Curvature, of_sweep
from streamvi.inference.intervals.response import LinearResponse
from streamvi.inference.sweeps import LinearModel
from streamvi.runtime import Array


class Expansion(Frozen):
    """The Gaussian model about which the posterior is expanded, and where.

    In a family that is not conjugate, it is the model of the refined sites.
    """

    model: LinearModel
    root: Float[Array, "size size"]
    beta: Float[Array, "p p+1"]
    """The loadings of β there, which end with its mean."""
    curvature: Curvature | None
    """A saved fit lacks this if one sweep can give it."""
    third: Float[np.ndarray, "groups q q q"] | None = None
    """The third central moments of the innermost groups' effects, unless they are taken as zero."""

    def response(self) -> LinearResponse:
        if not (curvature := self.curvature):
            curvature = of_sweep(self.model, conditional.one_sweep(self.model.placed(), self.root))
        return LinearResponse.at(self.model.blocks, self.root, self.beta, curvature)


class VarianceDraws(Frozen):
    """A posterior that is Gaussian in (β, u) given each weighted draw of the variances."""

    about: Expansion
    points: Points
    weights: Float[np.ndarray, " draws"]
    beta: Float[Array, "2 contrasts draws"]
    """The means and variances of the fixed effects, given each draw. Exact intervals in a family
    that is not conjugate draw β as well, and then the variances are zero."""
    effective_size: float
    k_hat: float | None = None
    log_evidence: float | None = None

    @property
    def free(self) -> Bool[np.ndarray, "size size"]:
        """Which entries of the matrix of variances lie within a block."""
        return self.about.model.blocks.same_block

    @property
    def of_beta(self) -> bool:
        """Whether β was drawn."""
        return not self.beta[1].any()

    def covariances(self, basis: Float[np.ndarray, "size size"]) -> Matrices:
        """σ² and each level's Σ, as the blocks of one matrix, for the effects `basis @ u`."""
        factors = coordinates.to_factors(self.points, self.free)[0]
        return coordinates.square(np.tensordot(basis, factors, 1))

    def contrasts(self, matrix: Float[np.ndarray, "n p"], units: np.ndarray) -> Array:
        """As `beta`, for `matrix` times the fixed effects, which are `units @ β`."""
        if self.of_beta:
            return matrix @ self.beta
        factors = coordinates.to_factors(self.points, self.free)[0]
        if self.k_hat is None or self.about.model.blocks.further:
            found = self.about.response().beta(factors, matrix @ units)
            usual = ((matrix @ units @ self.about.beta[:, :-1]) ** 2).sum(1, keepdims=True)
            return np.stack([matrix @ self.beta[0], np.where(found[1] > 0, found[1], usual)])
        roots = coordinates.invert_upper(factors)
        return conditional.evidence(self.about.model, roots, matrix @ units)[1]

    def representatives(self, n: int) -> tuple[Matrices, Array]:
        """n equally weighted draws with the same mean and spread: precision roots and β's means."""
        mean = self.points @ self.weights
        sd = np.sqrt((self.points - mean[:, None]) ** 2 @ self.weights)
        # Stratify along the least certain coordinate.
        order = self.points[sd.argmax()].argsort() if len(sd) else np.arange(len(self.weights))
        # Further parameters are found by differences, whose rounding errors reach the weights.
        reach = 0.499 / max(n, 64) if self.about.model.blocks.further else 0.0
        chosen = order[_near_quantiles(self.weights, order, n, reach)]
        values = self.points[:, chosen].T
        values = mean + sd * (values - values.mean(0)) / values.std(0).clip(1e-300)
        betas = self.beta[0][:, chosen]
        if self.of_beta:
            # Its mean given the variances is taken to be its regression on them.
            spread = (self.points - mean[:, None]) * self.weights
            slopes = np.linalg.lstsq(spread @ self.points.T, spread @ self.beta[0].T)[0]
            betas = (values @ slopes).T
        betas += (self.beta[0] @ self.weights - betas.mean(1))[:, None]
        return coordinates.invert_upper(coordinates.to_factors(values.T, self.free)[0]), betas


def _near_quantiles(weights: np.ndarray, order: Array, n: int, reach: float) -> list[int]:
    """Places in an order, one within `reach` of each of n even quantiles of some weights.

    Each wins a race among its neighbours, so that a slight change in the weights seldom moves it.
    """
    middles = (np.arange(n) + 0.5) / n
    starts, ends = np.searchsorted(weights[order].cumsum(), [middles - reach, middles + reach])
    speeds = (weights / np.random.default_rng(0).exponential(size=len(weights)))[order]
    return [a + int(speeds[a : b + 1].argmax()) for a, b in zip(starts, ends, strict=True)]
