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

from streamvi.data import functions, values
from streamvi.data.columns import MAX_FIXED
from streamvi.data.formula import Formula
from streamvi.data.frame import Codebook, ModelFrame, by_keyword, computing, truth_of
from streamvi.data.functions import Estimator, Sample, pooled
from streamvi.data.streams.batches import Batches
from streamvi.data.streams.distinct import Distinct
from streamvi.data.syntax import Node
from streamvi.data.table import Table, concat
from streamvi.runtime.devices import Devices, gather


def frame_of(
    table: Table, weights: str | None, codebook: Codebook, labelled: Collection[str]
) -> ModelFrame:
    """A batch's usable rows. Text keeps its spelling where labels are, or may prove to be, text."""
    spelt = values.text_columns(codebook.labels) | (set(labelled) - set(codebook.labels))
    spellings = {name: text for name, text in table.spellings.items() if name in spelt}
    return ModelFrame(replace(table, spellings=spellings), weights, codebook)


class _ColumnLevels:
    """The levels of a column: as a variable, which must be text, or given to `factor`."""

    def __init__(self, node: Node, is_variable: bool):
        self.node, self.is_variable, self.distinct = node, is_variable, Distinct([node.value])
        self.counts = np.zeros(0, int)

    def add(self, frame: ModelFrame) -> None:
        before = len(self.counts)
        counts = np.bincount(self.distinct.number(frame), minlength=len(self.counts))
        self.counts = counts + np.pad(self.counts, (0, len(counts) - before))
        if self.is_variable and before <= MAX_FIXED < self.distinct.size:
            # One word among numbers would make a level of every row, so look for it now.
            self.settle([self.found()], frame, Codebook())

    def found(self) -> Table | None:
        table = self.distinct.examples()
        return None if table is None else replace(table, counts=self.counts)

    def settle(self, found: list[Any], _: ModelFrame, codebook: Codebook) -> None:
        table = concat(found)
        frame = ModelFrame(table if self.is_variable else table.retyped(), None)
        levels = frame.evaluate(self.node) if self.is_variable else frame.levels(self.node)
        codebook.labels[self.node.value] = levels.categories
        codebook.factors.update(frame.codebook.factors)


class _ExpressionLevels:
    def __init__(self, node: Node):
        self.node = node
        self.seen: pd.Series | None = None

    def add(self, frame: ModelFrame) -> None:
        with computing(self.node):
            new = pd.Series(frame.evaluate(self.node)).drop_duplicates()
        self.seen = pd.concat([self.seen, new]).drop_duplicates()

    def found(self) -> pd.Series | None:
        return self.seen

    def settle(self, found: list[Any], _: ModelFrame, codebook: Codebook) -> None:
        codebook.factors[str(self.node)] = values.as_factor(pd.concat(found)).categories


class _Transform:
    def __init__(self, node: Node):
        self.node = node
        self.sample: Sample | None = None

    def _estimator(self, frame: ModelFrame) -> Estimator:
        given, keywords = by_keyword(self.node, frame.arguments(self.node))
        with computing(self.node):
            return functions.LEARNERS[self.node.value](*given, **keywords)

    def add(self, frame: ModelFrame) -> None:
        estimator = self._estimator(frame)
        self.sample = pooled([*filter(None, [self.sample]), estimator.sample], estimator.points)

    def found(self) -> Sample | None:
        return self.sample

    def settle(self, found: list[Any], frame: ModelFrame, codebook: Codebook) -> None:
        estimator = self._estimator(frame)
        with computing(self.node):
            codebook.transforms[str(self.node)] = estimator.learn(pooled(found, estimator.points))


_Learner = _ColumnLevels | _ExpressionLevels | _Transform


def _unsettled(node: Node, frame: ModelFrame) -> list[_Learner]:
    """What can be learned next of an expression. Nothing, once it can be evaluated."""
    if node.kind == "name":
        is_text = values.kind(frame.column(node.value)) in ("text", "categorical")
        return [_ColumnLevels(node, True)] * (is_text and str(node) not in frame.codebook.factors)
    of_factor = node.kind == "call" and node.value in functions.OF_FACTORS
    of_column = of_factor and node.parts[0].kind == "name"
    waiting = [learner for part in node.parts[of_column:] for learner in _unsettled(part, frame)]
    if waiting or frame.codebook.covers(node):
        return waiting
    if of_column:
        return [_ColumnLevels(node.parts[0], False)]
    return [_ExpressionLevels(node.parts[0]) if of_factor else _Transform(node)]


def _next_to_learn(formula: Formula, frame: ModelFrame) -> Iterator[_Learner]:
    for node in (formula.response, *formula.offsets):
        if node.kind != "name":  # text there is an error, which need not wait for a pass
            yield from _unsettled(node, frame)
    for node in (formula.variables[name] for name in formula.used_variables):
        yield from (waiting := _unsettled(node, frame))
        truth = truth_of(node)
        if not waiting and str(truth) not in frame.codebook.factors:
            is_truth = getattr(frame.evaluate(node), "dtype", None) == "bool"
            yield from [_ExpressionLevels(truth)] * is_truth


def survey(formula: Formula, batches: Batches, example: Table, device: Devices) -> Codebook:
    """`example` holds some usable rows, which show the kind of each column."""
    codebook = Codebook()
    while True:
        frame = frame_of(example, batches.weights, codebook, ())
        if not (learners := list(_next_to_learn(formula, frame))):
            return codebook
        found = gather(device, functools.partial(_one_pass, batches, learners, codebook))
        for learner, parts in zip(learners, zip(*found, strict=True), strict=True):
            learner.settle([part for part in parts if part is not None], frame, codebook)


def _one_pass(batches: Batches, learners: list[_Learner], codebook: Codebook) -> list[Any]:
    columns = [learner.node.value for learner in learners if isinstance(learner, _ColumnLevels)]
    for table in batches.read("finding levels and scales"):
        if len(frame := frame_of(table, batches.weights, codebook, columns)):
            for learner in learners:
                learner.add(frame)
    return [learner.found() for learner in learners]
