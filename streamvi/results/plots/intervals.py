"""Rows of medians and intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from streamvi.results.plots.canvas import INK, evenly, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST = 150  # intervals that are drawn
_UNLIKE = 20.0  # the ratio of two intervals' sizes, beyond which the smaller would look like zero


def draw(
    axes: "Axes", table: pd.DataFrame, names: Sequence[object], level: float, room: int
) -> None:
    """Top to bottom, and thinned if they are many. There is `room` for so many names."""
    rows, few = evenly(len(table), MOST), len(table) <= room
    shown, named = table.iloc[rows], rows[evenly(len(rows), room)]
    axes.hlines(rows + 1, shown.lower, shown.upper, color=INK, lw=1.6 if few else 0.7)
    colour, size = (INK, 4) if few else ("black", 1.5)
    axes.plot(shown["median"], rows + 1, "o", color=colour, ms=size)
    axes.set_yticks(named + 1, [short(names[k]) for k in named])
    if not few:
        thinned = f"{len(rows)} shown and " * (len(rows) < len(table))
        axes.set_ylabel(f"{len(table):,} in all, {thinned}{len(named)} named")
    axes.set_xlabel(f"median and {100 * level:g}% interval")
    margin = max(0.6, len(table) / 50)
    axes.set_ylim(len(table) + margin, 1 - margin)


def about_zero(
    axes: "Axes", table: pd.DataFrame, names: Sequence[object], level: float, room: int
) -> None:
    """The same with a line at zero. Where sizes differ greatly, each row has a scale of its own."""
    sizes = table[["lower", "upper"]].abs().max(axis=1).to_numpy()
    apart = len(table) <= room and sizes.max(initial=0) > _UNLIKE * sizes.min(initial=np.inf)
    draw(axes, table.div(sizes, axis=0) if apart else table, names, level, room)
    axes.axvline(0, color="grey", lw=0.7, zorder=0)
    if apart:
        axes.set_xticks([0])
        axes.set_xlabel(f"median and {100 * level:g}% interval, each on its own scale")
        text = map("{:.3g} [{:.3g}, {:.3g}]".format, table["median"], table.lower, table.upper)
        axes.secondary_yaxis("right").set_yticks(1 + np.arange(len(table)), list(text), fontsize=7)
