"""Marginal means, averages over a table, and average slopes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from streamvi.data import values
from streamvi.data.needs import Needs
from streamvi.data.sources import Data, Weights, read_weighted
from streamvi.errors import InputError, choose, warn
from streamvi.results.questions import grids
from streamvi.results.questions.estimates import (
    Sums,
    differences,
    estimate,
    means_by,
    with_numbered_groups,
)
from streamvi.results.questions.grids import Names, Values
from streamvi.results.record import Record

_STEP = 1e-5  # of a predictor's standard deviation


def _nested_index(outer: pd.Index | None, inner: pd.Index) -> pd.Index:
    """Each entry of the inner index, within each of any outer one."""
    if outer is None:
        return inner
    frames = (index.to_frame(index=False) for index in (outer, inner))
    return pd.MultiIndex.from_frame(pd.merge(*frames, how="cross"))


def names_of(index: pd.Index, separator: str = " ") -> list[str]:
    return [
        separator.join(map(values.level_name, row)) for row in index.to_frame().to_numpy(object)
    ]


def marginal_means(
    record: Record,
    factors: Names,
    by: Names,
    at: Values,
    scale: str,
    groups: str,
    contrast: str | None,
    simultaneous: bool,
    data: Data,
    level: float,
) -> pd.DataFrame:
    choose("groups", groups, "typical", "averaged")
    inner, outer = grids.listed(factors, "factors"), grids.listed(by, "by")
    grids.require_predictors(record, [*outer, *inner])
    if set(inner) & set(outer):
        raise InputError("A predictor cannot be among both the factors and by.")
    grid = grids.regular(record, at, data)
    (within, index), (across, outer_index) = (
        grids.cells(grid, a, sort=False) for a in (inner, outer)
    )
    weights = means_by(across * len(index) + within, len(index) * len(outer_index))
    rows = grids.rows_of(record, grid, False)
    # As in emmeans, the mean is taken on the scale of the link.
    n, matrix = weights.shape[0], np.eye(len(index))
    codes = record.encoding.unlabelled(range(len(rows.codes)), n)
    rows = replace(
        rows,
        matrix=rows.matrix @ weights.T,
        offset=weights @ rows.offset,
        weight=np.ones(n),
        codes=codes,
    )
    if contrast is not None:
        matrix, names = differences(names_of(index), contrast)
        index = pd.Index(names, name="contrast")
    terms = [Sums(rows, sparse.kron(sparse.eye_array(len(outer_index)), matrix, "csr"))]
    index = _nested_index(outer_index if outer else None, index)
    return estimate(record, terms, index, scale, groups, level, simultaneous, centred=True)


def _weighted(
    record: Record, data: Data, by: list[str], weights: Weights, grouped: bool
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """The predictors of some rows, and any weights. Rows of no weight are left out."""
    if data is None:
        if weights is not None:
            raise InputError("weights are those of a table's rows: give the table too.")
        return grids.observed(record, None, grouped, by), None
    encoding = record.encoding
    needs = encoding.needs(range(len(encoding.labels)), grouped)
    needs = Needs(needs.expressions, (*needs.groupings, *by))
    table, name = read_weighted(data, needs.columns, weights, encoding.spelt())
    frame = encoding.frame(table, needs, name)
    if lost := {why: n for why, n in frame.dropped.items() if why.startswith("missing")}:
        reasons = ", ".join(f"{n:,} for {why}" for why, n in lost.items())
        warn(f"Some rows of the table were left out of the average: {reasons}.")
    return grids.observed(record, table.take(frame.rows), grouped, by), frame.weight


def average(
    record: Record, data: Data, by: Names, weights: Weights, scale: str, groups: str, level: float
) -> pd.DataFrame:
    choose("groups", groups, "given", "typical", "averaged")
    table, shares = _weighted(
        record, data, names := grids.listed(by, "by"), weights, groups == "given"
    )
    cells, index = grids.cells(table, names)
    rows = grids.rows_of(record, table, groups == "given")
    rows = with_numbered_groups(record, rows, table) if groups == "given" else rows
    terms = [Sums(rows, means_by(cells, len(index), shares))]
    return estimate(record, terms, index, scale, groups, level)


def _changes(record: Record, name: str, column: pd.Series) -> tuple[list, np.ndarray, list[str]]:
    """Values for a predictor to take in every row, how to combine the results, and their names."""
    if (levels := grids.levels_of(record, name, column)) is not None and len(levels) > 1:
        return list(levels), *differences(names_of(levels), "reference")
    dated = column.dtype.kind == "M"
    step = (
        1.0
        if dated
        else _STEP * (float(np.nan_to_num(column.std())) or float(column.abs().max()) or 1)
    )
    change = pd.Timedelta(days=1) if dated else step
    return [column + change, column - change], np.array([[0.5, -0.5]]) / step, [name]


def slopes(
    record: Record,
    name: str,
    by: Names,
    data: Data,
    weights: Weights,
    scale: str,
    groups: str,
    level: float,
) -> pd.DataFrame:
    choose("groups", groups, "given", "typical", "averaged")
    grids.require_predictors(record, [name])
    table, shares = _weighted(
        record, data, names := grids.listed(by, "by"), weights, groups == "given"
    )
    cells, outer = grids.cells(table, names)
    settings, matrix, labels = _changes(record, name, table[name])
    means, terms = means_by(cells, len(outer), shares), []
    for setting, signs in zip(settings, matrix.T, strict=True):
        rows = grids.rows_of(record, table.assign(**{name: setting}), False)
        terms.append(Sums(rows, sparse.kron(means, signs[:, None], "csr")))
    if groups == "given":
        codes = with_numbered_groups(record, grids.rows_of(record, table, True), table).codes
        terms = [Sums(replace(rows, codes=codes), matrix) for rows, matrix in terms]
    index = pd.Index(labels, name="term" if labels == [name] else "contrast")
    index = outer if names and labels == [name] else _nested_index(outer if names else None, index)
    return estimate(record, terms, index, scale, groups, level)
