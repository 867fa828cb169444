"""JSON: a record on each line, a list of records, or an object of columns.

Arrow's reader would round long ids, turn labels into timestamps and refuse a column of mixed cells.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

from streamvi.data.containers import Records, is_record
from streamvi.data.files.file import UnreadableError
from streamvi.data.files.opening import OpenFile

MAGIC = rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:'
_LINES = 2**16  # in a batch


def _parsed(text: bytes, place: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"{place} is not valid JSON: {error}") from error


def _by_line(file: OpenFile) -> bool:
    with file.opener() as stream:
        try:
            return is_record(json.loads(next(filter(bytes.strip, stream))))
        except (ValueError, RecursionError):
            return False


def read(file: OpenFile) -> Iterator[Mapping]:
    """Dicts of columns, each from a batch of lines or from the whole."""
    if not _by_line(file):
        whole = _parsed(file.content().getvalue(), "it")
        if isinstance(whole, list) and not all(isinstance(row, dict) for row in whole):
            raise UnreadableError("its list holds something other than records")
        yield whole if isinstance(whole, dict) else Records(whole)
        return
    with file.opener() as stream:
        lines = ((f"line {k}", line) for k, line in enumerate(stream, 1) if line.strip())
        while batch := list(itertools.islice(lines, _LINES)):
            rows = [_parsed(line, place) for place, line in batch]
            for (place, _), row in zip(batch, rows, strict=True):
                if not isinstance(row, dict):
                    raise UnreadableError(f"{place} is not a record")
            yield Records(rows)
