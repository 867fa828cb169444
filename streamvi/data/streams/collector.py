"""Take a stream's batches one by one, and keep no more of them than the model needs."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from streamvi.data.cases import Cases
from streamvi.data.columns import Outline
from streamvi.data.files import readers
from streamvi.data.formula import Formula
from streamvi.data.levels import Arrangement
from streamvi.data.reading import RowCounts
from streamvi.data.streams import spool
from streamvi.data.streams.digests import Digest, Reduced
from streamvi.data.streams.distinct import Distinct
from streamvi.data.streams.spool import Spool
from streamvi.data.streams.uncombined import Uncombined
from streamvi.data.table import Table
from streamvi.linalg.reduction import Accumulator
from streamvi.runtime import devices
from streamvi.runtime.devices import Devices

Columns = np.ndarray | Sequence[np.ndarray]
_BATCH_NUMBERS = 2**22  # in a batch's matrix, so that wide models take fewer rows at once
_COMBINATION = 6  # rows, whose codes and values take about the memory that one combination does


class Collector:
    """Folds batches into digests. If it is to `reduce` them, each device does so in turn.

    It keeps each combination of groups that occurs. Those of crossed factors can be nearly as many
    as the rows, and once they take more memory than the rows would, it leaves the rest uncombined.
    """

    def __init__(self, formula: Formula, outline: Outline, reduce: bool, device: Devices):
        width, self._widths = len(outline.stored) + 1, outline.widths
        series = formula.ar.grouping if formula.ar else ()
        self.names = list(dict.fromkeys(itertools.chain(*self._widths, series)))
        """The columns that hold labels."""
        self.size = min(readers.BATCH, 2 ** (_BATCH_NUMBERS // width).bit_length() // 2)
        """The most rows that are reduced at once."""
        self._distinct, self._spool = Distinct(self.names), None if reduce else Spool()
        self._reducers = [
            (one, Accumulator(outline.n_random, width, self.size)) for one in devices.own(device)
        ]
        self._turns = itertools.cycle(self._reducers)
        self.rows, self._room = 0, math.inf if formula.ar else spool.IN_MEMORY
        self._rest: Uncombined | None = None

    def add(self, cases: Cases, given: Columns) -> None:
        """A Gaussian batch may be padded with zeros to the `size`."""
        self.rows += len(cases)
        if self._rest:
            return self._rest.add(cases, [column[: len(cases)] for column in given])
        self._combine(self._distinct.number(cases), given)
        if self._distinct.size > self._room + self.rows / _COMBINATION:
            examples = Cases(cast(Table, self._distinct.examples()).retyped())
            if any(Arrangement.of(self._widths, examples).crossed):
                self._first, self._rest = self._combined(RowCounts()), Uncombined(self._widths)
                del self._distinct, self._reducers, self._turns
            self._room *= 2
        return None

    def _combine(self, numbers: np.ndarray, given: Columns) -> None:
        if self._spool:
            return self._spool.add(numbers, list(given))
        for start in range(0, len(numbers), self.size):
            part = np.asarray(given)[:, start : start + self.size]
            device, reducer = next(self._turns)
            if lacking := self.size - part.shape[1]:
                part = np.pad(part, ((0, 0), (0, lacking)))
            with jax.default_device(device):
                reducer.add(part, numbers[start : start + self.size])
        return None

    def digests(self, counts: RowCounts) -> list[Digest]:
        """Any uncombined rows come first."""
        if self._rest and (labels := self._rest.examples()):
            return [Digest(labels, self._rest, counts), self._first]
        return [replace(self._first, counts=counts) if self._rest else self._combined(counts)]

    def _combined(self, counts: RowCounts) -> Digest:
        if self._spool:
            return Digest(self._distinct.examples(), self._spool, counts)
        found, size = [reducer.result() for _, reducer in self._reducers], self._distinct.size
        grouped = found[0][0]
        if len(found) > 1:
            parts = (np.pad(a, ((0, size - len(a)), (0, 0), (0, 0))) for a, _ in found)
            grouped = np.hstack(list(parts))
        shared = np.vstack([rows for _, rows in found])
        return Digest(self._distinct.examples(), Reduced(grouped, shared), counts)
