"""Read a saved record. Every part is checked against the sizes of the others."""

import contextlib
import os
import tokenize
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from streamvi.data.codebook import Codebook
from streamvi.data.columns import MAX_ALL_EFFECTS, MAX_SMOOTHS, Column
from streamvi.data.encoding import Encoding, Training
from streamvi.data.formula import read_formula
from streamvi.data.levels import Level, grouping_name
from streamvi.data.reading import RowCounts
from streamvi.data.series import Series
from streamvi.data.syntax import column_node
from streamvi.data.text.readings import LABELS, Reading
from streamvi.data.units import Units
from streamvi.errors import InputError, whole_number
from streamvi.inference.conditional import CrossedMoments
from streamvi.inference.gibbs import Chains, EffectMoments
from streamvi.inference.intervals.curvature import Curvature
from streamvi.inference.intervals.draws import Expansion, VarianceDraws
from streamvi.inference.loop import Outcome, Status
from streamvi.inference.posterior import Draws, FixedPoint
from streamvi.inference.sites import Likelihood
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods import families
from streamvi.linalg.blocks import Blocks, LevelBlocks
from streamvi.linalg.kernels import block_diag
from streamvi.results.record import Moments, Record
from streamvi.results.storage import archive, indexes, models
from streamvi.results.storage.archive import Document, checked, require, typed

_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def read(file: str | os.PathLike | IO[bytes]) -> Record:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, "read"):
        raise InputError(
            f"A fit is loaded from a path or a binary file, not {type(file).__name__}."
        )
    with contextlib.ExitStack() as cleanup:
        name = file if isinstance(file, str | os.PathLike) else "the file"
        try:
            if isinstance(file, str | os.PathLike):
                file = cleanup.enter_context(Path(file).expanduser().open("rb"))
        except OSError as error:
            raise InputError(f"Cannot load {name}: {error.strerror or error}.") from error
        try:
            return _record(_upgraded(archive.read(file)))
        except archive.ForeignError as error:
            raise InputError(f"Cannot load {name}: {error}.") from error
        except _DAMAGE as error:
            raise InputError(
                f"Cannot load {name}: it is damaged or cut short ({error})."
            ) from error


def _upgraded(document: Document) -> Document:
    """Bring a document of an earlier format version up to the current one."""
    if document["version"] < 2:
        document["recipe"]["family"] = "gaussian"
        document["answer"]["curvature"] = None
        document["fit"]["shared"] = [[None] * len(level) for level in document["fit"]["levels"]]
        if document["rows"] is not None:
            document["rows"]["crossed"] = []
    if document["version"] < 3:
        if document["rows"] is not None:
            document["rows"] |= {"streamed": False, "predictors": [], "series": None}
        document["fit"]["elbo_error"], document["crossed_moments"] = 0.0, None
        for crossed in filter(None, [document["model"].get("crossed")]):
            crossed["iterative"] = None
        mixture, document["answer"]["refined"] = document["answer"].get("mixture"), None
        document["fit"]["automatic"] = mixture is not None and mixture["exact"] is None
        if curvature := document["answer"].get("curvature"):
            curvature["responsive"] = 0 * curvature["gradient"]
        # A column that was a factor as it stood was listed among the factors too.
        old = document["recipe"]
        factors, old["header"] = dict(old["factors"]), None
        bare = (name for name, _ in old["labels"] if str(column_node(name)) in factors)
        old |= {"categories": None, "sigma": [None, []], "series": []}
        document["model"]["further"] = []
        document["units"]["sigma"] = np.zeros((len(old["shifts"]), 0))
        old["readings"] = [[name, *LABELS] for name in bare]
    return document


