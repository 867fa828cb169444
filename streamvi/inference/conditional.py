"""The Gaussian posterior of (β, u) given the variances, and mixtures of those over their draws.

The functions that take many `roots` run from the host, and hold only a few of them at a time.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi import progress
from streamvi.inference.intervals import coordinates
from streamvi.inference.intervals.coordinates import Matrices
from streamvi.inference.intervals.skewness import Skewness
from streamvi.inference.loop import Outcome
from streamvi.inference.posterior import FixedPoint, Posterior, assemble
from streamvi.inference.sweeps import LinearModel, Sweep, factor_for, log_kernel, sweep
from streamvi.inference.variance import unwhiten
from streamvi.inference.whitened import WhitenedModel
from streamvi.linalg import inverse, kernels
from streamvi.linalg.blocks import Blocks, LevelBlocks
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.inverse import Part, in_label_order
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import BySlot, Factor, TopFactor, beta_loadings
from streamvi.linalg.predictor import Predictor, RowTerms
from streamvi.runtime import Array, Scalar, at, devices, disk, jnp, map_draws, program

if TYPE_CHECKING:
    from streamvi.linalg.top.estimate import Estimate

_BATCH = 256  # draws in one call, so that any number share a program and can be interrupted
_STACKED = 2**18  # numbers
_KEPT = 2**21  # numbers
_PROBED = 2**24  # numbers, in a set of probes

GaussianModel = LinearModel | WhitenedModel
"""One that is a `LinearModel`, given its variances and any further parameters."""
RowMoments = Callable[[RowTerms], tuple[Array, Array]]
"""A function that gives the mean and variance of some rows' linear predictors."""


def fixed_point(swept: Sweep, outcome: Outcome) -> FixedPoint:
    """The part of an iteration's last sweep that is its answer."""
    return FixedPoint(swept.root, swept.beta, unwhiten(swept.root, swept.scale), outcome)


def posterior_at(
    model: LinearModel, groups: GroupIndex, point: FixedPoint, factor: Factor
) -> Posterior:
    """The whole mean-field posterior, by a pass down the factor of a fixed point.

    The model may leave out empty groups. Here they are back, with the effects of their prior.
    """
    by_slot = inverse.by_slot(factor, point.beta, groups.layout.tree, model.noise(point.root))
    levels = inverse.in_label_order(by_slot, groups.places)
    return assemble(point, model.blocks, levels, groups.lineages(), factor.crossed)


@program
def one_sweep(model: LinearModel, root: Float[Array, "size size"]) -> Sweep:
    return sweep(model, root)[0]


def solved(model: LinearModel, root: Array, mean: Array) -> tuple[Factor, Array]:
    """The factor, and the loadings of β. They end with `mean`, unless that is NaN."""
    factor = factor_for(model, root)
    beta = beta_loadings(factor, model.noise(root))
    return factor, at(beta)[:, -1].set(jnp.where(jnp.isnan(mean), beta[:, -1], mean))


@program
def effects(model: LinearModel, root: Array, mean: Array) -> tuple[Array, BySlot, TopFactor]:
    """The loadings of β, and every group's moments and loadings when they follow β's `mean`."""
    factor, beta = solved(model, root, mean)
    return beta, inverse.by_slot(factor, beta, model.tree, model.noise(root)), factor.crossed


def _in_batches(
    task: str, question: program, model: GaussianModel, draws: PyTree, step: int, *rest: Array
) -> Iterator[PyTree]:
    """Yield the answers for `step` draws at a time."""
    n, model = len(jax.tree.leaves(draws)[0]), model.placed()
    for start in range(0, n, step):
        progress.report(f"{task}: draw {start + 1:,} of {n:,}")
        batch = jax.tree.map(operator.itemgetter(slice(start, start + step)), draws)
        yield devices.on_host(question.run(model, batch, *rest, to_come=(n - start) / step))


@program
def _gaussians(model: LinearModel, draws: tuple[Array, Array, Array]) -> Blocks:
    def given(draw: tuple[Array, Array, Array]) -> Blocks:
        root, mean, number = draw
        both = solved(with_count(model, None, number), root, mean)
        return inverse.moments_by_slot(*both, model.tree, model.noise(root))

    return map_draws(given, draws, model.work)


def with_count(model: LinearModel, count: int | None, draw: Array | int = 0) -> LinearModel:
    """The model with so many probes, if it has any. Each draw's differ, so errors average out."""
    return model.with_probes(model.probes and model.probes.varied(count, draw))


def probes_needed(model: LinearModel, root: Array) -> int:
    """How many in all give each effect's standard deviation to a few per cent, if any are used."""
    if not model.probes:
        return 0
    crossed = effects(with_count(model, 16).placed(), root, np.full(len(model.beta_rows), np.nan))[
        2
    ]
    share = cast("Estimate", crossed).uncertain_share()
    return int(np.clip(2 ** np.ceil(np.log2(1 + 1000 * share)), 32, 2048))


