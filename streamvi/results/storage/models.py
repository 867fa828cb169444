"""The reduced model, to its part of the document and back. It holds no layout of any device."""

from collections.abc import Sequence

import numpy as np

from streamvi.data.encoding import Encoding
from streamvi.data.levels import Level
from streamvi.data.model import for_sites
from streamvi.errors import whole_number
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods import families
from streamvi.likelihoods.parameters import Further
from streamvi.linalg import coding
from streamvi.linalg.groups import GroupIndex, plan_groups
from streamvi.linalg.inverse import by_label, in_slots
from streamvi.linalg.layout import lineages
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.cells import CellLayout
from streamvi.linalg.top.crossed import CrossedSolver
from streamvi.linalg.top.dense import DenseSolver
from streamvi.linalg.top.iterative import IterativeSolver
from streamvi.linalg.top.krylov import Probes
from streamvi.linalg.top.planning import MAX_DENSE
from streamvi.linalg.top.solver import TopSolver
from streamvi.results.record import Record
from streamvi.results.storage.archive import Document, checked, require, typed


def encode(record: Record, model: LinearModel) -> Document:
    grouped, shared = by_label(model.rows, record.groups)
    blocks, squares = model.blocks, model.squares
    message = (
        None if squares is None else np.append(blocks.count[model.noisy : blocks.first], squares)
    )
    return {
        "n_rows": record.counts.n_rows,
        "grouped": grouped if record.groups.depth else None,
        "shared": shared,
        "pooled": record.pooled,
        "crossed": _encode_crossed(model.solver, record.groups)
        if isinstance(model.solver, CrossedSolver)
        else None,
        "mix": record.column_map,
        "beta_rows": model.beta_rows,
        "df": model.blocks.df,
        "scale": model.blocks.scale,
        "dispersion": message,
        "further": [
            [
                a.name,
                a.heading,
                a.scale,
                *map(float, (a.rate, a.mean, a.sd, a.start, a.power)),
                a.vanishes,
            ]
            for a in blocks.further
        ],
    }


def _encode_crossed(crossed: CrossedSolver, groups: GroupIndex) -> Document:
    cells = []
    innermost = crossed.tables[-1].cells if crossed.tables else ()
    for own, values in zip(innermost, crossed.grouped, strict=True):
        lane, tile = own.in_order()
        cells.append([own.owner[tile], own.members[lane, tile], values[:, :, lane, tile]])
    saved = {"cells": cells, "pooled": crossed.pooled, "own": None, "iterative": None}
    if isinstance(crossed, DenseSolver):
        at = np.triu(crossed.own).nonzero()
        return saved | {"own": [*at, crossed.own[at]]}
    assert isinstance(crossed, IterativeSolver)
    rows = {
        "groups": groups.codes()[groups.depth - 1 :],
        "columns": [w[0, :, 0] for w in crossed.W],
    }
    probes = [crossed.probes.count, int(crossed.probes.seed), float(crossed.probes.tolerance)]
    return saved | {"iterative": rows | {"probes": probes}}


