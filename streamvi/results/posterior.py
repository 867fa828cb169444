"""The posterior of a record, in the forms that other results need.

The variances are held as q-densities, as weighted draws, or as the draws of Gibbs sampling. Given
the variances, (β, u) is always Gaussian. All but `in_data_units` are standardised.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from streamvi.inference import conditional, joint
from streamvi.inference.conditional import CrossedMoments, GaussianMixture, RowMoments
from streamvi.inference.gibbs import Chains
from streamvi.inference.intervals.coordinates import Matrices, precision_roots
from streamvi.inference.intervals.draws import VarianceDraws
from streamvi.inference.intervals.skewness import Skewness
from streamvi.inference.intervals.weighing import USUAL_DRAWS
from streamvi.inference.posterior import Draws, FixedPoint, Posterior, as_blocks, as_draws, assemble
from streamvi.inference.sweeps import LinearModel
from streamvi.linalg.inverse import in_label_order
from streamvi.linalg.predictor import Predictor
from streamvi.results.record import Moments, Record, remembered
from streamvi.runtime import Array

_DRAWS = 2**14
_SURE = 0.1  # the posterior sd of a log sd, below which it adds no skewness to a prediction


@remembered
def in_data_units(record: Record) -> Posterior | Chains:
    solution, units = record.solution, record.units
    if isinstance(solution, FixedPoint):
        return _mean_field(record, solution, restored=True)
    effects = tuple(
        replace(u, mean=u.mean @ T.T, cov=T @ u.cov @ T.T)
        for T, u in zip(units.levels, solution.effects, strict=True)
    )
    draws = units.draws(solution.draws, record.model.blocks)
    return replace(solution, draws=draws, effects=effects)


def _mean_field(record: Record, point: FixedPoint, restored: bool = False) -> Posterior:
    model, groups = conditional.with_enough(record.model, _probes_needed(record)), record.groups
    _, by_slot, crossed = conditional.effects(model.placed(), point.root, point.beta[:, -1])
    levels = in_label_order(by_slot, groups.places)
    if restored:
        point = record.units.fixed_point(point, model.blocks)
        levels = tuple(record.units.effects(k, *level) for k, level in enumerate(levels))
    return assemble(point, model.blocks, levels, groups.lineages(), crossed)


def variance_draws(record: Record) -> tuple[Matrices, np.ndarray]:
    """Draws of σ² and every Σ, as the blocks of matrices, and the draws' weights."""
    if weighted := record.draws:
        return weighted.covariances(np.eye(len(weighted.free))), weighted.weights
    matrices = as_blocks(joint_draws(record, _DRAWS, 0, with_effects=False))
    return matrices, np.full(matrices.shape[-1], 1 / matrices.shape[-1])


def joint_draws(record: Record, n: int, seed: int, with_effects: bool) -> Draws:
    """n draws, or else those of Gibbs sampling, with the leading axes (chains, draws)."""
    solution, blocks = record.solution, record.model.blocks
    if not isinstance(solution, FixedPoint):
        return solution.draws if with_effects else replace(solution.draws, effects=())
    if not record.draws:
        q = _mean_field(record, solution) if with_effects else assemble(solution, blocks)
        return jax.tree.map(lambda a: a[None], q.sample(jax.random.key(seed), n))
    covariances, weights = variance_draws(record)
    index = np.random.default_rng([seed, 1]).choice(len(weights), n, p=weights)
    chosen, model, means = covariances[..., index], record.draws.about.model, np.array(np.nan)
    if model.squares is not None or not record.family.conjugate:
        # Sites and whitened rows stay as they are, so β would not follow each draw in full.
        means = np.linalg.solve(record.units.beta, record.draws.beta[0][:, index]).T
    gaussians = GaussianMixture(model, record.groups, precision_roots(chosen), means)
    parts = joint.draws(gaussians, 2 * n, seed, with_effects, record.draws.of_beta)
    # Only one of each opposite pair is used, so that the draws are independent.
    firsts = ([np.moveaxis(a[..., ::2], -1, 0) for a in (b, *u)] for b, u, _ in parts)
    beta, *effects = (np.concatenate(part)[None] for part in zip(*firsts, strict=True))
    return as_draws(beta, tuple(effects), chosen.T[None], blocks)


