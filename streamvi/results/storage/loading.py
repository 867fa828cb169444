"""A fit, from a saved document. Every part is checked against the sizes of the others."""

import contextlib
import os
import tokenize
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference import families
from streamvi.inference.host.curvature import Curvature
from streamvi.inference.host.moments import Moments
from streamvi.inference.host.solution import Solution
from streamvi.inference.host.task import Task
from streamvi.inference.host.units import Units
from streamvi.inference.intervals.mixture import Mixture
from streamvi.inference.loop import Status, Trace, whole_number
from streamvi.inference.posterior import Draws, from_blocks
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.kernels import block_diag
from streamvi.results.fit import Fit
from streamvi.results.levels import Level
from streamvi.results.meanfield import MeanFieldFit
from streamvi.results.storage import archive, indexes, models
from streamvi.results.storage.archive import checked, require, typed
from streamvi.results.storage.upgrades import upgraded
from streamvi.results.weighted import WeightedFit
from streamvi.tables.cases import Memory
from streamvi.tables.columns import Column
from streamvi.tables.design import MAX_ALL_EFFECTS, MAX_SMOOTHS
from streamvi.tables.formula import read_formula
from streamvi.tables.nesting import level_name
from streamvi.tables.outcomes import Outcomes
from streamvi.tables.recipe import Recipe, Training

_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def load(file: str | os.PathLike | IO[bytes]) -> Fit:
    """Read a fit that `Fit.save` wrote, from a path or a binary file. No code in it is run.

    Raises:
        InputError: if the file is missing, damaged, not a model, or from a newer streamvi.
    """
    is_path = isinstance(file, str | os.PathLike)
    if not is_path and not hasattr(file, "read"):
        raise InputError(
            f"A fit is loaded from a path or a binary file, not {type(file).__name__}."
        )
    name = file if is_path else "the file"
    try:
        opened = _opened(file)
    except OSError as error:
        raise InputError(f"Cannot load {name}: {error.strerror or error}.") from error
    try:
        with opened as stream:
            return _fit(upgraded(archive.read(stream)))
    except archive.ForeignError as error:
        raise InputError(f"Cannot load {name}: {error}.") from error
    except _DAMAGE as error:
        raise InputError(f"Cannot load {name}: it is damaged or cut short ({error}).") from error


# A pickled fit names this function, so it must be found wherever this module moves.
load.__module__ = "streamvi"


def _opened(file: Any) -> Any:
    if isinstance(file, str | os.PathLike):
        return Path(file).expanduser().open("rb")
    return contextlib.nullcontext(file)


def _fit(document: dict[str, Any]) -> Fit:
    facts, answer = document["fit"], document["answer"]
    recipe = _recipe(document["recipe"], facts["formula"])
    fixed, levels = typed(facts["fixed"], list, str), _levels(facts, recipe)
    task = models.decode(document["model"], recipe, len(fixed), levels, document["rows"])
    blocks, sizes = task.model.blocks, (len(fixed), [(a.size, len(a.effects)) for a in levels])
    fields = {
        "formula": facts["formula"],
        "method": facts["method"],
        "n_rows": task.n_rows,
        "dropped_rows": {typed(why, str): typed(n, int) for why, n in facts["dropped_rows"]},
        "warnings": tuple(typed(facts["warnings"], list, str)),
        "notes": tuple(typed(facts["notes"], list, str)),
        "_fixed": fixed,
        "_levels": levels,
        "_units": _units(document["units"], blocks, len(fixed)),
        "_task": task,
        "_recipe": recipe,
        "_training": None
        if document["rows"] is None
        else _training(document["rows"], task, recipe),
    }
    require(facts["method"] in ("mfvb", "vmp", "gibbs"), "method and version")
    require(facts["method"] != "gibbs" or recipe.family == "gaussian", "method and family")
    fit: Fit
    if facts["method"] == "gibbs":
        from streamvi.results.sampled import SampledFit

        fit = SampledFit(**fields, _solution=_chains(answer, *sizes, blocks))
    elif answer["mixture"] is None:
        fit = MeanFieldFit(**fields, _solution=_solution(answer, task))
    else:
        mixture = _mixture(answer["mixture"], task)
        fit = WeightedFit(**fields, _solution=_solution(answer, task), _mixture=mixture)
    if task.model.data.crossed is None:
        vars(fit)["_moments"] = _moments(document["moments"], *sizes, blocks)
    return fit


