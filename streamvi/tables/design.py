"""A formula and a table, to one matrix of distinct columns and the groups of its rows."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamvi.errors import InputError
from streamvi.inference import families
from streamvi.tables import columns
from streamvi.tables.cases import Cases, Memory, read_cases
from streamvi.tables.columns import INTERCEPT, Column
from streamvi.tables.formula import Formula, Term, is_pair, read_formula
from streamvi.tables.nesting import Grouping, Nesting, nest
from streamvi.tables.outcomes import Outcomes, read_outcomes
from streamvi.tables.recipe import Recipe, Training

MAX_FIXED = 2_000
MAX_EFFECTS = 40
MAX_ALL_EFFECTS = 64  # the Hessian of the variances grows as the fourth power of this


@dataclass(frozen=True)
class Outline:
    """The model's columns. One that several terms share is stored and reduced only once."""

    fixed: list[Column]
    blocks: list[tuple[Grouping, list[Column]]]
    """Each block of correlated effects, with its grouping."""
    stored: list[Column]
    n_random: int
    """How many of `stored` are needed to span the random-effects columns."""

    @classmethod
    def of(cls, formula: Formula, variables: Mapping[str, Any]) -> "Outline":
        fixed = _columns(formula.fixed, variables, None)
        blocks = [(r.grouping, _columns(r.terms, variables, r.grouping)) for r in formula.random]
        spanning = dict.fromkeys([INTERCEPT, *(column for _, block in blocks for column in block)])
        outline = cls(fixed, blocks, list(spanning | dict.fromkeys(fixed)), len(spanning))
        for grouping, _ in blocks:
            _check_effects(sum(outline.level(grouping), []), ":".join(grouping))
        if (total := sum(len(block) for _, block in blocks)) > MAX_ALL_EFFECTS:
            raise InputError(
                f"The levels have {total} effects in all, and the limit is {MAX_ALL_EFFECTS}."
            )
        return outline

    def level(self, grouping: Grouping) -> list[list[Column]]:
        return [block for own, block in self.blocks if set(own) == set(grouping)]

    def parts(self, nesting: Nesting) -> list[list[int]]:
        """As `Recipe.parts`."""
        position = {column: k for k, column in enumerate(self.stored)}
        random = (sum(self.level(grouping), []) for grouping in nesting.groupings)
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
    def random(self) -> list[list[list[Column]]]:
        """For each level, its blocks of correlated effects."""
        return list(map(self.outline.level, self.nesting.groupings))

    @property
    def stored(self) -> list[Column]:
        return self.recipe.stored

    @property
    def n_rows(self) -> int:
        return self.tally.n_rows

    @property
    def level_names(self) -> list[str]:
        return [":".join(grouping) for grouping in self.nesting.groupings]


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
    nesting = nest([grouping for grouping, _ in outline.blocks], cases, device)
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