def decode(
    saved: Document, encoding: Encoding, p: int, levels: list[Level], groups: GroupIndex
) -> LinearModel:
    n_rows, width, solver = typed(saved["n_rows"], int), len(encoding.shifts), TopSolver()
    require(max(groups.sizes, default=1) <= n_rows < 2**53, "groups")
    grouped = _grouped(saved["grouped"], groups, width)
    if groups.cells:
        shapes = [(len(level.effects), level.size) for level in levels[groups.depth :]]
        solver = _crossed(saved["crossed"], groups.cells, shapes, grouped.shape[1:3])

    family, further = families.named(encoding.family), tuple(map(_further, saved["further"]))
    first, squares = (1,) * (bool(family.dispersion) + len(further)), None
    require(family.conjugate or len(further) == len(family.further), "parameters")
    own = [float(n_rows)] * bool(family.conjugate and family.dispersion)
    if len(first) > len(own):
        count, squares = checked(saved["dispersion"], 2 * (len(first) - len(own))).reshape(2, -1)
        require((count > 0).all() and (squares > 0).all(), "dispersion")
        own += count.tolist()
    sizes = (first, *(tuple(map(len, level.variances)) for level in levels))
    pairs = (pair for level in levels for pair in zip(level.blocks, level.variances, strict=True))
    copies = (*first, *(len(effects) // len(rows) for effects, rows in pairs for _ in rows))
    counts = np.append(own, np.repeat(groups.sizes, list(map(sum, sizes[1:])))) * copies
    df, scale = (checked(saved[name], len(counts)) for name in ("df", "scale"))
    require((df > 0).all() and (scale > 0).all(), "priors")
    blocks = VarianceBlocks(df, scale, counts, sizes, copies, further)

    column_map = checked(saved["mix"], width, sum(blocks.widths) + p + 1)
    nested = column_map[:, sum(blocks.widths[groups.depth :]) :]
    shared, pooled = checked(saved["shared"], None, width), checked(saved["pooled"], width, width)
    rows = ReducedRows(
        grouped, shared, pooled, None, nested if family.conjugate else for_sites(nested)
    )
    beta_rows = checked(saved["beta_rows"], p, p + 1)
    return LinearModel(rows, groups.layout.tree, solver, beta_rows, blocks, squares=squares)


def _further(saved: list) -> Further:
    *words, rate, mean, sd, start, power, vanishes = saved
    name, heading, scale = typed(words, list, str)
    checked(np.array(typed([rate, mean, sd, start, power], list, float)), 5)
    require(scale in ("log", "logit", "atanh", "") and rate and sd > 0 and power > 0, "parameters")
    return Further(name, heading, scale, rate, mean, sd, start, typed(vanishes, bool), power)


def decode_groups(
    saved: Document, parents: Sequence[np.ndarray], sizes: list[int], rows: Document | None
) -> GroupIndex:
    """The groups of the fit's rows, or else of a few rows that stand in for them."""
    depth, iterative = len(parents), (saved.get("crossed") or {}).get("iterative")
    # A stream's rows may have been reduced.
    n = rows["matrix"].shape[1] if rows and rows["streamed"] else saved["n_rows"]
    if iterative:
        codes = [
            checked(code, len(iterative["groups"][0]), kind="i") for code in iterative["groups"]
        ]
        require(rows is None or len(codes[0]) == n, "rows")
    elif rows is not None:
        every = [rows["groups"]] * bool(depth) + rows["crossed"]
        codes = [checked(code, n, kind="i") for code in every]
    elif depth in (0, len(sizes)):
        codes = [np.arange(size) for size in sizes[-1:]]
    else:
        every = saved["crossed"]["cells"]
        codes = _covering([[checked(a, None, kind="i") for a in cells[:2]] for cells in every])
    for code, size in zip(codes, sizes[max(depth - 1, 0) :], strict=True):
        require(np.array_equal(np.unique(code), np.arange(size)), "groups")
    nested = [index[codes[0]] for index in lineages(parents)[-1]] if depth else []
    return plan_groups(nested, codes[bool(depth) :], n_rows=n if rows else 1, dense=not iterative)[
        0
    ]


def _covering(cells: list[list[np.ndarray]]) -> list[np.ndarray]:
    """The innermost and crossed groups of rows that make exactly these cells."""
    leaves = np.concatenate([owners for owners, _ in cells])
    require(leaves.min() >= 0 and leaves.max() < len(leaves), "cells")
    codes, start = [leaves], 0
    for owners, members in cells:
        codes.append(coding.one_per_group(members, owners)[leaves])
        codes[-1][start : (start := start + len(owners))] = members
    return codes


def _grouped(saved: object, groups: GroupIndex, width: int) -> np.ndarray:
    if not groups.places:
        return in_slots(np.zeros((0, 1, width)), groups)
    by_label = checked(saved, len(groups.places[-1]), None, width)
    require(0 < by_label.shape[1] < width, "reduced rows")
    return in_slots(by_label, groups)


def _crossed(
    saved: Document,
    layout: CellLayout,
    shapes: list[tuple[int, int]],
    stored: tuple[int, ...],
) -> TopSolver:
    tables, grouped = layout.levels, []
    for k, cells in enumerate(tables[-1].cells if tables else ()):
        (lane, tile), (owners, members, values) = cells.in_order(), saved["cells"][k]
        planned = [cells.owner[tile], cells.members[lane, tile]]
        require(np.array_equal([owners, members], planned), "cells")
        grouped.append(np.zeros((stored[0], shapes[k][0], *cells.filled.shape)))
        grouped[-1][:, :, lane, tile] = checked(values, *grouped[-1].shape[:2], len(tile))
    pairs = zip(saved["pooled"], shapes, strict=True)
    pooled = tuple(checked(part, stored[1], *shape) for part, shape in pairs)
    if rows := saved["iterative"]:
        (count, seed, tolerance), n = rows["probes"], layout.rows.cells[0].slots
        W = [
            checked(w, q, n)[None, :, None]
            for w, (q, _) in zip(rows["columns"], shapes, strict=True)
        ]
        probes = Probes(
            whole_number(count, "probes", 1, 4096), typed(seed, int), typed(tolerance, float)
        )
        return IterativeSolver(tables, tuple(grouped), pooled, layout.rows, W, probes)
    require((size := sum(effects * n for effects, n in shapes)) <= MAX_DENSE, "crossed effects")
    own, (i, j, values) = np.zeros((size, size)), saved["own"]
    i, j = (checked(index, len(values), kind="i") for index in (i, j))
    own[i, j] = own[j, i] = checked(values, None)
    return DenseSolver(tables, tuple(grouped), pooled, own)
