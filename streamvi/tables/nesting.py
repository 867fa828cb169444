"""Arrange a formula's grouping factors as one nested chain, and others that cross it."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested import coding
from streamvi.nested.crossed import check_top
from streamvi.nested.groups import Groups
from streamvi.tables.cases import Cases
from streamvi.tables.formula import MAX_LEVELS

Grouping = tuple[str, ...]


@dataclass(frozen=True)
class Nesting:
    groupings: list[Grouping]
    """The columns that define each level: the nested ones, outermost first, then the crossed ones,
    and last an empty grouping for any smooths of the population."""
    groups: Groups
    labels: list[dict[str, pd.Index]]
    """For each level, every group's label in each of those columns."""


def level_name(grouping: Iterable[str]) -> str:
    return ":".join(grouping) or "(smooths)"


def nest(
    widths: Mapping[Grouping, int],
    cases: Cases,
    device: Any = None,
    repeats: Any = None,
    n_rows: int = 0,
) -> Nesting:
    """`widths` has each level's number of effects. With `repeats`, each case labels that many
    consecutive reduced rows, of `n_rows` in all."""
    if len(ordered := list(filter(None, widths))) > MAX_LEVELS:
        raise InputError(f"The formula has more than the limit of {MAX_LEVELS} levels.")
    read: dict[str, Any] = {name: cases.labels(name) for grouping in ordered for name in grouping}
    codes, depth = [integers for integers, _ in read.values()], len(ordered)
    by_group: list[dict[str, np.ndarray]] = []
    if len(read) > 1:
        ordered, depth, codes, by_group = _arranged(widths, dict(zip(read, codes, strict=True)))
    if () in widths:
        codes.append(np.zeros(len(cases), np.int32))
    rows = codes if repeats is None else [code.repeat(repeats) for code in codes]
    groups = Groups._of(rows[:depth], rows[depth:], device)
    labels = [
        {
            n: pd.Index(v, copy=False) if read[n][1] is None else read[n][1][v]
            for n, v in level.items()
        }
        for level in by_group or [{name: groups.labels[0]} for name in read]
    ]
    for grouping, level, size in zip(ordered, labels, groups.sizes, strict=False):
        _check_level(level_name(grouping), level, size, n_rows or len(cases))
    return Nesting(ordered + [()] * (() in widths), groups, labels + [{}] * (() in widths))


def _arranged(
    widths: Mapping[Grouping, int], integers: dict[str, np.ndarray]
) -> tuple[list[Grouping], int, list[np.ndarray], list[dict[str, np.ndarray]]]:
    """The factors in order, how many are nested, their codes, and their groups' labels."""
    starts = coding.run_starts(list(integers.values()))
    runs = {name: column if starts is None else column[starts] for name, column in integers.items()}
    single = {name: coding.encode(column)[1] for name, column in runs.items()}
    codes = {g: functools.reduce(coding.encode_pairs, [single[n] for n in g]) for g in widths if g}
    sizes = {g: int(code.max()) + 1 for g, code in codes.items()}
    effects = {g: widths[g] * sizes.get(g, 1) for g in widths}
    coarse_first = sorted(codes, key=lambda g: (sizes[g], len(g)))
    chain = _heaviest_chain(coarse_first, codes, effects)
    check_top({repr(level_name(g)): effects[g] for g in widths if g not in chain})
    ordered = chain + [g for g in coarse_first if g not in chain]
    by_group = [{n: coding.one_per_group(runs[n], codes[g]) for n in g} for g in ordered]
    lengths = 1 if starts is None else np.diff(starts, append=len(next(iter(integers.values()))))
    rows = [codes[g].astype(np.int32).repeat(lengths) for g in ordered]
    return ordered, len(chain), rows, by_group


def _heaviest_chain(
    coarse_first: list[Grouping], codes: dict[Grouping, np.ndarray], effects: dict[Grouping, int]
) -> list[Grouping]:
    """The factors, each within the last, that have the most effects in all."""

    def weight(chain: list[Grouping]) -> int:
        return sum(map(effects.__getitem__, chain))

    chains: list[list[Grouping]] = []
    for inner in coarse_first:
        outers = sorted(chains, key=weight, reverse=True)
        holding = (c for c in outers if not coding.strays(codes[inner], codes[c[-1]]).any())
        chains.append([*next(holding, []), inner])
    return max(chains, key=weight)


def _check_level(name: str, labels: dict[str, pd.Index], size: int, n_rows: int) -> None:
    if size == 1:
        raise InputError(f"{name!r} has only one group, and a random effect needs at least two.")
    for column, label in labels.items():
        if (
            label.dtype.kind == "f"
            and label.nunique() > n_rows / 2
            and (label.to_numpy(float) % 1).any()
        ):
            raise InputError(
                f"{column!r} looks like a measurement, not a grouping: it has {label.nunique():,} "
                "fractional values. Is the term the wrong way round? Write (slope | group)."
            )
