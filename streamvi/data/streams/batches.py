"""Any data as batches of a bounded size, which can be read more than once."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from streamvi import progress
from streamvi.data import sources
from streamvi.data.files import readers
from streamvi.data.sources import Data, Weights, as_file, is_batches
from streamvi.data.table import Origin, Table, concat
from streamvi.errors import InputError
from streamvi.runtime.mode import outside

_MOST_JOINED = 2**12  # tiny batches, each of which costs far more memory than its rows


def should_stream(data: Data, weights: Weights) -> bool:
    """Whether to stream, where the caller has not said."""
    if file := as_file(data):
        return isinstance(weights, str | None) and readers.is_large(file)
    return is_batches(data)


class Batches(contextlib.ExitStack):
    """The named columns of a table, a file, or an iterable of those. Use it in a `with`.

    What can be read only once is copied to a temporary file, unless that reading is the last.
    """

    def __init__(self, data: Data, names: Sequence[str], weights: Weights):
        super().__init__()
        file, self._names = as_file(data), sources.needed(names, weights)
        if not file and not is_batches(data):
            data, weights = sources.read_weighted(data, names, weights)
        if not isinstance(weights, str | None):
            raise InputError("When data are streamed, weights must be the name of a column.")
        self.weights = weights
        self._data = data
        self._total = readers.count_rows(file) if file else None
        self._unread, self._copied = None, 0
        lasting = readers.is_lasting(file) if file else isinstance(data, Table | list | tuple)
        if not lasting:
            self._unread = self._tables()
            self._copy = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def _tables(self) -> Iterator[Table]:
        if isinstance(self._data, Table):
            yield self._data
            return
        parts = [self._data] if as_file(self._data) else self._data
        for number, part in enumerate(outside(parts), 1):
            if file := as_file(part):
                # One batch cannot tell which columns are labels, so all keep their spelling.
                yield from _ahead(readers.read(file, self._names, self._names, whole=False))
                continue
            try:
                table = sources.read_table(part, self._names)
            except InputError as error:
                raise InputError(f"In batch {number}: {error}") from error
            yield replace(table, origins=(Origin(f" of batch {number}", range(len(table))),))

    def _again(self, last: bool) -> Iterator[Table]:
        if self._unread is None:
            yield from self._tables()
            return
        self._copy.seek(0)
        for _ in range(self._copied):
            yield pickle.load(self._copy)
        for table in self._unread:
            if not last:
                pickle.dump(table, self._copy, pickle.HIGHEST_PROTOCOL)
                self._copied += 1
            yield table

    def read(self, purpose: str, most: int | None = None, last: bool = False) -> Iterator[Table]:
        """Tables of at most `most` rows. Small batches are joined, and large ones cut."""
        rows, total = 0, f" of {self._total:,}" if self._total else ""
        for table in _resized(self._again(last), most or readers.BATCH):
            progress.report(f"{purpose}: row {(rows := rows + len(table)):,}{total}")
            yield table


def _resized(tables: Iterable[Table], size: int) -> Iterator[Table]:
    waiting: list[Table] = []
    room = size
    for table in tables:
        for start in range(0, len(table), size):
            piece = table if len(table) <= size else table.take(slice(start, start + size))
            if len(piece) > room:
                yield concat(waiting)
                waiting, room = [], size
            waiting.append(piece)
            if not (room := room - len(piece)) or len(waiting) == _MOST_JOINED:
                yield concat(waiting)
                waiting, room = [], size
    if waiting:
        yield concat(waiting)


def _ahead(tables: Iterator[Table]) -> Iterator[Table]:
    """Read each table while the one before it is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, tables, None)
        while (table := coming.result()) is not None:
            coming = pool.submit(next, tables, None)
            yield table
