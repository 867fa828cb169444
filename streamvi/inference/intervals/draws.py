"""The posterior of the variances as weighted draws, beyond mean field, and β given each draw."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from streamvi.inference import conditional, newton
from streamvi.inference.intervals import coordinates, importance
from streamvi.inference.intervals.coordinates import Matrices, Points
from streamvi.inference.intervals.curvature import Curvature, of_sweep
from streamvi.inference.intervals.importance import Proposal, Sample
from streamvi.inference.intervals.response import LinearResponse
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks

_DRAWS = 2**12
_EXACT_DRAWS = 2**14


@dataclass(frozen=True)
class VarianceDraws:
    """A posterior that is Gaussian in (β, u) given each weighted draw of the variances."""

    free: Bool[np.ndarray, "size size"]
    """Which entries of the matrix of variances lie within a block."""
    points: Points
    weights: Float[np.ndarray, " draws"]
    beta: Float[np.ndarray, "2 contrasts draws"]
    """The means and variances of the fixed effects, given each draw."""
    effective_size: float
    curvature: Curvature | None
    """A saved fit lacks this if one sweep can give it."""
    k_hat: float | None = None
    log_evidence: float | None = None

    def covariances(self, basis: Float[np.ndarray, "size size"]) -> Matrices:
        """σ² and each level's Σ, as the blocks of one matrix, for the effects `basis @ u`."""
        factors = coordinates.to_factors(self.points, self.free)[0]
        return coordinates.square(np.tensordot(basis, factors, 1))

    def contrasts(self, model: LinearModel, point: FixedPoint, matrix: np.ndarray) -> np.ndarray:
        """The conditional means and variances of `matrix @ β`, in the shape of `beta`."""
        factors, roots, _ = _variances(model.blocks, self.points)
        if self.k_hat is not None:
            return conditional.evidence(model, roots, matrix)[1]
        if not (curvature := self.curvature):
            curvature = of_sweep(model, conditional.one_sweep(model.placed(), point.root))
        return LinearResponse.at(model.blocks, point, curvature).beta(factors, matrix)

    def representatives(self, n: int) -> tuple[Matrices, np.ndarray]:
        """n equally weighted draws with the same mean and spread: precision roots and β's means."""
        mean = self.points @ self.weights
        sd = np.sqrt((self.points - mean[:, None]) ** 2 @ self.weights)
        # Stratify along the least certain coordinate.
        order = self.points[sd.argmax()].argsort()
        chosen = order[np.searchsorted(self.weights[order].cumsum(), (np.arange(n) + 0.5) / n)]
        values = self.points[:, chosen].T
        values = mean + sd * (values - values.mean(0)) / values.std(0).clip(1e-300)
        betas = self.beta[0][:, chosen]
        betas += (self.beta[0] @ self.weights - betas.mean(1))[:, None]
        return coordinates.invert_upper(coordinates.to_factors(values.T, self.free)[0]), betas


def _variances(blocks: VarianceBlocks, points: Points) -> tuple[Matrices, Matrices, np.ndarray]:
    """The factors of the covariances, the roots of the precisions, and the points' log prior."""
    factors, log_jacobian = coordinates.to_factors(points, blocks.same_block)
    roots = coordinates.invert_upper(factors)
    return factors, roots, log_jacobian + np.asarray(blocks.log_prior(roots))


def _laplace(blocks: VarianceBlocks, response: LinearResponse, curvature: Curvature) -> Proposal:
    """The Gaussian that the collapsed objective's Hessian gives in the free coordinates."""
    free, step = blocks.same_block, 1e-6
    centre = coordinates.from_factor(np.linalg.inv(response.point.root), free)
    near = (centre[:, None] + h * np.eye(len(centre)) for h in (step, -step))
    above, below = (response.change(coordinates.to_factors(points, free)[0]) for points in near)
    prior = newton.prior_derivatives(blocks, response.point.root)[1][1]
    values, vectors = np.linalg.eigh(curvature.observed + prior)
    rows = np.sqrt(np.abs(values))[:, None] * vectors.T @ (above - below) / (2 * step)
    # The extra rows keep the proposal proper where the objective is flat.
    root = np.linalg.qr(np.vstack([rows, 0.4 * np.eye(len(rows))]), mode="r")
    return Proposal(centre, np.linalg.inv(root), np.zeros(len(centre)))


def weigh(
    model: LinearModel,
    point: FixedPoint,
    curvature: Curvature,
    contrasts: Float[np.ndarray, "n p"],
    exact: bool,
    seed: int,
    draws: int | None,
) -> VarianceDraws:
    """Weigh draws by the exact prior, times the likelihood that linear response gives.

    That makes no pass over the groups. If `exact`, it is only the proposal for Pareto-smoothed
    importance sampling with the exact likelihood.
    """
    blocks, response = model.blocks, LinearResponse.at(model.blocks, point, curvature)

    def approximate(points: Points) -> tuple[np.ndarray, np.ndarray]:
        factors, _, log_prior = _variances(blocks, points)
        return response.log_likelihood(factors) + log_prior, factors

    def target(points: Points) -> tuple[np.ndarray, np.ndarray]:
        _, roots, log_prior = _variances(blocks, points)
        log_likelihood, beta = conditional.evidence(model, roots, contrasts)
        return log_likelihood + log_prior, beta

    normal = importance.normal_points(len(blocks.basis), _DRAWS if exact else draws or _DRAWS, seed)
    sample = importance.adapt(approximate, _laplace(blocks, response, curvature), normal, rounds=6)
    if not exact:
        weights, beta = sample.steady_weights(), response.beta(sample.extras, contrasts)
        parts = sample.points, weights, beta, sample.effective_size
        return VarianceDraws(blocks.same_block, *parts, curvature)
    from arviz_stats.base import array_stats

    normal = importance.normal_points(len(blocks.basis), draws := draws or _EXACT_DRAWS, seed)
    pilot = importance.adapt(target, sample.proposal, normal[:, : max(draws // 8, 100)], rounds=3)
    sample = Sample.draw(target, pilot.proposal, normal)
    # ArviZ takes log likelihoods, which are minus the log ratios.
    smoothed, k_hat = array_stats.psislw(-sample.log_ratios)
    weights = special.softmax(smoothed)
    log_evidence = special.logsumexp(sample.log_ratios) - np.log(draws)
    parts = sample.points, weights, sample.extras, importance.effective_size(weights)
    return VarianceDraws(blocks.same_block, *parts, curvature, float(k_hat), float(log_evidence))
