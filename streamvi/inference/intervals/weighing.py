"""Weigh draws of the variances: by linear response if a cheap test trusts it, or else exactly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.inference import conditional, newton
from streamvi.inference.intervals import coordinates, importance
from streamvi.inference.intervals.coordinates import Matrices, Points
from streamvi.inference.intervals.draws import Expansion, VarianceDraws
from streamvi.inference.intervals.evidence import Evidence
from streamvi.inference.intervals.importance import Proposal, Sample
from streamvi.inference.intervals.response import LinearResponse
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import lapack
from streamvi.runtime import Array, jnp

USUAL_DRAWS = 2**12
MORE_DRAWS = 2**15
EXACT_DRAWS = 2**14
_MANY_CROSSED = _MANY_FIXED = 100  # effects
_MANY_VARIANCES = 10  # with their correlations
_NARROW = 0.2  # the relative sd of the variances, within which their likelihood is quadratic
_TRUSTED = 0.15  # the largest discrepancy, in posterior sds, that is let stand
_TESTS = {2**16: 32, 2**19: 16, np.inf: 8}
"""The draws in the test, by the most numbers that each may work on."""
_EXACT_WORK = 2**28  # draws times the numbers that each works on


def with_prior(blocks: VarianceBlocks, points: Points) -> tuple[Matrices, Matrices, Array]:
    """The factors of the covariances, the roots of the precisions, and the points' log prior."""
    factors, log_jacobian = coordinates.to_factors(points, blocks.same_block)
    roots = coordinates.invert_upper(factors)
    return factors, roots, log_jacobian + blocks.log_prior(roots)


def laplace(blocks: VarianceBlocks, response: LinearResponse, observed: Array) -> Proposal:
    """The Gaussian that the collapsed objective's Hessian gives in the free coordinates."""
    free, step = blocks.same_block, 1e-6
    centre = coordinates.from_factor(lapack.inverse(response.root), free)
    near = (centre[:, None] + h * np.eye(len(centre)) for h in (step, -step))
    above, below = (response.change(coordinates.to_factors(points, free)[0]) for points in near)
    vectors, values = lapack.eigh(observed + newton.prior_derivatives(blocks, response.root)[1][1])
    rows = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T @ (above - below) / (2 * step)
    # The extra rows keep the proposal proper where the objective is flat.
    root = lapack.qr(jnp.concatenate([rows, 0.4 * np.eye(len(rows))]))
    # Rounding can change the sign of a pivot, which would give the same seed other draws.
    root = root * -jnp.sign(jnp.diagonal(root))[:, None]
    return Proposal(centre, lapack.inverse(root), np.zeros(len(centre)))


