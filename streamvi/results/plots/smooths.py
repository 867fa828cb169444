"""A panel for each of the population's smooths."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference.splines import Spline
from streamvi.results import marginals, prediction
from streamvi.results.plots.canvas import INK, short
from streamvi.tables.recipe import Rows
from streamvi.tables.smooths import Smooth

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_POINTS = 200


def listed(fit: "Fit") -> list[tuple[str, Smooth, int | None]]:
    """Each curve's name, its term, and its level of any `by` factor."""
    if not fit._recipe.population:
        raise InputError("The population has no smooth term. For (s(x) | g), see plot.groups.")
    return list(zip(fit._levels[-1].shared, *zip(*_curves(fit), strict=True), strict=True))


def _curves(fit: "Fit") -> Iterator[tuple[Smooth, int | None]]:
    recipe = fit._recipe
    columns = (dict(recipe.stored[k].factors) for k in recipe.parts[-1])
    smooths = [term.smooth for term in recipe.formula.random if term.smooth and not term.grouping]
    for factors in columns:
        for smooth in smooths:
            names = {str(smooth.basis), *map(str, filter(None, [smooth.by]))}
            if set(factors) == names and factors[str(smooth.basis)] == 0:
                yield smooth, factors.get(str(smooth.by))


def _rows(fit: "Fit", smooth: Smooth, grid: np.ndarray, by: Any) -> Rows:
    """The columns that x and `by` settle follow them, and the others stay at their means."""
    recipe, pooled = fit._recipe, np.asarray(fit._task.model.data.pooled)
    variables = {str(smooth.x): grid} | ({} if smooth.by is None else {str(smooth.by): by})
    for other in (term.smooth for term in recipe.formula.random if term.smooth):
        if str(other.x) == str(smooth.x):
            state = recipe.memory.transforms[str(other.basis)]
            variables[str(other.basis)] = Spline._from_state(state, other.k)(grid)
    matrix = np.repeat(pooled[0, :, None] / pooled[0, 0], len(grid), axis=1)
    for k, column in enumerate(recipe.stored):
        if column.factors and {name for name, _ in column.factors} <= set(variables):
            matrix[k] = column.build(variables) - recipe.shifts[k]
    codes = recipe.unlabelled(recipe.population, len(grid))
    return Rows(matrix, 0 * grid, 1 + 0 * grid, codes, None, pd.RangeIndex(len(grid)))


def draw(fit: "Fit", axes: Any, level: float) -> None:
    recipe, at = fit._recipe, marginals.probabilities(level)
    for panel, (name, smooth, index) in zip(axes, listed(fit), strict=False):
        knots = Spline._from_state(recipe.memory.transforms[str(smooth.basis)], smooth.k)._knots
        grid, label = np.linspace(knots[0], knots[-1], _POINTS), str(recipe.formula.response)
        by = 1 + 0 * grid
        if index is not None:
            by = pd.Categorical.from_codes(np.full(_POINTS, index), range(index + 1))
        rows, origin = _rows(fit, smooth, grid, by), 0 * grid
        if smooth.by is not None and index is None:
            rows = replace(rows, matrix=rows.matrix - _rows(fit, smooth, grid, 0 * grid).matrix)
            origin = prediction.moments(fit, replace(rows, matrix=0 * rows.matrix), fit._moments)[0]
            label = f"coefficient of {smooth.by}"
        elif fit._kind:
            label = "linear predictor"
        mean, _, lower, _, upper = prediction.describe(fit, rows, at, link=True).T - origin
        panel.fill_between(grid, lower, upper, color=INK, alpha=0.2, lw=0)
        panel.plot(grid, mean, color=INK)
        title = f"{short(name)}, with its {100 * level:g}% band"
        panel.set(title=title, xlabel=short(str(smooth.x)), ylabel=short(label))
