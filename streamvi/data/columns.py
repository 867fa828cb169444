"""The columns that a formula's terms make, described before they are built."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field

import numpy as np
import pandas as pd

from streamvi.data.formula import Formula, RandomTerm
from streamvi.data.levels import Grouping, grouping_name
from streamvi.data.terms import Coding, Term, codings
from streamvi.data.values import Contrasted, Variable, is_labels, level_name
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.runtime.threads import share_out

_LONG = 2**19  # rows, beyond which threads share the filling of a matrix
_RESERVED = ("Intercept", "sigma")
MAX_FIXED = 2_000
MAX_EFFECTS = 40
MAX_ALL_EFFECTS = 64  # the Hessian of the variances grows as the fourth power of this
MAX_SIGMA = 30  # each pair of them costs a pass over the rows in every sweep
MAX_SMOOTHS, MAX_SMOOTH_COLUMNS = 24, 1_000


class Column(Frozen):
    """A product of variables, each taken whole or at one level (or one column of a basis).

    The contrasts of a `Contrasted` factor are numbered after its levels.
    """

    name: str = field(compare=False)
    factors: frozenset[tuple[str, int | None]]
    indicator: bool = field(compare=False)
    """Whether it is made of factors alone."""

    def suits(self, variables: Mapping[str, Variable]) -> bool:
        """Whether the variables have the levels and columns that it takes."""
        pairs = ((variables[name], index) for name, index in self.factors)
        return all(k in _indices(value, False) or k in _indices(value, True) for value, k in pairs)

    def build(self, variables: Mapping[str, Variable]) -> np.ndarray:
        parts = []
        for variable, index in sorted(self.factors):
            value = variables[variable]
            if isinstance(value, Contrasted):
                assert index is not None
                codes, k = value.factor.codes, index - len(value.contrasts)
                parts.append(codes == index if k < 0 else value.contrasts.to_numpy()[codes, k])
            elif isinstance(value, pd.Categorical):
                parts.append(value.codes == index)
            else:
                parts.append(value if index is None else value[:, index])
        return functools.reduce(np.multiply, parts)


INTERCEPT = Column("Intercept", frozenset(), True)


def _count(coding: Coding, variables: Mapping[str, Variable]) -> int:
    return math.prod(len(_indices(variables[name], reduced)) for name, reduced in coding)


def expand(coding: Coding, variables: Mapping[str, Variable]) -> list[Column]:
    """The columns of one product. As in R, the first variable changes fastest."""
    if not coding:
        return [INTERCEPT]
    indicator = all(is_labels(variables[name]) for name, _ in coding)
    choices, found = [_indices(variables[name], reduced) for name, reduced in coding], []
    for backward in itertools.product(*choices[::-1]):
        chosen = list(zip(coding, backward[::-1], strict=True))
        label = ":".join(_label(name, variables[name], k, reduced) for (name, reduced), k in chosen)
        found.append(Column(label, frozenset((name, k) for (name, _), k in chosen), indicator))
    return found


def plain(variable: str) -> str:
    """A variable's name in results: without backticks, unless it could be taken for a parameter."""
    bare = variable[1:-1] if variable.startswith("`") else variable
    return f"`{bare}`" if bare in _RESERVED else bare


def _indices(value: Variable, reduced: bool) -> Sequence[int | None]:
    if isinstance(value, Contrasted):
        levels, contrasts = value.contrasts.shape
        return range(levels, levels + contrasts) if reduced else range(levels)
    if isinstance(value, pd.Categorical):
        # A factor with one level keeps its constant column, which is then dropped by name.
        return range(reduced and len(value.categories) > 1, len(value.categories))
    return range(value.shape[1]) if value.ndim == 2 else [None]


def _label(name: str, value: Variable, index: int | None, reduced: bool) -> str:
    if index is None:
        return plain(name)
    if isinstance(value, Contrasted):
        return f"{plain(name)}[{level_name([*value.factor.categories, *value.contrasts][index])}]"
    if isinstance(value, pd.Categorical):
        return f"{plain(name)}[{'T.' * reduced}{level_name(value.categories[index])}]"
    return f"{name}[{index + 1}]"