def _record(document: Document) -> Record:
    facts, saved, answer, rows = (document[key] for key in ("fit", "model", "answer", "rows"))
    encoding = recipe(document["recipe"], facts["formula"])
    fixed, levels = typed(facts["fixed"], list, str), _levels(facts, encoding)
    groups = models.decode_groups(saved, encoding.parents, [level.size for level in levels], rows)
    model = models.decode(saved, encoding, p := len(fixed), levels, groups)
    blocks, sizes = model.blocks, [(level.size, len(level.effects)) for level in levels]
    sampled = facts["method"] == "gibbs"
    require(facts["method"] in ("mfvb", "vmp", "gibbs"), "method and version")
    require(not sampled or families.named(encoding.family).conjugate, "method and family")
    dropped = {typed(why, str): typed(n, int) for why, n in facts["dropped_rows"]}
    solution = _chains(answer, p, sizes, blocks) if sampled else _fixed_point(answer, p, blocks)
    draws = None
    if isinstance(solution, FixedPoint) and answer["mixture"] is not None:
        about = Expansion(
            model, solution.root, solution.beta, _curvature(answer["curvature"], p, blocks)
        )
        if (refined := answer["refined"]) is not None:
            working = models.decode(refined["model"], encoding, p, levels, groups)
            root = checked(refined["root"], *about.root.shape)
            beta = checked(refined["beta"], p, p + 1)
            if (third := refined["third"]) is not None:
                m, q = sizes[groups.depth - 1]
                third = checked(third, m, q, q, q)
            about = Expansion(working, root, beta, about.curvature, third)
        draws = _draws(answer["mixture"], about)
    return Record(
        encoding=encoding,
        groups=groups,
        counts=RowCounts(saved["n_rows"], dropped=dropped),
        training=None if rows is None else _training(rows, groups.n_rows, encoding),
        fixed=fixed,
        levels=levels,
        pooled=model.rows.pooled,
        column_map=saved["mix"],
        units=_units(document["units"], blocks, p, encoding),
        model=model,
        warnings=tuple(typed(facts["warnings"], list, str)),
        method=facts["method"],
        solution=solution,
        draws=draws,
        automatic=typed(facts["automatic"], bool),
        notes=tuple(typed(facts["notes"], list, str)),
        moments=None if groups.cells else _moments(document["moments"], p, sizes, blocks),
        crossed_moments=_crossed_moments(document["crossed_moments"], model, sizes),
        elbo_error=typed(facts["elbo_error"], float),
    )


def _levels(facts: Document, encoding: Encoding) -> list[Level]:
    names, levels = typed(facts["levels"], list, list, list, str), []
    for labels, blocks, shared in zip(encoding.labels, names, facts["shared"], strict=True):
        require(blocks and all(blocks) and len(typed(shared, list)) == len(blocks), "effects")
        require(all(isinstance(name, str | None) for name in shared), "effects")
        require(labels or (all(shared) and len(blocks) <= MAX_SMOOTHS), "smooths")
        size = max(map(len, labels.values()), default=1)
        levels.append(Level(grouping_name(labels), labels, blocks, size, shared))
    n_effects = sum(len(level.effects) for level in levels if level.labels)
    require(n_effects <= MAX_ALL_EFFECTS, "effects")
    return levels


def _named(pairs: object) -> dict[str, pd.Index]:
    named = {typed(name, str): indexes.decode(saved) for name, saved in typed(pairs, list)}
    require(all(map(len, named.values())), "labels")
    return named


