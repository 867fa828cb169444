"""A reduced model held on the host, and the programs that answer questions about it."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from streamvi import progress
from streamvi.inference.ascent import ascend
from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Effects, group_effects
from streamvi.inference.sweep import Estimate, Model, factor_for, log_kernel
from streamvi.nested import inverse, kernels
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.blocks import Blocks
from streamvi.nested.groups import Groups
from streamvi.nested.layout import lineages
from streamvi.nested.passes import Factor, top_loadings
from streamvi.runtime import at, devices, drive, jnp, lax, map_draws, program

Means = np.ndarray | None
"""A mean for β, which the groups then follow. None stands for the exact conditional one."""

_BATCH = 256  # draws in one call, so that any number share a program and can be interrupted
_STACKED = 2**18  # numbers


@dataclass(frozen=True)
class Task:
    """The model whose columns are those of `model.data` times `mix`."""

    model: Model
    mix: np.ndarray
    groups: Groups
    n_rows: int

    def affordable(self, draws: int, most: int | None = None) -> int:
        """For how many of some draws to solve for every group: the more groups, the fewer.

        It is a power of two, so that similar fits share a compiled program.
        """
        share = min(32 / float(self.model.dimension - len(self.model.beta_rows)), 1 / 16)
        return max(2 ** round(math.log2(min(draws * share, most or draws))), 16)

    def placed(self) -> Model:
        """The model, with each device holding only its own blocks."""
        data, tree = self.model.data, self.model.tree
        grouped, tree = devices.place(tree.mesh, (data.grouped, tree))
        return replace(self.model, data=replace(data, grouped=grouped), tree=tree)

    def local(self) -> "Task":
        """The same task on this process's devices, where it need wait for no other process."""
        mesh = self.model.tree.mesh
        if mesh is None or not mesh.is_multi_process:
            return self
        own = mesh.local_devices[: math.gcd(len(mesh.local_devices), mesh.size)]
        tree = replace(self.model.tree, mesh=devices.mesh_of(own))
        return replace(self, model=replace(self.model, tree=tree))

    def _run(self, question: program, *arguments: Any, **static: Any) -> Any:
        with jax.enable_x64(True):
            return question.on_host(self.placed(), self.mix, *arguments, **static)

    def ascend(
        self, root: np.ndarray, tol: float, accelerate: bool, max_iter: int
    ) -> tuple[Estimate, Trace]:
        with jax.enable_x64(True):
            return drive(_ascend, self.placed(), self.mix, root, tol, accelerate, max_iter=max_iter)

    def effects(self, root: AnyArray, beta: Means) -> tuple[np.ndarray, tuple[Effects, ...], Any]:
        """Given the precisions with this root: β's loadings, every group's part of the posterior,
        and the `Coupling` or None."""
        top, by_slot, coupling = self._run(_effects, root, self._mean(beta))
        ordered = inverse.in_label_order(by_slot, self.groups._places)
        ancestors = [line[:-1] for line in lineages(self.groups.parents)]
        return top, group_effects(ordered, ancestors), coupling

    def _mean(self, beta: Means) -> np.ndarray:
        return np.full(len(self.model.beta_rows), np.nan) if beta is None else beta

    def _in_batches(self, task: str, question: program, draws: Any, step: int, *rest: Any) -> Any:
        """Yield the answers for `step` draws at a time, which must divide their number."""
        n = len(jax.tree.leaves(draws)[0])
        with jax.enable_x64(True):
            model = devices.resident(self.placed())
        for start in range(0, n, step):
            progress.report(f"{task}: draw {start + 1:,} of {n:,}")
            batch = jax.tree.map(operator.itemgetter(slice(start, start + step)), draws)
            with jax.enable_x64(True):
                found = question.on_host(model, self.mix, batch, *rest, to_come=(n - start) / step)
            yield found

    def gaussians(self, roots: Matrices, betas: Sequence[Means]) -> Iterator[Blocks]:
        """For each root, the mean of (β, u) and the blocks of its covariance, by slot.

        They come a few at a time, stacked on a first axis, so that memory stays bounded.
        """
        given = np.moveaxis(roots, -1, 0), np.array(list(map(self._mean, betas)))
        step = 2 ** max(_STACKED // _size(self.model), 1).bit_length() // 2
        return self._in_batches("solving for the groups", _gaussians, given, step)

    def draw(self, roots: Matrices, seed: int, effects: bool) -> tuple[np.ndarray, tuple[Any, ...]]:
        """One joint draw of β, and if asked of every level's effects, for each root."""
        with jax.enable_x64(True):
            key = jax.random.key(seed)
        beta, by_slot = self._run(_draw, np.moveaxis(roots, -1, 0), key, effects=effects)
        ordered = inverse.in_label_order(
            [np.moveaxis(a, 0, 1) for a in by_slot], self.groups._places
        )
        return beta, tuple(a.swapaxes(0, 1) for a in ordered)

    def conditionals(
        self, roots: Matrices, contrasts: Float[np.ndarray, "n p"]
    ) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, "2 n draws"]]:
        """log p(y | σ², Σ), and the means and variances of `contrasts @ β` given the variances."""
        n = roots.shape[-1]
        padded = np.resize(np.moveaxis(roots, -1, 0), (n + -n % _BATCH, *roots.shape[:2]))
        parts = self._in_batches("importance sampling", _conditionals, padded, _BATCH, contrasts)
        logs, beta = (np.concatenate(part)[:n] for part in zip(*parts, strict=True))
        return logs + self.model.log_constant(), np.moveaxis(beta, 0, -1)


