"""What all the plots share."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from streamvi.extras import require
from streamvi.tables import values

POINTS = 3000  # the most in a scatter plot
INK, MARK = "#1f5fa8", "#c8502a"


def plain_text(draw: Callable[..., Any]) -> Callable[..., Any]:
    """Matplotlib would read a name with dollar signs as mathematics."""

    @functools.wraps(draw)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
        with require("matplotlib", "plot").rc_context(style):
            return draw(*arguments, **options)

    return wrapper


def panels(count: int, across: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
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


def evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def short(name: Any) -> str:
    text = values.level_name(name)
    return text if len(text) <= 45 else f"{text[:22]}…{text[-22:]}"
