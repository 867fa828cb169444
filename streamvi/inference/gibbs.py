"""A streamlined Gibbs sampler, which draws (β, u) jointly through the passes that MFVB uses."""

from collections.abc import Sequence
from dataclasses import replace

import jax
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from streamvi.errors import InputError, whole_number
from streamvi.inference import arrays
from streamvi.inference.arrays import ModelArrays
from streamvi.inference.ascent import ascend
from streamvi.inference.loop import iterate
from streamvi.inference.posterior import Draws, as_draws
from streamvi.inference.priors import Prior
from streamvi.inference.sweeps import LinearModel, factor_for
from streamvi.inference.variance import unwhiten
from streamvi.linalg import kernels
from streamvi.linalg.groups import GroupIndex, Groups
from streamvi.linalg.inverse import in_label_order
from streamvi.linalg.kernels import block_diag
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import beta_loadings, loadings
from streamvi.runtime import Array, Module, eval_shape, field, jnp, program, vmap

NEEDS_PLAIN_RESIDUALS = (
    "Gibbs sampling cannot fit ar() or a formula for sigma. Use intervals='exact' instead."
)
_DISPERSION = 0.3  # of the chains' starting log standard deviations, round the variational fit


class EffectMoments(Module):
    """The moments of one level's effects over all chains and draws."""

    mean: Float[Array, "groups q"]
    cov: Float[Array, "groups q q"]


class Chains(Module):
    """What the Gibbs sampler drew."""

    draws: Draws
    """The draws, with leading axes (chains, draws). `effects` is empty unless they were kept."""
    effects: tuple[EffectMoments, ...]


class Schedule(Module):
    """How many chains to run, for how long, and what to keep."""

    chains: int = field(static=True)
    draws: int = field(static=True)
    warmup: int = field(static=True)
    keep_effects: bool = field(static=True)

    @classmethod
    def checked(cls, chains: int, draws: int, warmup: int, keep_effects: bool) -> "Schedule":
        chains, draws = whole_number(chains, "chains"), whole_number(draws, "draws", least=4)
        return cls(chains, draws, whole_number(warmup, "warmup", least=0), bool(keep_effects))


def gibbs(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None = None,
    Z: Sequence[ArrayLike] | None = None,
    groups: Groups | None = None,
    prior: Prior | None = None,
    *,
    key: PRNGKeyArray,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    keep_effects: bool = False,
) -> Chains:
    """Sample the exact posterior of `streamvi.mfvb`'s Gaussian model, with chains under `vmap`.

    Each chain starts near the variational fit and keeps `draws` draws after `warmup`. The groups'
    effects are only summed, so memory does not grow with draws times groups, unless `keep_effects`.
    """
    inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, crossed=True)
    if not inputs.family.conjugate:
        raise InputError(f"Gibbs sampling needs the Gaussian family, not {inputs.family.title}.")
    if inputs.residuals:
        raise InputError(NEEDS_PLAIN_RESIDUALS)
    return _gibbs(inputs, key, Schedule.checked(chains, draws, warmup, keep_effects))


@program
def _gibbs(inputs: arrays.Inputs, key: PRNGKeyArray, schedule: Schedule) -> Chains:
    model = arrays.linear_model(inputs)
    start = ascend(model, 1e-2, True, 50)[0].sweep.root
    return sample_model(model, inputs.arrays.groups, start, key, schedule)


def _draw_effects(model: LinearModel, root: Array, keys: Array) -> tuple[Array, list[Array], Array]:
    """β, each level's effects with shape (blocks, q, slots), and the whole quadratic form."""
    factor, noise, top_key = factor_for(model, root), model.noise(root), keys[0]
    top_noise = jax.random.normal(top_key, (len(factor.top),), root.dtype)
    of_beta = beta_loadings(factor, noise)
    beta = of_beta[:, -1] + (of_beta[:, :-1] * top_noise).sum(1)
    # The form is its minimum plus the noise's squares.
    whole = factor.residual / noise**2 + (top_noise**2).sum()
    more = jax.random.normal(jax.random.fold_in(top_key, 1), (1, factor.crossed.size), root.dtype)
    shifts, departures = factor.crossed.departures(more)
    means, whole = factor.crossed.loadings(beta[:, None]), whole + (more**2).sum()
    crossed = [mean + noise * delta for mean, delta in zip(means, departures, strict=True)]

    def block(part: PyTree, tree: Tree) -> tuple[list[Array], Array]:
        levels, shifts, key = part
        noises, effects, squares = [], [], jnp.zeros((), root.dtype)
        for k, (*spread, mean) in enumerate(loadings(levels, beta[:, None], tree, noise)):
            own = jax.random.normal(jax.random.fold_in(key, k), mean.shape, mean.dtype)
            squares = squares + (own**2 * tree.occupied(k)).sum()
            noises.append(own + shifts[k][:, None] if shifts else own)
            inherited = [*map(kernels.take, noises, tree.ancestors[k]), noises[k]]
            departure = kernels.add(map(kernels.product, spread, inherited[::-1]))
            effects.append((mean + departure)[:, 0])
        return effects, squares

    keys = jax.random.split(keys[1], len(model.rows.grouped))
    effects, squares = model.tree.map(block, (factor.levels, shifts, keys))
    return beta, [*effects, *crossed], whole + squares.sum()


