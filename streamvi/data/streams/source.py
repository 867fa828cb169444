"""A source of rows in many batches, which are reduced as they arrive and then forgotten."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from streamvi.data import columns, values
from streamvi.data.cases import Cases, no_rows
from streamvi.data.codebook import Codebook
from streamvi.data.columns import Outline
from streamvi.data.design import Design
from streamvi.data.encoding import Encoding
from streamvi.data.files import readers
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import grouping_name, nest
from streamvi.data.reading import Batch, ModelMatrix, RowCounts, RowSource
from streamvi.data.streams.batches import Batches
from streamvi.data.streams.distinct import Distinct
from streamvi.data.streams.survey import Survey
from streamvi.data.table import Origin, Table, concat
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.linalg.inverse import by_label
from streamvi.linalg.layout import lineages
from streamvi.linalg.reduction import Accumulator
from streamvi.runtime import Array, devices

_BATCH_NUMBERS = 2**22  # in a batch's matrix, so that wide models take fewer rows at once
_EXAMPLES = 1000


class Digest(Frozen):
    """The sufficient statistics of some of the data: a few rows for each innermost group."""

    groups: Table | None
    """The labels of each group. None if there were no rows."""
    grouped: Float[Array, "groups q columns"]
    shared: Float[Array, "rows columns"]
    """The rows that are zero in every random-effects column, and so suit any group."""
    counts: RowCounts


@dataclass
class Stream(RowSource):
    """With several processes, each brings its own rows, and all get the matrix of the whole."""

    earlier: Design | None = None
    """A fit whose rows these are to be added to."""

    def first_frame(self, cleanup: contextlib.ExitStack) -> ModelFrame:
        needs = self.formula.needs

        def opened() -> object:
            batches = cleanup.enter_context(Batches(self.data, needs.columns, self.weights))
            known = self.earlier.encoding.codebook if self.earlier else Codebook()
            self._survey = Survey(self.formula, batches, self.device, known)
            return self.formula.text, self.formula.header

        # If one process cannot open its data, or has another formula, every process says so.
        if len(set(devices.gather(self.device, opened))) > 1:
            raise InputError("The processes were given different formulas.")
        example = self._example(lambda table: Cases(table, needs.optional))
        if not self.earlier:
            self._survey.learn(example)
        return self._survey.frame(example) or self._survey.frame(self._example(self._survey.frame))

    def _example(self, usable: Callable[[Table], Cases]) -> Table:
        """Some of the first usable rows, which are the same in every process."""

        def first() -> Table | RowCounts:
            counts = RowCounts()
            for table in self._survey.batches.read("reading"):
                if len(cases := usable(table)):
                    return table.take(cases.rows[:: 1 + len(cases) // _EXAMPLES])
                counts += RowCounts.of(cases)
            return counts

        found: list = devices.gather(self.device, first)
        if (example := next((part for part in found if isinstance(part, Table)), None)) is None:
            raise no_rows(sum(found, RowCounts()).dropped)
        return example

    def collect(self, first: Batch, outline: Outline) -> ModelMatrix:
        codebook, fitted = first.frame.codebook, self.earlier.encoding if self.earlier else None
        if fitted and outline.stored != fitted.stored:
            raise InputError("These data do not make the same columns as those of the fit.")
        shifts = fitted.shifts if fitted else first.matrix(outline, len(first.frame))[1]
        digests = devices.gather(self.device, lambda: self._digest(outline, shifts))
        groups = concat([digest.groups for digest in digests if digest.groups is not None])
        groups = (
            _with_fitted_groups(groups, fitted) if fitted and fitted.labels else groups.retyped()
        )
        digests += [_fitted_digest(self.earlier)] if self.earlier else []

        # Reduced rows are rows like any others, so digests merge by being set end to end.
        shared = np.vstack([digest.shared for digest in digests])
        repeats = np.full(len(groups), outline.n_random)
        repeats[-1] += len(shared)
        counts = sum((digest.counts for digest in digests), RowCounts())
        nesting = nest(outline.widths, Cases(groups), self.device, repeats, counts.n_rows)
        chain = list(map(grouping_name, nesting.labels[: nesting.groups.depth]))
        if fitted and chain != list(map(grouping_name, fitted.labels)):
            raise InputError("With these rows, the levels no longer nest as they did in the fit.")
        used, start = nesting.groups.n_rows, 0
        matrix = columns.padded_matrix(len(shifts), used, nesting.groups.layout.padded_rows(used))
        for rows in (*(digest.grouped.reshape(-1, len(matrix)) for digest in digests), shared):
            matrix[:, start : (start := start + len(rows))] = rows.T
        encoding = self.encoding(codebook, outline, nesting, shifts)
        encoding = replace(encoding, weights=fitted and fitted.weights or encoding.weights)
        return ModelMatrix(outline, nesting.groups, encoding, matrix, counts)

    def _digest(self, outline: Outline, shifts: np.ndarray) -> Digest:
        """Fold this process's batches into each group's reduced rows."""
        names = list(dict.fromkeys(name for grouping in outline.widths for name in grouping))
        size = min(readers.BATCH, 2 ** (_BATCH_NUMBERS // len(shifts)).bit_length() // 2)
        distinct, counts = Distinct(names), RowCounts()
        reduced = Accumulator(outline.n_random, len(shifts), size)
        for table in self._survey.batches.read("reducing", size, last=True):
            frame = self._survey.frame(table, names)
            counts += RowCounts.of(frame, frame.weight)
            if len(frame):
                matrix, _ = self.evaluate(frame).matrix(outline, size, shifts)
                reduced.add(matrix, distinct.number(frame))
        return Digest(distinct.examples(), *reduced.result(), counts)


def _fitted_digest(design: Design) -> Digest:
    rows, counts = design.model.linearised(None).rows, design.counts
    return Digest(
        None, *by_label(rows, design.groups), RowCounts(counts.n_rows, dropped=counts.dropped)
    )


def _with_fitted_groups(groups: Table, encoding: Encoding) -> Table:
    """The labels of some groups, and below them those of a fit's innermost groups."""
    known = {
        name: pd.Series(values.native(labels)[index])
        for level, index in zip(encoding.labels, lineages(encoding.parents)[-1], strict=True)
        for name, labels in level.items()
    }
    new, matched = Cases(groups.retyped(encoding.spelt())), {}
    for name, column in known.items():
        # A change of type could make old groups look new. Looking them up refuses such a change.
        new.positions(name, distinct := pd.Index(column.drop_duplicates()))
        given = values.native(pd.Index(new.column(name, spelt=True)))
        matched[name] = pd.Series(values.converted(given, distinct))
    origin = Origin(" of the fit's groups", range(len(encoding.parents[-1])))
    renamed = replace(new.table, columns=matched, spellings={})
    return concat([renamed, Table(known, origins=(origin,))])
