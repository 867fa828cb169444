"""Where to predict: at the rows of a fit or of other data, or on a regular grid."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streamvi.data.encoding import Rows
from streamvi.data.needs import Needs
from streamvi.data.sources import Data
from streamvi.data.syntax import column_node
from streamvi.data.table import Table
from streamvi.errors import InputError, suggestion
from streamvi.results import prediction
from streamvi.results.record import Record

Names = str | Sequence[str] | None
Values = Mapping[str, Any] | None
"""For some predictors, a value or a list of values."""
_MOST_CELLS = 2**20


def listed(names: Names, role: str) -> list[str]:
    found = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(found, list | tuple) or not all(isinstance(name, str) for name in found):
        raise InputError(f"{role} must be the name of a column, or a list of those.")
    return list(dict.fromkeys(found))


def require_predictors(record: Record, names: Sequence[str]) -> None:
    known = record.encoding.predictors
    for name in (name for name in names if name not in known):
        hint = suggestion(str(name), known) or f" They are: {', '.join(known) or 'none'}."
        if any(name in level for level in record.encoding.labels):
            hint = " It names groups: see coefficients, or average with by."
        raise InputError(f"The model has no predictor {name!r}.{hint}")


def lacking(what: str) -> InputError:
    return InputError(f"This fit did not keep {what}. Give a table of the rows as data.")


def observed(
    record: Record, data: Data, grouped: bool = False, others: Sequence[str] = ()
) -> pd.DataFrame:
    """The predictors of the usable rows of some data, or else of the fit.

    If `grouped`, it has the groups' labels as well. `others` are further columns of labels.
    """
    encoding = record.encoding
    needs = encoding.needs(range(len(encoding.labels)), grouped)
    names = [*encoding.predictors, *needs.groupings, *others]
    if data is not None:
        frame = encoding.frame(data, Needs(needs.expressions, (*needs.groupings, *others)))
        if not len(frame):
            raise InputError("No row of the table has all the values that the model needs.")
        labels = {name: pd.Series(frame.factor(name)) for name in names[len(encoding.predictors) :]}
        own = {name: encoding.values_of(frame, name) for name in encoding.predictors}
        return pd.DataFrame(labels | own, pd.RangeIndex(len(frame)))
    if (training := record.training) is None or training.index is None:
        raise lacking("its rows")
    columns = dict(training.predictors)
    for name in encoding.predictors:
        if (k := encoding.stored_as(name)) is not None:
            values = training.matrix[k] / training.matrix[0] + encoding.shifts[k]
            columns[name] = pd.Series(_unshifted(values))
    for level, codes in zip(encoding.labels, record.groups.codes(), strict=True):
        for name in set(level).intersection(names).difference(columns):
            columns[name] = pd.Series(level[name].take(np.asarray(codes)))
    for name in (name for name in names if name not in columns):
        raise lacking(f"the column {name!r}")
    return pd.DataFrame(
        {name: columns[name] for name in names}, pd.RangeIndex(training.matrix.shape[1])
    )


def _unshifted(values: np.ndarray) -> np.ndarray:
    """Take off the rounding that shifting a column and weighting it left, so that 2 is 2 again."""
    return values.round(13 - math.ceil(math.log10(np.abs(values).max() or 1)))


def is_factor(record: Record, name: str) -> bool:
    """Whether the model uses a predictor's labels, or its truth."""
    codebook = record.encoding.codebook
    return name in codebook.labels or f"({column_node(name)})" in codebook.factors


def levels_of(record: Record, name: str, column: pd.Series | None) -> pd.Index | None:
    """Those of a factor, or of a number that has only two values. Otherwise None."""
    codebook = record.encoding.codebook
    if is_factor(record, name):
        return codebook.labels[name] if name in codebook.labels else pd.Index([False, True])
    if column is None:
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    few = column[:1000].nunique() <= 2 and len(distinct := column.dropna().unique()) <= 2
    return pd.Index(distinct).sort_values() if few else None


def _usual(record: Record, name: str, table: pd.DataFrame | None) -> pd.Index:
    """All a predictor's levels, or else its mean."""
    encoding, pooled = record.encoding, np.asarray(record.pooled)
    if (levels := levels_of(record, name, None if table is None else table[name])) is not None:
        return levels
    if table is not None:
        return pd.Index([table[name].mean()])
    if (k := encoding.stored_as(name)) is None:
        raise InputError(
            f"This fit did not keep the values of {name!r}. Give them in at, or give data."
        )
    mean, square = encoding.shifts[k] + pooled[0, k] / pooled[0, 0], (pooled[1:, k] ** 2).sum()
    # Only a column of zeros and ones has this variance, but for an accident.
    flag = np.isclose(square / pooled[0, 0] ** 2, mean * (1 - mean), rtol=1e-10, atol=0)
    return pd.Index([0.0, 1.0] if flag else [mean])


def regular(record: Record, at: Values, data: Data) -> pd.DataFrame:
    """Every combination of the predictors' values: those given `at`, all levels, and means."""
    if not isinstance(at, Mapping | None):
        raise InputError('at must be a dict from predictors to values, as in {"x": [0, 1]}.')
    require_predictors(record, list(at := at or {}))
    try:
        table = observed(record, data)
    except InputError:
        if data is not None:
            raise
        table = None
    axes = {}
    for name in record.encoding.predictors:
        if name not in at:
            axes[name] = _usual(record, name, table)
        else:
            axes[name] = pd.Index(list(at[name]) if np.ndim(at[name]) else [at[name]]).unique()
        if not len(axes[name]) or axes[name].hasnans:
            raise InputError(f"at must give {name!r} some values, none of which is missing.")
    if (cells := math.prod(map(len, axes.values()))) > _MOST_CELLS:
        raise InputError(f"The grid would have {cells:,} cells. Fix some factors with at.")
    places = np.indices(tuple(map(len, axes.values()))).reshape(len(axes), cells)
    columns = {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}
    return pd.DataFrame(columns, pd.RangeIndex(cells))


def rows_of(record: Record, table: pd.DataFrame, grouped: bool) -> Rows:
    """The model's columns in every row of such a table."""
    encoding, given = record.encoding, Table(dict(table.items()), pd.RangeIndex(len(table)))
    rows = encoding.rows(given, range(len(encoding.labels)), grouped)
    if rows.kept is not None:
        example = table.iloc[rows.kept.argmin()].to_dict()
        raise InputError(f"The model's terms have no value at {example}.")
    prediction.warn_unless_estimable(record, rows)
    return rows


def cells(table: pd.DataFrame, by: Sequence[str], sort: bool = True) -> tuple[np.ndarray, pd.Index]:
    """Number the rows by their values in some columns, and list the values of each number."""
    if not by:
        return np.zeros(len(table), int), pd.Index(["all"])
    groups = table.groupby(list(by), sort=sort, observed=True, dropna=False)
    return groups.ngroup().to_numpy(), groups.size().index
