"""A formula and a table, to one matrix of distinct columns and the groups of its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested.layout import round_up
from streamvi.tables import columns
from streamvi.tables.cases import Cases
from streamvi.tables.columns import INTERCEPT, Column
from streamvi.tables.formula import Formula, Term, column_names, read_formula
from streamvi.tables.nesting import Grouping, Nesting, nest
from streamvi.tables.sources import read_table, series
from streamvi.tables.syntax import Node
from streamvi.tables.values import as_factor

MAX_FIXED = 2_000
MAX_EFFECTS = 40

_GIVEN_WEIGHTS = "(weights)"


@dataclass(frozen=True)
class Design:
    """The model's columns. One that several terms share is stored and reduced only once."""

    response: str
    fixed: list[Column]
    random: list[list[list[Column]]]
    """For each level, its blocks of correlated effects."""
    nesting: Nesting
    stored: list[Column]
    """The intercept, the other random-effects columns, then the other fixed ones."""
    n_random: int
    """How many of `stored` are needed to span the random-effects columns."""
    matrix: np.ndarray
    """Shape (columns, padded rows): `stored` and the response, less `shifts`, times √weight."""
    shifts: np.ndarray
    log_weights: float
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @property
    def n_rows(self) -> int:
        return self.nesting.groups.n_rows

    @property
    def level_names(self) -> list[str]:
        return [":".join(grouping) for grouping in self.nesting.groupings]


def build_design(text: str, data: Any, weights: Any) -> Design:
    formula = read_formula(text)
    cases, weight = _cases(formula, data, weights)
    response = cases.numbers(formula.response, "The response")
    for offset in formula.offsets:
        response = response - cases.numbers(offset, "The offset")
    variables = {name: _variable(formula.variables[name], cases) for name in formula.used_variables}

    fixed = _columns(formula.fixed, variables, None)
    blocks = [(r.grouping, _columns(r.terms, variables, r.grouping)) for r in formula.random]
    nesting = nest([grouping for grouping, _ in blocks], cases)
    random = [[b for g, b in blocks if set(g) == set(level)] for level in nesting.groupings]
    for grouping, level in zip(nesting.groupings, random, strict=True):
        _check_effects([column for block in level for column in block], ":".join(grouping))

    spanning = dict.fromkeys([INTERCEPT, *(column for _, block in blocks for column in block)])
    stored = list(spanning | dict.fromkeys(fixed))
    owner = nesting.groups._layout.owner
    length = round_up(len(cases)) if nesting.groups._layout.tiles or owner is None else owner.size
    matrix, shifts = _matrix(stored, variables, response, weight, length)
    log_weights = 0.0 if weight is None else float(np.log(weight).sum())
    name = columns.plain(str(formula.response)).strip("`")
    return Design(
        name,
        fixed,
        random,
        nesting,
        stored,
        len(spanning),
        matrix,
        shifts,
        log_weights,
        cases.dropped,
        cases.table.notes,
    )


def _cases(formula: Formula, data: Any, weights: Any) -> tuple[Cases, np.ndarray | None]:
    name = weights if isinstance(weights, str | None) else _GIVEN_WEIGHTS
    named = [weights] if isinstance(weights, str) else []
    table = read_table(data, list(dict.fromkeys([*formula.columns, *named])))
    if weights is not name:
        given = series(weights, "weights")
        if len(given) != len(table):
            raise InputError(f"There are {len(given)} weights for {len(table)} rows.")
        indexed = isinstance(weights, pd.Series) and isinstance(data, pd.DataFrame)
        if indexed and not weights.index.equals(data.index):
            raise InputError("The weights have another index than the table. Align them first.")
        table = replace(table, columns=table.columns | {_GIVEN_WEIGHTS: given})
    cases = Cases(table, name)
    return cases, None if name is None else cases.numbers(Node("name", name, 0), "The weights")


def _variable(node: Node, cases: Cases) -> Any:
    value = cases.evaluate(node)
    if np.ndim(value) == 0:
        raise InputError(f"{node} does not depend on {column_names(node)[0]!r}.")
    return as_factor(value) if value.dtype == bool else value


def _columns(
    terms: Sequence[Term], variables: Mapping[str, Any], grouping: Grouping | None
) -> list[Column]:
    """Count the columns of some terms, and describe them if there are not too many."""
    codings = columns.codings(terms, variables)
    counts = [columns.count(coding, variables) for coding in codings]
    if sum(counts) > (MAX_EFFECTS if grouping else MAX_FIXED):
        widest = ":".join(name for name, _ in codings[counts.index(max(counts))])
        made = f"{sum(counts):,} columns ({max(counts):,} from {widest})"
        if not grouping:
            raise InputError(
                f"The fixed effects make {made}, and the limit is {MAX_FIXED:,}. "
                "A factor with many levels belongs in a random term: (1 | factor)."
            )
        group = ":".join(grouping)
        raise InputError(
            f"The random term for {group!r} makes {made}, and the limit is {MAX_EFFECTS}. Is it "
            f"the wrong way round? The grouping goes after the bar: ({group} | {widest})."
        )
    return [column for coding in codings for column in columns.expand(coding, variables)]


def _check_effects(effects: list[Column], level: str) -> None:
    if len(effects) > MAX_EFFECTS:
        raise InputError(f"{level!r} has {len(effects)} effects, and the limit is {MAX_EFFECTS}.")
    for k, column in enumerate(effects):
        if column in effects[:k]:
            raise InputError(
                f"{column.name} is in two random terms for {level!r}. A term has an intercept "
                "unless it starts with 0 +, as in (1 | group) + (0 + x | group)."
            )


def _matrix(
    stored: list[Column],
    variables: Mapping[str, Any],
    response: np.ndarray,
    weight: np.ndarray | None,
    length: int,
) -> tuple[np.ndarray, np.ndarray]:
    matrix = _aligned_zeros(len(stored) + 1, length)
    rows, shifts = matrix[:, : len(response)], np.zeros(len(matrix))
    rows[0] = 1 if weight is None else np.sqrt(weight)
    for k in range(1, len(matrix)):
        with np.errstate(all="ignore"):
            values = stored[k].build(variables) if k < len(stored) else response
            # Any value near the mean keeps the digits of a column that lies far from zero.
            shifts[k] = values[:: 1 + len(values) // 1000].mean()
            np.subtract(values, shifts[k], out=rows[k])
            if weight is not None:
                rows[k] *= rows[0]
    return matrix, shifts


def _aligned_zeros(height: int, width: int) -> np.ndarray:
    """XLA can use memory in place if it starts on a multiple of 64 bytes."""
    buffer = np.zeros(height * width + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + height * width].reshape(height, width)