def _levels(facts: dict[str, Any], recipe: Recipe) -> list[Level]:
    names, levels = typed(facts["levels"], list, list, list, str), []
    for labels, blocks, shared in zip(recipe.labels, names, facts["shared"], strict=True):
        require(blocks and all(blocks) and len(typed(shared, list)) == len(blocks), "effects")
        require(all(isinstance(name, str | None) for name in shared), "effects")
        require(labels or (all(shared) and len(blocks) <= MAX_SMOOTHS), "smooths")
        size = max(map(len, labels.values()), default=1)
        levels.append(Level(level_name(labels), labels, blocks, size, shared))
    require(
        sum(len(level.effects) for level in levels if level.labels) <= MAX_ALL_EFFECTS, "effects"
    )
    return levels


def _named(pairs: Any) -> dict[str, pd.Index]:
    named = {typed(name, str): indexes.decode(record) for name, record in typed(pairs, list)}
    require(all(map(len, named.values())), "labels")
    return named


def _recipe(record: dict[str, Any], text: str) -> Recipe:
    formula = read_formula(text)
    transforms = {typed(key, str): checked(state, None) for key, state in record["transforms"]}
    memory = Memory(_named(record["labels"]), _named(record["factors"]), transforms)
    used = (formula.variables[name] for name in formula.used_variables)
    for node in (node for whole in (*used, *formula.offsets) for node in whole.walk()):
        require(memory.covers(node), "formula and transforms")
    stored = [
        Column(typed(name, str), frozenset(map(tuple, factors)), typed(indicator, bool))
        for name, factors, indicator in record["columns"]
    ]
    for variable, index in (factor for column in stored for factor in column.factors):
        require(
            variable in formula.used_variables and (index is None or typed(index, int) >= 0),
            "columns",
        )
    require(stored and not stored[0].factors and all(c.factors for c in stored[1:]), "columns")
    labels, parts = list(map(_named, record["groups"])), typed(record["parts"], list, list, int)
    require(labels and len(parts) == len(labels) + 1, "levels")
    require(all(0 <= k < len(stored) for part in parts for k in part), "columns")
    parents = tuple(checked(parent, None, kind="i") for parent in record["parents"])
    require(all(labels[:-1]) and bool(parents) == bool(labels[0]), "levels")
    for level in labels:
        require(len(set(map(len, level.values()))) <= 1, "labels")
        require(not pd.DataFrame(level).duplicated().any(), "labels")
    for k, parent in enumerate(parents):
        require({len(values) for values in labels[k].values()} == {len(parent)}, "labels")
        require(
            np.array_equal(np.unique(parent), np.arange(len(parents[k - 1]) if k else 1)), "groups"
        )
    require(isinstance(record["weights"], str | bool), "weights")
    shifts = checked(record["shifts"], len(stored) + 1)
    require(record["family"] in families.NAMES, "family and version")
    rest = record["weights"], record["family"]
    return Recipe(formula, memory, stored, shifts, parts, labels, parents, *rest)


def _training(record: dict[str, Any], task: Task, recipe: Recipe) -> Training:
    n, kept = task.n_rows, record["kept"]
    require(kept is None or checked(kept, None, kind="b").sum() == n, "rows")
    every = pd.RangeIndex(n if kept is None else len(kept))
    index = every if record["index"] is None else indexes.decode(record["index"])
    require(len(index) == len(every), "rows")
    offset = None if record["offset"] is None else checked(record["offset"], n)
    outcomes = None if recipe.family == "gaussian" else Outcomes(*checked(record["outcomes"], 3, n))
    return Training(checked(record["matrix"], len(task.mix), n), offset, kept, index, outcomes)


