"""Rows in many batches. Gaussian ones are reduced as they arrive, and others are spooled."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from streamvi.data.cases import Cases, no_rows
from streamvi.data.codebook import Codebook
from streamvi.data.columns import Outline
from streamvi.data.design import Design
from streamvi.data.encoding import Training
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import Arrangement, Nesting, Order
from streamvi.data.reading import Batch, ModelMatrix, RowCounts, RowSource
from streamvi.data.series import Series, labelled
from streamvi.data.streams import census, digests, messages, parcels
from streamvi.data.streams.batches import Batches
from streamvi.data.streams.collector import Collector, Columns
from streamvi.data.streams.digests import Digest
from streamvi.data.streams.messages import agreed
from streamvi.data.streams.parcels import Parcel
from streamvi.data.streams.sorting import Rows, lay_out, rows_of_cases
from streamvi.data.streams.survey import Survey
from streamvi.data.streams.uncombined import Uncombined
from streamvi.data.table import Table, concat
from streamvi.data.values import level_name
from streamvi.errors import InputError
from streamvi.likelihoods import families
from streamvi.runtime import disk, heap, processes

_EXAMPLES = 1000


@dataclass
class Stream(RowSource):
    """With several processes, each brings its own rows, and sends them to their group's holder."""

    earlier: Design | None = None
    """A fit whose rows these are to be added to."""
    together: bool = False
    """Whether other processes bring rows too. The `device` is only this one's."""
    divisible: bool = False
    """Whether they may share the groups out. Otherwise each gets the matrix of the whole."""

    def read_with_values(self) -> tuple[ModelMatrix, Batch]:
        found = super().read_with_values()
        heap.return_freed()  # whatever sorted the rows and planned their groups
        return found

    def first_frame(self, cleanup: contextlib.ExitStack) -> ModelFrame:
        needs = self.formula.needs

        def opened() -> object:
            batches = cleanup.enter_context(Batches(self.data, needs.columns, self.weights))
            known = self.earlier.encoding.codebook if self.earlier else Codebook()
            self._survey = Survey(self.formula, batches, self.together, known)
            return self.formula.text, self.formula.header

        # If one process cannot open its data, or has another formula, every process says so.
        if len(set(messages.gather(self.together, opened))) > 1:
            raise InputError("The processes were given different formulas.")
        example = self._example(lambda table: Cases(table, needs.optional))
        if not self.earlier:
            self._survey.learn(example, families.named(self.family))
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

        found: list = messages.gather(self.together, first)
        if (example := next((part for part in found if isinstance(part, Table)), None)) is None:
            raise no_rows(sum(found, RowCounts()).dropped)
        return example

    def collect(self, first: Batch, outline: Outline) -> ModelMatrix:
        codebook, fitted = first.frame.codebook, self.earlier.encoding if self.earlier else None
        if fitted and outline.stored != fitted.stored:
            raise InputError("These data do not make the same columns as those of the fit.")
        shifts = fitted.shifts if fitted else first.matrix(outline, len(first.frame))[1]
        found, kept, shared = self._digests(outline, shifts)
        labels = concat([cast(Table, digest.labels) for digest in found])
        if self.earlier and fitted:
            old, codes = digests.of_fit(self.earlier)
            labels, found = digests.with_fitted_labels(labels, fitted, codes), [*found, old]
            kept = fitted.arrangement
        else:
            labels = parcels.typed_alike(labels) if shared else labels.retyped()
        counts, parts = sum((a.counts for a in found), RowCounts()), [a.rows for a in found]
        del found
        heap.return_freed()  # the batches, and the tables that told their labels apart
        ar, cases, series = self.formula.ar, Cases(labels), None
        members, names = agreed(shared, lambda: labelled(cases, ar.grouping) if ar else (None, {}))

        def laid_out() -> tuple[Rows, Nesting]:
            others = parts[0].cases if isinstance(parts[0], Uncombined) else tuple
            levels = agreed(
                shared, lambda: Arrangement.of(outline.widths, cases, kept, members, others)
            )
            if shared and levels.crossed:
                levels = census.with_all_crossed(levels, np.hstack(rows_of_cases(parts, levels)))
            swept = bool(first.likelihood or self.formula.structured)
            given = parts, levels, len(shifts), counts.n_rows, self.device, swept, members
            return agreed(shared, lambda: lay_out(*given))

        with processes.sharing(shared):
            rows, nesting = laid_out()
        encoding, groups = self.encoding(codebook, outline, nesting, shifts, names), nesting.groups
        encoding = replace(encoding, weights=fitted and fitted.weights or encoding.weights)
        matrix, likelihood = rows.matrix[:, : groups.n_rows], None
        if first.likelihood:
            likelihood = digests.likelihood_of(families.named(self.family), matrix[-1], rows.others)
        elif ar and members is not None:
            series = agreed(shared, lambda: _series(rows, members, str(ar.time), names))
        offset = None if likelihood is None else np.asarray(likelihood.offset)
        training = Training(matrix, offset, None, None, likelihood, series=series)
        needed = training if likelihood or encoding.keeps_rows else None
        return ModelMatrix(
            outline, groups, encoding, rows.matrix, counts, needed, rows.cuts, shared
        )

    def _digests(
        self, outline: Outline, shifts: np.ndarray
    ) -> tuple[list[Digest], Order | None, bool]:
        """Those of the groups that this process holds, the order of the levels if it had to be
        settled first, and whether other processes hold the rest."""
        conjugate, counts = families.named(self.family).conjugate, [RowCounts()]
        reduce = conjugate and not self.formula.structured
        new = functools.partial(Collector, self.formula, outline, reduce, self.device)
        names = (collector := new()).names

        def batches() -> Iterator[tuple[Cases, Columns]]:
            for table in self._survey.batches.read("reducing", collector.size, last=True):
                frame = self._survey.frame(table, names)
                batch = self.evaluate(frame) if len(frame) else None
                counts[0] += RowCounts.of(frame, frame.weight if conjugate else None)
                if batch:
                    length = collector.size if reduce and not self.together else len(frame)
                    matrix, rows = batch.matrix(outline, length, shifts)[0], batch.likelihood
                    if batch.time is not None:
                        matrix = np.vstack([matrix, batch.time])
                    yield frame, digests.spooled(matrix, rows) if rows else matrix

        if not self.together:
            for cases, columns in batches():
                collector.add(cases, columns)
            return collector.digests(counts[0]), None, False

        def labels() -> Iterator[Table]:
            for table in self._survey.batches.read("counting the groups"):
                yield Parcel.of(names, self._survey.frame(table, names), ()).labels

        order, grouping, ar = None, None, self.formula.ar
        if self.divisible:
            order, grouping = census.division(outline.widths, ar.grouping if ar else None, labels())
        parcels.route((Parcel.of(names, *a) for a in batches()), grouping, collector.add)
        total = sum(messages.gather(True, lambda: counts[0]), RowCounts())
        found = collector.digests(total)
        held = found[0].count(grouping) if grouping else collector.rows
        if grouping is not None and not census.are_enough(held):
            parcels.route(parcels.of_digest(found[0]), None, (collector := new()).add)
            return collector.digests(total), None, False
        return found, order, grouping is not None


def _series(rows: Rows, members: np.ndarray, time: str, labels: dict[str, pd.Index]) -> Series:
    """Those of the rows, from the series of each case. No `time` may occur twice in one."""
    codes = disk.beside(rows.matrix, members[rows.order].astype(np.int32).repeat(rows.repeats))

    def where(row: int) -> str:
        """A stream's rows have been sorted, so only the series of one can be named."""
        pairs = (f"{name} = {level_name(own[codes[row]])}" for name, own in labels.items())
        return f"the rows with {', '.join(pairs)}" if labels else "these rows"

    (series := Series(codes, rows.others[0], rows.cuts)).refuse_repeats(time, where)
    return series
