"""The reduced model, to its part of the document and back. It holds no layout of any device."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamvi.inference import families
from streamvi.inference.host.task import Task
from streamvi.inference.sweep import Model
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested import coding
from streamvi.nested.crossed import MAX_TOP, Crossed
from streamvi.nested.groups import Groups
from streamvi.nested.inverse import in_label_order
from streamvi.nested.layout import lineages
from streamvi.nested.reduction import Reduced
from streamvi.results.levels import Level
from streamvi.results.storage.archive import checked, require, typed
from streamvi.tables.recipe import Recipe


def encode(task: Task) -> dict[str, Any]:
    model, places = task.model, task.groups._places
    data: Any = model.data
    ungrouped = np.moveaxis(data.grouped, -1, 1).reshape(-1, len(task.mix))
    return {
        "n_rows": task.n_rows,
        "grouped": in_label_order([data.grouped], places[-1:])[0] if places else None,
        "shared": data.shared if places else np.vstack([data.shared, ungrouped]),
        "pooled": data.pooled,
        "crossed": data.crossed and _encode_crossed(data.crossed),
        "mix": task.mix,
        "beta_rows": model.beta_rows,
        "df": model.blocks.df,
        "scale": model.blocks.scale,
        "dispersion": None
        if model.dispersion is None
        else np.array([model.blocks.count[0], model.dispersion]),
    }


def _encode_crossed(crossed: Crossed) -> dict[str, Any]:
    cells = []
    for own, values in zip(
        crossed.tables[-1].cells if crossed.tables else (), crossed.grouped, strict=True
    ):
        tile, lane = own.filled.T.nonzero()
        cells.append([own.owner[tile], own.members[lane, tile], values[:, :, lane, tile]])
    at = np.triu(crossed.own).nonzero()
    return {"cells": cells, "pooled": crossed.pooled, "own": [*at, crossed.own[at]]}


def decode(record: dict[str, Any], recipe: Recipe, p: int, levels: list[Level], rows: Any) -> Task:
    n_rows, width = typed(record["n_rows"], int), len(recipe.shifts)
    groups = _groups(record, recipe.parents, [level.size for level in levels], rows)
    require(max(groups.sizes) <= n_rows < 2**53, "groups")
    grouped, crossed = _grouped(record["grouped"], groups, width), None
    if groups._crossing is not None:
        shapes = [(len(level.effects), level.size) for level in levels[len(recipe.parents) :]]
        crossed = _crossed(record["crossed"], groups._crossing.levels, shapes, grouped.shape[1:3])
    shared, pooled = checked(record["shared"], None, width), checked(record["pooled"], width, width)
    data = Reduced(grouped, shared, pooled, crossed=crossed)

    family, count, squares = families.named(recipe.family), float(n_rows), None
    if family and family.has_theta:
        count, squares = checked(record["dispersion"], 2)
        require(count > 0 and squares > 0, "dispersion")
    first = (1,) * (not family or family.has_theta)
    sizes = (first, *(tuple(map(len, level.variances)) for level in levels))
    copies = (*first, *(n for level in levels for n in level.copies))
    counts = np.repeat([count, *groups.sizes], list(map(sum, sizes))) * copies
    df, scale = (checked(record[name], len(counts)) for name in ("df", "scale"))
    require((df > 0).all() and (scale > 0).all(), "priors")
    blocks = VarianceBlocks(df, scale, counts, sizes, copies)
    beta_rows, mix = checked(record["beta_rows"], p, p + 1), record["mix"]
    model = Model(data, groups._layout.tree, beta_rows, blocks, dispersion=squares)
    return Task(model, checked(mix, width, sum(blocks.widths) + p + 1), groups, n_rows)


def _groups(record: Any, parents: Sequence[np.ndarray], sizes: list[int], rows: Any) -> Groups:
    """Those of the fit's rows, or else of a few rows that stand in for them."""
    depth = len(parents)
    if rows is not None:
        every = [rows["groups"]] * bool(depth) + rows["crossed"]
        codes = [checked(code, record["n_rows"], kind="i") for code in every]
    elif depth in (0, len(sizes)):
        codes = [np.arange(sizes[-1])]
    else:
        codes = _covering(
            [
                [checked(a, None, kind="i") for a in cells[:2]]
                for cells in record["crossed"]["cells"]
            ]
        )
    for code, size in zip(codes, sizes[max(depth - 1, 0) :], strict=True):
        require(np.array_equal(np.unique(code), np.arange(size)), "groups")
    nested = [index[codes[0]] for index in lineages(parents)[-1]] if depth else []
    return Groups._of(nested, codes[bool(depth) :])


def _covering(cells: list[list[np.ndarray]]) -> list[np.ndarray]:
    """The innermost and crossed groups of rows that make exactly these cells."""
    leaves = np.concatenate([owners for owners, _ in cells])
    require(leaves.min() >= 0 and leaves.max() < len(leaves), "cells")
    codes, start = [leaves], 0
    for owners, members in cells:
        codes.append(coding.one_per_group(members, owners)[leaves])
        codes[-1][start : (start := start + len(owners))] = members
    return codes


def _grouped(saved: Any, groups: Groups, width: int) -> Any:
    tree = groups._layout.tree
    if not groups._places:
        return np.zeros((1, 1, width, tree.slots[-1]))
    by_label = checked(saved, len(groups._places[-1]), None, width)
    require(0 < by_label.shape[1] < width, "reduced rows")
    grouped = np.zeros((len(tree.counts[0]), *by_label.shape[1:], tree.slots[-1]))
    block, slot = divmod(groups._places[-1], tree.slots[-1])
    grouped[block, ..., slot] = by_label
    return grouped


def _crossed(record: Any, tables: Any, shapes: list[tuple[int, int]], stored: Any) -> Crossed:
    require((size := sum(effects * n for effects, n in shapes)) <= MAX_TOP, "crossed effects")
    grouped = []
    for k, cells in enumerate(tables[-1].cells if tables else ()):
        (tile, lane), (owners, members, values) = cells.filled.T.nonzero(), record["cells"][k]
        require(
            np.array_equal([owners, members], [cells.owner[tile], cells.members[lane, tile]]),
            "cells",
        )
        grouped.append(np.zeros((stored[0], shapes[k][0], *cells.filled.shape)))
        grouped[-1][:, :, lane, tile] = checked(values, *grouped[-1].shape[:2], len(tile))
    pairs = zip(record["pooled"], shapes, strict=True)
    pooled = tuple(checked(part, stored[1], *shape) for part, shape in pairs)
    own, (i, j, values) = np.zeros((size, size)), record["own"]
    i, j = (checked(index, len(values), kind="i") for index in (i, j))
    own[i, j] = own[j, i] = checked(values, None)
    return Crossed(tables, tuple(grouped), pooled, own)
