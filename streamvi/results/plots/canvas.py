"""What all the plots share."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ParamSpec, TypeAlias

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.errors import InputError, import_extra
from streamvi.runtime import host

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Options = ParamSpec("Options")

Where: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
POINTS = 3000  # the most in a scatter plot
INK, MARK = "#1f5fa8", "#c8502a"


def drawing(draw: Callable[Options, "Figure"]) -> Callable[Options, "Figure"]:
    """Compute on the host, and stop Matplotlib from reading dollar signs as mathematics."""

    @functools.wraps(draw)
    def wrapper(*arguments: Options.args, **options: Options.kwargs) -> "Figure":
        style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
        # `rc_context` would also undo what a notebook's backend sets when our figure loads it.
        settings = import_extra("matplotlib", "plot").rcParams
        before = {key: settings[key] for key in style}
        settings.update(style)
        try:
            with host():
                return draw(*arguments, **options)
        finally:
            settings.update(before)

    return wrapper


def panels(
    ax: Where, count: int, across: int, width: float, height: float, **options: bool
) -> "tuple[Figure, list[Axes]]":
    """So many axes: those that the user gave, or the place of one cut up, or else a new figure."""
    across = min(count, across)
    down = -(-count // across)
    pyplot, size = import_extra("matplotlib.pyplot", "plot"), (width * across, height * down)
    given = [] if ax is None else list(np.ravel(np.array(ax, object)))
    if not all(isinstance(one, pyplot.Axes) for one in given):
        raise InputError("ax must be Matplotlib's axes, or a list of them.")
    if ax is None:
        figure = pyplot.figure(figsize=size, layout="constrained")
        grid = figure.subplots(down, across, squeeze=False, **options)
    elif len(given) >= count:
        return given[0].figure.figure, given[:count]
    elif len(given) == 1 and (place := given[0].get_subplotspec()):
        figure = given[0].figure.figure
        grid = place.subgridspec(down, across).subplots(squeeze=False, **options)
        given[0].set_axis_off()
    else:
        raise InputError(
            f"This plot has {count} panels. Give as many axes, or one subplot for all."
        )
    for spare in range(count, grid.size):
        grid.flat[spare].remove()
        grid.flat[spare - across].tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def short(name: object) -> str:
    text = values.level_name(name)
    return text if len(text) <= 45 else f"{text[:22]}…{text[-22:]}"


def band(
    axes: "Axes",
    x: np.ndarray,
    middle: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    levels: pd.Index | None,
    colour: str,
    label: str | None = None,
) -> None:
    """A curve within its band, or at the `levels` of a factor, points within their intervals."""
    if levels is None:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.2, lw=0)
    else:
        axes.vlines(x, lower, upper, color=colour, lw=2)
        axes.set_xticks(range(len(levels)), list(map(short, levels)))
        axes.set_xlim(-0.5, len(levels) - 0.5)
    axes.plot(x, middle, "-" if levels is None else "o", color=colour, label=label)
