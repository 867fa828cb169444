"""A reduced model held on the host, and the compiled programs that answer questions about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from streamvi.inference.ascent import ascend
from streamvi.inference.compiled import run
from streamvi.inference.coordinates import Matrices
from streamvi.inference.loop import Trace
from streamvi.inference.posterior import Effects, group_effects
from streamvi.inference.sweep import Estimate, Model, effects_by_slot, factor_for, log_kernel
from streamvi.nested import inverse, kernels
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.groups import Groups
from streamvi.nested.layout import lineages
from streamvi.nested.passes import loadings, top_loadings

_BATCH = 256  # draws in one call, so that any number share a program and can be interrupted


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def mixed(model: Model, mix: Any) -> Model:
    return replace(model, data=model.data.mix(mix))


@dataclass(frozen=True)
class Task:
    """The model whose columns are those of `model.data` times `mix`."""

    model: Model
    mix: np.ndarray
    groups: Groups

    @property
    def n_rows(self) -> int:
        return self.groups.n_rows

    def _run(self, program: Any, *arguments: Any, **static: Any) -> Any:
        with jax.enable_x64(True):
            return on_host(run(program, self.n_rows, self.model, self.mix, *arguments, **static))

    def ascend(
        self, root: np.ndarray, tol: float, accelerate: bool, max_iter: int
    ) -> tuple[Estimate, Trace]:
        return self._run(_ascend, root, tol, accelerate, max_iter=max_iter)

    def effects(self, root: AnyArray) -> tuple[Effects, ...]:
        """Every group's part of the posterior, given the precisions with this root."""
        ordered = inverse.in_label_order(self._run(_effects, root), self.groups._places)
        return group_effects(ordered, [lineage[:-1] for lineage in lineages(self.groups.parents)])

    def effect_moments(self, roots: Matrices, bases: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Each level's means and variances of `bases[l] @ u`: shape (groups, 2, q, draws)."""
        by_slot = self._run(_effect_moments, np.moveaxis(roots, -1, 0), bases)
        return inverse.in_label_order([np.moveaxis(a, 0, -2) for a in by_slot], self.groups._places)

    def conditionals(
        self, roots: Matrices, contrasts: Float[np.ndarray, "n p"]
    ) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, "2 n draws"]]:
        """log p(y | σ², Σ), and the means and variances of `contrasts @ β` given the variances."""
        n = roots.shape[-1]
        batches = np.resize(np.moveaxis(roots, -1, 0), (-(-n // _BATCH), _BATCH, *roots.shape[:2]))
        with jax.enable_x64(True):
            model = jax.device_put(self.model)
            parts = [on_host(_conditionals(model, self.mix, batch, contrasts)) for batch in batches]
        logs, beta = (np.concatenate(part)[:n] for part in zip(*parts, strict=True))
        return logs + self.model.log_constant(), np.moveaxis(beta, 0, -1)


def _ascend(model: Model, mix: Any, root: Any, tol: Any, accelerate: Any, max_iter: int) -> Any:
    return ascend(mixed(model, mix), root, tol, accelerate, max_iter)


def _effects(model: Model, mix: Any, root: Any) -> Any:
    model = mixed(model, mix)
    return effects_by_slot(model, root, factor_for(model, root))


def _effect_moments(model: Model, mix: Any, roots: Any, bases: Any) -> Any:
    model = mixed(model, mix)

    def given(root: Any) -> Any:
        factor, noise = factor_for(model, root), 1 / root[0, 0]
        top = top_loadings(factor, noise)

        def block(step: Any) -> Any:
            return [
                jnp.stack([last[:, -1], kernels.add((a**2).sum(1) for a in (*own, last[:, :-1]))])
                for *own, last in loadings(step[0], top, step[1], noise, bases)
            ]

        return lax.map(block, (factor.levels, model.tree))

    return lax.map(given, roots)


# Thousands of draws repay the compiler's full care, however small the data.
@jax.jit
def _conditionals(model: Model, mix: Any, roots: Any, contrasts: Any) -> Any:
    model = mixed(model, mix)

    def given(root: Any) -> Any:
        factor = factor_for(model, root)
        beta = kernels.matmul(contrasts, top_loadings(factor, 1 / root[0, 0]))
        return log_kernel(model, root, factor), jnp.stack([beta[:, -1], (beta[:, :-1] ** 2).sum(1)])

    return lax.map(given, roots)
