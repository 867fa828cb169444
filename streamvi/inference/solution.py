"""Fits of standardised columns, run from the host and held there as NumPy arrays."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from streamvi.inference.ascent import ascend, starting_root
from streamvi.inference.compiled import run
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Effects, Posterior, blocks_of, from_blocks, group_effects
from streamvi.inference.sweep import Estimate, Model, effects_by_slot, factor_for
from streamvi.inference.variance import unwhiten
from streamvi.nested import inverse
from streamvi.nested.groups import Groups
from streamvi.nested.layout import lineages


@dataclass(frozen=True)
class Deferred:
    """What the groups' marginals can be computed from. A summary has no need of them."""

    model: Model
    mix: np.ndarray
    root: np.ndarray
    places: tuple[np.ndarray, ...]
    parents: tuple[np.ndarray, ...]
    n_rows: int

    def effects(self) -> tuple[Effects, ...]:
        with jax.enable_x64(True):
            by_slot = _on_host(run(_by_slot, self.n_rows, self.model, self.mix, self.root))
        ancestors = [lineage[:-1] for lineage in lineages(self.parents)]
        return group_effects(inverse.in_label_order(by_slot, self.places), ancestors)


@dataclass(frozen=True)
class Solution:
    population: Posterior
    """The posterior without any group's effects."""
    effects: tuple[Effects, ...] | Deferred
    within: np.ndarray
    """For each random effect, its groups' mean posterior variance."""

    def posterior(self) -> Posterior:
        effects = self.effects.effects() if isinstance(self.effects, Deferred) else self.effects
        return replace(self.population, effects=effects)

    def shrinkage(self) -> np.ndarray:
        """`within`, over the variance of the population."""
        blocks = [block for level in self.population.covariances for block in blocks_of(level)]
        return self.within / np.concatenate(
            [np.diag(b.scale) / (b.xi - len(b.scale) + 1) for b in blocks]
        )


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _mixed(model: Model, mix: Any) -> Model:
    return replace(model, data=model.data.mix(mix))


def _by_slot(model: Model, mix: Any, root: Any) -> Any:
    model = _mixed(model, mix)
    return effects_by_slot(model, root, factor_for(model, root))


def by_mfvb(
    model: Model, mix: np.ndarray, groups: Groups, tol: float, max_iter: int, accelerate: bool
) -> Solution:
    """Fit the model whose columns are those of `model.data` times `mix`."""
    start = starting_root(np.asarray(model.data.pooled) @ mix, model.blocks, accelerate)
    arguments = model, mix, start, tol, accelerate
    estimate, trace = _on_host(run(_ascend, groups.n_rows, *arguments, max_iter=max_iter))
    scale, trace = unwhiten(estimate.root, estimate.scale), trace.shifted(model.elbo_constant())
    population = from_blocks(estimate.top, (), model.blocks, scale, trace)
    deferred = Deferred(
        _on_host(model), mix, estimate.root, groups._places, groups.parents, groups.n_rows
    )
    within = np.diag(unwhiten(estimate.root, estimate.spread)) / model.blocks.count
    return Solution(population, deferred, within[1:])


def _ascend(
    model: Model, mix: Any, root: Any, tol: Any, accelerate: Any, max_iter: int
) -> tuple[Estimate, Trace]:
    return ascend(_mixed(model, mix), root, tol, accelerate, max_iter)


def by_vmp(model: Model, mix: np.ndarray, groups: Groups, tol: float, max_iter: int) -> Solution:
    """As `by_mfvb`, by message passing."""
    posterior = _on_host(
        run(_pass_messages, groups.n_rows, model, mix, groups, tol, max_iter=max_iter)
    )
    within = np.concatenate([np.diag(level.cov.mean(0)) for level in posterior.effects])
    return Solution(replace(posterior, effects=()), posterior.effects, within)


def _pass_messages(model: Model, mix: Any, groups: Groups, tol: Any, max_iter: int) -> Posterior:
    from streamvi.inference.vmp import fit_model

    return fit_model(_mixed(model, mix), groups, tol, max_iter)


def by_gibbs(model: Model, mix: np.ndarray, groups: Groups, seed: int, *plan: Any) -> Any:
    """As `by_mfvb`, by sampling. Returns the `Chains`."""
    from streamvi.inference.gibbs import Plan

    # Thousands of sweeps repay the compiler's full care, however small the data.
    return _on_host(_sample(model, mix, groups, jax.random.key(seed), Plan.checked(*plan)))


@jax.jit
def _sample(model: Model, mix: Any, groups: Groups, key: Any, plan: Any) -> Any:
    from streamvi.inference.gibbs import sample_model

    return sample_model(_mixed(model, mix), groups, key, plan)