def recipe(saved: Document, text: str) -> Encoding:
    sigma_text, sigma = saved["sigma"]
    formula = read_formula(text, saved["header"] and typed(saved["header"], list, str), sigma_text)
    transforms = {typed(key, str): checked(state, None) for key, state in saved["transforms"]}
    readings = {name: Reading(*rest) for name, *rest in typed(saved["readings"], list, list, str)}
    require({a.kind for a in readings.values()} <= {"numbers", "dates", "labels"}, "readings")
    codebook = Codebook(_named(saved["labels"]), _named(saved["factors"]), transforms, readings)
    for smooth in (term.smooth for term in formula.random if term.smooth):
        require(str(smooth.basis) in transforms, "formula and transforms")
    stored = [
        Column(typed(name, str), frozenset(map(tuple, factors)), typed(indicator, bool))
        for name, factors, indicator in saved["columns"]
    ]
    for variable, index in (factor for column in stored for factor in column.factors):
        require(variable in formula.used_variables, "columns")
        require(index is None or typed(index, int) >= 0, "columns")
    require(stored and not stored[0].factors and all(c.factors for c in stored[1:]), "columns")
    labels, parts = list(map(_named, saved["groups"])), typed(saved["parts"], list, list, int)
    require(len(parts) == len(labels) + 1, "levels")
    require(
        all(0 <= k < len(stored) for part in (*parts, typed(sigma, list, int)) for k in part),
        "columns",
    )
    parents = tuple(checked(parent, None, kind="i") for parent in saved["parents"])
    require(all(labels[:-1]) and bool(parents) == any(labels), "levels")
    for level in labels:
        require(len(set(map(len, level.values()))) <= 1, "labels")
        require(not pd.DataFrame(level).duplicated().any(), "labels")
    for k, parent in enumerate(parents):
        require({len(values) for values in labels[k].values()} == {len(parent)}, "labels")
        above = len(parents[k - 1]) if k else 1
        require(np.array_equal(np.unique(parent), np.arange(above)), "groups")
    require(isinstance(saved["weights"], str | bool), "weights")
    shifts = checked(saved["shifts"], len(stored) + 1)
    require(saved["family"].partition("(")[0] in families.names(), "family and version")
    values = families.named(saved["family"]).categories
    categories = None if values is None else indexes.decode(saved["categories"])
    require(categories is None or len(categories) == len(values or ()) > 1, "categories")
    require(
        set(series := _named(saved["series"])) == set(formula.ar.grouping if formula.ar else ()),
        "series",
    )
    rest = saved["weights"], saved["family"], categories, tuple(sigma), series
    return Encoding(formula, codebook, stored, shifts, parts, labels, parents, *rest)


def _training(saved: Document, n: int, encoding: Encoding) -> Training:
    kept, streamed = saved["kept"], typed(saved["streamed"], bool)
    require(kept is None or checked(kept, None, kind="b").sum() == n, "rows")
    every = pd.RangeIndex(n if kept is None else len(kept))
    index = every if saved["index"] is None else indexes.decode(saved["index"])
    require(len(index) == len(every), "rows")
    offset = None if saved["offset"] is None else checked(saved["offset"], n)
    family, likelihood = families.named(encoding.family), None
    if not family.conjugate:
        y, trials, weights = checked(saved["outcomes"], 3, n)
        likelihood = Likelihood(family(y, trials), 0 * y if offset is None else offset, weights)
    matrix = checked(saved["matrix"], len(encoding.shifts), n)
    predictors = {}
    for name, known, codes in typed(saved["predictors"], list, list):
        column = indexes.decode(known)
        if codes is not None:
            column = pd.Categorical.from_codes(checked(codes, n, kind="i"), column)
        require(len(column) == n, "rows")
        predictors[typed(name, str)] = pd.Series(column)
    series = None
    if encoding.formula.ar:
        series = Series(checked(saved["series"][0], n, kind="i"), checked(saved["series"][1], n))
        count = max(map(len, encoding.series.values()), default=1)
        require(np.array_equal(np.unique(series.codes), np.arange(count)), "series")
    return Training(
        matrix, offset, kept, None if streamed else index, likelihood, predictors, series
    )


def _units(saved: Document, blocks: VarianceBlocks, p: int, encoding: Encoding) -> Units:
    pairs = zip(saved["levels"], blocks.widths, strict=True)
    levels = tuple(checked(matrix, q, q) for matrix, q in pairs)
    noise, jacobian = checked(np.array([saved["noise"], saved["log_jacobian"]]), 2).tolist()
    count = (len(blocks.further) - bool(encoding.formula.ar)) * encoding.formula.structured
    beta, shift = checked(saved["beta"], p, p), checked(saved["beta_shift"], p)
    return Units(
        beta, shift, levels, noise, jacobian, checked(saved["sigma"], len(encoding.shifts), count)
    )


