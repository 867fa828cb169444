"""Learn a formula's factor levels and transforms from data that arrive in batches.

Each pass over the data settles every expression whose own parts are settled, so `scale(x)` and
factors take one pass together, `poly(scale(x), 2)` takes two, and plain numbers take none.
"""

import functools
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from streamvi.runtime.processes import Gather
from streamvi.tables import functions, labels, values
from streamvi.tables.batches import Batches
from streamvi.tables.cases import Cases, Memory, by_keyword, computing, truth_of
from streamvi.tables.design import MAX_FIXED
from streamvi.tables.distinct import Distinct
from streamvi.tables.formula import Formula
from streamvi.tables.samples import Lesson, Sample, pooled
from streamvi.tables.syntax import Node
from streamvi.tables.table import Table, concat


def cases_of(table: Table, weights: str | None, memory: Memory, labelled: Collection[str]) -> Cases:
    """A batch's cases. Text keeps its spelling where labels are, or may prove to be, text."""
    spelt = labels.text_columns(memory.labels) | (set(labelled) - set(memory.labels))
    spellings = {name: text for name, text in table.spellings.items() if name in spelt}
    return Cases(replace(table, spellings=spellings), weights, memory)


class _ColumnLevels:
    """The levels of a column: as a variable, which must be text, or given to `factor`."""

    def __init__(self, node: Node, is_variable: bool):
        self.node, self.is_variable, self.distinct = node, is_variable, Distinct([node.value])
        self.counts = np.zeros(0, int)

    def add(self, cases: Cases) -> None:
        before = len(self.counts)
        counts = np.bincount(self.distinct.number(cases), minlength=len(self.counts))
        self.counts = counts + np.pad(self.counts, (0, len(counts) - before))
        if self.is_variable and before <= MAX_FIXED < self.distinct.size:
            # One word among numbers would make a level of every row, so look for it now.
            self.settle([self.found()], cases, Memory())

    def found(self) -> Table | None:
        table = self.distinct.examples()
        return None if table is None else replace(table, counts=self.counts)

    def settle(self, found: list[Any], _: Cases, memory: Memory) -> None:
        table = concat(found)
        cases = Cases(table if self.is_variable else table.retyped(), None)
        levels = cases.evaluate(self.node) if self.is_variable else cases.levels(self.node)
        memory.labels[self.node.value] = levels.categories
        memory.factors.update(cases.memory.factors)


class _ExpressionLevels:
    def __init__(self, node: Node):
        self.node = node
        self.seen: pd.Series | None = None

    def add(self, cases: Cases) -> None:
        with computing(self.node):
            new = pd.Series(cases.evaluate(self.node)).drop_duplicates()
        self.seen = pd.concat([self.seen, new]).drop_duplicates()

    def found(self) -> pd.Series | None:
        return self.seen

    def settle(self, found: list[Any], _: Cases, memory: Memory) -> None:
        memory.factors[str(self.node)] = values.as_factor(pd.concat(found)).categories


class _Transform:
    def __init__(self, node: Node):
        self.node = node
        self.sample: Sample | None = None

    def _lesson(self, cases: Cases) -> Lesson:
        given, keywords = by_keyword(self.node, cases.arguments(self.node))
        with computing(self.node):
            return functions.LEARNERS[self.node.value](*given, **keywords)

    def add(self, cases: Cases) -> None:
        lesson = self._lesson(cases)
        self.sample = pooled([*filter(None, [self.sample]), lesson.sample], lesson.points)

    def found(self) -> Sample | None:
        return self.sample

    def settle(self, found: list[Any], cases: Cases, memory: Memory) -> None:
        lesson = self._lesson(cases)
        with computing(self.node):
            memory.transforms[str(self.node)] = lesson.learn(pooled(found, lesson.points))


_Learner = _ColumnLevels | _ExpressionLevels | _Transform


def _unsettled(node: Node, cases: Cases) -> list[_Learner]:
    """What can be learned next of an expression. Nothing, once it can be evaluated."""
    if node.kind == "name":
        is_text = values.kind(cases.column(node.value)) in ("text", "categorical")
        return [_ColumnLevels(node, True)] * (is_text and str(node) not in cases.memory.factors)
    of_factor = node.kind == "call" and node.value in functions.OF_FACTORS
    of_column = of_factor and node.parts[0].kind == "name"
    waiting = [learner for part in node.parts[of_column:] for learner in _unsettled(part, cases)]
    if waiting or cases.memory.covers(node):
        return waiting
    if of_column:
        return [_ColumnLevels(node.parts[0], False)]
    return [_ExpressionLevels(node.parts[0]) if of_factor else _Transform(node)]


def _next_to_learn(formula: Formula, cases: Cases) -> Iterator[_Learner]:
    for node in (formula.response, *formula.offsets):
        if node.kind != "name":  # text there is an error, which need not wait for a pass
            yield from _unsettled(node, cases)
    for node in (formula.variables[name] for name in formula.used_variables):
        yield from (waiting := _unsettled(node, cases))
        truth = truth_of(node)
        if not waiting and str(truth) not in cases.memory.factors:
            is_truth = getattr(cases.evaluate(node), "dtype", None) == "bool"
            yield from [_ExpressionLevels(truth)] * is_truth


def survey(formula: Formula, batches: Batches, example: Table, gather: Gather) -> Memory:
    """`example` holds some usable rows, which show the kind of each column."""
    memory = Memory()
    while True:
        cases = cases_of(example, batches.weights, memory, ())
        if not (learners := list(_next_to_learn(formula, cases))):
            return memory
        found = gather(functools.partial(_one_pass, batches, learners, memory))
        for learner, parts in zip(learners, zip(*found, strict=True), strict=True):
            learner.settle([part for part in parts if part is not None], cases, memory)


def _one_pass(batches: Batches, learners: list[_Learner], memory: Memory) -> list[Any]:
    columns = [learner.node.value for learner in learners if isinstance(learner, _ColumnLevels)]
    for table in batches.read("finding levels and scales"):
        if len(cases := cases_of(table, batches.weights, memory, columns)):
            for learner in learners:
                learner.add(cases)
    return [learner.found() for learner in learners]
