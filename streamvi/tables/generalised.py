"""A design's rows, as a family that is not Gaussian needs them."""

from typing import Any

import numpy as np

from streamvi.inference import families
from streamvi.inference.nonconjugate.generalised import Generalised
from streamvi.inference.nonconjugate.sites import Likelihood
from streamvi.nested import lapack
from streamvi.tables.design import Design
from streamvi.tables.problem import Problem

_CHUNK = 2**12


def pooled_rows(design: Design) -> np.ndarray:
    """The R of a QR decomposition of the columns, where each trial counts alike and rows once."""
    training: Any = design.training
    weights = training.outcomes.weights * training.outcomes.trials
    root, pooled = np.sqrt(weights / weights.mean()), np.zeros((len(design.matrix),) * 2)
    for start in range(0, len(root), _CHUNK):
        rows = slice(start, start + _CHUNK)
        pooled = lapack.qr(np.vstack([pooled, (training.matrix[:, rows] * root[rows]).T]))
    return pooled


def generalised(design: Design, problem: Problem) -> Generalised:
    """Rows beyond the last, which round up the shapes, have no weight."""
    training: Any = design.training
    kind: Any = families.named(design.recipe.family)
    outcomes, layout, n = training.outcomes, design.nesting.groups._layout, design.n_rows

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, design.matrix.shape[1] - n))

    family = kind(padded(outcomes.y), padded(outcomes.trials))
    offset = np.zeros(n) if training.offset is None else training.offset
    likelihood = Likelihood(family, padded(offset), padded(outcomes.weights))
    slots, crossing = padded(layout.row_slots(n)).astype(np.int32), design.nesting.groups._crossing
    rows = design.matrix[:-1], problem.mix, layout, crossing, slots, likelihood
    return Generalised(*rows, problem.beta_rows, problem.blocks, design.outline.n_random)
