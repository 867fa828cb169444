"""A formula and a table, to one matrix of distinct columns and the groups of its rows."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference import families
from streamvi.tables import columns
from streamvi.tables.cases import Cases, Memory, read_cases
from streamvi.tables.columns import INTERCEPT, Column
from streamvi.tables.formula import Formula, RandomTerm, is_pair, read_formula
from streamvi.tables.nesting import Grouping, Nesting, level_name, nest
from streamvi.tables.outcomes import Outcomes, read_outcomes
from streamvi.tables.recipe import Recipe, Training
from streamvi.tables.terms import Term, codings

MAX_FIXED = 2_000
MAX_EFFECTS = 40
MAX_ALL_EFFECTS = 64  # the Hessian of the variances grows as the fourth power of this
MAX_SMOOTHS, MAX_SMOOTH_COLUMNS = 24, 1_000


@dataclass(frozen=True)
class Block:
    """Effects with a covariance of their own."""

    grouping: Grouping
    columns: list[Column]
    shared: str | None = None
    """The name of their one variance, if they are a smooth's."""


@dataclass(frozen=True)
class Outline:
    """The model's columns. One that several terms share is stored and reduced only once."""

    fixed: list[Column]
    blocks: list[Block]
    stored: list[Column]
    n_random: int
    """How many of `stored` are needed to span the columns of the groups' effects."""

    @classmethod
    def of(cls, formula: Formula, variables: Mapping[str, Any]) -> "Outline":
        fixed = _columns(formula.fixed, variables, None)
        blocks = [block for term in formula.random for block in _blocks(term, variables)]
        grouped = [column for block in blocks if block.grouping for column in block.columns]
        smooths = [column for block in blocks if not block.grouping for column in block.columns]
        stored = list(dict.fromkeys([INTERCEPT, *grouped, *fixed, *smooths]))
        outline = cls(fixed, blocks, stored, len({INTERCEPT, *grouped}))
        _check_smooths(len(outline.level(())), len(smooths))
        for grouping in filter(None, outline.widths):
            _check_effects(outline.effects(grouping), level_name(grouping))
        if (total := len(grouped)) > MAX_ALL_EFFECTS:
            raise InputError(
                f"The levels have {total} effects in all, and the limit is {MAX_ALL_EFFECTS}."
            )
        return outline

    def level(self, grouping: Grouping) -> list[Block]:
        return [block for block in self.blocks if set(block.grouping) == set(grouping)]

    def effects(self, grouping: Grouping) -> list[Column]:
        return [column for block in self.level(grouping) for column in block.columns]

    @property
    def widths(self) -> dict[Grouping, int]:
        """Each level's number of effects, under the first spelling of its grouping."""
        return {
            self.level(b.grouping)[0].grouping: len(self.effects(b.grouping)) for b in self.blocks
        }

    def parts(self, nesting: Nesting) -> list[list[int]]:
        """As `Recipe.parts`."""
        position = {column: k for k, column in enumerate(self.stored)}
        random = map(self.effects, nesting.groupings)
        return [[position[column] for column in part] for part in (self.fixed, *random)]


@dataclass(frozen=True)
class Tally:
    """What was read. Those of several parts of the data add up."""

    n_rows: int = 0
    log_weights: float = 0.0
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, cases: Cases) -> "Tally":
        log_weights = 0.0 if cases.weight is None else float(np.log(cases.weight).sum())
        return cls(len(cases), log_weights, cases.dropped, cases.table.notes)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_rows + other.n_rows,
            self.log_weights + other.log_weights,
            dict(Counter(self.dropped) + Counter(other.dropped)),
            tuple(dict.fromkeys(self.notes + other.notes)),
        )


@dataclass(frozen=True)
class Design:
    outline: Outline
    nesting: Nesting
    recipe: Recipe
    matrix: np.ndarray
    """Shape (columns, padded rows): `stored` and the response, shifted, and in the Gaussian
    family times √weight. Streamed data are fewer rows with each group's cross-products."""
    tally: Tally
    training: Training | None = None

    @property
    def response(self) -> str:
        return columns.plain(str(self.recipe.formula.response)).strip("`")

    @property
    def fixed(self) -> list[Column]:
        return self.outline.fixed

    @property
    def random(self) -> list[list[Block]]:
        return list(map(self.outline.level, self.nesting.groupings))

    @property
    def stored(self) -> list[Column]:
        return self.recipe.stored

    @property
    def n_rows(self) -> int:
        return self.tally.n_rows

    @property
    def level_names(self) -> list[str]:
        return list(map(level_name, self.nesting.groupings))


