"""Any data as a sequence of tables: which can be read twice, and whose memory they are in."""

import itertools
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from streamvi import progress
from streamvi.data import containers, syntax
from streamvi.data.containers import Records, is_container, is_record
from streamvi.data.files import readers
from streamvi.data.files.file import File, is_open_file
from streamvi.data.files.opening import OpenFile
from streamvi.data.formula import Formula, read_formula, with_left_side
from streamvi.data.names import OPEN
from streamvi.data.table import Origin, Table, concat
from streamvi.data.totals import Totals
from streamvi.errors import InputError
from streamvi.runtime import Array
from streamvi.runtime.mode import outside

Data: TypeAlias = Any
"""A table of any library, a dict of columns, a file, or an iterable of those or of records."""
Weights: TypeAlias = str | Sequence[float] | Array | pd.Series | None
"""The name of a column, or one value a row."""
_GIVEN_WEIGHTS = "(weights)"
_RECORDS = 2**14  # in a batch


def opened(data: Data) -> Data:
    """The data as an `OpenFile`, a table in memory, or an iterable. It may be called twice."""
    if isinstance(data, str | os.PathLike) or is_open_file(data):
        data = File(data)
    if isinstance(data, File):
        return OpenFile.of(data)
    if isinstance(data, list | tuple) and data and all(map(is_record, data)):
        return Records(data)
    return data


def is_batches(data: Data) -> bool:
    """Whether `opened` data are an iterable of tables, and not a table themselves."""
    return not is_container(data)


def is_lasting(data: Data) -> bool:
    """Whether the data can be read twice: a table, a file on disk, or a list of only those."""
    if isinstance(data, list | tuple):
        return all(map(is_lasting, data))
    if isinstance(data, str | os.PathLike | File):
        return OpenFile.on_disk(data if isinstance(data, File) else File(data))
    return not is_open_file(data) and is_container(data)


def _parts(data: Data, depth: int = 0) -> Iterator[Data]:
    """The files and tables within any nesting of iterables. Records are gathered into tables."""
    if not is_batches(data := opened(data)) or depth > 8:
        yield data
        return
    try:
        for records, items in itertools.groupby(outside(data), is_record):
            rows = map(dict, items)  # a reader may refill one dict
            while records and (some := list(itertools.islice(rows, _RECORDS))):
                yield Records(some)
            for item in () if records else items:
                yield from _parts(item, depth + 1)
    except pa.ArrowException as error:
        raise InputError(f"Cannot read the stream of batches: {error}") from error


def with_formula(text: str, data: Data, sigma: str | None = None) -> tuple[Formula, Data]:
    """Read a formula, with the header of the data if it needs that. They come back `opened`, and
    with nothing used up."""
    texts = [text] if sigma is None else [text, with_left_side(sigma)]
    known = syntax.column_names(*map(syntax.parse, texts))
    if OPEN.isdisjoint(known):
        return read_formula(text, None, sigma), opened(data)
    first = data = opened(data)
    if is_batches(data):
        first = next(parts := _parts(data), {})
        data = data if is_lasting(data) else itertools.chain([first], parts)
    keys = readers.header(first, known) if isinstance(first, OpenFile) else containers.header(first)
    header = [str(key).strip() for key in keys]
    header = [name for name in header if "." in known or name in OPEN]
    return read_formula(text, header, sigma), data


def tables(
    data: Data, names: Sequence[str], spelt: Collection[str], whole: bool
) -> Iterator[Table]:
    """The named columns of each part, or unless `whole` of each piece of a file.

    A file keeps the text of the columns in `spelt`.
    """
    data, totals = opened(data), Totals(spelt)
    several, lasting = is_batches(data), is_lasting(data)
    for number, part in enumerate(_parts(data), 1):
        if isinstance(part, OpenFile):
            progress.report(f"reading {part.name}")
            yield from totals.marked(readers.read(part, names, spelt, whole), not several)
            continue
        try:
            table = containers.read(part, names)
        except InputError as error:
            raise (InputError(f"In batch {number}: {error}") if several else error) from None
        if several:
            table = replace(table, origins=(Origin(f" of batch {number}", range(len(table))),))
        # Whatever gave this batch may write the next one over it.
        yield from totals.marked([table if lasting else containers.copied(table)], not several)


def read_table(data: Data, names: Sequence[str], spelt: Collection[str] = ()) -> Table:
    """All the rows of the named columns. With no names, the first column counts the rows."""
    if isinstance(data, Table):
        return data
    parts = list(tables(data, names, spelt, whole=True))
    return concat(parts) if parts else Table({}, pd.RangeIndex(0))


def needed(names: Sequence[str], weights: Weights) -> list[str]:
    """The named columns, and that of the weights if they are a column's name."""
    return list(dict.fromkeys([*names, weights] if isinstance(weights, str) else names))


def read_weighted(
    data: Data, names: Sequence[str], weights: Weights, spelt: Collection[str] = ()
) -> tuple[Table, str | None]:
    """As `read_table`, with any weights as a column. Also returns the name of that column."""
    table = read_table(data, needed(names, weights), spelt)
    if not needed(names, weights):
        table = Table({}, table.row_labels())
    if isinstance(weights, str | None):
        return table, weights
    given = containers.series(weights, "weights")
    if len(given) != len(table):
        raise InputError(f"There are {len(given)} weights for {len(table)} rows.")
    index = weights.index if isinstance(weights, pd.Series) else None
    if isinstance(data, pd.DataFrame) and not (index is None or data.index.equals(index)):
        raise InputError("The weights have another index than the table. Align them first.")
    return replace(table, columns=table.columns | {_GIVEN_WEIGHTS: given}), _GIVEN_WEIGHTS
