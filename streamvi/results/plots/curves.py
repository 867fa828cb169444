"""A panel for each of some groups, with its rows and its fitted curve."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.results import export, marginals, prediction
from streamvi.results.plots.canvas import INK, MARK, POINTS, evenly, panels, short
from streamvi.tables import values
from streamvi.tables.cases import read_cases
from streamvi.tables.formula import column_names
from streamvi.tables.outcomes import read_response
from streamvi.tables.recipe import Recipe
from streamvi.tables.table import Table

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_PANELS, _MOST_PANELS = 12, 100


def draw(fit: "Fit", data: Any, x: str, group: str | None, labels: Any, level: float) -> Any:
    recipe = fit._recipe
    index = len(recipe.parents) - 1 if group is None and recipe.parents else fit._find(group)
    found, levels = fit._levels[index], recipe.through(index)
    names = recipe.columns(levels, True)
    if x not in recipe.columns(levels, False) or x in recipe.memory.labels:
        raise InputError(f"x must name a numeric predictor of the model, not {x!r}.")
    wanted = list(dict.fromkeys([*names, *column_names(recipe.formula.response)]))
    cases, _ = read_cases(data, wanted, None, recipe.memory, recipe.text_columns())
    codes = recipe.codes(cases, levels)[index]
    if fit._kind:
        y = read_response(recipe.formula.response, cases, fit._kind)
    else:
        y = cases.numbers(recipe.formula.response, "The response")
    table = pd.DataFrame({name: cases.column(name, spelt=True).array for name in names})
    table[x] = cases.column(x).to_numpy(float)
    chosen = _chosen_groups(found, labels, codes, y)

    figure, axes = panels(
        len(chosen), 4 if len(chosen) <= 12 else 6, 2.3, 2.0, sharex=True, sharey=True
    )
    grid = np.linspace(table[x].min(), table[x].max(), 60)
    for panel, code in zip(axes, chosen, strict=True):
        own = np.flatnonzero(codes == code)
        rows = _along(recipe, table.iloc[own], x, grid, levels, cases.table.numerals)
        at = marginals.probabilities(level)
        mean, _, lower, _, upper = prediction.describe(fit, rows, at).T
        population = prediction.fitted(
            fit, replace(rows, codes=recipe.unlabelled(recipe.population, len(grid)))
        )
        own = own[evenly(len(own), POINTS // 6)]
        panel.fill_between(grid, lower, upper, color=INK, alpha=0.2, lw=0)
        panel.plot(
            table[x].iloc[own],
            y[own],
            ".",
            color="black",
            ms=4,
            alpha=min(1, 8 / len(own) ** 0.5),
        )
        panel.plot(grid, mean, color=INK)
        panel.plot(grid, population, "--", color=MARK, lw=1)
        label = ":".join(values.level_name(part[code]) for part in found.labels.values())
        panel.set_title(short(label), fontsize=9)
    figure.supxlabel(x)
    figure.supylabel(str(recipe.formula.response))
    title = f"{len(chosen)} of {found.size:,} groups of {found.name}, with {100 * level:g}% bands"
    figure.suptitle(f"{title}; the population is dashed", fontsize=10)
    return figure


def _along(
    recipe: Recipe, own: pd.DataFrame, x: str, grid: np.ndarray, levels: list[int], numerals: Any
) -> Any:
    """One group's typical row, repeated along the grid."""
    held = {*recipe.memory.labels, *(name for level in recipe.labels for name in level)}
    typical = {
        name: column.mode()[:1]
        if name in held or values.kind(column) != "number"
        else pd.Series([column.mean()])
        for name, column in own.items()
    }
    columns = {name: value.repeat(len(grid)) for name, value in typical.items()}
    return recipe.rows(Table(columns | {x: pd.Series(grid)}, numerals=numerals), levels, True)


def _chosen_groups(level: Any, labels: Any, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    present = (
        pd.Series(y).groupby(codes).mean().drop(-1, errors="ignore").sort_values().index.to_numpy()
    )
    if not len(present):
        raise InputError(f"The table has no rows of any fitted group of {level.name!r}.")
    if labels is None:
        return present[evenly(len(present), _PANELS)]
    if isinstance(labels, str) or not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"labels must be a list of from 1 to {_MOST_PANELS} groups.")
    known = dict(
        zip(map(values.level_name, export.group_names(level)[present]), present, strict=True)
    )
    for label in (label for label in labels if values.level_name(label) not in known):
        raise InputError(f"The table has no fitted group {label!r} of {level.name!r}.")
    return np.array([known[values.level_name(label)] for label in labels])