def build_design(
    text: str, data: Any, weights: Any, device: Any = None, family: str = "gaussian"
) -> Design:
    """For data that fit in memory."""
    formula, kind = read_formula(text), families.named(family)
    cases, weight = read_cases(data, formula.columns, weights)
    tally, outcomes = Tally.of(cases), None
    if kind and (kind.has_trials or not is_pair(formula.response)):
        outcomes, weight = read_outcomes(formula.response, cases, kind), None
        tally = replace(tally, log_weights=0.0, notes=tally.notes + outcomes.notes)
    response, offset, variables = evaluate(formula, cases, outcomes)
    outline = Outline.of(formula, variables)
    nesting = nest(outline.widths, cases, device)
    length = nesting.groups._layout.padded_rows(len(cases))
    matrix, shifts = columns.build_matrix(outline.stored, variables, response, weight, length)
    recipe = recipe_for(formula, cases.memory, outline, nesting, shifts, weights)
    rows = matrix[:, : len(cases)], offset, cases.kept, cases.table.row_labels()
    training = Training(*rows, outcomes)
    return Design(outline, nesting, replace(recipe, family=family), matrix, tally, training)


def recipe_for(
    formula: Formula, memory: Memory, outline: Outline, nesting: Nesting, shifts: Any, weights: Any
) -> Recipe:
    weighted = weights if isinstance(weights, str) else weights is not None
    groups = nesting.labels, nesting.groups.parents
    return Recipe(
        formula, memory, outline.stored, shifts, outline.parts(nesting), *groups, weighted
    )


def evaluate(
    formula: Formula, cases: Cases, outcomes: Outcomes | None = None
) -> tuple[np.ndarray, Any, dict[str, Any]]:
    """The response less its offset, the offset or None, and the variables of the terms."""
    if is_pair(formula.response) and not outcomes:
        raise InputError(f"The response {formula.response} needs family='binomial'.")
    response = outcomes.response if outcomes else cases.numbers(formula.response, "The response")
    offset = None
    if formula.offsets:
        offset = np.sum([cases.numbers(node, "The offset") for node in formula.offsets], axis=0)
        response = response - offset
    return response, offset, _variables(formula, cases)


def _variables(formula: Formula, cases: Cases) -> dict[str, Any]:
    """Stop as soon as bases alone make too many columns."""
    variables, width = {}, 0
    for name in formula.used_variables:
        variables[name] = value = cases.variable(formula.variables[name])
        if (width := width + math.prod(value.shape[1:])) > MAX_FIXED + MAX_ALL_EFFECTS:
            raise InputError(
                f"The terms up to {name} make more than the limit of {MAX_FIXED:,} columns."
            )
    return variables


def _blocks(term: RandomTerm, variables: Mapping[str, Any]) -> list[Block]:
    """A smooth has a block for each level of its `by`."""
    if term.smooth is None:
        return [Block(term.grouping, _columns(term.terms, variables, term.grouping))]
    coding, size = tuple((name, False) for name in term.terms[0]), term.smooth.k - 2
    _check_smooths((count := columns.count(coding, variables)) // size, count)
    every, start = columns.expand(coding, variables), len(f"{term.smooth.basis}[1]")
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
    terms: Sequence[Term], variables: Mapping[str, Any], grouping: Grouping | None
) -> list[Column]:
    """Count the columns of some terms, and describe them if there are not too many."""
    factors = {name for name, value in variables.items() if isinstance(value, pd.Categorical)}
    coded = codings(terms, factors)
    counts = [columns.count(coding, variables) for coding in coded]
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
    return [column for coding in coded for column in columns.expand(coding, variables)]


def _check_effects(effects: list[Column], level: str) -> None:
    if len(effects) > MAX_EFFECTS:
        raise InputError(f"{level!r} has {len(effects)} effects, and the limit is {MAX_EFFECTS}.")
    for k, column in enumerate(effects):
        if column in effects[:k]:
            raise InputError(
                f"{column.name} is in two random terms for {level!r}. A term has an intercept "
                "unless it starts with 0 +, as in (1 | group) + (0 + x | group)."
            )
