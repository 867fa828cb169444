"""Fitted curves: a panel for each of some groups, or for each of the population's smooths."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.encoding import Encoding, Rows
from streamvi.data.formula import is_pair
from streamvi.data.levels import Level, find_level, group_names
from streamvi.data.needs import Needs
from streamvi.data.outcomes import read_response
from streamvi.data.sources import Data
from streamvi.data.splines import spline_columns
from streamvi.data.syntax import column_node
from streamvi.data.table import Table
from streamvi.data.terms import Smooth
from streamvi.data.text.numbers import Numerals
from streamvi.data.text.readings import NUMBERS
from streamvi.data.values import Variable
from streamvi.errors import InputError
from streamvi.results import marginals, prediction, predictor
from streamvi.results.plots.canvas import INK, MARK, POINTS, Where, band, evenly, panels, short
from streamvi.results.questions import grids
from streamvi.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS, _MOST_PANELS = 12, 100
_POINTS = 200


def draw_groups(
    record: Record,
    data: Data,
    x: str,
    group: str | None,
    labels: Sequence[object] | None,
    level: float,
    ax: Where,
) -> "Figure":
    encoding = record.encoding
    innermost = group is None and encoding.parents
    index = len(encoding.parents) - 1 if innermost else find_level(record.levels, group)
    found, levels = record.levels[index], encoding.through(index)
    needs, response = encoding.needs(levels, True), encoding.formula.response
    names, observed = needs.columns, response.parts if is_pair(response) else [response]
    if x not in encoding.needs(levels, False).columns:
        raise InputError(f"x must name a predictor of the model, not {x!r}.")
    frame = encoding.frame(data, Needs((*needs.expressions, *observed), needs.groupings))
    codes = np.asarray(encoding.codes(frame, levels)[index])
    y = np.asarray(read_response(encoding.formula.response, frame, record.family))
    table = pd.DataFrame({name: frame.column(name, spelt=True).array for name in names})
    categories = grids.levels_of(record, x, None)
    if categories is None:
        table[x] = places = frame.numbers(column_node(x), "The predictor")
        grid = ticks = np.linspace(places.min(), places.max(), 60)
    else:
        grid, ticks = categories, np.arange(len(categories))
        places = categories.get_indexer(encoding.values_of(frame, x))
        places = places + np.random.default_rng(0).uniform(-0.2, 0.2, len(places))
    offset = sum((frame.numbers(node, "The offset") for node in encoding.formula.offsets), 0 * y)
    chosen, populations = _chosen_groups(found, labels, codes, y), []
    across = 4 if len(chosen) <= 12 else 6
    figure, axes = panels(ax, len(chosen), across, 2.3, 2.0, sharex=True, sharey=True)
    for panel, code in zip(axes, chosen, strict=True):
        own = np.flatnonzero(codes == code)
        rows = _along(encoding, table.iloc[own], x, grid, levels, frame.table.numerals)
        rows = replace(rows, offset=np.full(len(grid), offset.mean()))
        mean, _, lower, _, upper = prediction.describe(
            record, rows, marginals.probabilities(level)
        ).T
        nobody = replace(rows, codes=encoding.unlabelled(encoding.population, len(grid)))
        populations.append(prediction.mean_response(record, nobody))
        own = own[evenly(len(own), POINTS // 6)]
        shown = _moved(record, y[own], rows.offset[0] - offset[own])
        panel.plot(places[own], shown, ".", color="black", ms=4, alpha=min(1, 8 / len(own) ** 0.5))
        band(panel, ticks, mean, lower, upper, categories, INK)
        panel.plot(ticks, populations[-1], "--", color=MARK, lw=1)
        label = ":".join(values.level_name(part[code]) for part in found.labels.values())
        panel.set_title(short(label), fontsize=9)
    title = (
        f"{len(chosen)} of {found.size:,} groups of {found.name}, with {100 * level:g}% bands; the "
        "population is dashed"
    )
    if not np.allclose(populations, populations[0]):
        title += ",\nat each group's own values of the other predictors"
    quantity = f"{encoding.formula.response}{', at the mean offset' * bool(np.ptp(offset))}"
    if ax is None:
        figure.supxlabel(x)
        figure.supylabel(quantity, fontsize=10)
        figure.suptitle(title, fontsize=10)
    else:
        axes[-1].set_xlabel(x)
        axes[0].set_ylabel(quantity)
    return figure


def _moved(record: Record, y: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The responses as they would be with a change in their offsets. A share stays as it is."""
    if record.family.has_units():
        return y + change
    return y * np.exp(change) if record.family.link == "log" else y


