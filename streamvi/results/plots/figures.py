"""Pictures of a fit. None draws more marks than can be read, however many groups there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from streamvi.data.levels import find_level, group_names
from streamvi.data.sources import Data
from streamvi.errors import InputError, whole_number
from streamvi.results import convergence, marginals, parameters, residuals, summary
from streamvi.results.plots import answers, curves, intervals
from streamvi.results.plots.canvas import INK, MARK, POINTS, Where, drawing, panels, short
from streamvi.results.questions import means
from streamvi.results.questions.grids import Names, Values
from streamvi.results.record import Fitted, Record, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED, _ROOM = 40, 25  # names that fit in a panel of their own height, and in one of the usual


@dataclass(frozen=True)
class Plots:
    """`fit.plot`. Call it for an overview, or call a method. Each returns a Matplotlib figure."""

    _fit: Fitted

    @property
    def _record(self) -> Record:
        return record_of(self._fit)

    @drawing
    def __call__(self, *, level: float = 0.95, ax: Where = None) -> "Figure":
        """The coefficients, the outermost groups' first effect (or a smooth), and any residuals."""
        has_rows = getattr(self._record.training, "index", None) is not None
        figure, axes = panels(ax, *((6, 3) if has_rows else (4, 2)), 4.6, 3.6)
        self._coefficients(axes[:3], level, _ROOM)
        if not self._record.levels:
            axes[3].set_visible(False)
        elif self._record.levels[0].labels:
            self._effects(axes[3:4], self._record.levels[0].name, level, _ROOM)
        else:
            curves.draw_smooths(self._record, axes[3:4], level)
        if has_rows:
            self._residuals(axes[4:])
        return figure

    @drawing
    def coefficients(self, *, level: float = 0.95, ax: Where = None) -> "Figure":
        """The medians and intervals of the rows of `summary`."""
        headings = list(summary.headings(self._record).values())
        p = headings.count(summary.FIXED) + headings.count(summary.THRESHOLDS)
        rows = max(p, len(headings) - p)
        figure, axes = panels(ax, 3, 3, 4.8, 1.4 + 0.2 * min(rows, _NAMED))
        self._coefficients(axes, level, _NAMED)
        return figure

    def _coefficients(self, axes: "list[Axes]", level: float, room: int) -> None:
        record, own = self._record, self._record.family.dispersion
        table, headings = summary.summary(record, level), pd.Series(summary.headings(record))
        others = headings.index.isin(list(parameters.headings(record))[bool(own) :])
        signed = headings.isin([summary.FIXED, summary.THRESHOLDS]) | headings.index.str.startswith(
            "log_sigma("
        )
        bounded = ~signed & (headings.index.str.startswith("cor(") | others & (table.upper <= 1))
        parts = [table[signed], table[~signed & ~bounded], table[bounded]]
        if own and own.power < 0:
            # Unlike θ, this is on the scale of the other standard deviations.
            theta = parts[1].iloc[-1].rename({"lower": "upper", "upper": "lower"})
            parts[1] = pd.concat([parts[1][:-1], theta.to_frame(f"1/√{own.name}").T ** -0.5])
        titles = [
            usual + " and others" * bool(part.index.isin(headings.index[others]).any())
            for usual, part in zip(
                ("Fixed effects", "Standard deviations", "Correlations"), parts, strict=True
            )
        ]
        for panel, part, title in zip(axes, parts, titles, strict=True):
            draw = intervals.draw if panel is axes[2] else intervals.about_zero
            draw(panel, part, part.index, level, room)
            panel.set(title=title, visible=len(part) > 0)
        axes[2].axvline(0, color="grey", lw=0.7, zorder=0)
        axes[2].set_xlim(-1, 1)

    @drawing
    def effects(
        self, group: str | None = None, *, level: float = 0.95, ax: Where = None
    ) -> "Figure":
        """A caterpillar plot of one level's effects. Many groups are thinned, evenly by rank."""
        found = self._record.levels[find_level(self._record.levels, group)]
        every = found.size <= intervals.MOST
        height = 1.4 + min(0.17 * found.size, 2 + 0.1 * found.size) if every else 4.5
        figure, axes = panels(ax, len(found.effects), 4, 3.8, height)
        self._effects(axes, found.name, level, intervals.MOST if every and ax is None else _ROOM)
        return figure

    def _effects(self, axes: "list[Axes]", group: str, level: float, room: int) -> None:
        index = find_level(self._record.levels, group)
        found = self._record.levels[index]
        rows = summary.effect_rows(self._record, index, marginals.probabilities(level))
        terms, names = found.effects, group_names(found)
        for k, (panel, term) in enumerate(zip(axes, terms, strict=False)):
            table = pd.DataFrame(rows[k :: len(terms)], columns=marginals.COLUMNS)
            table = table.sort_values("median", ascending=False)
            intervals.draw(panel, table, names[table.index], level, room)
            panel.axvline(0, color="grey", lw=0.7, zorder=0)
            panel.set_title(short(f"{term} | {found.name}"))
            panel.tick_params(axis="y", labelsize=6 if len(names) > 20 else 9)

    @drawing
    def smooths(self, *, level: float = 0.95, ax: Where = None) -> "Figure":
        """Each of the population's curves on the link scale, with its pointwise band.

        Other columns are held at their means. A numeric `by` shows its varying coefficient.
        """
        figure, axes = panels(ax, len(curves.listed_smooths(self._record)), 3, 4.2, 3.2)
        curves.draw_smooths(self._record, axes, level)
        return figure

    @drawing
    def marginal_means(
        self,
        factors: Names,
        *,
        by: Names = None,
        at: Values = None,
        scale: str = "response",
        groups: str = "typical",
        contrast: str | None = None,
        simultaneous: bool = False,
        data: Data = None,
        level: float = 0.95,
        ax: Where = None,
    ) -> "Figure":
        """The medians and intervals of `Fit.marginal_means`, whose options these are."""
        options = scale, groups, contrast, bool(simultaneous), data, level
        table = means.marginal_means(self._record, factors, by, at, *options)
        figure, (panel,) = panels(ax, 1, 1, 5.5, 1.4 + 0.25 * min(len(table), _NAMED))
        intervals.draw(panel, table, means.names_of(table.index, ", "), level, _NAMED)
        if contrast:
            panel.axvline(0, color="grey", lw=0.7, zorder=0)
        title = answers.response_label(self._record, table, scale)
        panel.set(title=title, ylabel=", ".join(filter(None, table.index.names)))
        return figure

    @drawing
    def predictions(
        self,
        x: str,
        *,
        by: str | None = None,
        at: Values = None,
        scale: str = "response",
        groups: str = "typical",
        data: Data = None,
        level: float = 0.95,
        ax: Where = None,
    ) -> "Figure":
        """The marginal means over the range of one predictor, and for each level of another.

        A numeric `by` is shown at its quartiles, unless `at` gives its values.
        """
        return answers.draw_predictions(self._record, x, by, at, scale, groups, data, level, ax)

    @drawing
    def predictive_check(
        self,
        *,
        data: Data = None,
        draws: int = 100,
        seed: int = 0,
        groups: str = "given",
        ax: Where = None,
    ) -> "Figure":
        """The histogram of the response, beside the range of those of `Fit.simulate`'s draws."""
        n, seed = whole_number(draws, "draws"), whole_number(seed, "seed", 0, 2**63 - 1)
        return answers.draw_check(self._record, data, n, seed, groups, ax)

    @drawing
    def residuals(self, *, ax: Where = None) -> "Figure":
        """Residuals against fitted values, and against the quantiles of a normal distribution."""
        figure, axes = panels(ax, 2, 2, 4.4, 3.6)
        self._residuals(axes)
        return figure

    def _residuals(self, axes: "list[Axes]") -> None:
        fitted, scaled = residuals.normal_residuals(self._record)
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
    def elbo(self, *, ax: Where = None) -> "Figure":
        """The ELBO after each sweep, and how far it then was from the last."""
        history = convergence.elbo_history(self._record)
        if not len(history):
            raise InputError("A fit by Gibbs sampling has no ELBO. See fit.diagnostics().")
        figure, (trace, gap) = panels(ax, 2, 2, 4.2, 3.2, sharex=True)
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
        ax: Where = None,
    ) -> "Figure":
        """A panel for each of some groups: its rows, its fit against the column `x`, and a band.

        Other numeric predictors are held at the group's means, and factors at its commonest levels.
        The dashed curve is the population's at those same values. With an offset, curves and
        points are all shown at its mean.

        Args:
            data: the table of the fit, or any other with its columns and groups.
            x: a column that the model uses.
            group: the level, by default the innermost.
            labels: the groups to show, with a colon between the parts of a nested label. The
                default is twelve, spread from the lowest mean response to the highest.
        """
        return curves.draw_groups(self._record, data, x, group, labels, level, ax)
