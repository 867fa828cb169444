"""From a matrix of columns, and its standardisation, to the model that the sweeps work on."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from streamvi.data.encoding import Training
from streamvi.data.reading import ModelMatrix
from streamvi.data.series import steps
from streamvi.data.units import Units
from streamvi.inference.ascent import Model
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.sites import Likelihood
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks
from streamvi.inference.whitened import WhitenedModel
from streamvi.likelihoods.parameters import Further
from streamvi.likelihoods.residuals import Residuals
from streamvi.linalg import qr
from streamvi.linalg.columns import by_level
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.reduction import ReducedRows, reduce_rows
from streamvi.linalg.top.choice import top_solver
from streamvi.linalg.top.solver import TopSolver
from streamvi.runtime import Array, by_spans, devices, disk, fused, processes, program

_reduce_rows, _top_solver = program(reduce_rows), program(top_solver)


def reduced(matrix: np.ndarray, groups: GroupIndex, q: int) -> ReducedRows:
    """This process's rows, reduced on its devices. The `pooled` ones are those of all processes."""
    with processes.sharing(False):
        rows = _reduce_rows(devices.place(groups.layout.mesh, matrix, axis=-1), groups.layout, q=q)
    return replace(rows, pooled=qr.of_all(rows.pooled))


def model_of(
    read: ModelMatrix,
    rows: ReducedRows | None,
    column_map: np.ndarray,
    units: Units,
    beta_rows: Array,
    blocks: VarianceBlocks,
) -> Model:
    """The model of the standardised columns. A Gaussian one needs the matrix's reduced `rows`."""
    groups, q, length = read.groups, read.outline.n_random, read.matrix.shape[1]
    crossed, nested = by_level(column_map.T, blocks.widths[groups.depth :])
    W = tuple(by_spans(matrix.__matmul__, read.matrix) for matrix in crossed)
    if blocks.further and read.encoding.formula.structured:
        residuals = _residuals(read, units, blocks.further)
        return WhitenedModel(read.matrix, nested.T, W, groups, residuals, beta_rows, blocks, q)
    if rows:
        solver = _top_solver(read.matrix, W, groups.cells, q=q) if W else TopSolver()
        rows = replace(rows, column_map=nested.T)
        return LinearModel(rows, groups.layout.tree, solver, beta_rows, blocks)
    assert read.training is not None
    likelihood, n = cast(Likelihood, read.training.likelihood), groups.n_rows
    if (observed := likelihood.family).has_units():
        y = fused(lambda columns: column_map[:, -1] @ columns, read.matrix[:, :n])
        likelihood = replace(
            likelihood, family=replace(observed, y=y), offset=np.broadcast_to(0.0, n)
        )
    slots = disk.joined(groups.layout.slots_in(disk.between(read.cuts, n)), n)
    if not read.cuts:
        padded, padding = jax.tree.map(lambda a: _padded(a, length), likelihood), (0, length - n)
        earlier = likelihood.earlier
        earlier = None if earlier is None else np.pad(earlier, padding, constant_values=np.nan)
        likelihood = replace(padded, weights=np.pad(likelihood.weights, padding), earlier=earlier)
        slots = np.pad(slots, padding)
    columns = read.matrix[:-1], for_sites(nested.T), W
    return GeneralisedModel(*columns, groups, slots, likelihood, beta_rows, blocks, q, read.cuts)


def for_sites(column_map: Array) -> np.ndarray:
    """The same matrix, for a working response that is already standardised."""
    return np.column_stack([column_map[:, :-1], np.eye(len(column_map))[-1]])


def _residuals(read: ModelMatrix, units: Units, further: tuple[Further, ...]) -> Residuals:
    training, length = cast(Training, read.training), read.matrix.shape[1]

    def unweighted(matrix: np.ndarray) -> np.ndarray:
        return units.sigma.T @ matrix / np.where(matrix[0] > 0, matrix[0], 1)

    covariates = by_spans(unweighted, read.matrix)
    if not (series := training.series):
        return Residuals(covariates, None, None, further)
    previous, gaps = series.previous, by_spans(lambda a: steps(a, further[-1]), series.elapsed)
    if padding := length - len(gaps):
        previous = np.append(previous, np.arange(len(gaps), length, dtype=np.int32))
        gaps = np.pad(gaps, (0, padding))
    return Residuals(covariates, previous, gaps, further)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last value. A constant, such as one trial in every row, then takes no memory."""
    if values.min() == values.max():
        return np.broadcast_to(values[0], length)
    return np.pad(values, (0, length - len(values)), "edge")
