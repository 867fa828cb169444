"""What processes tell each other. It goes as JSON and arrays, and nothing in it is ever run."""

import dataclasses
import io
import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
import pyarrow as pa

from streamvi.data.functions.samples import Sample
from streamvi.data.reading import RowCounts
from streamvi.data.table import Origin, Table
from streamvi.data.text.numbers import Numerals
from streamvi.errors import InputError
from streamvi.runtime import processes

Answer = TypeVar("Answer")
_RECORDS = {kind.__name__: kind for kind in (Numerals, Origin, RowCounts, Sample, Table)}


def packed(value: object) -> bytes:
    """Numbers, text, arrays, columns and the records above, in any lists, tuples and dicts."""
    arrays = io.BytesIO()

    def plain(a: Any) -> object:
        if isinstance(a, np.ndarray | np.generic):
            np.save(arrays, a, allow_pickle=False)
            return ["array"]
        if isinstance(a, pd.Series | pd.Index):
            kind = "series" if isinstance(a, pd.Series) else "index"
            return [kind, *map(plain, _as_arrays(pd.Series(a, copy=False)))]
        if type(a).__name__ in _RECORDS:
            if isinstance(a, Table) and a.index is not None:  # it only names rows in errors
                a = dataclasses.replace(a, index=a.index.to_flat_index().map(str))
            return [type(a).__name__, *(plain(getattr(a, f.name)) for f in dataclasses.fields(a))]
        if isinstance(a, range):
            return ["range", a.start, a.stop, a.step]
        if isinstance(a, list | tuple | dict):
            return [type(a).__name__, *map(plain, a.items() if isinstance(a, dict) else a)]
        return a

    return json.dumps(plain(value)).encode() + b"\n" + arrays.getvalue()


def unpacked(message: bytes) -> Any:
    text = (stream := io.BytesIO(message)).readline()
    makers: dict[str, Callable] = _RECORDS | {
        "array": lambda: np.load(stream, allow_pickle=False)[()],
        "series": _from_arrays,
        "index": lambda *parts: pd.Index(_from_arrays(*parts)),
        "range": range,
        "list": lambda *items: list(items),
        "tuple": lambda *items: items,
        "dict": lambda *items: dict(items),
    }

    def made(a: object) -> object:
        return makers[a[0]](*map(made, a[1:])) if isinstance(a, list) else a

    return made(json.loads(text))


def _as_arrays(column: pd.Series) -> list[np.ndarray]:
    """A column in Arrow's own format. One of objects has a part for each type, and their rows."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return [column.to_numpy()]
    kinds = pd.factorize(column.map(type))[0] if column.dtype == object else np.zeros(0, int)
    parts = [column[kinds == k] for k in np.unique(kinds)] or [column]
    return [kinds, *map(_in_arrow, parts)]


def _in_arrow(column: pd.Series) -> np.ndarray:
    try:
        table = pa.Table.from_pandas(column.to_frame("values"), preserve_index=False)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(
            f"Values such as {column.iloc[0]!r} cannot be sent to another process. Make them text."
        ) from error
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _from_arrays(first: np.ndarray, *buffers: np.ndarray) -> pd.Series:
    parts = [pa.ipc.open_stream(pa.py_buffer(a)).read_pandas()["values"] for a in buffers]
    if not parts or not len(first):
        return parts[0].rename(None) if parts else pd.Series(first)
    values = np.empty(len(first), object)
    for k, part in enumerate(parts):
        values[first == k] = part.to_numpy(object)
    return pd.Series(values, dtype=object)


def send(work: Callable[[], Sequence[object]]) -> list[Any]:
    """Have every process work out something for each, and return what came to this one.

    If the work fails in one process, it fails in all.
    """
    try:
        answers, known = work(), dict[int, bytes]()
        for answer in (a for a in answers if id(a) not in known):
            known[id(answer)] = packed([None, answer])
    except Exception as error:
        failure = isinstance(error, InputError), f"In process {jax.process_index()}: {error}"
        processes.exchange([packed([failure, None])] * jax.process_count())
        raise
    received = list(map(unpacked, processes.exchange([known[id(answer)] for answer in answers])))
    for is_input, text in filter(None, (failure for failure, _ in received)):
        raise (InputError if is_input else RuntimeError)(text)
    return [answer for _, answer in received]


def gather(together: bool, work: Callable[[], Answer]) -> list[Answer]:
    """The answer of every process, if they are fitting `together`, and otherwise of this one."""
    return send(lambda: [work()] * jax.process_count()) if together else [work()]


def agreed(together: bool, work: Callable[[], Answer]) -> Answer:
    """This process's own answer, once it is known that no other has failed to find its own."""
    answers: list[Answer] = []
    gather(together, lambda: answers.append(work()))
    return answers[0]
