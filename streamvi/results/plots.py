"""Pictures of a fit. None draws more marks than can be read, however many groups there are."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from streamvi.errors import InputError
from streamvi.extras import require
from streamvi.results import export, marginals, prediction
from streamvi.tables import values
from streamvi.tables.cases import read_cases
from streamvi.tables.formula import column_names
from streamvi.tables.sources import Table

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_NAMED = 40  # the most intervals that get a name each
_INTERVALS = 150  # the most that are drawn
_POINTS = 3000  # the most in a scatter plot
_PANELS, _MOST_PANELS = 12, 100
_INK, _MARK = "#1f5fa8", "#c8502a"


def _plain_text(draw: Callable[..., Any]) -> Callable[..., Any]:
    """Matplotlib would read a name with dollar signs as mathematics."""

    @functools.wraps(draw)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
        with require("matplotlib", "plot").rc_context(style):
            return draw(*arguments, **options)

    return wrapper


def _panels(
    count: int, across: int, width: float, height: float, **options: Any
) -> tuple[Any, Any]:
    across = min(count, across)
    down = -(-count // across)
    figure, grid = require("matplotlib.pyplot", "plot").subplots(
        down,
        across,
        figsize=(width * across, height * down),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for spare in range(count, grid.size):
        grid.flat[spare].remove()
        grid.flat[spare - across].tick_params(labelbottom=True)
    return figure, grid.ravel()[:count]


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _short(name: Any) -> str:
    text = values.level_name(name)
    return text if len(text) <= 45 else f"{text[:22]}…{text[-22:]}"


def _intervals(axes: Any, table: pd.DataFrame, names: Sequence[Any]) -> None:
    """Top to bottom, named if they are few, and otherwise numbered and thinned."""
    rows, named = _evenly(len(table), _INTERVALS), len(table) <= _NAMED
    shown = table.iloc[rows]
    axes.hlines(rows + 1, shown.lower, shown.upper, color=_INK, lw=1.6 if named else 0.7)
    axes.plot(
        shown["median"], rows + 1, "o", color=_INK if named else "black", ms=4 if named else 1.5
    )
    axes.axvline(0, color="grey", lw=0.7, zorder=0)
    if named:
        axes.set_yticks(rows + 1, list(map(_short, names)))
    else:
        axes.set_ylabel(
            f"position among {len(table):,}" + f" ({len(rows)} shown)" * (len(rows) < len(table))
        )
    margin = max(0.6, len(table) / 50)
    axes.set_ylim(len(table) + margin, 1 - margin)


@dataclass(frozen=True)
class Plots:
    """`fit.plot`. Call it for an overview, or call a method. Each returns a Matplotlib figure."""

    _fit: "Fit"

    @_plain_text
    def __call__(self, *, level: float = 0.95) -> Any:
        """The coefficients, the first effect of the outermost groups, and the residuals."""
        figure, axes = _panels(6, 3, 4.4, 3.6)
        self._coefficients(axes[:3], level)
        self._effects(axes[3:4], self._fit._levels[0].name, level)
        self._residuals(axes[4:])
        return figure

    @_plain_text
    def coefficients(self, *, level: float = 0.95) -> Any:
        """The medians and intervals of the rows of `summary`."""
        rows = max(len(self._fit._fixed), len(self._fit._names()) - len(self._fit._fixed))
        figure, axes = _panels(3, 3, 4.2, 1.4 + 0.2 * min(rows, _NAMED))
        self._coefficients(axes, level)
        return figure

    def _coefficients(self, axes: Any, level: float) -> None:
        table, p = self._fit.summary(level), len(self._fit._fixed)
        correlation = table.index[p:].str.startswith("cor(")
        parts = table[:p], table[p:][~correlation], table[p:][correlation]
        titles = "Fixed effects", "Standard deviations", "Correlations"
        for panel, part, title in zip(axes, parts, titles, strict=True):
            _intervals(panel, part, part.index)
            panel.set(
                title=title, xlabel=f"median and {100 * level:g}% interval", visible=len(part) > 0
            )
        axes[2].set_xlim(-1, 1)

    @_plain_text
    def effects(self, group: str | None = None, *, level: float = 0.95) -> Any:
        """A caterpillar plot of one level's effects. Many groups are thinned, evenly by rank."""
        found = self._fit._levels[self._fit._find(group)]
        height = 1.4 + 0.17 * found.size if found.size <= _NAMED else 4.5
        figure, axes = _panels(sum(map(len, found.blocks)), 4, 3.8, height)
        self._effects(axes, found.name, level)
        return figure

    def _effects(self, axes: Any, group: str, level: float) -> None:
        index = self._fit._find(group)
        found, rows = (
            self._fit._levels[index],
            self._fit._effect_rows(index, marginals.probabilities(level)),
        )
        terms = [term for block in found.blocks for term in block]
        for k, (panel, term) in enumerate(zip(axes, terms, strict=False)):
            table = pd.DataFrame(rows[k :: len(terms)], columns=marginals.COLUMNS)
            table = table.sort_values("median", ascending=False)
            names = export.group_names(found)[table.index] if found.size <= _NAMED else ()
            _intervals(panel, table, names)
            panel.set(
                title=_short(f"{term} | {found.name}"),
                xlabel=f"median and {100 * level:g}% interval",
            )
            panel.tick_params(axis="y", labelsize=6 if len(names) > 20 else 9)

    @_plain_text
    def residuals(self) -> Any:
        """Residuals against fitted values, and against the quantiles of a normal distribution."""
        figure, axes = _panels(2, 2, 4.4, 3.6)
        self._residuals(axes)
        return figure

    def _residuals(self, axes: Any) -> None:
        # Without leverage, the residuals of small groups would look too small to be normal.
        residuals = prediction.residuals(self._fit, scaled=True, leverage=True)
        fitted, scaled = (a.dropna().to_numpy() for a in (self._fit.fitted(), residuals))
        if len(fitted) <= _POINTS:
            axes[0].plot(fitted, scaled, ".", color=_INK, ms=4, alpha=0.5)
        else:
            axes[0].hexbin(
                fitted, scaled, gridsize=50, bins="log", mincnt=1, cmap="viridis_r", lw=0
            )
        bins = np.array_split(fitted.argsort(), int(np.clip(len(fitted) // 30, 1, 30)))
        axes[0].plot(*np.array([(fitted[k].mean(), scaled[k].mean()) for k in bins]).T, color=_MARK)
        axes[0].axhline(0, color="grey", lw=0.7, zorder=0)
        axes[0].set(
            title="Residuals, and their local mean", xlabel="fitted", ylabel="standardised residual"
        )

        normal = special.ndtri((np.arange(len(scaled)) + 0.5) / len(scaled))
        shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], _POINTS)))
        axes[1].plot(normal[shown], np.sort(scaled)[shown], ".", color=_INK, ms=3)
        low, high = np.quantile(scaled, special.ndtr([-1, 1]))
        axes[1].axline((-1, low), (1, high), color=_MARK, lw=0.9)
        axes[1].set(title="Normal quantiles", xlabel="theoretical", ylabel="standardised residual")

    @_plain_text
    def elbo(self) -> Any:
        """The ELBO after each sweep, and how far it then was from the last."""
        history = self._fit.elbo_history
        if not len(history):
            raise InputError("A fit by Gibbs sampling has no ELBO. See fit.diagnostics().")
        figure, (trace, gap) = _panels(2, 2, 4.2, 3.2, sharex=True)
        sweeps, short = 1 + np.arange(len(history)), history[-1] - history
        style = {"color": _INK, "marker": "o" if len(history) <= _NAMED else None, "ms": 4}
        trace.plot(sweeps, history, **style)
        trace.set(title="ELBO", xlabel="sweep")
        trace.xaxis.get_major_locator().set_params(integer=True)
        trace.ticklabel_format(axis="y", useOffset=False)
        gap.plot(sweeps[short > 0], np.log10(short[short > 0]), **style)
        gap.set(title="Shortfall from the last sweep", xlabel="sweep", ylabel="log₁₀")
        return figure

    @_plain_text
    def groups(
        self,
        data: Any,
        x: str,
        *,
        group: str | None = None,
        labels: Sequence[Any] | None = None,
        level: float = 0.95,
    ) -> Any:
        """A panel for each of some groups: its rows, its fit against the column `x`, and a band.

        The population's curve is dashed. Other numeric predictors are held at the group's means,
        and factors at its commonest levels.

        Args:
            data: the table of the fit, or any other with its columns and groups.
            x: a numeric column that the model uses.
            group: the level, by default the innermost.
            labels: the groups to show, with a colon between the parts of a nested label. The
                default is twelve, spread from the lowest mean response to the highest.
        """
        fit, recipe = self._fit, self._fit._recipe
        depth = len(fit._levels) if group is None else fit._find(group) + 1
        found, names = fit._levels[depth - 1], recipe.columns(depth, True)
        if x not in recipe.columns(depth, False) or x in recipe.memory.labels:
            raise InputError(f"x must name a numeric predictor of the model, not {x!r}.")
        wanted = list(dict.fromkeys([*names, *column_names(recipe.formula.response)]))
        cases, _ = read_cases(data, wanted, None, recipe.memory, recipe.text_columns())
        y, codes = (
            cases.numbers(recipe.formula.response, "The response"),
            recipe.codes(cases, depth)[-1],
        )
        table = pd.DataFrame({name: cases.column(name, spelt=True).array for name in names})
        table[x] = cases.column(x).to_numpy(float)
        chosen = _chosen_groups(found, labels, codes, y)

        figure, axes = _panels(
            len(chosen), 4 if len(chosen) <= 12 else 6, 2.3, 2.0, sharex=True, sharey=True
        )
        grid = np.linspace(table[x].min(), table[x].max(), 60)
        for panel, code in zip(axes, chosen, strict=True):
            own = np.flatnonzero(codes == code)
            rows = self._along(table.iloc[own], x, grid, depth, cases.table.untyped)
            mean, _, lower, _, upper = marginals.normal(
                *prediction.moments(fit, rows, fit._moments), marginals.probabilities(level)
            ).T
            population = prediction.moments(fit, replace(rows, codes=[]), fit._moments)[0]
            own = own[_evenly(len(own), _POINTS // 6)]
            panel.fill_between(grid, lower, upper, color=_INK, alpha=0.2, lw=0)
            panel.plot(
                table[x].iloc[own],
                y[own],
                ".",
                color="black",
                ms=4,
                alpha=min(1, 8 / len(own) ** 0.5),
            )
            panel.plot(grid, mean, color=_INK)
            panel.plot(grid, population, "--", color=_MARK, lw=1)
            label = ":".join(values.level_name(part[code]) for part in found.labels.values())
            panel.set_title(_short(label), fontsize=9)
        figure.supxlabel(x)
        figure.supylabel(str(recipe.formula.response))
        title = (
            f"{len(chosen)} of {found.size:,} groups of {found.name}, with {100 * level:g}% bands"
        )
        figure.suptitle(f"{title}; the population is dashed", fontsize=10)
        return figure

    def _along(self, own: pd.DataFrame, x: str, grid: np.ndarray, depth: int, untyped: bool) -> Any:
        """One group's typical row, repeated along the grid."""
        recipe = self._fit._recipe
        held = {*recipe.memory.labels, *(name for level in recipe.labels for name in level)}
        typical = {
            name: column.mode()[:1]
            if name in held or values.kind(column) != "number"
            else pd.Series([column.mean()])
            for name, column in own.items()
        }
        columns = {name: value.repeat(len(grid)) for name, value in typical.items()}
        return recipe.rows(Table(columns | {x: pd.Series(grid)}, untyped=untyped), depth, True)


def _chosen_groups(level: Any, labels: Any, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    present = (
        pd.Series(y).groupby(codes).mean().drop(-1, errors="ignore").sort_values().index.to_numpy()
    )
    if not len(present):
        raise InputError(f"The table has no rows of any fitted group of {level.name!r}.")
    if labels is None:
        return present[_evenly(len(present), _PANELS)]
    if isinstance(labels, str) or not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"labels must be a list of from 1 to {_MOST_PANELS} groups.")
    known = dict(
        zip(map(values.level_name, export.group_names(level)[present]), present, strict=True)
    )
    for label in (label for label in labels if values.level_name(label) not in known):
        raise InputError(f"The table has no fitted group {label!r} of {level.name!r}.")
    return np.array([known[values.level_name(label)] for label in labels])
