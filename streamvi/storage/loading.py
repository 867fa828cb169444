"""A fit, from a saved document. Every part is checked against the sizes of the others."""

import contextlib
import os
import tokenize
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from streamvi.errors import InputError
from streamvi.inference import families
from streamvi.inference.curvature import Curvature
from streamvi.inference.intervals import Mixture
from streamvi.inference.loop import Status, Trace, whole_number
from streamvi.inference.moments import Moments
from streamvi.inference.posterior import Draws, from_blocks
from streamvi.inference.solution import Solution
from streamvi.inference.sweep import Model
from streamvi.inference.task import Task
from streamvi.inference.units import Units
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.blocks import Blocks, LevelBlocks
from streamvi.nested.groups import Groups
from streamvi.nested.layout import lineages
from streamvi.nested.reduction import Reduced
from streamvi.results.fit import Fit, Level
from streamvi.results.meanfield import MeanFieldFit
from streamvi.results.weighted import WeightedFit
from streamvi.storage import archive, indexes
from streamvi.storage.archive import checked, typed
from streamvi.storage.upgrades import upgraded
from streamvi.tables.cases import Memory
from streamvi.tables.columns import Column
from streamvi.tables.design import MAX_ALL_EFFECTS
from streamvi.tables.formula import read_formula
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
        opened: Any = (
            Path(file).expanduser().open("rb")
            if isinstance(file, str | os.PathLike)
            else contextlib.nullcontext(file)
        )  # noqa: SIM115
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


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} are not consistent")


def _fit(document: dict[str, Any]) -> Fit:
    facts, answer = document["fit"], document["answer"]
    recipe = _recipe(document["recipe"], facts["formula"])
    fixed, names = typed(facts["fixed"], list, str), typed(facts["levels"], list, list, list, str)
    levels = [
        Level(":".join(labels), labels, blocks, len(parents))
        for labels, blocks, parents in zip(recipe.labels, names, recipe.parents, strict=True)
    ]
    _require(all(level and all(level) for level in names), "effects")
    _require(sum(len(block) for level in names for block in level) <= MAX_ALL_EFFECTS, "effects")
    task = _task(document["model"], recipe, len(fixed), levels, document["rows"])
    sizes = len(fixed), [(level.size, sum(map(len, level.blocks))) for level in levels]
    fields = {
        "formula": facts["formula"],
        "method": facts["method"],
        "n_rows": task.n_rows,
        "dropped_rows": {typed(why, str): typed(n, int) for why, n in facts["dropped_rows"]},
        "warnings": tuple(typed(facts["warnings"], list, str)),
        "notes": tuple(typed(facts["notes"], list, str)),
        "_fixed": fixed,
        "_levels": levels,
        "_units": _units(document["units"], *sizes),
        "_task": task,
        "_recipe": recipe,
        "_training": None
        if document["rows"] is None
        else _training(document["rows"], task, recipe),
    }
    _require(facts["method"] in ("mfvb", "vmp", "gibbs"), "method and version")
    _require(facts["method"] != "gibbs" or recipe.family == "gaussian", "method and family")
    fit: Fit
    if facts["method"] == "gibbs":
        from streamvi.results.sampled import SampledFit

        fit = SampledFit(**fields, _solution=_chains(answer, *sizes))
    elif answer["mixture"] is None:
        fit = MeanFieldFit(**fields, _solution=_solution(answer, task))
    else:
        mixture = _mixture(answer["mixture"], task)
        fit = WeightedFit(**fields, _solution=_solution(answer, task), _mixture=mixture)
    vars(fit)["_moments"] = _moments(document["moments"], *sizes, len(task.model.blocks.df))
    return fit


def _named(pairs: Any) -> dict[str, pd.Index]:
    named = {typed(name, str): indexes.decode(record) for name, record in typed(pairs, list)}
    _require(all(map(len, named.values())), "labels")
    return named


def _recipe(record: dict[str, Any], text: str) -> Recipe:
    formula = read_formula(text)
    transforms = {typed(key, str): checked(state, None) for key, state in record["transforms"]}
    memory = Memory(_named(record["labels"]), _named(record["factors"]), transforms)
    used = (formula.variables[name] for name in formula.used_variables)
    for node in (node for whole in (*used, *formula.offsets) for node in whole.walk()):
        _require(memory.covers(node), "formula and transforms")
    stored = [
        Column(typed(name, str), frozenset(map(tuple, factors)), typed(indicator, bool))
        for name, factors, indicator in record["columns"]
    ]
    for variable, index in (factor for column in stored for factor in column.factors):
        _require(
            variable in formula.used_variables and (index is None or typed(index, int) >= 0),
            "columns",
        )
    _require(stored and not stored[0].factors and all(c.factors for c in stored[1:]), "columns")
    labels, parts = list(map(_named, record["groups"])), typed(record["parts"], list, list, int)
    _require(labels and len(parts) == len(labels) + 1, "levels")
    _require(all(0 <= k < len(stored) for part in parts for k in part), "columns")
    parents = tuple(checked(parent, None, kind="i") for parent in record["parents"])
    for level, parent, above in zip(labels, parents, [1, *map(len, parents[:-1])], strict=True):
        _require(level and all(len(values) == len(parent) for values in level.values()), "labels")
        _require(not pd.DataFrame(level).duplicated().any(), "labels")
        _require(np.array_equal(np.unique(parent), np.arange(above)), "groups")
    _require(isinstance(record["weights"], str | bool), "weights")
    shifts = checked(record["shifts"], len(stored) + 1)
    _require(record["family"] in families.NAMES, "family and version")
    rest = record["weights"], record["family"]
    return Recipe(formula, memory, stored, shifts, parts, labels, parents, *rest)