def _along(
    encoding: Encoding,
    own: pd.DataFrame,
    x: str,
    grid: np.ndarray | pd.Index,
    levels: list[int],
    numerals: Numerals | None,
) -> Rows:
    """One group's typical row, repeated along the grid."""
    held = {*encoding.codebook.labels, *(name for level in encoding.labels for name in level)}
    typical = {
        name: column.mode()[:1]
        if name in held or values.kind(column) != "number"
        else pd.Series([column.mean()])
        for name, column in own.items()
    }
    is_date = encoding.codebook.readings.get(x, NUMBERS).kind == "dates" and x not in held
    columns = {name: value.repeat(len(grid)) for name, value in typical.items()}
    columns[x] = pd.Series(pd.to_datetime(grid, unit="D") if is_date else grid)
    return encoding.rows(Table(columns, numerals=numerals), levels, True)


def _chosen_groups(
    level: Level, labels: Sequence[object] | None, codes: np.ndarray, y: np.ndarray
) -> np.ndarray:
    means = pd.Series(y).groupby(codes).mean().drop(-1, errors="ignore")
    present = means.sort_values().index.to_numpy()
    if not len(present):
        raise InputError(f"The table has no rows of any fitted group of {level.name!r}.")
    if labels is None:
        return present[evenly(len(present), _PANELS)]
    if isinstance(labels, str) or not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"labels must be a list of from 1 to {_MOST_PANELS} groups.")
    names = map(values.level_name, group_names(level)[present])
    known = dict(zip(names, present, strict=True))
    for label in (label for label in labels if values.level_name(label) not in known):
        raise InputError(f"The table has no fitted group {label!r} of {level.name!r}.")
    return np.array([known[values.level_name(label)] for label in labels])


def listed_smooths(record: Record) -> list[tuple[str, Smooth, int | None]]:
    """Each curve's name, its term, and its level of any `by` factor."""
    if not (encoding := record.encoding).population:
        raise InputError("The population has no smooth term. For (s(x) | g), see plot.groups.")
    smooths = [term.smooth for term in encoding.formula.random if term.smooth and not term.grouping]
    curves, titles = [], iter(record.levels[-1].shared)
    for factors in (dict(encoding.stored[k].factors) for k in encoding.parts[-1]):
        for smooth in smooths:
            names = {str(smooth.basis), *map(str, filter(None, [smooth.by]))}
            if set(factors) == names and factors[str(smooth.basis)] == 0:
                curves.append((str(next(titles)), smooth, factors.get(str(smooth.by))))
    return curves


def _smooth_rows(record: Record, smooth: Smooth, grid: np.ndarray, by: Variable) -> Rows:
    """The columns that x and `by` settle follow them, and the others stay at their means."""
    encoding, pooled = record.encoding, np.asarray(record.pooled)
    variables = {str(smooth.x): grid} | ({} if smooth.by is None else {str(smooth.by): by})
    for other in (term.smooth for term in encoding.formula.random if term.smooth):
        if str(other.x) == str(smooth.x):
            state = encoding.codebook.transforms[str(other.basis)]
            variables[str(other.basis)] = spline_columns(state, other.k, grid)
    matrix = np.repeat(pooled[0, :, None] / pooled[0, 0], len(grid), axis=1)
    for k, column in enumerate(encoding.stored):
        if column.factors and {name for name, _ in column.factors} <= set(variables):
            matrix[k] = column.build(variables) - encoding.shifts[k]
    codes = encoding.unlabelled(encoding.population, len(grid))
    return Rows(matrix, 0 * grid, 1 + 0 * grid, codes, None, pd.RangeIndex(len(grid)))


def draw_smooths(record: Record, axes: "list[Axes]", level: float) -> None:
    encoding, at = record.encoding, marginals.probabilities(level)
    for panel, (name, smooth, index) in zip(axes, listed_smooths(record), strict=False):
        knots = encoding.codebook.transforms[str(smooth.basis)][: smooth.k + 4]
        grid, label = np.linspace(knots[0], knots[-1], _POINTS), str(encoding.formula.response)
        by = 1 + 0 * grid
        if index is not None:
            by = pd.Categorical.from_codes(np.full(_POINTS, index), range(index + 1))
        rows, origin = _smooth_rows(record, smooth, grid, by), 0 * grid
        if smooth.by is not None and index is None:
            without = _smooth_rows(record, smooth, grid, 0 * grid)
            rows = replace(rows, matrix=rows.matrix - without.matrix)
            zeros = replace(rows, matrix=0 * rows.matrix)
            origin = np.asarray(predictor.linear_predictor(record, zeros, shown=True)[0])
            label = f"coefficient of {smooth.by}"
        elif not record.family.has_units():
            label = "linear predictor"
        mean, _, lower, _, upper = prediction.describe(record, rows, at, link=True).T - origin
        panel.fill_between(grid, lower, upper, color=INK, alpha=0.2, lw=0)
        panel.plot(grid, mean, color=INK)
        title = f"{short(name)}, with its {100 * level:g}% band"
        panel.set(title=title, xlabel=short(str(smooth.x)), ylabel=short(label))
