"""A fit of standardised columns, held on the host."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from streamvi.inference.ascent import ascend, starting_root
from streamvi.inference.compiled import run
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Posterior, assemble, effects_by_slot, in_label_order
from streamvi.inference.sweep import Estimate, Model
from streamvi.inference.units import Units
from streamvi.inference.variance import VarianceBlocks, unwhiten
from streamvi.nested.groups import Groups
from streamvi.nested.layout import Tree


@dataclass(frozen=True)
class Solution:
    """NumPy arrays only. The groups' marginals are computed from them when they are wanted."""

    estimate: Estimate
    trace: Trace
    blocks: VarianceBlocks
    tree: Tree
    places: tuple[np.ndarray, ...]
    units: Units

    def population(self) -> Posterior:
        """The posterior in the data's units, without any group's effects."""
        return self.units.restore(assemble(self.estimate, self.trace, self.blocks, ()))

    def posterior(self) -> Posterior:
        """The whole posterior in the data's units."""
        with jax.enable_x64(True):
            by_slot = run(effects_by_slot, self.blocks.count[0], self.estimate, self.tree)
        effects = in_label_order(jax.tree.map(np.asarray, by_slot), self.places)
        return self.units.restore(assemble(self.estimate, self.trace, self.blocks, effects))

    def shrinkage(self) -> np.ndarray:
        """For each random effect, its groups' mean posterior variance over its population's."""
        estimate = self.estimate
        spread, scale = (unwhiten(estimate.root, a) for a in (estimate.spread, estimate.scale))
        return (np.diagonal(spread) / np.diagonal(scale) * self.blocks.dof / self.blocks.count)[1:]


def solve(
    model: Model,
    mix: np.ndarray,
    units: Units,
    groups: Groups,
    tol: float,
    max_iter: int,
    accelerate: bool,
) -> Solution:
    """Fit the model whose columns are those of `model.data` times `mix`."""
    start = starting_root(np.asarray(model.data.pooled) @ mix, model.blocks, accelerate)
    outputs = run(_ascend, groups.n_rows, model, mix, start, tol, accelerate, max_iter=max_iter)
    estimate, trace = jax.tree.map(np.asarray, outputs)
    trace = trace.shifted(model.elbo_constant())
    return Solution(estimate, trace, model.blocks, model.tree, groups._places, units)


def _ascend(
    model: Model, mix: Any, root: Any, tol: Any, accelerate: Any, max_iter: int
) -> tuple[Estimate, Trace]:
    return ascend(replace(model, data=model.data.mix(mix)), root, tol, accelerate, max_iter)