def with_enough(model: LinearModel, needed: int) -> LinearModel:
    """The model with the probes that are `needed`, as far as memory allows them all at once."""
    size = sum(effects * groups for effects, groups in model.solver.shapes)
    return with_count(model, min(needed, max(_PROBED // max(size, 1), 32)))


def evidence(
    model: GaussianModel, roots: Matrices, contrasts: Float[np.ndarray, "n p"]
) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, "2 n draws"]]:
    """For each root: log p(y | σ², Σ), and the means and variances of `contrasts @ β`."""
    step = min(n := roots.shape[-1], _BATCH)
    padded = np.resize(roots.transpose(2, 0, 1), (n + -n % step, *roots.shape[:2]))
    parts = _in_batches("importance sampling", _evidence, model, padded, step, contrasts)
    logs, beta = (np.concatenate(part)[:n] for part in zip(*parts, strict=True))
    return logs, np.moveaxis(beta, 0, -1)


@program
def _evidence(model: GaussianModel, roots: Array, contrasts: Array) -> tuple[Array, Array]:
    def given(root: Array) -> tuple[Array, Array]:
        factor = factor_for(own := model.given(root), root)
        beta = kernels.matmul(contrasts, beta_loadings(factor, own.noise(root)))
        log = log_kernel(own, root, factor) + own.log_constant()
        return log, jnp.stack([beta[:, -1], (beta[:, :-1] ** 2).sum(1)])

    return map_draws(given, roots, model.work)


class GaussianMixture:
    """The Gaussians that have these precision roots, and these `means` of β unless they are NaN.

    Each costs a pass over the groups. They are kept for the next question if they are small.
    """

    def __init__(
        self,
        model: LinearModel,
        groups: GroupIndex,
        roots: Matrices,
        means: Scalar = np.nan,
        skewness: Skewness | None = None,
    ):
        self.model, self.groups, self.roots, self.skewness = model, groups, roots, skewness
        self.means = np.broadcast_to(means, (roots.shape[-1], len(model.beta_rows)))
        self._kept: list[Blocks] = []

    def _stacks(self) -> Iterator[Blocks]:
        """The moments of (β, u) by slot, for a few of the Gaussians at a time."""
        if self._kept:
            for stack in self._kept:
                yield stack
                disk.release()
            return
        step, kept = 2 ** max(_STACKED // self.model.work, 1).bit_length() // 2, []
        draws = self.roots.transpose(2, 0, 1), self.means, np.arange(len(self.means))
        stacks = _in_batches("solving for the groups", _gaussians, self.model, draws, step)
        for k, stack in enumerate(stacks):
            if self.skewness:
                roots = self.roots[..., k * step : (k + 1) * step]
                stack = self.skewness.follow(stack, roots, self.model.blocks, self.groups)
            if len(self.means) * sum(a[0].size for a in jax.tree.leaves(stack)) <= _KEPT:
                kept.append(stack)
            yield stack
        self._kept = kept

    def keep(self) -> None:
        """Solve for them all now, and keep them on disk, however large they are."""
        self._kept = disk.moved(self._stacks())

    def marginals(self, bases: Sequence[np.ndarray]) -> list[Float[np.ndarray, "groups 2 q draws"]]:
        """Each level's means and variances of `bases[l] @ u`."""

        def moments(T: np.ndarray, u: LevelBlocks) -> np.ndarray:
            squares = (T[:, :, None] * T[:, None]).reshape(len(T), -1)
            flat = u.own.reshape(*u.own.shape[:2], -1, u.own.shape[-1])
            return np.stack([T @ u.vector, squares @ flat], 2)

        parts = [list(map(moments, bases, stack.levels)) for stack in self._stacks()]
        return self._in_label_order(map(np.concatenate, zip(*parts, strict=True)))

    def with_beta(
        self, level: int, T: Float[np.ndarray, "n q"], B: Float[np.ndarray, "n p"]
    ) -> Float[np.ndarray, "groups 2 n draws"]:
        """The means and variances of Tu + Bβ, for each group of one level."""

        def moments(stack: Blocks) -> np.ndarray:
            u, mean, own = stack.levels[level], stack.vector @ B.T, (B @ stack.own * B).sum(2)
            variance = np.einsum("ia,ib,nkabg->nkig", T, T, u.own) + own[:, None, :, None]
            variance = variance + 2 * np.einsum("ia,ib,nkabg->nkig", T, B, u.top)
            return np.stack([T @ u.vector + mean[:, None, :, None], variance], 2)

        by_slot = np.moveaxis(np.concatenate(list(map(moments, self._stacks()))), 0, -2)
        return in_label_order([by_slot], self.groups.places[level : level + 1])[0]

    def _in_label_order(self, levels: Iterable[Part]) -> list[Part]:
        """Take each level from the shape (draws, blocks, ..., slots) to (groups, ..., draws)."""
        by_slot = jax.tree.map(lambda a: np.moveaxis(a, 0, -2), list(levels))
        return list(in_label_order(by_slot, self.groups.places))

    def each(self) -> Iterator[RowMoments]:
        """The linear predictor under each Gaussian in turn."""
        if self.groups.cells:
            for k, mean in enumerate(self.means):
                yield through_top(
                    with_count(self.model, None, k),
                    self.groups,
                    CrossedMoments(self.roots[..., k], [mean[:, None, None]], []),
                )
            return
        for stack in self._stacks():
            by_group = self._in_label_order(stack.levels)
            for k, (vector, own) in enumerate(zip(stack.vector, stack.own, strict=True)):
                levels = jax.tree.map(operator.itemgetter((..., k)), by_group)
                yield Predictor.of(Blocks(vector, own, levels))

    def average(self) -> Blocks:
        """The mixture's mean and covariance. All its levels must be nested."""
        found = average(self._stacks(), self.model.tree)
        return Blocks(found.vector, found.own, in_label_order(found.levels, self.groups.places))

    def crossed_moments(self, needed: int) -> "CrossedMoments":
        """Those of the mixture, with the probes that are `needed`."""
        covariances = coordinates.square(coordinates.invert_upper(self.roots))
        root = coordinates.precision_roots(covariances.mean(-1, keepdims=True))[..., 0]
        bare = GaussianMixture(
            with_count(self.model, 0), self.groups, self.roots, self.means, self.skewness
        )
        every = (bare if needed and not self._kept else self)._stacks()
        stacks = ((s.vector[..., None], *(u.vector[:, 0] for u in s.levels)) for s in every)
        means = [np.concatenate(part).swapaxes(0, 1) for part in zip(*stacks, strict=True)]
        if not needed:
            return CrossedMoments(root, means, [])
        crossed = effects(with_enough(self.model, needed).placed(), root, self.means[0])[2]
        return CrossedMoments(root, means, cast("Estimate", crossed).kept())


class CrossedMoments(NamedTuple):
    """The moments of a mixture in which crossed effects link all the groups.

    No blocks can hold that covariance, and loadings cannot be averaged. So it is taken to be the
    covariance at the mean of the variances, plus that of the Gaussians' means.
    """

    root: Float[Array, "size size"]
    means: Sequence[Float[Array, "_ draws _"]]
    """Each Gaussian's, in the shape (q, draws, groups): β's, and with several each level's."""
    estimate: Sequence[Array]
    """What an iterative solver's probes found of that covariance."""


def through_top(model: LinearModel, groups: GroupIndex, mixture: CrossedMoments) -> RowMoments:
    """The linear predictor under a mixture that has crossed effects. It may be of one Gaussian."""
    from streamvi.linalg.top.new_rows import TopVariance

    root, means, estimate = mixture
    bare = with_count(model, 0) if estimate else model
    beta, by_slot, crossed = effects(bare.placed(), root, means[0][:, 0, 0])
    if estimate and model.probes:
        crossed = cast("Estimate", crossed).with_kept(estimate, model.probes)
    levels, loadings = jax.tree.map(lambda a: a[0], by_slot), []
    # `TopVariance` accounts for a crossed group's own noise.
    spreads = [[beta[:, :-1, None]], *(a[k >= groups.depth :] for k, (_, a) in enumerate(levels))]
    found = [beta[:, -1:, None], *(u.vector[:, None] for u, _ in levels)]
    own = means if len(means) > 1 else found
    for spread, each in zip(spreads, own, strict=True):
        centre = each.mean(1, keepdims=True)
        loadings.append(np.hstack([*spread, (each - centre) / each.shape[1] ** 0.5, centre]))
    top = TopVariance(crossed, model.noise(root), [a.shape[::2] for a in loadings[1:]])
    return functools.partial(Predictor(loadings), through_top=top)


def average(stacks: Iterable[Blocks], tree: Tree) -> Blocks:
    """The mean and covariance of an equal mixture of Gaussians, which are by slot and stacked.

    It holds one stack at a time. Means are measured from the very first, to keep their digits.
    """
    count = 0
    for stack in stacks:
        if not count:
            first = jax.tree.map(lambda a: a[:1].copy(), stack)
            total = squares = jax.tree.map(lambda a: np.zeros(a.shape[1:]), stack)
        gaps = jax.tree.map(np.subtract, stack, first)
        total = jax.tree.map(lambda a, gap: a + gap.sum(0), total, gaps)
        squares = jax.tree.map(np.add, squares, _outer(gaps, tree))
        count += len(stack.vector)
    shift = jax.tree.map(lambda a: a[None] / count, total)
    parts = first, shift, squares, _outer(shift, tree)
    return jax.tree.map(lambda a, b, c, d: (a + b)[0] + (c / count - d), *parts)


def _outer(stack: Blocks, tree: Tree) -> Blocks:
    """The blocks of the sum of the vectors' outer products, beside a vector of zeros."""
    beta, levels = stack.vector, []
    for level, ancestors in zip(stack.levels, tree.ancestors, strict=False):
        u, pairs = level.vector, zip(stack.levels, ancestors, strict=False)
        others = [
            np.take_along_axis(a.vector, np.asarray(slot)[None, :, None], -1) for a, slot in pairs
        ]
        own, *above = (np.einsum("nbig,nbjg->bijg", u, a) for a in (u, *others))
        levels.append(LevelBlocks(0 * u[0], own, np.einsum("nbig,nj->bijg", u, beta), tuple(above)))
    return Blocks(0 * beta[0], beta.T @ beta, tuple(levels))