@dataclass
class Weigher:
    """The posterior of the variances and of `contrasts @ β`, about an expansion."""

    about: Expansion
    contrasts: Float[np.ndarray, "n p"]
    seed: int
    evidence: Callable[[], Evidence] | None = None
    """In a family that is not conjugate, what makes its exact likelihood."""
    model: conditional.GaussianModel | None = None
    """Otherwise the model itself, unless that is the expansion's."""

    def __post_init__(self) -> None:
        self.blocks, self.response = self.about.model.blocks, self.about.response()

    def _approximate(self, points: Points) -> tuple[Array, Array]:
        factors, _, log_prior = with_prior(self.blocks, points)
        return self.response.log_likelihood(factors) + log_prior, factors

    def _exact(self, points: Points, common: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Beyond the variances' coordinates, the points have β's noise if it is drawn."""
        points, noise = np.split(points, [len(self.blocks.basis)])
        factors, roots, log_prior = with_prior(self.blocks, points)
        if not self.evidence:
            logs, beta = conditional.evidence(self.model or self.about.model, roots, self.contrasts)
            return logs + log_prior, beta
        # Linear response says where to look for β, except far out, where it has no answer.
        means = self.response.beta(factors, np.eye(len(noise)))[0]
        means = np.where(np.isfinite(means), means, self.about.beta[:, -1:])
        logs, beta = self.evidence()(roots, means, noise, self.seed, common)
        return logs + log_prior, np.stack([self.contrasts @ beta, 0 * self.contrasts @ beta])

    @property
    def _work(self) -> int:
        return self.evidence().work if self.evidence else (self.model or self.about.model).work

    def calibrated(self, n: int | None = None) -> tuple[VarianceDraws, Proposal]:
        """Weigh by the exact prior, times the likelihood that linear response gives.

        That makes no pass over the groups. It also returns the proposal that suited it.
        """
        assert self.about.curvature is not None
        k = len(self.blocks.basis)
        # Beside the sweeps of many crossed effects, more draws cost little.
        crossed = sum(effects * groups for effects, groups in self.about.model.solver.shapes)
        n = n or (MORE_DRAWS if crossed > _MANY_CROSSED else None)
        normal = importance.normal_points(k, n or USUAL_DRAWS, self.seed)
        proposal = laplace(self.blocks, self.response, self.about.curvature.observed)
        sample = importance.adapt(self._approximate, proposal, normal, rounds=6)
        if not n and self._repays_more_draws(sample):
            normal = importance.normal_points(k, MORE_DRAWS, self.seed)
            sample = Sample.draw(self._approximate, sample.proposal, normal)
        weights, beta = sample.steady_weights(), self.response.beta(sample.extras, self.contrasts)
        draws = VarianceDraws(self.about, sample.points, weights, beta, sample.effective_size)
        return draws, sample.proposal

    def _repays_more_draws(self, sample: Sample) -> bool:
        """They do where the tails are rough, and so few parameters make them cheap."""
        few = len(sample.points) <= _MANY_VARIANCES and len(self.contrasts) <= _MANY_FIXED
        return few and bool(importance.has_rough_tails(sample.points, sample.steady_weights()))

    def pilot(self, proposal: Proposal, n: int) -> Sample:
        """Adapt the calibrated proposal to the exact posterior, with a share of n draws."""
        proposal = proposal.widened(len(self.about.beta)) if self.evidence else proposal
        normal = importance.normal_points(len(proposal.mean), n, self.seed)
        return importance.adapt(self._exact, proposal, normal[:, : max(n // 8, 100)], rounds=3)

    def exact(self, proposal: Proposal, n: int) -> VarianceDraws:
        """Importance sampling with the exact likelihood, from the proposal of a `pilot`."""
        k = len(self.blocks.basis)
        normal = importance.normal_points(len(proposal.mean), n, self.seed)
        sample = Sample.draw(self._exact, proposal, normal)
        weights, k_hat = importance.pareto_smoothed(sample.log_ratios)
        log_evidence = float(special.logsumexp(sample.log_ratios) - np.log(n))
        parts = sample.points[:k], weights, sample.extras, importance.effective_size(weights)
        return VarianceDraws(self.about, *parts, k_hat, log_evidence)

    def discrepancy(self, draws: VarianceDraws, proposal: Proposal) -> float:
        """About how many posterior sds the calibrated intervals are out, by a few exact draws.

        That is the spread of the log ratio of the exact density to the approximate one, and any
        error in β given the variances.
        """
        changes = self.response.change(coordinates.to_factors(draws.points[:, :256], draws.free)[0])
        vague = (
            self.evidence and (self.about.beta[:, :-1] ** 2).sum(1).max(initial=0) > _NARROW**2 / 4
        )
        if not (vague or changes.std(1).max(initial=0) > _NARROW):
            return 0.0
        k, p = len(proposal.mean), len(self.about.beta) * bool(self.evidence)
        n = next(draws for most, draws in _TESTS.items() if self._work <= most)
        normal = importance.normal_points(k + p, n, seed=0)
        points, log_proposal = proposal.transform(normal[:k])
        with np.errstate(all="ignore"):
            approximate, factors = self._approximate(points)
            exact, beta = self._exact(np.vstack([points, normal[k:]]), common=True)
            exact = exact + (normal[k:] ** 2).sum(0) / 2
            # Flattening both sets of weights gives the tails a say, since intervals end there.
            logs = np.nan_to_num([approximate - log_proposal, exact - log_proposal], nan=-np.inf)
            ours, theirs = special.softmax(logs / 2, axis=1)
            found = 4 * np.linalg.norm(np.sqrt(ours) - np.sqrt(theirs))
            if not self.evidence:
                mean, variance = self.response.beta(factors, self.contrasts)
                whole = draws.beta[1] @ draws.weights
                gaps = np.abs(beta[0] - mean) + 2 * np.abs(np.sqrt(beta[1]) - np.sqrt(variance))
                found = max(
                    found,
                    (np.nan_to_num(gaps) @ theirs**2 / (theirs**2).sum() / whole**0.5).max(
                        initial=0
                    ),
                )
        return float(found)

    def checked(self, n: int | None, doubt: float, switch: bool) -> tuple[VarianceDraws, float]:
        """Calibrated draws, and how many posterior sds they may be out, which is at least `doubt`.

        If that is too many and it may `switch`, it gives exact draws instead, where they are
        affordable and effective.
        """
        draws, proposal = self.calibrated(n)
        doubt = max(doubt, self.discrepancy(draws, proposal))
        if (
            doubt <= _TRUSTED
            or not switch
            or (affordable := _EXACT_WORK // self._work) < USUAL_DRAWS // 4
        ):
            return draws, doubt
        usual = n or min(affordable, USUAL_DRAWS // 2 if self.evidence else USUAL_DRAWS)
        if (pilot := self.pilot(proposal, usual)).effective_size < 8:
            return draws, doubt
        # With many variances the weights are uneven, and the worst of many ends is far out.
        many = len(self.blocks.basis) > _MANY_VARIANCES and not self.evidence
        exact = self.exact(pilot.proposal, n or (min(affordable, EXACT_DRAWS) if many else usual))
        return (
            (exact, 0.0)
            if exact.effective_size >= min(draws.effective_size, 100)
            else (draws, doubt)
        )
