"""What all the plots share."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec

import numpy as np

from streamvi.data import values
from streamvi.errors import import_extra
from streamvi.runtime import host

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Options = ParamSpec("Options")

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
    count: int, across: int, width: float, height: float, **options: bool
) -> "tuple[Figure, list[Axes]]":
    across = min(count, across)
    down = -(-count // across)
    pyplot, size = import_extra("matplotlib.pyplot", "plot"), (width * across, height * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.subplots(down, across, squeeze=False, **options)
    for spare in range(count, grid.size):
        grid.flat[spare].remove()
        grid.flat[spare - across].tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def short(name: object) -> str:
    text = values.level_name(name)
    return text if len(text) <= 45 else f"{text[:22]}…{text[-22:]}"
