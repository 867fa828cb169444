"""Rows in many batches. Gaussian ones are reduced as they arrive, and others are spooled."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from streamvi.data.cases import Cases, no_rows
from streamvi.data.codebook import Codebook
from streamvi.data.columns import Outline
from streamvi.data.design import Design
from streamvi.data.encoding import Training
from streamvi.data.files import readers
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import Nesting, nest
from streamvi.data.reading import Batch, ModelMatrix, RowCounts, RowSource
from streamvi.data.streams import digests, spool
from streamvi.data.streams.batches import Batches
from streamvi.data.streams.digests import Digest, Reduced
from streamvi.data.streams.distinct import Distinct
from streamvi.data.streams.spool import Spool
from streamvi.data.streams.survey import Survey
from streamvi.data.table import Table, concat
from streamvi.errors import InputError
from streamvi.inference.sites import Likelihood
from streamvi.likelihoods import families
from streamvi.linalg.reduction import Accumulator
from streamvi.runtime import devices, fused

_BATCH_NUMBERS = 2**22  # in a batch's matrix, so that wide models take fewer rows at once
_EXAMPLES = 1000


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

        found: list = devices.gather(self.device, first)
        if (example := next((part for part in found if isinstance(part, Table)), None)) is None:
            raise no_rows(sum(found, RowCounts()).dropped)
        return example

    def collect(self, first: Batch, outline: Outline) -> ModelMatrix:
        codebook, fitted = first.frame.codebook, self.earlier.encoding if self.earlier else None
        if fitted and outline.stored != fitted.stored:
            raise InputError("These data do not make the same columns as those of the fit.")
        shifts = fitted.shifts if fitted else first.matrix(outline, len(first.frame))[1]
        found = devices.gather(self.device, lambda: self._digest(outline, shifts))
        labels, kept = concat([part.labels for part in found if part.labels is not None]), None
        if self.earlier and fitted:
            old, codes = digests.of_fit(self.earlier)
            labels, found = digests.with_fitted_labels(labels, fitted, codes), [*found, old]
            kept = [tuple(level) for level in fitted.labels if level], len(fitted.parents)
        else:
            labels = labels.retyped()
        counts, rows = sum((a.counts for a in found), RowCounts()), [a.rows for a in found]
        rows = [part for part in rows if len(part.sizes)]
        repeats, reduced = np.concatenate([part.sizes for part in rows]), not first.likelihood
        on_disk = not reduced and repeats.sum() > spool.IN_MEMORY and () not in outline.widths
        nesting = nest(
            outline.widths,
            Cases(labels),
            None if on_disk else self.device,
            repeats,
            counts.n_rows,
            sort=not reduced,
            kept=kept,
        )
        encoding, n = self.encoding(codebook, outline, nesting, shifts), nesting.groups.n_rows
        encoding = replace(encoding, weights=fitted and fitted.weights or encoding.weights)
        if reduced:
            matrix = digests.stacked(
                cast(list[Reduced], rows), nesting.groups.layout.padded_rows(n)
            )
            training = Training(matrix[:, :n], None, None, None) if encoding.crossed else None
            return ModelMatrix(outline, nesting.groups, encoding, matrix, counts, training)
        cuts = _cuts(nesting, repeats) if on_disk and not encoding.crossed else ()
        matrix, (y, trials, offset, weights, marks) = spool.sorted_rows(
            cast(list[Spool], rows), nesting.order, len(shifts), bool(cuts)
        )
        earlier = None
        if self.earlier and not self.earlier.training:
            earlier = fused(lambda old, a: np.where(old, a, np.nan), marks, matrix[-1])
        likelihood = Likelihood(families.named(self.family)(y, trials), offset, weights, earlier)
        training = Training(matrix, offset, None, None, likelihood)
        return ModelMatrix(outline, nesting.groups, encoding, matrix, counts, training, cuts)

    def _digest(self, outline: Outline, shifts: np.ndarray) -> Digest:
        """Fold this process's batches into each group's reduced rows, or else into a spool."""
        names = list(dict.fromkeys(name for grouping in outline.widths for name in grouping))
        size = min(readers.BATCH, 2 ** (_BATCH_NUMBERS // len(shifts)).bit_length() // 2)
        distinct, counts, kept = Distinct(names), RowCounts(), Spool()
        reduced = Accumulator(outline.n_random, len(shifts), size)
        conjugate = families.named(self.family).conjugate
        for table in self._survey.batches.read("reducing", size, last=True):
            frame = self._survey.frame(table, names)
            counts += RowCounts.of(frame, frame.weight if conjugate else None)
            if not len(frame):
                continue
            batch, numbers = self.evaluate(frame), distinct.number(frame)
            matrix, _ = batch.matrix(outline, size if conjugate else len(frame), shifts)
            if batch.likelihood:
                kept.add(numbers, digests.spooled(matrix, batch.likelihood))
            else:
                reduced.add(matrix, numbers)
        return Digest(
            distinct.examples(), Reduced(*reduced.result()) if conjugate else kept, counts
        )


def _cuts(nesting: Nesting, repeats: np.ndarray) -> tuple[int, ...]:
    """Where sorted rows can be cut into spans that part no outermost group."""
    wanted = np.arange(spool.SPAN, nesting.groups.n_rows, spool.SPAN)
    if nesting.order is not None and nesting.cuts is not None:
        allowed = np.cumsum(repeats[nesting.order])[nesting.cuts - 1]
        wanted = np.unique(allowed[allowed.searchsorted(wanted).clip(max=len(allowed) - 1)])
    return tuple(wanted.tolist())
