"""How a fit turned a table into columns and groups, so that it can do the same to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested.groups import Groups
from streamvi.nested.layout import lineages
from streamvi.tables import labels
from streamvi.tables.cases import Cases, Memory, read_cases
from streamvi.tables.columns import Column, build_matrix
from streamvi.tables.formula import Formula, column_names
from streamvi.tables.outcomes import Outcomes


@dataclass(frozen=True)
class Rows:
    """The usable rows of a table."""

    matrix: np.ndarray
    """Shape (columns, rows): the stored columns and the response less its offset, all shifted."""
    offset: np.ndarray
    weight: np.ndarray
    """The precision of each observation, or its number of trials."""
    codes: list[np.ndarray]
    """For each level that is used, every row's group, or -1 for a new one."""
    kept: np.ndarray | None
    """Which of the table's rows these are, unless they are all of them."""
    index: pd.Index

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One value for each of the table's rows, NaN where it was not usable."""
        if self.kept is None:
            return values
        whole = np.full((len(self.kept), *values.shape[1:]), np.nan)
        whole[self.kept] = values
        return whole


@dataclass(frozen=True)
class Training:
    """The rows of a fit. `matrix` is the design's, so each row is scaled by its weight's root
    unless there are `outcomes`."""

    matrix: np.ndarray
    offset: np.ndarray | None
    kept: np.ndarray | None
    index: pd.Index
    outcomes: Outcomes | None = None

    def rows(self, groups: Groups) -> Rows:
        root, leaves = self.matrix[0], groups._leaves()
        offset = np.zeros(len(root)) if self.offset is None else self.offset
        codes = [index[leaves] for index in lineages(groups.parents)[-1]]
        weight = self.outcomes.trials.clip(1) if self.outcomes else root**2
        return Rows(self.matrix / root, offset, weight, codes, self.kept, self.index)


@dataclass(frozen=True)
class Recipe:
    formula: Formula
    memory: Memory
    stored: list[Column]
    """The intercept, the other random-effects columns, then the other fixed ones."""
    shifts: np.ndarray
    parts: list[list[int]]
    """Which of `stored` make up the fixed effects, and then each level's random ones."""
    labels: list[dict[str, pd.Index]]
    """For each level, every group's label in each grouping column."""
    parents: tuple[np.ndarray, ...]
    weights: str | bool
    """The name of the column of weights, or else whether there were any."""
    family: str = "gaussian"

    def columns(self, depth: int, grouped: bool) -> list[str]:
        """The table's columns that the fixed effects and the outer `depth` levels need."""
        nodes = [self.formula.variables[name] for name in self._variables(depth)]
        groupings = [name for level in self.labels[: depth * grouped] for name in level]
        return list(dict.fromkeys([*column_names(*self.formula.offsets, *nodes), *groupings]))

    def _used(self, depth: int) -> set[int]:
        return {k for part in self.parts[: depth + 1] for k in part}

    def _variables(self, depth: int) -> list[str]:
        return sorted({name for k in self._used(depth) for name, _ in self.stored[k].factors})

    def text_columns(self) -> set[str]:
        """The columns whose labels were text, however numeric a file makes them look."""
        return labels.text_columns(self.memory.labels, *self.labels)

    def rows(self, data: Any, depth: int, grouped: bool, weights: Any = None) -> Rows:
        """Read new data for the outer `depth` levels. Unless `grouped`, every group is new."""
        names = self.columns(depth, grouped)
        cases, weight = read_cases(data, names, weights, self.memory, self.text_columns())
        n, used = len(cases), self._used(depth)
        matrix, offset = np.zeros((len(self.shifts), n)), np.zeros(n)
        codes = [np.full(n, -1)] * depth
        if n:
            nodes = self.formula.variables
            variables = {name: cases.variable(nodes[name]) for name in self._variables(depth)}
            wanted = [column if k in used else None for k, column in enumerate(self.stored)]
            for column in (c for c in wanted if c and not c.suits(variables)):
                raise InputError(f"These data cannot make the fit's column {column.name}.")
            matrix, _ = build_matrix(wanted, variables, np.zeros(n), None, n, self.shifts)
            for k in (k for k in used if not np.abs(matrix[k]).max() < 1e100):
                raise InputError(
                    f"The values of {self.stored[k].name} are too large to compute with."
                )
            offset += sum(cases.numbers(node, "The offset") for node in self.formula.offsets)
            codes = self.codes(cases, depth) if grouped else codes
        weight = np.ones(n) if weight is None else weight
        return Rows(matrix, offset, weight, codes, cases.kept, cases.table.row_labels())

    def codes(self, cases: Cases, depth: int) -> list[np.ndarray]:
        """Each case's group at each of the outer `depth` levels, or -1 for a new one."""
        codes: list[np.ndarray] = []
        for level, parent in zip(self.labels[:depth], self.parents, strict=False):
            known, given = [], []
            for name, values in level.items():
                own, distinct = pd.factorize(values)
                known.append(own)
                given.append(cases.positions(name, distinct))
            code = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(given))
            if codes and (moved := (code >= 0) & (parent[code] != codes[-1])).any():
                inner, outer = (":".join(self.labels[len(codes) - k]) for k in (0, 1))
                row = cases.where(moved.argmax())
                raise InputError(f"The {inner} of {row} was in another {outer} in the fit.")
            codes.append(code)
        return codes
