"""A streamlined Gibbs sampler, which draws (β, u) jointly through the passes that MFVB uses."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from streamvi import progress
from streamvi.inference import arrays, loop, priors
from streamvi.inference.ascent import ascend, starting_root
from streamvi.inference.posterior import Draws
from streamvi.inference.priors import Prior
from streamvi.inference.sweep import Model, factor_for
from streamvi.inference.variance import unwhiten
from streamvi.nested import kernels, rows
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.groups import Groups
from streamvi.nested.inverse import in_label_order
from streamvi.nested.kernels import block_diag
from streamvi.nested.layout import Tree
from streamvi.nested.passes import loadings, top_loadings
from streamvi.runtime import (
    Pytree,
    at_once,
    devices,
    eval_shape,
    field,
    jnp,
    lax,
    program,
    stretches,
    vmap,
)

_DISPERSION = 0.3  # of the chains' starting log standard deviations, round the variational fit


class EffectMoments(Pytree):
    """The moments of one level's effects over all chains and draws."""

    mean: Float[AnyArray, "groups q"]
    cov: Float[AnyArray, "groups q q"]


class Chains(Pytree):
    """What the Gibbs sampler drew."""

    draws: Draws
    """With leading axes (chains, draws). Its `effects` are empty unless they were kept."""
    effects: tuple[EffectMoments, ...]


class Plan(Pytree):
    chains: int = field(static=True)
    draws: int = field(static=True)
    warmup: int = field(static=True)
    keep_effects: bool = field(static=True)

    @classmethod
    def checked(cls, chains: Any, draws: Any, warmup: Any, keep_effects: Any) -> "Plan":
        return cls(
            loop.whole_number(chains, "chains"),
            loop.whole_number(draws, "draws", least=4),
            loop.whole_number(warmup, "warmup", least=0),
            bool(keep_effects),
        )


