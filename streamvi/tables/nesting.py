"""Arrange a formula's grouping factors as nested levels, or refuse them as crossed."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested import coding
from streamvi.nested.groups import Groups
from streamvi.tables.cases import Cases
from streamvi.tables.formula import MAX_LEVELS

Grouping = tuple[str, ...]


@dataclass(frozen=True)
class Nesting:
    groupings: list[Grouping]
    """The columns that define each level, outermost first."""
    groups: Groups
    labels: list[dict[str, pd.Index]]
    """For each level, every group's label in each of those columns."""


def nest(
    groupings: Sequence[Grouping],
    cases: Cases,
    device: Any = None,
    repeats: Any = None,
    n_rows: int = 0,
) -> Nesting:
    """With `repeats`, each case labels that many consecutive reduced rows, of `n_rows` in all."""
    distinct = list({frozenset(g): g for g in reversed(groupings)}.values())[::-1]
    if len(distinct) > MAX_LEVELS:
        raise InputError(f"The formula has more than the limit of {MAX_LEVELS} levels.")
    names = list(dict.fromkeys(name for grouping in distinct for name in grouping))
    integers, meanings = (
        dict(zip(names, part, strict=True)) for part in zip(*map(cases.labels, names), strict=True)
    )
    if len(names) == 1:
        column = integers[names[0]]
        groups = Groups(column if repeats is None else column.repeat(repeats), device=device)
        by_group = [{names[0]: groups.labels[0]}]
    else:
        distinct, codes, by_group = _chain(distinct, integers, cases)
        rows = codes if repeats is None else (code.repeat(repeats) for code in codes)
        groups = Groups(*rows, device=device)
    labels = [
        {
            n: pd.Index(v, copy=False) if meanings[n] is None else meanings[n][v]
            for n, v in level.items()
        }
        for level in by_group
    ]
    for grouping, level, size in zip(distinct, labels, groups.sizes, strict=True):
        _check_level(":".join(grouping), level, size, n_rows or len(cases))
    return Nesting(distinct, groups, labels)


def _chain(
    groupings: list[Grouping], integers: dict[str, np.ndarray], cases: Cases
) -> tuple[list[Grouping], list[np.ndarray], list[dict[str, np.ndarray]]]:
    """Order the factors from coarse to fine, and check that each lies within the last."""
    starts = coding.run_starts(list(integers.values()))
    runs = {name: column if starts is None else column[starts] for name, column in integers.items()}
    single = {name: coding.encode(column)[1] for name, column in runs.items()}
    codes = {g: functools.reduce(coding.encode_pairs, [single[n] for n in g]) for g in groupings}
    ordered = sorted(groupings, key=lambda g: (codes[g].max(), len(g)))
    for outer, inner in zip(ordered, ordered[1:], strict=False):
        if (strays := coding.strays(codes[inner], codes[outer])).any():
            case = strays.argmax() if starts is None else starts[strays.argmax()]
            raise _crossed(":".join(outer), ":".join(inner), cases.where(case))
    by_group = [{n: coding.one_per_group(runs[n], codes[g]) for n in g} for g in ordered]
    lengths = 1 if starts is None else np.diff(starts, append=len(cases))
    return ordered, [codes[g].astype(np.int32).repeat(lengths) for g in ordered], by_group


def _crossed(outer: str, inner: str, row: str) -> InputError:
    return InputError(
        f"The factors {outer!r} and {inner!r} are crossed, not nested: the {inner} of {row} "
        f"occurs with more than one {outer}. Crossed factors are not supported. If the labels of "
        f"one only count within the other, say so with a slash, as in (1 | {outer}/{inner})."
    )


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
