"""Learn a formula's readings, factor levels and transforms from data that arrive in batches.

Each pass over the data settles every expression whose own parts are settled, so `scale(x)` and
factors take one pass together, `poly(scale(x), 2)` takes two, and plain numbers take none.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.cases import Cases, no_rows
from streamvi.data.codebook import Codebook, Lesson, UnlearnedError
from streamvi.data.columns import MAX_FIXED
from streamvi.data.formula import Formula
from streamvi.data.frame import ModelFrame, computing
from streamvi.data.functions.samples import Sample, joined
from streamvi.data.needs import Needs
from streamvi.data.outcomes import read_outcomes, with_categories
from streamvi.data.reading import RowCounts
from streamvi.data.stacking import stacked
from streamvi.data.streams.batches import Batches
from streamvi.data.streams.distinct import Distinct
from streamvi.data.streams.messages import gather
from streamvi.data.syntax import Node
from streamvi.data.table import Table, concat
from streamvi.data.text import readings
from streamvi.data.text.readings import TextColumn
from streamvi.errors import InputError
from streamvi.likelihoods.family import Family
from streamvi.runtime import processes


class _ColumnLevels:
    """The levels of a column."""

    def __init__(self, node: Node):
        self.node, self.distinct, self.counts = node, Distinct([node.value]), np.zeros(0, int)

    def add(self, frame: ModelFrame) -> None:
        name, before = self.node.value, len(self.counts)
        cases: Cases = frame
        if frame.column(name).hasnans:  # as it may, within ifelse
            others = frame.table.columns.keys() - {name}
            cases = Cases(frame.table.take(frame.rows), others)
        counts = np.bincount(self.distinct.number(cases) if len(cases) else [], minlength=before)
        self.counts = counts + np.pad(self.counts, (0, len(counts) - before))
        if before <= MAX_FIXED < self.distinct.size:
            # One word among numbers would make a level of every row, so look for it now.
            self._levels(self.found(), frame.codebook)

    def found(self) -> list[Table]:
        table = self.distinct.examples()
        return [] if table is None else [replace(table, counts=self.counts)]

    def _levels(self, found: list[Table], codebook: Codebook) -> pd.Index:
        table = concat(found)
        reading = codebook.readings.get(name := self.node.value, readings.NUMBERS)
        if reading.kind == "labels":
            readings.reading_of(table, name)  # only the first rows have been looked at
        levels = (
            Cases(table if reading.kind == "labels" else table.retyped()).factor(name).categories
        )
        return readings.in_date_order(levels) if reading.kind == "dates" else levels

    def settle(self, found: list[Table], frame: ModelFrame) -> None:
        frame.codebook.labels[self.node.value] = (
            self._levels(found, frame.codebook) if found else pd.Index([])
        )


class _ExpressionLevels:
    def __init__(self, node: Node):
        self.node, self.seen = node, list[pd.Series]()

    def add(self, frame: ModelFrame) -> None:
        if np.ndim(value := frame.evaluate(self.node)) != 1:
            raise InputError(
                f"Cannot compute factor({self.node}): a factor is made from one column."
            )
        new = pd.Series(value.factor if isinstance(value, values.Contrasted) else value).dropna()
        self.seen = [stacked([*self.seen, new.drop_duplicates()], str(self.node)).drop_duplicates()]

    def found(self) -> list[pd.Series]:
        return self.seen

    def settle(self, found: list[pd.Series], frame: ModelFrame) -> None:
        frame.codebook.factors[str(self.node)] = values.as_factor(
            stacked(found, str(self.node))
        ).categories


class _Parameters:
    """Those of a transform."""

    def __init__(self, node: Node, apart: bool):
        """If it keeps its samples `apart`, the processes learn from them where they are."""
        self.node, self.apart, self.samples = node, apart, list[Sample]()

    def add(self, frame: ModelFrame) -> None:
        transform = frame.applied(self.node)
        with computing(self.node):
            self.samples += map(transform.condense, transform.samples())

    def found(self) -> list[Sample]:
        return [] if self.apart else self.samples

    def settle(self, found: list[Sample], frame: ModelFrame) -> None:
        transform = frame.applied(self.node)
        with computing(self.node), processes.sharing(self.apart):
            sample = joined(self.samples if self.apart else found)
            frame.codebook.transforms[str(self.node)] = transform.learn(sample)


_Learner = _ColumnLevels | _ExpressionLevels | _Parameters


def _learner(lesson: Lesson, frame: ModelFrame, together: bool) -> _Learner:
    if lesson.kind == "transform":
        return _Parameters(lesson.node, together and frame.applied(lesson.node).long)
    return (_ColumnLevels if lesson.node.kind == "name" else _ExpressionLevels)(lesson.node)


@dataclass
class Survey:
    """The batches of a formula, and what has been learned from them."""

    formula: Formula
    batches: Batches
    together: bool
    """Whether other processes have batches too."""
    codebook: Codebook = field(default_factory=Codebook)

    @property
    def needs(self) -> Needs:
        return self.formula.needs

    def frame(self, table: Table, labelled: Collection[str] = (), gaps: bool = False) -> ModelFrame:
        """A batch's usable rows. Its spellings stay where labels are, or may prove to be, text."""
        spelt = self.codebook.spelt() | (set(labelled) - set(self.codebook.labels))
        table = replace(
            table, spellings={name: a for name, a in table.spellings.items() if name in spelt}
        )
        return ModelFrame(table, self.needs, self.batches.weights, self.codebook, gaps)

    def learn(self, example: Table, family: type[Family]) -> None:
        """`example` holds some complete rows, which show the kind of each column."""

        def response(frame: ModelFrame, node: Node) -> object:
            if family.conjugate:
                return numeric(frame, node)
            return read_outcomes(node, frame, with_categories(node, frame, family)[0])

        self._learn_readings(example)
        # Which rows are used depends on the expressions that may be missing, so those go first.
        self._learn(example, True, [(ModelFrame.evaluate, node) for node in self.needs.gappy])
        numeric = functools.partial(ModelFrame.numbers, role="The response")
        steps: list[tuple[Callable, Node]] = [(response, self.formula.response)]
        steps += [
            (functools.partial(numeric, role="The offset"), node) for node in self.formula.offsets
        ]
        steps += [
            (ModelFrame.variable, self.formula.variables[a]) for a in self.formula.used_variables
        ]
        if ar := self.formula.ar:
            steps.append((functools.partial(numeric, role="The time"), ar.time))
        self._learn(example, False, steps)

    def _learn_readings(self, example: Table) -> None:
        """Labels in the first rows settle it. Other text takes a pass, to see the whole column."""
        unsure = []
        for name in dict.fromkeys([*self.needs.valued, *filter(None, [self.batches.weights])]):
            found = None
            with contextlib.suppress(InputError):
                found = readings.reading_of(example, name)
            if values.kind(example.columns[name]) == "text" and (
                not found or found.kind != "labels"
            ):
                unsure.append(name)
            elif found:
                self.codebook.readings[name] = found

        def witnesses() -> list[list[Table]]:
            tables = filter(len, self.batches.read("reading text"))
            return [[TextColumn(table, name).witnesses() for name in unsure] for table in tables]

        batches = (
            [batch for own in gather(self.together, witnesses) for batch in own] if unsure else []
        )
        for name, *parts in zip(unsure, *batches, strict=True):
            self.codebook.readings[name] = TextColumn(concat(parts), name).reading()

    def _learn(self, example: Table, gaps: bool, steps: Sequence[tuple[Callable, Node]]) -> None:
        while steps:
            frame, lessons = self.frame(example, gaps=gaps), dict[tuple[str, str], Lesson]()
            for step, node in steps:
                try:
                    step(frame, node)
                except UnlearnedError as error:
                    lessons |= {(lesson.kind, str(lesson.node)): lesson for lesson in error.lessons}
            if not (learners := [_learner(a, frame, self.together) for a in lessons.values()]):
                return
            counts, *found = zip(
                *gather(self.together, functools.partial(self._one_pass, learners, gaps)),
                strict=True,
            )
            if not (total := sum(counts, RowCounts())).n_rows:
                raise no_rows(total.dropped)
            for learner, parts in zip(learners, found, strict=True):
                learner.settle([one for part in parts for one in part], frame)

    def _one_pass(self, learners: list[_Learner], gaps: bool) -> list:
        """The counts of this process's rows, and then what each learner found in them."""
        columns = [learner.node.value for learner in learners if isinstance(learner, _ColumnLevels)]
        counts = RowCounts()
        for table in self.batches.read("finding levels and scales"):
            counts += RowCounts.of(frame := self.frame(table, columns, gaps))
            for learner in learners if len(frame) else ():
                learner.add(frame)
        return [counts, *(learner.found() for learner in learners)]