def _ascend(model: Model, mix: Any, root: Any, tol: Any, accelerate: Any, max_iter: int) -> Any:
    return ascend(model.mix(mix), root, tol, accelerate, max_iter)


def _size(model: Model) -> int:
    """About how many numbers a pass over the groups works on."""
    crossed = model.data.crossed
    return sum(a.size for a in jax.tree.leaves((model.data.grouped, model.beta_rows, crossed)))


def _solve(model: Model, root: Any, beta: Any) -> tuple[Factor, Any]:
    """The factor, and the loadings of β with `beta` as their mean unless that is NaN."""
    factor = factor_for(model, root)
    top = top_loadings(factor, model.noise(root))
    return factor, at(top)[:, -1].set(jnp.where(jnp.isnan(beta), top[:, -1], beta))


@program
def _effects(model: Model, mix: Any, root: Any, beta: Any) -> Any:
    factor, top = _solve(model.mix(mix), root, beta)
    return top, inverse.by_slot(factor, top, model.tree, model.noise(root)), factor.coupling


@program
def _gaussians(model: Model, mix: Any, pairs: Any) -> Blocks:
    def given(pair: Any) -> Blocks:
        factor, top = _solve(model.mix(mix), *pair)
        return inverse.moments_by_slot(factor, top, model.tree, model.noise(pair[0]))

    return map_draws(given, pairs, _size(model))


@program
def _draw(model: Model, mix: Any, roots: Any, key: Any, effects: bool) -> Any:
    from streamvi.inference.gibbs import step

    def given(pair: Any) -> Any:
        draws = step(model.mix(mix), *pair)[1]
        return draws.beta, draws.effects if effects else ()

    return lax.map(given, (roots, jax.random.split(key, len(roots))))


@program
def _conditionals(model: Model, mix: Any, roots: Any, contrasts: Any) -> Any:
    model = model.mix(mix)

    def given(root: Any) -> Any:
        factor = factor_for(model, root)
        beta = kernels.matmul(contrasts, top_loadings(factor, model.noise(root)))
        return log_kernel(model, root, factor), jnp.stack([beta[:, -1], (beta[:, :-1] ** 2).sum(1)])

    return map_draws(given, roots, _size(model))
