"""Pictures of a fit. None draws more marks than can be read, however many groups there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from streamvi.data.levels import find_level
from streamvi.data.sources import Data
from streamvi.errors import InputError
from streamvi.results import convergence, export, marginals, prediction, summary
from streamvi.results.plots import curves
from streamvi.results.plots.canvas import INK, MARK, POINTS, drawing, evenly, panels, short
from streamvi.results.record import Fitted, Record, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED = 40  # the most intervals that get a name each
_INTERVALS = 150  # the most that are drawn


def _intervals(axes: "Axes", table: pd.DataFrame, names: Sequence[object], level: float) -> None:
    """Top to bottom, named if they are few, and otherwise numbered and thinned."""
    rows, named = evenly(len(table), _INTERVALS), len(table) <= _NAMED
    shown = table.iloc[rows]
    axes.hlines(rows + 1, shown.lower, shown.upper, color=INK, lw=1.6 if named else 0.7)
    colour, size = (INK, 4) if named else ("black", 1.5)
    axes.plot(shown["median"], rows + 1, "o", color=colour, ms=size)
    axes.axvline(0, color="grey", lw=0.7, zorder=0)
    if named:
        axes.set_yticks(rows + 1, list(map(short, names)))
    else:
        thinned = f" ({len(rows)} shown)" * (len(rows) < len(table))
        axes.set_ylabel(f"position among {len(table):,}{thinned}")
    axes.set_xlabel(f"median and {100 * level:g}% interval")
    margin = max(0.6, len(table) / 50)
    axes.set_ylim(len(table) + margin, 1 - margin)


@dataclass(frozen=True)
class Plots:
    """`fit.plot`. Call it for an overview, or call a method. Each returns a Matplotlib figure."""

    _fit: Fitted

    @property
    def _record(self) -> Record:
        return record_of(self._fit)

    @drawing
    def __call__(self, *, level: float = 0.95) -> "Figure":
        """The coefficients, the outermost groups' first effect (or a smooth), and any residuals."""
        has_rows = getattr(self._record.training, "index", None) is not None
        figure, axes = panels(6, 3, 4.4, 3.6) if has_rows else panels(4, 2, 4.4, 3.6)
        self._coefficients(axes[:3], level)
        if not self._record.levels:
            axes[3].set_visible(False)
        elif self._record.levels[0].labels:
            self._effects(axes[3:4], self._record.levels[0].name, level)
        else:
            curves.draw_smooths(self._record, axes[3:4], level)
        if has_rows:
            self._residuals(axes[4:])
        return figure

    @drawing
    def coefficients(self, *, level: float = 0.95) -> "Figure":
        """The medians and intervals of the rows of `summary`."""
        p = len(self._record.fixed)
        rows = max(p, len(summary.parameter_names(self._record)) - p)
        figure, axes = panels(3, 3, 4.2, 1.4 + 0.2 * min(rows, _NAMED))
        self._coefficients(axes, level)
        return figure

    def _coefficients(self, axes: "list[Axes]", level: float) -> None:
        table, p = summary.summary(self._record, level), len(self._record.fixed)
        if (own := self._record.family.parameter) and own.power < 0:
            # Unlike θ, this is on the scale of the other standard deviations.
            theta = table.iloc[-1].rename({"lower": "upper", "upper": "lower"})
            table = pd.concat([table[:-1], theta.to_frame(f"1/√{own.name}").T ** -0.5])
        correlation = table.index[p:].str.startswith("cor(")
        parts = table[:p], table[p:][~correlation], table[p:][correlation]
        titles = "Fixed effects", "Standard deviations", "Correlations"
        for panel, part, title in zip(axes, parts, titles, strict=True):
            _intervals(panel, part, part.index, level)
            panel.set(title=title, visible=len(part) > 0)
        axes[2].set_xlim(-1, 1)

    @drawing
    def effects(self, group: str | None = None, *, level: float = 0.95) -> "Figure":
        """A caterpillar plot of one level's effects. Many groups are thinned, evenly by rank."""
        found = self._record.levels[find_level(self._record.levels, group)]
        height = 1.4 + 0.17 * found.size if found.size <= _NAMED else 4.5
        figure, axes = panels(len(found.effects), 4, 3.8, height)
        self._effects(axes, found.name, level)
        return figure

    def _effects(self, axes: "list[Axes]", group: str, level: float) -> None:
        index = find_level(self._record.levels, group)
        found = self._record.levels[index]
        rows = summary.effect_rows(self._record, index, marginals.probabilities(level))
        terms = found.effects
        for k, (panel, term) in enumerate(zip(axes, terms, strict=False)):
            table = pd.DataFrame(rows[k :: len(terms)], columns=marginals.COLUMNS)
            table = table.sort_values("median", ascending=False)
            names = export.group_names(found)[table.index] if found.size <= _NAMED else ()
            _intervals(panel, table, names, level)
            panel.set_title(short(f"{term} | {found.name}"))
            panel.tick_params(axis="y", labelsize=6 if len(names) > 20 else 9)

    @drawing
    def smooths(self, *, level: float = 0.95) -> "Figure":
        """Each of the population's curves on the link scale, with its pointwise band.

        Other columns are held at their means. A numeric `by` shows its varying coefficient.
        """
        figure, axes = panels(len(curves.listed_smooths(self._record)), 3, 4.2, 3.2)
        curves.draw_smooths(self._record, axes, level)
        return figure

    @drawing
    def residuals(self) -> "Figure":
        """Residuals against fitted values, and against the quantiles of a normal distribution."""
        figure, axes = panels(2, 2, 4.4, 3.6)
        self._residuals(axes)
        return figure

    def _residuals(self, axes: "list[Axes]") -> None:
        fitted, scaled = prediction.normal_residuals(self._record)
        x, y = self._record.family.residual_axes
        if len(fitted) <= POINTS:
            axes[0].plot(fitted, scaled, ".", color=INK, ms=4, alpha=0.5)
        else:
            axes[0].hexbin(
                fitted, scaled, gridsize=50, bins="log", mincnt=1, cmap="viridis_r", lw=0
            )
        bins = np.array_split(fitted.argsort(), int(np.clip(len(fitted) // 30, 1, 30)))
        axes[0].plot(*np.array([(fitted[k].mean(), scaled[k].mean()) for k in bins]).T, color=MARK)
        axes[0].axhline(0, color="grey", lw=0.7, zorder=0)
        axes[0].set(title="Residuals, and their local mean", xlabel=x, ylabel=y)

        normal = special.ndtri((np.arange(len(scaled)) + 0.5) / len(scaled))
        shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], POINTS)))
        axes[1].plot(normal[shown], np.sort(scaled)[shown], ".", color=INK, ms=3)
        low, high = np.quantile(scaled, special.ndtr([-1, 1]))
        axes[1].axline((-1, low), (1, high), color=MARK, lw=0.9)
        axes[1].set(title="Normal quantiles", xlabel="theoretical", ylabel=y)

    @drawing
    def elbo(self) -> "Figure":
        """The ELBO after each sweep, and how far it then was from the last."""
        history = convergence.elbo_history(self._record)
        if not len(history):
            raise InputError("A fit by Gibbs sampling has no ELBO. See fit.diagnostics().")
        figure, (trace, gap) = panels(2, 2, 4.2, 3.2, sharex=True)
        sweeps, lack = 1 + np.arange(len(history)), history[-1] - history
        style: dict = {"color": INK, "marker": "o" if len(history) <= _NAMED else None, "ms": 4}
        trace.plot(sweeps, history, **style)
        trace.set(title="ELBO", xlabel="sweep")
        trace.locator_params(axis="x", integer=True)
        trace.ticklabel_format(axis="y", useOffset=False)
        gap.plot(sweeps[lack > 0], np.log10(lack[lack > 0]), **style)
        gap.set(title="Shortfall from the last sweep", xlabel="sweep", ylabel="log₁₀")
        return figure

    @drawing
    def groups(
        self,
        data: Data,
        x: str,
        *,
        group: str | None = None,
        labels: Sequence[object] | None = None,
        level: float = 0.95,
    ) -> "Figure":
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
        return curves.draw_groups(self._record, data, x, group, labels, level)
