"""Pictures of a fit. None draws more marks than can be read, however many groups there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from streamvi.errors import InputError
from streamvi.results import export, marginals, prediction
from streamvi.results.plots import curves, smooths
from streamvi.results.plots.canvas import INK, MARK, POINTS, evenly, panels, plain_text, short

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_NAMED = 40  # the most intervals that get a name each
_INTERVALS = 150  # the most that are drawn
_AXES, _LINK_AXES = ("fitted", "standardised residual"), ("linear predictor", "quantile residual")


def _intervals(axes: Any, table: pd.DataFrame, names: Sequence[Any]) -> None:
    """Top to bottom, named if they are few, and otherwise numbered and thinned."""
    rows, named = evenly(len(table), _INTERVALS), len(table) <= _NAMED
    shown = table.iloc[rows]
    axes.hlines(rows + 1, shown.lower, shown.upper, color=INK, lw=1.6 if named else 0.7)
    axes.plot(
        shown["median"], rows + 1, "o", color=INK if named else "black", ms=4 if named else 1.5
    )
    axes.axvline(0, color="grey", lw=0.7, zorder=0)
    if named:
        axes.set_yticks(rows + 1, list(map(short, names)))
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

    @plain_text
    def __call__(self, *, level: float = 0.95) -> Any:
        """The coefficients, the outermost groups' first effect (or a smooth), and any residuals."""
        has_rows = self._fit._training is not None
        figure, axes = panels(6, 3, 4.4, 3.6) if has_rows else panels(4, 2, 4.4, 3.6)
        self._coefficients(axes[:3], level)
        if self._fit.n_groups:
            self._effects(axes[3:4], self._fit._levels[0].name, level)
        else:
            smooths.draw(self._fit, axes[3:4], level)
        if has_rows:
            self._residuals(axes[4:])
        return figure

    @plain_text
    def coefficients(self, *, level: float = 0.95) -> Any:
        """The medians and intervals of the rows of `summary`."""
        rows = max(len(self._fit._fixed), len(self._fit._names()) - len(self._fit._fixed))
        figure, axes = panels(3, 3, 4.2, 1.4 + 0.2 * min(rows, _NAMED))
        self._coefficients(axes, level)
        return figure

    def _coefficients(self, axes: Any, level: float) -> None:
        table, p = self._fit.summary(level), len(self._fit._fixed)
        if self._fit._kind and self._fit._last_rows:
            # Unlike θ, this is on the scale of the other standard deviations.
            theta = table.iloc[-1].rename({"lower": "upper", "upper": "lower"})
            table = pd.concat([table[:-1], theta.to_frame("1/√theta").T ** -0.5])
        correlation = table.index[p:].str.startswith("cor(")
        parts = table[:p], table[p:][~correlation], table[p:][correlation]
        titles = "Fixed effects", "Standard deviations", "Correlations"
        for panel, part, title in zip(axes, parts, titles, strict=True):
            _intervals(panel, part, part.index)
            panel.set(
                title=title, xlabel=f"median and {100 * level:g}% interval", visible=len(part) > 0
            )
        axes[2].set_xlim(-1, 1)

    @plain_text
    def effects(self, group: str | None = None, *, level: float = 0.95) -> Any:
        """A caterpillar plot of one level's effects. Many groups are thinned, evenly by rank."""
        found = self._fit._levels[self._fit._find(group)]
        height = 1.4 + 0.17 * found.size if found.size <= _NAMED else 4.5
        figure, axes = panels(len(found.effects), 4, 3.8, height)
        self._effects(axes, found.name, level)
        return figure

    def _effects(self, axes: Any, group: str, level: float) -> None:
        index = self._fit._find(group)
        found = self._fit._levels[index]
        rows = self._fit._effect_rows(index, marginals.probabilities(level))
        terms = found.effects
        for k, (panel, term) in enumerate(zip(axes, terms, strict=False)):
            table = pd.DataFrame(rows[k :: len(terms)], columns=marginals.COLUMNS)
            table = table.sort_values("median", ascending=False)
            names = export.group_names(found)[table.index] if found.size <= _NAMED else ()
            _intervals(panel, table, names)
            panel.set(
                title=short(f"{term} | {found.name}"),
                xlabel=f"median and {100 * level:g}% interval",
            )
            panel.tick_params(axis="y", labelsize=6 if len(names) > 20 else 9)

    @plain_text
    def smooths(self, *, level: float = 0.95) -> Any:
        """Each of the population's curves on the link scale, with its pointwise band.

        Other columns are held at their means. A numeric `by` shows its varying coefficient.
        """
        figure, axes = panels(len(smooths.listed(self._fit)), 3, 4.2, 3.2)
        smooths.draw(self._fit, axes, level)
        return figure

    @plain_text
    def residuals(self) -> Any:
        """Residuals against fitted values, and against the quantiles of a normal distribution."""
        figure, axes = panels(2, 2, 4.4, 3.6)
        self._residuals(axes)
        return figure

    def _residuals(self, axes: Any) -> None:
        fitted, scaled = prediction.normal_residuals(self._fit)
        x, y = _LINK_AXES if self._fit._kind else _AXES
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

    @plain_text
    def elbo(self) -> Any:
        """The ELBO after each sweep, and how far it then was from the last."""
        history = self._fit.elbo_history
        if not len(history):
            raise InputError("A fit by Gibbs sampling has no ELBO. See fit.diagnostics().")
        figure, (trace, gap) = panels(2, 2, 4.2, 3.2, sharex=True)
        sweeps, lack = 1 + np.arange(len(history)), history[-1] - history
        style = {"color": INK, "marker": "o" if len(history) <= _NAMED else None, "ms": 4}
        trace.plot(sweeps, history, **style)
        trace.set(title="ELBO", xlabel="sweep")
        trace.xaxis.get_major_locator().set_params(integer=True)
        trace.ticklabel_format(axis="y", useOffset=False)
        gap.plot(sweeps[lack > 0], np.log10(lack[lack > 0]), **style)
        gap.set(title="Shortfall from the last sweep", xlabel="sweep", ylabel="log₁₀")
        return figure

    @plain_text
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
        return curves.draw(self._fit, data, x, group, labels, level)
