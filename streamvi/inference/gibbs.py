"""A streamlined Gibbs sampler, which draws (β, u) jointly through the passes that MFVB uses."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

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
from streamvi.nested.layout import Tree
from streamvi.nested.passes import loadings, top_loadings

_DISPERSION = 0.3  # of the chains' starting log standard deviations, round the variational fit


class EffectMoments(eqx.Module):
    """The moments of one level's effects over all chains and draws."""

    mean: Float[AnyArray, "groups q"]
    cov: Float[AnyArray, "groups q q"]


class Chains(eqx.Module):
    """What the Gibbs sampler drew."""

    draws: Draws
    """With leading axes (chains, draws). Its `effects` are empty unless they were kept."""
    effects: tuple[EffectMoments, ...]


class Plan(eqx.Module):
    chains: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    keep_effects: bool = eqx.field(static=True)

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


@jax.jit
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
            squares += (own**2 * tree.occupied(k)).sum()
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


def _chain(model: Model, plan: Plan, start: Array, key: PRNGKeyArray) -> tuple[Draws, Any]:
    """The kept draws, and the running mean and sum of squared deviations of the effects."""
    draw = jax.jit(functools.partial(step, model))
    jitter = jax.random.normal(
        jax.random.fold_in(key, plan.warmup + plan.draws), (len(start),), start.dtype
    )
    like = jax.eval_shape(draw, start, key)[1]

    def kept(draws: Draws) -> Draws:
        return draws if plan.keep_effects else Draws(draws.beta, (), draws.noise, draws.covariances)

    def body(k: Array, carry: tuple[Array, Draws, Any]) -> tuple[Array, Draws, Any]:
        root, store, moments = carry
        root, new = draw(root, jax.random.fold_in(key, k))
        # During warm-up every draw overwrites the first place, and restarts the moments.
        index = jnp.maximum(k - plan.warmup, 0)
        store = jax.tree.map(lambda all, one: all.at[index].set(one), store, kept(new))
        share = (1 / (index + 1)).astype(root.dtype)
        updated = []
        for u, (mean, squares) in zip(new.effects, moments, strict=True):
            change = u - mean
            squares += (1 - share) * change[:, :, None] * change[:, None]
            updated.append((mean + share * change, squares))
        return root, store, updated

    store = jax.tree.map(lambda a: jnp.zeros((plan.draws, *a.shape), a.dtype), kept(like))
    moments = [
        (jnp.zeros(u.shape, u.dtype), jnp.zeros((*u.shape[:2], *u.shape[1:]), u.dtype))
        for u in like.effects
    ]
    carry = start * jnp.exp(_DISPERSION * jitter)[:, None], store, moments
    return lax.fori_loop(0, plan.warmup + plan.draws, body, carry)[1:]


def sample_model(model: Model, groups: Groups, key: PRNGKeyArray, plan: Plan) -> Chains:
    """Run the chains of a reduced model."""
    first = starting_root(model, True)
    start = ascend(model, first, jnp.asarray(1e-2), True, 50)[0].root
    chain = functools.partial(_chain, model, plan, start)
    draws, moments = jax.vmap(chain)(jax.random.split(key, plan.chains))

    pooled = []
    for means, squares in moments:
        between = means - means.mean(0)
        squares += plan.draws * between[:, :, :, None] * between[:, :, None]
        pooled.append(EffectMoments(means.mean(0), squares.sum(0) / (plan.chains * plan.draws - 1)))
    ordered = jax.vmap(jax.vmap(lambda effects: in_label_order(effects, groups._places)))
    effects = ordered(draws.effects) if plan.keep_effects else ()
    draws = Draws(draws.beta, effects, draws.noise, draws.covariances)
    return Chains(draws, in_label_order(pooled, groups._places))
