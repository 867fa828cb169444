"""Fits of standardised columns, run from the host and held there as NumPy arrays."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from streamvi.inference.ascent import starting_root
from streamvi.inference.host.curvature import Curvature
from streamvi.inference.host.task import Task
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Posterior, from_blocks, precision_root, scales_of
from streamvi.inference.sweep import Estimate, Model
from streamvi.inference.variance import unwhiten
from streamvi.nested.groups import Groups
from streamvi.runtime import drive


@dataclass(frozen=True)
class Solution:
    task: Task
    root: np.ndarray
    """That of the precisions at the fixed point."""
    population: Posterior
    """The posterior without any group's effects. A summary has no need of them."""
    last_sweep: Estimate | None = None
    measured: Curvature | None = None
    """The curvature, where a sweep does not give it."""

    @functools.cached_property
    def estimate(self) -> Estimate:
        """A sweep from the fixed point."""
        return self.last_sweep or self.task.ascend(self.root, np.inf, True, 1)[0]

    @functools.cached_property
    def curvature(self) -> Curvature:
        return self.measured or Curvature.of(self.task.model, self.estimate)

    def local(self) -> "Solution":
        return replace(self, task=self.task.local(), last_sweep=self.estimate)

    def posterior(self) -> Posterior:
        effects, coupling = self.task.effects(self.root, self.population.beta.mean)[1:]
        return replace(self.population, effects=effects, _coupling=coupling)

    def shrinkage(self) -> np.ndarray:
        """Each random effect's mean posterior variance, over the variance of its population."""
        blocks, spread = self.task.model.blocks, unwhiten(self.estimate.root, self.estimate.spread)
        population = np.concatenate(list(map(np.diag, scales_of(self.population)))) / blocks.dof
        return (np.diag(spread) / blocks.count / population)[blocks.first :]


def solution_at(task: Task, estimate: Estimate, trace: Trace) -> Solution:
    scale = unwhiten(estimate.root, estimate.scale)
    population = from_blocks(estimate.top, (), task.model.blocks, scale, trace)
    return Solution(task, np.asarray(estimate.root), population, estimate)


def by_mfvb(task: Task, tol: float, max_iter: int, accelerate: bool) -> Solution:
    model = task.model
    start = starting_root(model, accelerate, model.data.pooled @ task.mix)
    estimate, trace = task.ascend(start, tol, accelerate, max_iter)
    return solution_at(task, estimate, trace.shifted(model.elbo_constant()))


def by_vmp(task: Task, tol: float, max_iter: int) -> Solution:
    arguments = task.placed(), task.mix, task.groups, tol
    population, root = drive(_pass_messages, *arguments, max_iter=max_iter)
    return Solution(task, root, population)


def _pass_messages(model: Model, mix: Any, groups: Groups, tol: Any, max_iter: int) -> Any:
    from streamvi.inference.passing.vmp import fit_model

    posterior = fit_model(model.mix(mix), groups, tol, max_iter)
    return replace(posterior, effects=()), precision_root(posterior, model.blocks)


def by_gibbs(task: Task, seed: int, plan: Any) -> Any:
    """Returns the `Chains`."""
    return drive(_sample, task.placed(), task.mix, task.groups, jax.random.key(seed), plan)


def _sample(model: Model, mix: Any, groups: Groups, key: Any, plan: Any) -> Any:
    from streamvi.inference.gibbs import sample_model

    return sample_model(model.mix(mix), groups, key, plan)