def build_matrix(
    stored: Sequence[Column | None],
    variables: Mapping[str, Variable],
    response: np.ndarray,
    weight: np.ndarray | None,
    length: int,
    shifts: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the response as rows, less `shifts`, times √weight, and padded to `length`.

    The first column is the intercept, and one that is None is zero. Also returns the shifts.
    """
    matrix = padded_matrix(len(stored) + 1, len(response), length)
    rows, used = matrix[:, : len(response)], np.zeros(len(matrix))
    root, columns = 1.0 if weight is None else np.sqrt(weight), [*stored, None]

    def fill(k: int) -> None:
        if k == 0 or ((column := columns[k]) is None and k < len(stored)):
            rows[k] = root if k == 0 else 0
            return
        with np.errstate(all="ignore"):
            values = response if column is None else column.build(variables)
            # Any value near the mean keeps the digits of a column that lies far from zero.
            used[k] = values[:: 1 + len(values) // 1000].mean() if shifts is None else shifts[k]
            np.subtract(values, used[k], out=rows[k])
            if weight is not None:
                rows[k] *= root

    # Much of the time goes on the first touch of the memory, which threads can share.
    share_out(fill, range(len(rows)), 1 if len(response) > _LONG else len(rows))
    return matrix, used


def padded_matrix(height: int, used: int, length: int) -> np.ndarray:
    """Zeros beyond the first `used` columns, which are left for the caller to fill."""
    buffer = np.empty(height * length + 8)
    # XLA can use memory in place if it starts on a multiple of 64 bytes.
    start = -buffer.ctypes.data % 64 // 8
    matrix = buffer[start : start + height * length].reshape(height, length)
    matrix[:, used:] = 0
    return matrix


class Block(Frozen):
    """Effects with a covariance of their own."""

    grouping: Grouping
    columns: list[Column]
    shared: str | None = None
    """The name of their one variance, if they are a smooth's."""


class Outline(Frozen):
    """The model's columns. One that several terms share is stored and reduced only once."""

    fixed: list[Column]
    blocks: list[Block]
    stored: list[Column]
    n_random: int
    """How many of `stored` are needed to span the columns of the groups' effects."""
    sigma: list[Column]
    """Those of any formula for log σ."""

    @classmethod
    def of(cls, formula: Formula, variables: Mapping[str, Variable]) -> "Outline":
        fixed = _columns(formula.fixed, variables, None)
        blocks = [block for term in formula.random for block in _blocks(term, variables)]
        grouped = [column for block in blocks if block.grouping for column in block.columns]
        smooths = [column for block in blocks if not block.grouping for column in block.columns]
        if len(sigma := _columns(formula.sigma, variables, None)) > MAX_SIGMA:
            raise InputError(
                f"The formula for sigma makes {len(sigma):,} columns, and the limit is {MAX_SIGMA}."
            )
        stored = list(dict.fromkeys([INTERCEPT, *grouped, *fixed, *smooths, *sigma]))
        outline = cls(fixed, blocks, stored, len({INTERCEPT, *grouped}), sigma)
        _check_smooths(len(outline.level(())), len(smooths))
        for grouping in filter(None, outline.widths):
            _check_effects(outline.effects(grouping), grouping_name(grouping))
        if (total := len(grouped)) > MAX_ALL_EFFECTS:
            raise InputError(
                f"The levels have {total} effects in all, and the limit is {MAX_ALL_EFFECTS}."
            )
        return outline

    def level(self, grouping: Iterable[str]) -> list[Block]:
        return [block for block in self.blocks if set(block.grouping) == set(grouping)]

    def effects(self, grouping: Iterable[str]) -> list[Column]:
        return [column for block in self.level(grouping) for column in block.columns]

    @property
    def widths(self) -> dict[Grouping, int]:
        """Each level's number of effects, under the first spelling of its grouping."""
        spellings = (self.level(block.grouping)[0].grouping for block in self.blocks)
        return {grouping: len(self.effects(grouping)) for grouping in spellings}

    def parts(self, groupings: Iterable[Iterable[str]]) -> list[list[int]]:
        """Which of `stored` make up the fixed effects, and then the effects of each level."""
        position = {column: k for k, column in enumerate(self.stored)}
        random = map(self.effects, groupings)
        return [[position[column] for column in part] for part in (self.fixed, *random)]


def _blocks(term: RandomTerm, variables: Mapping[str, Variable]) -> list[Block]:
    """A smooth has a block for each level of its `by`."""
    if term.smooth is None:
        every = _columns(term.terms, variables, term.grouping)
        return [
            Block(term.grouping, own)
            for own in ([[a] for a in every] if term.diagonal else [every])
        ]
    coding, size = tuple((name, False) for name in term.terms[0]), term.smooth.k - 2
    _check_smooths((count := _count(coding, variables)) // size, count)
    every, start = expand(coding, variables), len(f"{term.smooth.basis}[1]")
    return [
        Block(term.grouping, every[k : k + size], term.smooth.name + every[k].name[start:])
        for k in range(0, count, size)
    ]


def _check_smooths(curves: int, width: int) -> None:
    if curves > MAX_SMOOTHS or width > MAX_SMOOTH_COLUMNS:
        raise InputError(
            f"The smooths make {curves:,} curves of {width:,} columns in all, and the limits are "
            f"{MAX_SMOOTHS} and {MAX_SMOOTH_COLUMNS:,}. For many groups, write (s(x) | group)."
        )


def _columns(
    terms: Sequence[Term], variables: Mapping[str, Variable], grouping: Grouping | None
) -> list[Column]:
    """Count the columns of some terms, and describe them if there are not too many."""
    factors = {name for name, value in variables.items() if is_labels(value)}
    coded = codings(terms, factors)
    counts = [_count(coding, variables) for coding in coded]
    if sum(counts) > (MAX_EFFECTS if grouping else MAX_FIXED):
        widest = ":".join(name for name, _ in coded[counts.index(max(counts))])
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
    return [column for coding in coded for column in expand(coding, variables)]


def _check_effects(effects: list[Column], level: str) -> None:
    if len(effects) > MAX_EFFECTS:
        raise InputError(f"{level!r} has {len(effects)} effects, and the limit is {MAX_EFFECTS}.")
    for k, column in enumerate(effects):
        if column in effects[:k]:
            raise InputError(
                f"{column.name} is in two random terms for {level!r}. A term has an intercept "
                "unless it starts with 0 +, as in (1 | group) + (0 + x | group)."
            )
