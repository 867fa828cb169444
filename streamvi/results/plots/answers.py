"""Pictures of predictions over one or two predictors, and of simulated responses."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from streamvi.data.outcomes import read_outcomes
from streamvi.data.sources import Data, read_weighted
from streamvi.errors import InputError
from streamvi.results import predictor, residuals
from streamvi.results.plots.canvas import INK, Where, band, panels, short
from streamvi.results.questions import grids, means, simulation
from streamvi.results.questions.grids import Values
from streamvi.results.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _BINS, _MOST_CURVES = 60, 30, 10


def response_label(record: Record, table: pd.DataFrame, scale: str) -> str:
    """What a table of estimates is of, and in other families for which groups."""
    name = short(record.encoding.response)
    linked = scale == "link" and not record.family.has_units()
    return (
        f"{name} ({about})"
        if (about := "linear predictor" if linked else table.columns.name)
        else name
    )


def draw_predictions(
    record: Record,
    x: str,
    by: str | None,
    at: Values,
    scale: str,
    groups: str,
    data: Data,
    level: float,
    ax: Where,
) -> "Figure":
    grids.require_predictors(record, names := [x] if by is None else [x, by])
    at, levels = dict(at or {}), None
    for name in (name for name in names if name not in at and not grids.is_factor(record, name)):
        if grids.levels_of(record, name, column := grids.observed(record, data)[name]) is None:
            ends = column.min(), column.max()
            spaced = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _POINTS)
            at[name] = spaced if name == x else column.quantile([0.25, 0.5, 0.75])
    table = means.marginal_means(record, x, by, at, scale, groups, None, False, data, level)
    curves = list(table.groupby(by, sort=False)) if by else [(None, table)]
    if len(curves) > _MOST_CURVES:
        raise InputError(f"{by!r} has {len(curves)} values. Choose at most {_MOST_CURVES} with at.")
    figure, (panel,) = panels(ax, 1, 1, 5.5, 3.8)
    for k, (value, part) in enumerate(curves):
        places = part.index.get_level_values(x)
        if x not in at or grids.is_factor(record, x):
            levels, places = places, np.arange(len(places)) + 0.4 * ((k + 0.5) / len(curves) - 0.5)
        label = f"{value:.3g}" if isinstance(value, float) else by and short(value)
        band(
            panel,
            places,
            part["median"],
            part.lower,
            part.upper,
            levels,
            f"C{k}" if by else INK,
            label,
        )
    if by:
        panel.legend(
            panel.lines[-len(curves) :],
            [str(a.get_label()) for a in panel.lines[-len(curves) :]],
            title=by,
            frameon=False,
        )
    panel.set(
        xlabel=x,
        ylabel=response_label(record, table, scale),
        title=f"Median and {100 * level:g}% interval",
    )
    return figure


def _observed(record: Record, data: Data) -> tuple[np.ndarray, Data, np.ndarray | None]:
    """The responses, and what `simulate` needs for their rows: any table, and its weights."""
    if data is None:
        return (
            np.asarray(residuals.observed(record, predictor.training_rows(record))),
            None,
            None,
        )
    encoding, family = record.encoding, record.family
    name = encoding.weights if isinstance(encoding.weights, str) else None
    table = read_weighted(data, encoding.formula.needs.columns, name, encoding.spelt())[0]
    frame, node = encoding.frame(table, encoding.formula.needs, name), encoding.formula.response
    if family.conjugate:
        return frame.numbers(node, "The response"), table.take(frame.rows), frame.weight
    outcomes = read_outcomes(node, frame, family)[0]
    used = np.asarray(outcomes.trials) > 0
    trials = np.asarray(outcomes.trials)[used] if family.has_trials else None
    return np.asarray(outcomes.y)[used], table.take(frame.rows[used]), trials


def draw_check(record: Record, data: Data, n: int, seed: int, groups: str, ax: Where) -> "Figure":
    y, table, weights = _observed(record, data)
    draws = simulation.simulate(record, table, n, seed, groups, weights)
    draws = draws[:, ~np.isnan(draws[0])]
    low, high = np.quantile(draws[:20], [0.001, 0.999])
    low, high = min(low, y.min()), max(high, y.max())
    edges = np.linspace(low, high, _BINS + 1)
    if categories := record.family.categories:
        y, draws = np.searchsorted(categories, y), np.searchsorted(categories, draws)
        edges = np.linspace(-0.5, len(categories) - 0.5, len(categories) + 1)
    elif record.family.whole:
        step = -(-(high - low + 1) // _BINS)
        edges = np.arange(np.floor(low) - 0.5, high + step, step)
    counts = np.array([np.histogram(a, edges)[0] for a in (y, *draws)])
    figure, (panel,) = panels(ax, 1, 1, 5.5, 3.8)
    lower, median, upper = np.quantile(counts[1:], [0.05, 0.5, 0.95], axis=0)
    panel.stairs(
        upper,
        edges,
        baseline=lower,
        fill=True,
        color=INK,
        alpha=0.25,
        label=f"90% of {n} simulations",
    )
    panel.stairs(median, edges, color=INK, baseline=None, label="their median")
    panel.plot((edges[1:] + edges[:-1]) / 2, counts[0], "o", color="black", ms=4, label="observed")
    name = "successes" if record.family.has_trials else short(record.encoding.response)
    panel.set(
        xlabel=name,
        ylabel="rows",
        title="Posterior predictive check",
        ylim=(0, 1.2 * max(upper.max(), counts[0].max())),
    )
    panel.locator_params(axis="x", integer=record.family.whole)
    if (labels := record.encoding.categories) is not None:
        panel.set_xticks(range(len(labels)), list(map(short, labels)))
    panel.legend(frameon=False, ncols=3, loc="upper center", fontsize=8)
    return figure