def _task(record: dict[str, Any], recipe: Recipe, p: int, levels: list[Level], rows: Any) -> Task:
    n_rows, m, width = typed(record["n_rows"], int), levels[-1].size, len(recipe.shifts)
    leaves = np.arange(m) if rows is None else checked(rows["groups"], n_rows, kind="i")
    _require(np.array_equal(np.unique(leaves), np.arange(m)) and m <= n_rows < 2**53, "groups")
    groups = Groups(*(index[leaves] for index in lineages(recipe.parents)[-1]))
    tree, by_label = groups._layout.tree, checked(record["grouped"], m, None, width)
    _require(0 < by_label.shape[1] < width, "reduced rows")
    grouped: Any = np.zeros((len(tree.counts[0]), *by_label.shape[1:], tree.slots[-1]))
    block, slot = divmod(groups._places[-1], tree.slots[-1])
    grouped[block, ..., slot] = by_label
    data = Reduced(
        grouped, checked(record["shared"], None, width), checked(record["pooled"], width, width)
    )

    family, count, squares = families.named(recipe.family), float(n_rows), None
    if family and family.has_theta:
        count, squares = checked(record["dispersion"], 2)
        _require(count > 0 and squares > 0, "dispersion")
    first = (1,) * (not family or family.has_theta)
    sizes = (first, *(tuple(map(len, level.blocks)) for level in levels))
    counts = np.repeat([count, *groups.sizes], list(map(sum, sizes)))
    df, scale = (checked(record[name], len(counts)) for name in ("df", "scale"))
    _require((df > 0).all() and (scale > 0).all(), "priors")
    blocks = VarianceBlocks(df, scale, counts, sizes)
    model = Model(data, tree, checked(record["beta_rows"], p, p + 1), blocks, dispersion=squares)
    return Task(
        model, checked(record["mix"], width, len(counts) - len(first) + p + 1), groups, n_rows
    )


def _training(record: dict[str, Any], task: Task, recipe: Recipe) -> Training:
    n, kept = task.n_rows, record["kept"]
    _require(kept is None or checked(kept, None, kind="b").sum() == n, "rows")
    every = pd.RangeIndex(n if kept is None else len(kept))
    index = every if record["index"] is None else indexes.decode(record["index"])
    _require(len(index) == len(every), "rows")
    offset = None if record["offset"] is None else checked(record["offset"], n)
    outcomes = None if recipe.family == "gaussian" else Outcomes(*checked(record["outcomes"], 3, n))
    return Training(checked(record["matrix"], len(task.mix), n), offset, kept, index, outcomes)


def _units(record: dict[str, Any], p: int, levels: list[tuple[int, int]]) -> Units:
    pairs = zip(record["levels"], levels, strict=True)
    return Units(
        checked(record["beta"], p, p),
        checked(record["beta_shift"], p),
        tuple(checked(matrix, q, q) for matrix, (_, q) in pairs),
        *(float(checked(np.array(record[name]))) for name in ("noise", "log_jacobian")),
    )


def _solution(record: dict[str, Any], task: Task) -> Solution:
    blocks, p = task.model.blocks, len(task.model.beta_rows)
    pairs = zip(record["scales"], (q for sizes in blocks.sizes for q in sizes), strict=True)
    scale = block_diag(*(checked(matrix, q, q) for matrix, q in pairs))
    history, most = (
        checked(record["elbo_history"], None),
        whole_number(record["max_iter"], "max_iter"),
    )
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
    _require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-9, "importance weights")
    points = checked(record["points"], int(np.triu(free).sum()), len(weights))
    beta = checked(record["beta"], 2, len(task.model.beta_rows), len(weights))
    k_hat, evidence = (None, None) if record["exact"] is None else map(float, record["exact"])
    return Mixture(
        free, points, weights, beta, typed(record["effective_size"], float), k_hat, evidence
    )


def _chains(record: dict[str, Any], p: int, levels: list[tuple[int, int]]) -> Any:
    from streamvi.inference.gibbs import Chains, EffectMoments

    noise, kept = checked(record["noise"], None, None), typed(record["effects"], list)
    _require(len(noise) > 0 and noise.shape[1] >= 4, "chains")
    pairs = zip(record["covariances"], levels, strict=True)
    draws = Draws(
        checked(record["beta"], *noise.shape, p),
        tuple(checked(u, *noise.shape, *size) for u, size in zip(kept, levels, strict=bool(kept))),
        noise,
        tuple(checked(matrix, *noise.shape, q, q) for matrix, (_, q) in pairs),
    )
    moments: Any = (
        EffectMoments(checked(mean, m, q), checked(cov, m, q, q))
        for (mean, cov), (m, q) in zip(record["effect_moments"], levels, strict=True)
    )
    return Chains(draws, tuple(moments))


def _moments(record: dict[str, Any], p: int, levels: list[tuple[int, int]], size: int) -> Moments:
    widths, blocks = [q for _, q in levels], []
    for k, ((mean, *crossed), (m, q)) in enumerate(zip(record["levels"], levels, strict=True)):
        pairs = zip(crossed, [q, p, *widths[:k]], strict=True)
        own, top, *above = (checked(block, m, q, width) for block, width in pairs)
        blocks.append(LevelBlocks(checked(mean, m, q), own, top, tuple(above)))
    mean, cov = record["beta"]
    effects = Blocks(checked(mean, p), checked(cov, p, p), tuple(blocks))
    return Moments(effects, checked(record["variances"], size, size))
