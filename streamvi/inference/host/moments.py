"""The first two moments of every parameter, and of linear predictors, on the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from streamvi.inference.host.components import Components
from streamvi.inference.host.coordinates import Matrices
from streamvi.inference.host.task import Task
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.blocks import Blocks, linear_predictor
from streamvi.nested.rows import by_level

_CHUNK = 2**18  # numbers gathered at once


@dataclass(frozen=True)
class Moments:
    effects: Any
    """The mean of (β, u) and the `Blocks` of its covariance, or with crossed effects a `Joint`."""
    variances: Float[np.ndarray, "size size"]
    """The means of σ² and of each level's Σ, as the blocks of one matrix."""
    blocks: VarianceBlocks

    @classmethod
    def of(cls, mixture: Components, variances: Any) -> "Moments":
        blocks = mixture.task.model.blocks
        if mixture.task.model.data.crossed is not None:
            from streamvi.inference.host.joint import Joint

            return cls(Joint.of(mixture), variances, blocks)
        return cls(mixture.average(), variances, blocks)

    @classmethod
    def given(cls, task: Task, roots: Matrices) -> Iterator["Moments"]:
        """Those of (β, u) for each root of the precisions in turn. Their `variances` are zero."""
        zeros, draws = np.zeros(roots.shape[:2]), roots.shape[-1]
        if task.model.data.crossed is not None:
            return (cls.of(Components(task, roots[..., [k]], [None]), zeros) for k in range(draws))
        each = Components(task, roots, [None] * draws).each()
        return (cls(effects, zeros, task.model.blocks) for effects in each)

    def linear_predictor(
        self,
        columns: Float[np.ndarray, "stored rows"],
        mix: Float[np.ndarray, "stored columns"],
        codes: Sequence[Int[np.ndarray, " rows"] | None],
    ) -> Float[np.ndarray, "2 rows"]:
        """The mean and variance of Xβ + Σₗ Zₗuₗ, where `mix` gives [Z_L ... Z_1 X y].

        Only the levels that have `codes` count. A code of -1 is a new group.
        """
        widths, populations = self.blocks.widths, self.blocks.by_effect(self.variances)
        nested = isinstance(self.effects, Blocks)
        given = linear_predictor if nested else type(self.effects).predictor
        result = np.zeros((2, columns.shape[1]))
        step = max(_CHUNK // (max(widths) * mix.shape[1]), 2**9)
        for start in range(0, columns.shape[1], step):
            part = slice(start, start + step)
            Z, X = by_level(mix[:, :-1].T @ columns[:, part], widths)
            terms = {}
            for k, code in ((k, code[part]) for k, code in enumerate(codes) if code is not None):
                terms[k] = Z[k].T * (code >= 0)[:, None], code.clip(0)
                result[1, part] += (populations[k] @ Z[k] * Z[k]).sum(0) * (code < 0)
            result[:, part] += given(self.effects, X.T, terms)
        result[1] = result[1].clip(0)
        return result