def step(model: LinearModel, root: Array, key: PRNGKeyArray) -> tuple[Array, Draws]:
    """Draw (β, u), then A, then σ² and every Σ. Effects are by slot: (blocks, q, slots)."""
    keys, blocks = jax.random.split(key, 3), model.blocks
    beta, effects, whole = _draw_effects(model, root, keys[:2])
    whitened = map(kernels.matmul, blocks.by_effect(root), effects)
    squares = blocks.pooled([(u[:, :, None] * u[:, None]).sum((0, 3)) for u in whitened])
    departure = (model.beta_rows * jnp.append(beta, -1)).sum(1)
    residual = whole - (departure**2).sum() - sum(map(jnp.trace, squares))
    root = blocks.draw(keys[2], root, block_diag(*[residual] * blocks.first, *squares))
    covariance = unwhiten(root, jnp.eye(len(root), dtype=root.dtype))
    return root, as_draws(beta, tuple(effects), covariance, blocks)


class _Chain(Module):
    """One chain so far."""

    root: Float[Array, "size size"]
    kept: Draws
    moments: Sequence[tuple[Array, Array]]
    """For each level's effects, the running mean and sum of squared deviations."""


def _to_keep(draws: Draws, schedule: Schedule) -> Draws:
    return draws if schedule.keep_effects else replace(draws, effects=())


@program
def _begin(model: LinearModel, schedule: Schedule, start: Array, key: PRNGKeyArray) -> _Chain:
    """Every chain, dispersed round `start` and with room for its draws."""
    like = jax.tree.map(jnp.zeros_like, eval_shape(step, model, start, key)[1])

    def chain(key: PRNGKeyArray) -> _Chain:
        own = jax.random.fold_in(key, schedule.warmup + schedule.draws)
        jitter = jax.random.normal(own, (len(start),), start.dtype)
        wanted = _to_keep(like, schedule)
        kept = jax.tree.map(lambda a: jnp.zeros((schedule.draws, *a.shape), a.dtype), wanted)
        moments = [(u, u[:, :, None] * u[:, None]) for u in like.effects]
        return _Chain(start * jnp.exp(_DISPERSION * jitter)[:, None], kept, moments)

    return vmap(chain)(jax.random.split(key, schedule.chains))


def _advance(
    model: LinearModel, schedule: Schedule, key: PRNGKeyArray, chains: _Chain, remaining: Array
) -> tuple[_Chain, None, Array, Array]:
    """One draw in every chain, as a step of the loop. It has no ELBO, and never converges."""
    k = schedule.warmup + schedule.draws - 1 - remaining
    # During warm-up every draw overwrites the first place, and restarts the moments.
    index = jnp.maximum(k - schedule.warmup, 0)

    def one(key: PRNGKeyArray, chain: _Chain) -> _Chain:
        root, new = step(model, chain.root, jax.random.fold_in(key, k))
        kept = jax.tree.map(
            lambda all, a: all.at[index].set(a), chain.kept, _to_keep(new, schedule)
        )
        share, moments = (1 / (index + 1)).astype(root.dtype), []
        for u, (mean, squares) in zip(new.effects, chain.moments, strict=True):
            change = u - mean
            squares = squares + (1 - share) * change[:, :, None] * change[:, None]
            moments.append((mean + share * change, squares))
        return _Chain(root, kept, moments)

    zero = jnp.zeros((), chains.root.dtype)
    return vmap(one)(jax.random.split(key, schedule.chains), chains), None, zero, zero + jnp.inf


def sample_model(
    model: LinearModel, groups: GroupIndex, start: Array, key: PRNGKeyArray, schedule: Schedule
) -> Chains:
    """Run the chains of a reduced model, from near the root of its variational fit."""
    advance, sweeps = Partial(_advance, model, schedule, key), schedule.warmup + schedule.draws
    chains = iterate(advance, _begin(model, schedule, start, key), 0.0, sweeps, noun="draw")[0]
    kept, moments = chains.kept, chains.moments
    pooled = []
    for means, squares in moments:
        between = means - means.mean(0)
        squares = squares + schedule.draws * between[:, :, :, None] * between[:, :, None]
        pooled.append((means.mean(0), squares.sum(0) / (schedule.chains * schedule.draws - 1)))
    # Effects go into label order with their chains and draws among the other axes.
    by_slot = [jnp.moveaxis(u, 2, 0) for u in kept.effects]
    effects = tuple(jnp.moveaxis(u, 0, 2) for u in in_label_order(by_slot, groups.places))
    draws = replace(kept, effects=effects)
    return Chains(draws, tuple(EffectMoments(*u) for u in in_label_order(pooled, groups.places)))
