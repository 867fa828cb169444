"""The posterior of the variances as weighted draws, beyond mean field, and β given each draw."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.inference import newton
from streamvi.inference.host import coordinates
from streamvi.inference.host.coordinates import Matrices, Points
from streamvi.inference.host.solution import Solution
from streamvi.inference.intervals import importance
from streamvi.inference.intervals.importance import Proposal, Sample
from streamvi.inference.intervals.response import Response
from streamvi.inference.variance import VarianceBlocks

_DRAWS = 2**12
_EXACT_DRAWS = 2**14


@dataclass(frozen=True)
class Mixture:
    """A posterior that is Gaussian in (β, u) given each weighted draw of the variances."""

    free: np.ndarray
    points: Points
    weights: Float[np.ndarray, " draws"]
    beta: Float[np.ndarray, "2 contrasts draws"]
    """Conditional means and variances."""
    effective_size: float
    k_hat: float | None = None
    log_evidence: float | None = None

    def covariances(self, basis: Float[np.ndarray, "size size"]) -> Matrices:
        """σ² and each level's Σ, as the blocks of one matrix, for the effects `basis @ u`."""
        factors = coordinates.to_factors(self.points, self.free)[0]
        return coordinates.square(np.tensordot(basis, factors, 1))

    def contrasts(self, solution: Solution, matrix: Float[np.ndarray, "n p"]) -> np.ndarray:
        """As `beta`, for other contrasts."""
        factors, roots, _ = _variances(solution.task.model.blocks, self.points)
        if self.k_hat is None:
            return _response(solution).beta(factors, matrix)
        return solution.task.conditionals(roots, matrix)[1]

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
    return factors, roots, blocks.log_prior(roots) + log_jacobian


def _response(solution: Solution) -> Response:
    return Response.at(solution.task.model.blocks, solution.estimate, solution.curvature)


def _laplace(solution: Solution, response: Response) -> Proposal:
    """The Gaussian that the collapsed objective's Hessian gives in the free coordinates."""
    blocks, step = solution.task.model.blocks, 1e-6
    free = blocks.same_block
    centre = coordinates.from_factor(np.linalg.inv(response.estimate.root), free)
    above, below = (
        response.change(coordinates.to_factors(centre[:, None] + h * np.eye(len(centre)), free)[0])
        for h in (step, -step)
    )
    prior = newton.prior_derivatives(blocks, response.estimate.root)[1][1]
    values, vectors = np.linalg.eigh(solution.curvature.observed + prior)
    rows = np.sqrt(np.abs(values))[:, None] * vectors.T @ (above - below) / (2 * step)
    # The extra rows keep the proposal proper where the objective is flat.
    root = np.linalg.qr(np.vstack([rows, 0.4 * np.eye(len(rows))]), mode="r")
    return Proposal(centre, np.linalg.inv(root), np.zeros(len(centre)))


def _respond(solution: Solution, seed: int, draws: int) -> tuple[Response, Sample]:
    model, response = solution.task.model, _response(solution)

    def target(points: Points) -> tuple[np.ndarray, np.ndarray]:
        factors, _, log_prior = _variances(model.blocks, points)
        return response.log_likelihood(factors) + log_prior, factors

    normal = importance.normal_points(len(response.basis), draws, seed)
    return response, importance.adapt(target, _laplace(solution, response), normal, rounds=6)


def calibrated(solution: Solution, contrasts: np.ndarray, seed: int, draws: int | None) -> Mixture:
    """The exact prior times the likelihood of `Response`. It makes no pass over the groups."""
    draws = draws or _DRAWS
    response, sample = _respond(solution, seed, draws)
    weights, free = sample.steady_weights(), solution.task.model.blocks.same_block
    beta = response.beta(sample.extras, contrasts)
    return Mixture(free, sample.points, weights, beta, sample.effective_size)


def exact(solution: Solution, contrasts: np.ndarray, seed: int, draws: int | None) -> Mixture:
    """Pareto-smoothed importance sampling, from the calibrated proposal."""
    from arviz_stats.base import array_stats

    blocks, draws = solution.task.model.blocks, draws or _EXACT_DRAWS

    def target(points: Points) -> tuple[np.ndarray, np.ndarray]:
        _, roots, log_prior = _variances(blocks, points)
        log_likelihood, beta = solution.task.conditionals(roots, contrasts)
        return log_likelihood + log_prior, beta

    proposal = _respond(solution, seed, _DRAWS)[1].proposal
    normal = importance.normal_points(len(proposal.mean), draws, seed)
    pilot = importance.adapt(target, proposal, normal[:, : max(draws // 8, 100)], rounds=3)
    sample = Sample.draw(target, pilot.proposal, normal)

    # ArviZ takes log likelihoods, which are minus the log ratios.
    smoothed, k_hat = array_stats.psislw(-sample.log_ratios)
    weights = special.softmax(smoothed)
    log_evidence = special.logsumexp(sample.log_ratios) - np.log(draws)
    parts = sample.points, weights, sample.extras, importance.effective_size(weights)
    return Mixture(blocks.same_block, *parts, float(k_hat), float(log_evidence))
