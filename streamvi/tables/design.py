"""A formula and a table, to one matrix of distinct columns and the groups of its rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamvi.errors import InputError
from streamvi.nested.layout import round_up
from streamvi.tables import columns
from streamvi.tables.cases import Cases, read_cases
from streamvi.tables.columns import INTERCEPT, Column
from streamvi.tables.formula import Formula, Term, read_formula
from streamvi.tables.nesting import Grouping, Nesting, nest
from streamvi.tables.recipe import Recipe, Training

MAX_FIXED = 2_000
MAX_EFFECTS = 40
MAX_ALL_EFFECTS = 64  # the Hessian of the variances grows as the fourth power of this


@dataclass(frozen=True)
class Design:
    """The model's columns. One that several terms share is stored and reduced only once."""

    response: str
    fixed: list[Column]
    random: list[list[list[Column]]]
    """For each level, its blocks of correlated effects."""
    nesting: Nesting
    recipe: Recipe
    n_random: int
    """How many of `stored` are needed to span the random-effects columns."""
    matrix: np.ndarray
    """Shape (columns, padded rows): `stored` and the response, shifted, times √weight."""
    training: Training
    log_weights: float
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @property
    def stored(self) -> list[Column]:
        return self.recipe.stored

    @property
    def n_rows(self) -> int:
        return self.nesting.groups.n_rows

    @property
    def level_names(self) -> list[str]:
        return [":".join(grouping) for grouping in self.nesting.groupings]


def build_design(text: str, data: Any, weights: Any) -> Design:
    formula = read_formula(text)
    cases, weight = read_cases(data, formula.columns, weights)
    response = cases.numbers(formula.response, "The response")
    offset = None
    if formula.offsets:
        offset = np.sum([cases.numbers(node, "The offset") for node in formula.offsets], axis=0)
        response = response - offset
    variables = _variables(formula, cases)

    fixed = _columns(formula.fixed, variables, None)
    blocks = [(r.grouping, _columns(r.terms, variables, r.grouping)) for r in formula.random]
    nesting = nest([grouping for grouping, _ in blocks], cases)
    random = [[b for g, b in blocks if set(g) == set(level)] for level in nesting.groupings]
    for grouping, level in zip(nesting.groupings, random, strict=True):
        _check_effects([column for block in level for column in block], ":".join(grouping))
    if (total := sum(len(block) for _, block in blocks)) > MAX_ALL_EFFECTS:
        raise InputError(
            f"The levels have {total} effects in all, and the limit is {MAX_ALL_EFFECTS}."
        )

    spanning = dict.fromkeys([INTERCEPT, *(column for _, block in blocks for column in block)])
    stored = list(spanning | dict.fromkeys(fixed))
    owner = nesting.groups._layout.owner
    length = round_up(len(cases)) if nesting.groups._layout.tiles or owner is None else owner.size
    matrix, shifts = columns.build_matrix(stored, variables, response, weight, length)
    position = {column: k for k, column in enumerate(stored)}
    parts = [[position[c] for c in part] for part in (fixed, *(sum(level, []) for level in random))]
    weighted = weights if isinstance(weights, str) else weights is not None
    labels, parents = nesting.labels, nesting.groups.parents
    return Design(
        response=columns.plain(str(formula.response)).strip("`"),
        fixed=fixed,
        random=random,
        nesting=nesting,
        recipe=Recipe(formula, cases.memory, stored, shifts, parts, labels, parents, weighted),
        n_random=len(spanning),
        matrix=matrix,
        training=Training(matrix[:, : len(cases)], offset, cases.kept, cases.table.row_labels()),
        log_weights=0.0 if weight is None else float(np.log(weight).sum()),
        dropped=cases.dropped,
        notes=cases.table.notes,
    )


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
