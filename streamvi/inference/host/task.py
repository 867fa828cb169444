"""A reduced model held on the host, and the compiled programs that answer questions about it."""

import math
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

    def means(self, roots: Matrices, betas: Sequence[Means]) -> list[np.ndarray]:
        """Those of β, as one group, and of each level's effects: shape (groups, q, draws)."""
        given = np.moveaxis(roots, -1, 0), np.array(list(map(self._mean, betas)))
        beta, by_slot = self._run(_means, *given)
        levels = [np.moveaxis(a, 0, -2) for a in by_slot]
        return [beta.T[None], *inverse.in_label_order(levels, self.groups._places)]

    def gaussians(self, roots: Matrices, betas: Sequence[Means]) -> Iterator[Blocks]:
        """For each root, the mean of (β, u) and the blocks of its covariance.

        They come a few at a time, stacked on a last axis, so that memory stays bounded.
        """
        given = np.moveaxis(roots, -1, 0), np.array(list(map(self._mean, betas)))
        step = 2 ** max(_STACKED // _size(self.model), 1).bit_length() // 2
        for start in range(0, len(betas), step):
            found = self._run(_gaussians, *(a[start : start + step] for a in given))
            by_slot = jax.tree.map(lambda a: np.moveaxis(a, 0, -2), found.levels)
            levels = inverse.in_label_order(by_slot, self.groups._places)
            yield Blocks(found.vector.T, np.moveaxis(found.own, 0, -1), levels)

    def draw(self, roots: Matrices, seed: int, effects: bool) -> tuple[np.ndarray, tuple[Any, ...]]:
        """One joint draw of β, and if asked of every level's effects, for each root."""
        with jax.enable_x64(True):
            key = jax.random.key(seed)
        beta, by_slot = self._run(_draw, np.moveaxis(roots, -1, 0), key, effects=effects)
        ordered = inverse.in_label_order(
            [np.moveaxis(a, 0, 1) for a in by_slot], self.groups._places
        )
        return beta, tuple(a.swapaxes(0, 1) for a in ordered)

    def effect_moments(
        self, roots: Matrices, betas: np.ndarray, bases: Sequence[np.ndarray]
    ) -> Sequence[np.ndarray]:
        """Each level's means and variances of `bases[l] @ u`: shape (groups, 2, q, draws)."""
        by_slot = self._run(_effect_moments, np.moveaxis(roots, -1, 0), betas, bases)
        return inverse.in_label_order([np.moveaxis(a, 0, -2) for a in by_slot], self.groups._places)

    def conditionals(
        self, roots: Matrices, contrasts: Float[np.ndarray, "n p"]
    ) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, "2 n draws"]]:
        """log p(y | σ², Σ), and the means and variances of `contrasts @ β` given the variances."""
        n = roots.shape[-1]
        batches = np.resize(np.moveaxis(roots, -1, 0), (-(-n // _BATCH), _BATCH, *roots.shape[:2]))
        with jax.enable_x64(True):
            model = devices.resident(self.placed())
            parts: list[Any] = []
            for batch in batches:
                progress.report(f"importance sampling: draw {len(parts) * _BATCH:,} of {n:,}")
                parts.append(_conditionals.on_host(model, self.mix, batch, contrasts))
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
def _gaussians(model: Model, mix: Any, roots: Any, betas: Any) -> Blocks:
    def given(pair: Any) -> Blocks:
        factor, top = _solve(model.mix(mix), *pair)
        return inverse.moments_by_slot(factor, top, model.tree, model.noise(pair[0]))

    return map_draws(given, (roots, betas), _size(model))


@program
def _means(model: Model, mix: Any, roots: Any, betas: Any) -> Any:
    def given(pair: Any) -> Any:
        found = inverse.moments_by_slot(*_solve(model.mix(mix), *pair), model.tree)
        return found.vector, [u.vector for u in found.levels]

    return map_draws(given, (roots, betas), _size(model))


@program
def _draw(model: Model, mix: Any, roots: Any, key: Any, effects: bool) -> Any:
    from streamvi.inference.gibbs import step

    def given(pair: Any) -> Any:
        draws = step(model.mix(mix), *pair)[1]
        return draws.beta, draws.effects if effects else ()

    return lax.map(given, (roots, jax.random.split(key, len(roots))))


@program
def _effect_moments(model: Model, mix: Any, roots: Any, betas: Any, bases: Any) -> Any:
    def given(pair: Any) -> Any:
        factor, top = _solve(model.mix(mix), *pair)
        levels = inverse.moments_by_slot(factor, top, model.tree, model.noise(pair[0])).levels
        return [
            jnp.stack(
                [kernels.matmul(T, u.vector), kernels.einsum("ab,ac,nbcg->nag", T, T, u.own)], 1
            )
            for T, u in zip(bases, levels, strict=True)
        ]

    return map_draws(given, (roots, betas), _size(model))


@program
def _conditionals(model: Model, mix: Any, roots: Any, contrasts: Any) -> Any:
    model = model.mix(mix)

    def given(root: Any) -> Any:
        factor = factor_for(model, root)
        beta = kernels.matmul(contrasts, top_loadings(factor, model.noise(root)))
        return log_kernel(model, root, factor), jnp.stack([beta[:, -1], (beta[:, :-1] ** 2).sum(1)])

    return map_draws(given, roots, _size(model))
