"""Any data as batches of a bounded size, which can be read more than once."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence

from streamvi import progress
from streamvi.data import sources
from streamvi.data.files import readers
from streamvi.data.files.opening import OpenFile
from streamvi.data.sources import Data, Weights, is_batches
from streamvi.data.table import Table, concat
from streamvi.errors import InputError

_MOST_JOINED = 2**12  # tiny batches, each of which costs far more memory than its rows


def should_stream(data: Data, weights: Weights) -> bool:
    """Whether to stream `opened` data, where the caller has not said."""
    if isinstance(data, OpenFile):
        return isinstance(weights, str | None) and readers.is_large(data)
    return is_batches(data)


@contextlib.contextmanager
def _copying() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            "These batches can be read only once, so they are copied to a temporary file, which "
            f"failed: {error.strerror or error}. Set TMPDIR to a folder with more room, or pass a "
            "list of files."
        ) from error


class Batches(contextlib.ExitStack):
    """The named columns of a table, a file, or an iterable of those. Use it in a `with`.

    What can be read only once is copied to a temporary file, unless that reading is the last.
    """

    def __init__(self, data: Data, names: Sequence[str], weights: Weights):
        super().__init__()
        self._names = sources.needed(names, weights)
        if not isinstance(data := sources.opened(data), OpenFile) and not is_batches(data):
            data, weights = sources.read_weighted(data, names, weights)
        if not isinstance(weights, str | None):
            raise InputError("When data are streamed, weights must be the name of a column.")
        self.weights, self._data = weights, data
        self._total = readers.count_rows(data) if isinstance(data, OpenFile) else None
        self._unread, self._copied = None, 0
        if not sources.is_lasting(data):
            self._unread = self._tables()
            with _copying():
                self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            self.callback(self._discard)

    def _discard(self) -> None:
        with contextlib.suppress(OSError):  # closing tries again to write what did not fit
            self._copy.close()

    def _tables(self) -> Iterator[Table]:
        if isinstance(self._data, Table):
            return iter([self._data])
        # One batch cannot tell which columns are labels, so all keep their spelling.
        return sources.tables(self._data, self._names, self._names, whole=False)

    def _again(self, last: bool) -> Iterator[Table]:
        if self._unread is None:
            yield from self._tables()
            return
        self._copy.seek(0)
        for _ in range(self._copied):
            yield pickle.load(self._copy)
        for table in self._unread:
            if not last:
                with _copying():
                    pickle.dump(table, self._copy, pickle.HIGHEST_PROTOCOL)
                    self._copy.flush()
                self._copied += 1
            yield table

    def read(self, purpose: str, most: int | None = None, last: bool = False) -> Iterator[Table]:
        """Tables of at most `most` rows. Small batches are joined, and large ones cut."""
        rows, total = 0, f" of {self._total:,}" if self._total else ""
        for table in _resized(self._again(last), most or readers.BATCH):
            progress.report(f"{purpose}: row {(rows := rows + len(table)):,}{total}")
            yield table
        if self._total not in (None, rows):
            raise InputError(
                f"The data had {self._total:,} rows, and then {rows:,} when they were read again. "
                "They must not change during a fit."
            )
        self._total = rows


def _resized(tables: Iterable[Table], size: int) -> Iterator[Table]:
    waiting: list[Table] = []
    room = size
    for table in tables:
        for start in range(0, len(table) or bool(table.notes), size):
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
