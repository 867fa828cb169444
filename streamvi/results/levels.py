"""The levels of a fitted formula, and the names by which users know them and their parameters."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.tables.formula import suggestion


@dataclass(frozen=True)
class Level:
    name: str
    labels: dict[str, pd.Index]
    """Each group's label in each grouping column."""
    blocks: list[list[str]]
    """The names of the effects, by block of correlated ones."""
    size: int
    shared: list[Any]
    """For each block, the name of its one variance if it is a smooth's, and otherwise None."""

    @property
    def effects(self) -> list[str]:
        return [name for block in self.blocks for name in block]

    @property
    def variances(self) -> list[list[str]]:
        """The names of the rows of each block's covariance."""
        return [
            [one] if one else block for block, one in zip(self.blocks, self.shared, strict=True)
        ]

    @property
    def copies(self) -> list[int]:
        """How many effects each of those rows describes."""
        pairs = zip(self.blocks, self.variances, strict=True)
        return [len(block) // len(rows) for block, rows in pairs for _ in rows]

    def parameter_names(self) -> Iterator[str]:
        """Block by block, the standard deviations and then the correlations."""
        where = f"|{self.name}" * bool(self.labels)
        for terms in self.variances:
            yield from (f"sd({term}{where})" for term in terms)
            yield from (f"cor({a},{b}{where})" for a, b in itertools.combinations(terms, 2))

    def parameters(self, covariance: np.ndarray) -> Iterator[np.ndarray]:
        """Their values, for draws of Σ."""
        sd, start = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)), 0
        for terms in self.variances:
            rows = range(start, start := start + len(terms))
            yield from (sd[..., k] for k in rows)
            for i, j in itertools.combinations(rows, 2):
                yield covariance[..., i, j] / sd[..., i] / sd[..., j]


def find_level(levels: Sequence[Level], group: str | None) -> int:
    """The position of the level that a user names. A lone level needs no name."""
    if not (names := [level.name for level in levels if level.labels]):
        raise InputError("This model has no groups.")
    if group is None and len(names) == 1:
        return 0
    if group is None:
        raise InputError(f"Say which level's effects you want: {', '.join(names)}.")
    if group in names:
        return names.index(group)
    wanted = {part.strip("` ") for part in str(group).split(":")}
    columns = [set(level.labels) for level in levels]
    added = [inner - outer for outer, inner in itertools.pairwise([set(), *columns])]
    for candidates in (columns, added):
        if wanted in candidates:
            return candidates.index(wanted)
    hint = suggestion(str(group), names) or f" The levels are: {', '.join(names)}."
    raise InputError(f"There is no level {group!r}.{hint}")