def _gaussian_model(record: Record) -> LinearModel:
    return record.draws.about.model if record.draws else record.model


@remembered
def _probes_needed(record: Record) -> int:
    if not record.model.probes:
        return 0
    root = precision_roots(np.asarray(mean_variances(record))[..., None])[..., 0]
    return conditional.probes_needed(_gaussian_model(record), root)


def mixture(record: Record, most: int | None = None) -> GaussianMixture:
    """(β, u) as an equal mixture of Gaussians. The more groups there are, the fewer it has."""
    model, solution, needed = _gaussian_model(record), record.solution, _probes_needed(record)
    if isinstance(solution, FixedPoint) and not record.draws:
        roots, model = np.asarray(solution.root)[..., None], conditional.with_enough(model, needed)
        return GaussianMixture(model, record.groups, roots, solution.beta[:, -1])
    covariances, weights = (None, record.draws.weights) if record.draws else variance_draws(record)
    share = min(32 / max(float(model.dimension - len(record.fixed)), 1), 1 / 16)
    # Extra calibrated draws only steady the summary, and a Gaussian that needs probes is costly.
    calibrated = record.draws and record.draws.k_hat is None
    count = min(len(weights), USUAL_DRAWS) if needed or calibrated else len(weights)
    # It is a power of two, so that similar fits share a compiled program.
    n = max(2 ** round(math.log2(min(count * share, most or count))), 16)
    model = conditional.with_count(model, max(needed // n, 8))
    if record.draws:
        return _representatives(record, record.draws, model, n)
    thinned = np.asarray(covariances)[..., (2 * np.arange(n) + 1) * len(weights) // (2 * n)]
    return GaussianMixture(model, record.groups, precision_roots(thinned))


def _representatives(
    record: Record, draws: VarianceDraws, model: LinearModel, n: int
) -> GaussianMixture:
    """β keeps the mean of the summary, so that predictions add up to what the tables show."""
    (roots, means), about = draws.representatives(n), draws.about
    skewness = None if about.third is None else Skewness(about.third, about.root)
    means = np.linalg.solve(record.units.beta, means).T
    return GaussianMixture(model, record.groups, roots, means, skewness)


usual_mixture = remembered(mixture)


@remembered
def a_few_gaussians(record: Record) -> list[RowMoments]:
    """The linear predictor under a few draws of the variances, unless those hardly differ, or
    solving for them needs other processes."""
    apart = record.whole_sizes and record.model.probes
    if apart or not (draws := record.draws) or (draws.points.std(1) < _SURE).all():
        return []
    return list(_representatives(record, draws, draws.about.model, 16).each())


@remembered
def mean_variances(record: Record) -> Float[Array, "size size"]:
    """The means of σ² and of every Σ, as the blocks of one matrix."""
    if record.moments:
        return record.moments.variances
    if record.draws or not isinstance(record.solution, FixedPoint):
        return np.dot(*variance_draws(record))
    # With next to no information, q has no mean. Its harmonic mean then stands in.
    blocks = record.model.blocks
    excess = blocks.xi - 2 * blocks.q
    return record.solution.scale / np.where(excess > 0, excess, blocks.dof)


@remembered
def nested_moments(record: Record) -> Moments:
    return record.moments or Moments(usual_mixture(record).average(), mean_variances(record))


@remembered
def crossed_moments(record: Record) -> CrossedMoments:
    return record.crossed_moments or usual_mixture(record).crossed_moments(_probes_needed(record))


@remembered
def predictor(record: Record) -> RowMoments:
    """The posterior mean and variance of any rows' linear predictor."""
    if record.groups.cells:
        return conditional.through_top(
            _gaussian_model(record), record.groups, crossed_moments(record)
        )
    return Predictor.of(nested_moments(record).effects)