def gibbs(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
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
    y, X, matrices, weights = rows.checked(y, X, Z, groups, weights, offset, crossed=True).gaussian
    prior = priors.checked(prior, X.shape[1])
    plan = Plan.checked(chains, draws, warmup, keep_effects)
    return _gibbs(y, X, matrices, groups, prior, weights, key, plan)


@program
def _gibbs(
    y: Array, X: Array, Z: Any, groups: Groups, prior: Prior, weights: Any, key: Any, plan: Plan
) -> Chains:
    return sample_model(arrays.build_model(y, X, Z, groups, prior, weights), groups, key, plan)


def _draw_effects(model: Model, root: Array, keys: Any) -> tuple[Array, list[Array], Array]:
    """β, each level's effects with shape (blocks, q, slots), and the whole quadratic form."""
    factor, noise, top_key = factor_for(model, root), model.noise(root), keys[0]
    top_noise = jax.random.normal(top_key, (len(factor.top),), root.dtype)
    beta = (top_loadings(factor, noise) * jnp.append(top_noise, 1)).sum(1)
    # The form is its minimum plus the noise's squares.
    whole = factor.residual / noise**2 + (top_noise**2).sum()
    shifts, crossed = [], []
    if coupling := factor.coupling:
        more = jax.random.normal(
            jax.random.fold_in(top_key, 1), (1, len(coupling.schur)), root.dtype
        )
        shifts, departures = coupling.departures(more)
        means, whole = coupling.loadings(beta[:, None]), whole + (more**2).sum()
        crossed = [mean + noise * delta for mean, delta in zip(means, departures, strict=True)]

    def block(part: tuple[Any, Any, PRNGKeyArray], tree: Tree) -> tuple[list[Array], Any]:
        levels, shifts, key = part
        noises, effects, squares = [], [], jnp.zeros((), root.dtype)
        for k, (*spread, mean) in enumerate(loadings(levels, beta[:, None], tree, noise)):
            own = jax.random.normal(jax.random.fold_in(key, k), mean.shape, mean.dtype)
            squares = squares + (own**2 * tree.occupied(k)).sum()
            noises.append(own + shifts[k][:, None] if shifts else own)
            inherited = [*map(kernels.take, noises, tree.ancestors[k]), noises[k]]
            effects.append(
                (mean + kernels.add(map(kernels.product, spread, inherited[::-1])))[:, 0]
            )
        return effects, squares

    keys = jax.random.split(keys[1], len(model.data.grouped))
    effects, squares = model.tree.map(block, (factor.levels, shifts, keys))
    return beta, [*effects, *crossed], whole + squares.sum()


def step(model: Model, root: Array, key: PRNGKeyArray) -> tuple[Array, Draws]:
    """Draw (β, u), then A, then σ² and every Σ. Effects are by slot: (blocks, q, slots)."""
    keys, blocks = jax.random.split(key, 3), model.blocks
    beta, effects, whole = _draw_effects(model, root, keys[:2])
    whitened = map(kernels.matmul, blocks.by_effect(root), effects)
    scatters = blocks.pooled([(u[:, :, None] * u[:, None]).sum((0, 3)) for u in whitened])
    departure = (model.beta_rows * jnp.append(beta, -1)).sum(1)
    residual = whole - (departure**2).sum() - kernels.add(map(jnp.trace, scatters))
    root = blocks.draw(keys[2], root, block_diag(*[residual] * blocks.first, *scatters))
    covariance = unwhiten(root, jnp.eye(len(root), dtype=root.dtype))
    covariances = tuple(covariance[rows, rows] for rows in blocks.levels[1:])
    return root, Draws(beta, tuple(effects), covariance[0, 0], covariances)


class _Chain(Pytree):
    """One chain so far."""

    key: PRNGKeyArray
    root: Float[Array, "size size"]
    kept: Draws
    moments: list[tuple[Array, Array]]
    """For each level's effects, the running mean and sum of squared deviations."""


def _to_keep(draws: Draws, plan: Plan) -> Draws:
    return draws if plan.keep_effects else Draws(draws.beta, (), draws.noise, draws.covariances)


@program
def _begin(model: Model, plan: Plan, start: Array, key: PRNGKeyArray) -> _Chain:
    """Every chain, dispersed round `start` and with room for its draws."""
    like = eval_shape(step, model, start, key)[1]

    def chain(key: PRNGKeyArray) -> _Chain:
        own = jax.random.fold_in(key, plan.warmup + plan.draws)
        jitter = jax.random.normal(own, (len(start),), start.dtype)
        kept = jax.tree.map(
            lambda a: jnp.zeros((plan.draws, *a.shape), a.dtype), _to_keep(like, plan)
        )
        moments = [
            (jnp.zeros(u.shape, u.dtype), jnp.zeros((*u.shape[:2], *u.shape[1:]), u.dtype))
            for u in like.effects
        ]
        return _Chain(key, start * jnp.exp(_DISPERSION * jitter)[:, None], kept, moments)

    return vmap(chain)(jax.random.split(key, plan.chains))


@program
def _continue(model: Model, plan: Plan, chains: _Chain, first: Any, stop: Any) -> _Chain:
    """Take every chain through the sweeps from `first` up to `stop`."""

    def sweep(k: Array, chain: _Chain) -> _Chain:
        root, new = step(model, chain.root, jax.random.fold_in(chain.key, k))
        # During warm-up every draw overwrites the first place, and restarts the moments.
        index = jnp.maximum(k - plan.warmup, 0)
        kept = jax.tree.map(
            lambda all, one: all.at[index].set(one), chain.kept, _to_keep(new, plan)
        )
        share, moments = (1 / (index + 1)).astype(root.dtype), []
        for u, (mean, squares) in zip(new.effects, chain.moments, strict=True):
            change = u - mean
            squares = squares + (1 - share) * change[:, :, None] * change[:, None]
            moments.append((mean + share * change, squares))
        return _Chain(chain.key, root, kept, moments)

    return vmap(functools.partial(lax.fori_loop, first, stop, sweep))(chains)


@program
def _pool(kept: Draws, moments: list[tuple[Array, Array]], groups: Groups, plan: Plan) -> Chains:
    pooled = []
    for means, squares in moments:
        between = means - means.mean(0)
        squares = squares + plan.draws * between[:, :, :, None] * between[:, :, None]
        pooled.append(EffectMoments(means.mean(0), squares.sum(0) / (plan.chains * plan.draws - 1)))
    # Effects go into label order with their chains and draws among the other axes.
    by_slot = [jnp.moveaxis(u, 2, 0) for u in kept.effects]
    effects = tuple(jnp.moveaxis(u, 0, 2) for u in in_label_order(by_slot, groups._places))
    draws = Draws(kept.beta, effects, kept.noise, kept.covariances)
    return Chains(draws, in_label_order(pooled, groups._places))


def sample_model(model: Model, groups: Groups, key: PRNGKeyArray, plan: Plan) -> Chains:
    """Run the chains of a reduced model. Unless traced, it pauses to report and to heed Ctrl-C."""
    sweeps = plan.warmup + plan.draws
    start = ascend(model, starting_root(model, True), jnp.asarray(1e-2), True, 50)[0].root
    if at_once():
        model = devices.resident(model)
        chains, done = _begin.run(model, plan, start, key), 0
        for stop in stretches(sweeps):
            chains, done = (
                jax.block_until_ready(_continue.run(model, plan, chains, done, stop)),
                stop,
            )
            progress.detail(f"draw {done:,} of {sweeps:,}")
    else:
        chains = _continue(model, plan, _begin(model, plan, start, key), 0, sweeps)
    return _pool(chains.kept, chains.moments, groups, plan)