def _units(record: dict[str, Any], blocks: VarianceBlocks, p: int) -> Units:
    pairs = zip(record["levels"], blocks.widths, strict=True)
    return Units.of(
        blocks,
        beta=checked(record["beta"], p, p),
        beta_shift=checked(record["beta_shift"], p),
        levels=tuple(checked(matrix, q, q) for matrix, q in pairs),
        **{name: float(checked(np.array(record[name]))) for name in ("noise", "log_jacobian")},
    )


def _solution(record: dict[str, Any], task: Task) -> Solution:
    blocks, p = task.model.blocks, len(task.model.beta_rows)
    pairs = zip(record["scales"], (q for sizes in blocks.sizes for q in sizes), strict=True)
    scale = block_diag(*(checked(matrix, q, q) for matrix, q in pairs))
    history = checked(record["elbo_history"], None)
    most = whole_number(record["max_iter"], "max_iter")
    outcome: Any = len(history), float(record["distance"]), Status(record["status"]).value
    trace = Trace(np.pad(history, (0, most - len(history)), "edge"), *map(np.asarray, outcome))  # type: ignore[arg-type]
    population = from_blocks(checked(record["beta"], p, p + 1), (), blocks, scale, trace)
    measured = None if record["curvature"] is None else _curvature(record["curvature"], task)
    return Solution(task, checked(record["root"], *scale.shape), population, None, measured)


def _curvature(record: dict[str, Any], task: Task) -> Curvature:
    k, width = len(task.model.blocks.basis), task.model.beta_rows.shape[1]
    shapes = {"gradient": (k,), "expected": (k, k), "observed": (k, k), "volume": (k,)}
    shapes["tilts"] = (k, width, width)
    return Curvature(**{name: checked(record[name], *shape) for name, shape in shapes.items()})


def _mixture(record: dict[str, Any], task: Task) -> Mixture:
    free, weights = task.model.blocks.same_block, checked(record["weights"], None)
    require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-9, "importance weights")
    points = checked(record["points"], int(np.triu(free).sum()), len(weights))
    beta = checked(record["beta"], 2, len(task.model.beta_rows), len(weights))
    k_hat, evidence = (None, None) if record["exact"] is None else map(float, record["exact"])
    return Mixture(
        free, points, weights, beta, typed(record["effective_size"], float), k_hat, evidence
    )


def _chains(
    record: dict[str, Any], p: int, levels: list[tuple[int, int]], blocks: VarianceBlocks
) -> Any:
    from streamvi.inference.gibbs import Chains, EffectMoments

    noise, kept = checked(record["noise"], None, None), typed(record["effects"], list)
    require(len(noise) > 0 and noise.shape[1] >= 4, "chains")
    pairs = zip(record["covariances"], map(sum, blocks.sizes[1:]), strict=True)
    draws = Draws(
        checked(record["beta"], *noise.shape, p),
        tuple(checked(u, *noise.shape, *size) for u, size in zip(kept, levels, strict=bool(kept))),
        noise,
        tuple(checked(matrix, *noise.shape, q, q) for matrix, q in pairs),
    )
    moments: Any = (
        EffectMoments(checked(mean, m, q), checked(cov, m, q, q))
        for (mean, cov), (m, q) in zip(record["effect_moments"], levels, strict=True)
    )
    return Chains(draws, tuple(moments))


def _moments(
    record: dict[str, Any], p: int, levels: list[tuple[int, int]], blocks: VarianceBlocks
) -> Moments:
    widths, size, parts = blocks.widths, len(blocks.df), []
    for k, ((mean, *crossed), (m, q)) in enumerate(zip(record["levels"], levels, strict=True)):
        pairs = zip(crossed, [q, p, *widths[:k]], strict=True)
        own, top, *above = (checked(block, m, q, width) for block, width in pairs)
        parts.append(LevelBlocks(checked(mean, m, q), own, top, tuple(above)))
    mean, cov = record["beta"]
    effects = Blocks(checked(mean, p), checked(cov, p, p), tuple(parts))
    return Moments(effects, checked(record["variances"], size, size), blocks)