def _fixed_point(saved: Document, p: int, blocks: VarianceBlocks) -> FixedPoint:
    pairs = zip(saved["scales"], (q for sizes in blocks.sizes for q in sizes), strict=True)
    scale = block_diag(*(checked(matrix, q, q) for matrix, q in pairs))
    history = checked(saved["elbo_history"], None)
    most = whole_number(saved["max_iter"], "max_iter")
    numbers = len(history), float(saved["distance"]), Status(saved["status"]).value
    outcome = Outcome(np.pad(history, (0, most - len(history)), "edge"), *map(np.asarray, numbers))
    root, beta = checked(saved["root"], *scale.shape), checked(saved["beta"], p, p + 1)
    return FixedPoint(root, beta, scale, outcome)


def _curvature(saved: Document | None, p: int, blocks: VarianceBlocks) -> Curvature | None:
    k = len(blocks.basis)
    shapes = {"gradient": [k], "expected": [k, k], "observed": [k, k], "volume": [k]}
    shapes |= {"tilts": [k, p + 1, p + 1], "responsive": [k]}
    return (
        None
        if saved is None
        else Curvature(*(checked(saved[key], *shape) for key, shape in shapes.items()))
    )


def _draws(saved: Document, about: Expansion) -> VarianceDraws:
    k, p = len(about.model.blocks.basis), len(about.beta)
    weights = checked(saved["weights"], None)
    require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-9, "importance weights")
    points = checked(saved["points"], k, len(weights))
    beta = checked(saved["beta"], 2, p, len(weights))
    k_hat, evidence = (None, None) if saved["exact"] is None else map(float, saved["exact"])
    size = typed(saved["effective_size"], float)
    return VarianceDraws(about, points, weights, beta, size, k_hat, evidence)


def _chains(
    saved: Document, p: int, levels: list[tuple[int, int]], blocks: VarianceBlocks
) -> Chains:
    beta, kept = checked(saved["beta"], None, None, p), typed(saved["effects"], list)
    require(len(beta) > 0 and (shape := beta.shape[:2])[1] >= 4 and not blocks.further, "chains")
    pairs = zip(saved["covariances"], map(sum, blocks.sizes[1:]), strict=True)
    draws = Draws(
        beta,
        tuple(checked(u, *shape, *size) for u, size in zip(kept, levels, strict=bool(kept))),
        checked(saved["noise"], *shape) if blocks.first else None,
        tuple(checked(matrix, *shape, q, q) for matrix, q in pairs),
    )
    moments = (
        EffectMoments(checked(mean, m, q), checked(cov, m, q, q))
        for (mean, cov), (m, q) in zip(saved["effect_moments"], levels, strict=True)
    )
    return Chains(draws, tuple(moments))


def _moments(
    saved: Document, p: int, levels: list[tuple[int, int]], blocks: VarianceBlocks
) -> Moments:
    widths, size, parts = blocks.widths, len(blocks.df), []
    for k, ((mean, *crossed), (m, q)) in enumerate(zip(saved["levels"], levels, strict=True)):
        pairs = zip(crossed, [q, p, *widths[:k]], strict=True)
        own, top, *above = (checked(block, m, q, width) for block, width in pairs)
        parts.append(LevelBlocks(checked(mean, m, q), own, top, tuple(above)))
    mean, cov = saved["beta"]
    effects = Blocks(checked(mean, p), checked(cov, p, p), tuple(parts))
    return Moments(effects, checked(saved["variances"], size, size))


def _crossed_moments(
    saved: Document | None, model: LinearModel, levels: list[tuple[int, int]]
) -> CrossedMoments | None:
    if saved is None:
        return None
    shapes, (beta, *effects) = model.solver.shapes, saved["means"]
    means = [checked(beta, len(model.beta_rows), None, 1)]
    slots = [*model.tree.slots[: len(levels) - len(shapes)], *(m for _, m in shapes)]
    for mean, (m, q), room in zip(effects, levels, slots, strict=True):
        means.append(np.pad(checked(mean, q, beta.shape[1], m), ((0, 0), (0, 0), (0, room - m))))
    sizes = [(sum(q * m for q, m in shapes), None), *((q, q, m) for q, m in shapes)]
    parts = zip(saved["estimate"], sizes * bool(model.probes), strict=True)
    root = checked(saved["root"], *model.blocks.same_block.shape)
    return CrossedMoments(root, means, [checked(part, *size) for part, size in parts])
