"""A design from batches of rows, which are reduced as they arrive and then forgotten."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.nested.accumulator import Accumulator
from streamvi.nested.layout import lineages
from streamvi.runtime.processes import Gather
from streamvi.tables import columns, labels
from streamvi.tables.batches import Batches
from streamvi.tables.cases import Cases, Memory, no_rows
from streamvi.tables.design import Design, Outline, Tally, evaluate, recipe_for
from streamvi.tables.distinct import Distinct
from streamvi.tables.files import readers
from streamvi.tables.formula import Formula, read_formula
from streamvi.tables.nesting import level_name, nest
from streamvi.tables.recipe import Recipe
from streamvi.tables.survey import cases_of, survey
from streamvi.tables.table import Origin, Table, concat

_BATCH_NUMBERS = 2**22  # in a batch's matrix, so that wide models take fewer rows at once
_EXAMPLES = 1000


@dataclass(frozen=True)
class Digest:
    """Some of the data, as a few rows for each innermost group."""

    groups: Table | None
    """The labels of each group. None if there were no rows."""
    grouped: np.ndarray
    """Shape (groups, q, columns)."""
    shared: np.ndarray
    """The rows that are zero in every random-effects column, and so suit any group."""
    tally: Tally


@dataclass(frozen=True)
class _Reducer:
    """All that is needed to turn a batch into columns."""

    formula: Formula
    memory: Memory
    outline: Outline
    shifts: np.ndarray

    def digest(self, batches: Batches) -> Digest:
        names = list(dict.fromkeys(name for grouping in self.outline.widths for name in grouping))
        stored, width = self.outline.stored, len(self.shifts)
        size = min(readers.BATCH, 2 ** (_BATCH_NUMBERS // width).bit_length() // 2)
        distinct, tally = Distinct(names), Tally()
        reduced = Accumulator(self.outline.n_random, width, size)
        for table in batches.read("reducing", size, last=True):
            cases = cases_of(table, batches.weights, self.memory, names)
            tally += Tally.of(cases)
            if len(cases):
                response, _, variables = evaluate(self.formula, cases)
                matrix, _ = columns.build_matrix(
                    stored, variables, response, cases.weight, size, self.shifts
                )
                reduced.add(matrix, distinct.number(cases))
        return Digest(distinct.examples(), *reduced.result(), tally)

    def design(self, digests: Sequence[Digest], groups: Table, weights: Any, device: Any) -> Design:
        """Reduced rows are rows like any others, so digests merge by being set end to end."""
        shared = np.vstack([digest.shared for digest in digests])
        repeats = np.full(len(groups), self.outline.n_random)
        repeats[-1] += len(shared)
        tally = sum((digest.tally for digest in digests), Tally())
        nesting = nest(self.outline.widths, Cases(groups, None), device, repeats, tally.n_rows)
        used, layout = nesting.groups.n_rows, nesting.groups._layout
        matrix, start = columns.padded_matrix(len(self.shifts), used, layout.padded_rows(used)), 0
        for rows in (*(digest.grouped.reshape(-1, len(matrix)) for digest in digests), shared):
            matrix[:, start : (start := start + len(rows))] = rows.T
        recipe = recipe_for(self.formula, self.memory, self.outline, nesting, self.shifts, weights)
        return Design(self.outline, nesting, recipe, matrix, tally)


def _example(batches: Batches, gather: Gather) -> Table:
    """Some usable rows, the same in every process."""

    def first() -> Any:
        tally = Tally()
        for table in batches.read("reading"):
            if len(cases := Cases(table, batches.weights, Memory())):
                return table.take(cases.rows[:: 1 + len(cases) // _EXAMPLES])
            tally += Tally.of(cases)
        return tally

    found = gather(first)
    if tables := [part for part in found if isinstance(part, Table)]:
        return tables[0]
    raise no_rows(sum(found, Tally()).dropped)


def _groups(digests: Sequence[Digest]) -> Table:
    return concat([digest.groups for digest in digests if digest.groups is not None])


def stream_design(text: str, data: Any, weights: Any, device: Any, gather: Gather) -> Design:
    """With several processes, each brings its own rows, and all get the design of the whole."""
    formula = read_formula(text)
    with _opened(formula, data, weights, gather) as batches:
        example = _example(batches, gather)
        memory = survey(formula, batches, example, gather)
        response, _, variables = evaluate(formula, cases_of(example, batches.weights, memory, ()))
        outline = Outline.of(formula, variables)
        shifts = columns.build_matrix(outline.stored, variables, response, None, len(response))[1]
        reducer = _Reducer(formula, memory, outline, shifts)
        digests = gather(lambda: reducer.digest(batches))
    return reducer.design(digests, _groups(digests).retyped(), weights, device)


def _opened(formula: Formula, data: Any, weights: Any, gather: Gather) -> Batches:
    """If one process cannot open its data, or has another formula, every process says so."""
    opened = []

    def attempt() -> str:
        opened.append(Batches(data, formula.columns, weights))
        return formula.text

    if len(set(gather(attempt))) > 1:
        raise InputError("The processes were given different formulas.")
    return opened[0]


def extend_design(
    recipe: Recipe, old: Digest, data: Any, weights: Any, device: Any, gather: Gather
) -> Design:
    """The design of a fit's rows and some more, with the fit's levels and transforms."""
    formula, memory = recipe.formula, recipe.memory
    with _opened(formula, data, weights, gather) as batches:
        cases = cases_of(_example(batches, gather), batches.weights, memory, ())
        outline = Outline.of(formula, evaluate(formula, cases)[2])
        if outline.stored != recipe.stored:
            raise InputError("These data do not make the same columns as those of the fit.")
        reducer = _Reducer(formula, memory, outline, recipe.shifts)
        digests = gather(lambda: reducer.digest(batches))
    new = Cases(_groups(digests).retyped(recipe.text_columns()), None, memory)
    known = _fitted_groups(recipe)
    matched = {name: _as_known(new, name, column) for name, column in known.columns.items()}
    groups = concat([replace(new.table, columns=matched, spellings={}), known])
    design = reducer.design([*digests, old], groups, recipe.weights or weights, device)
    if design.level_names[: len(design.recipe.parents)] != list(map(level_name, recipe.labels)):
        raise InputError("With these rows, the levels no longer nest as they did in the fit.")
    return design


def _fitted_groups(recipe: Recipe) -> Table:
    """The labels of a fit's innermost groups."""
    found = {
        name: pd.Series(labels.native(values)[index])
        for level, index in zip(recipe.labels, lineages(recipe.parents)[-1], strict=True)
        for name, values in level.items()
    }
    return Table(found, origins=(Origin(" of the fit's groups", range(len(recipe.parents[-1]))),))


def _as_known(cases: Cases, name: str, known: pd.Series) -> pd.Series:
    """A column of labels in the fit's own type. A change of type could make old groups look new."""
    distinct = pd.Index(known.drop_duplicates())
    cases.positions(name, distinct)  # refuses such a change
    given = labels.native(pd.Index(cases.column(name, spelt=True)))
    return pd.Series(labels.converted(given, distinct))
