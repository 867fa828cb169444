"""Parquet files, and folders of them."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from streamvi.data.files.file import UnreadableError
from streamvi.data.files.opening import naming
from streamvi.data.table import Origin, Table, find, from_arrow, renamings
from streamvi.data.text.numbers import Numerals
from streamvi.errors import InputError

MAGIC, SUFFIXES = b"PAR1", (".parquet", ".pq", ".parq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
Constants = dict[str, pa.Scalar]
"""The values that the folders above a file give to all its rows."""


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return path.suffix.lower() in SUFFIXES or stream.read(4) == MAGIC


def opened(source: Path | IO[bytes]) -> Any:
    from pyarrow.parquet import ParquetFile

    # Buffering keeps a large row group from being read all at once.
    return ParquetFile(source, pre_buffer=False, buffer_size=2**20)


def _categoricals(schema: pa.Schema) -> set[str]:
    """The columns that were categorical in pandas. Parquet itself remembers only those of text."""
    try:
        columns = (schema.pandas_metadata or {"columns": []})["columns"]
        return {
            column["field_name"] for column in columns if column["pandas_type"] == "categorical"
        }
    except (LookupError, TypeError, ValueError):
        return set()


def read(
    source: Path | IO[bytes], title: str, names: Sequence[str], rows: int | None, given: Constants
) -> Iterator[Table]:
    """The named columns, so many `rows` at a time, or else whole."""
    with opened(source) as parquet:
        own, start = (schema := parquet.schema_arrow).names, 0
        keys = find(names, [*own, *(name for name in given if name not in own)])
        stored, factors = [key for key in dict.fromkeys(keys) if key in own], _categoricals(schema)
        saved_by_frame = bool({b"pandas", b"r"} & set(schema.metadata or {}))
        for batch in parquet.iter_batches(rows, columns=stored) if rows else [parquet.read(stored)]:
            chosen = [batch[k] if k in own else pa.repeat(given[k], len(batch)) for k in keys]
            columns = from_arrow(pa.table(chosen, list(names) or [""] * len(keys)), saved_by_frame)
            for name, key in zip(names, keys, strict=False):
                if key in factors and key in own:
                    columns[name] = columns[name].astype("category")
            origin = Origin(f" of {title}", range(start, start := start + len(batch)))
            yield Table(columns, notes=renamings(names, keys), origins=(origin,))


def _files(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Every file within, through any links. Names that start with . or _ are bookkeeping."""
    if (real := folder.resolve()) in above:
        raise UnreadableError(f"the link {folder} leads to a folder that holds it")
    found: list[Path] = []
    for path in sorted(path for path in folder.iterdir() if path.name[0] not in "._"):
        if not path.exists():
            raise UnreadableError(f"the link {path} leads nowhere")
        found += _files(path, (*above, real)) if path.is_dir() else [path] * path.is_file()
    _refuse_history(folder, found)
    yield from found


def _refuse_history(folder: Path, files: Sequence[Path]) -> None:
    """The folder of a versioned table also holds rows that have been deleted."""
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise UnreadableError(
            "it holds an Iceberg or Hudi table, whose files include deleted rows. Read it with "
            "that format's own library, and pass the table or its batches"
        )
    if (log := folder / "_delta_log").is_dir():
        try:
            lines = (a for path in log.glob("*.json") for a in path.read_bytes().splitlines())
            actions = [json.loads(line) for line in lines if line.strip()]
            added = {folder / unquote(a["add"]["path"]) for a in actions if "add" in a}
            only_added = not any("remove" in action for action in actions)
        except (LookupError, TypeError, ValueError):
            added, only_added = set(), False
        if not only_added or added != set(filter(_is_parquet, files)):
            raise UnreadableError(
                "it holds a Delta Lake table, whose files include deleted rows. Pass its live rows "
                f"instead: deltalake.DeltaTable({str(folder)!r}).to_pyarrow_dataset().to_batches()"
            )


def listing(folder: Path) -> tuple[dict[Path, Constants], list[Path]]:
    """The Parquet files, and the others. A subfolder such as year=2020 gives the column `year`."""
    # `pyarrow.dataset` would not tell which files it skipped, and reads the partition 007 as 7.
    paths = list(_files(folder))
    if not (parts := list(filter(_is_parquet, paths))):
        raise UnreadableError("it is a folder that holds no Parquet file")
    return dict(zip(parts, _partitions(folder, parts), strict=True)), sorted({*paths} - {*parts})


def read_folder(folder: Path, names: Sequence[str], rows: int | None) -> Iterator[Table]:
    parts, others = listing(folder)
    skipped = [
        f"{len(others):,} files are not Parquet, such as {path.name}, and were skipped."
        for path in others[:1]
    ]
    for path, constants in parts.items():
        title = os.path.join(folder.name, path.relative_to(folder))
        with naming(path):
            try:
                for table in read(path, title, names, rows, constants):
                    yield replace(table, notes=(*skipped, *table.notes))
            except InputError as error:
                raise UnreadableError(error) from error


def _partitions(folder: Path, parts: list[Path]) -> list[Constants]:
    """For each file, the values that its subfolders' names give. They are typed as cells are."""
    folders = (path.relative_to(folder).parent.parts for path in parts)
    pairs = ([name.split("=", 1) for name in names if "=" in name] for names in folders)
    named = [{unquote(key): unquote(value) for key, value in some} for some in pairs]
    keys = dict.fromkeys(key for values in named for key in values)
    cells = ([None if (v := a.get(key)) == _NO_VALUE else v for a in named] for key in keys)
    text = pa.table([pa.array(column, pa.string()) for column in cells], list(keys))
    numbers, spellings = Numerals().typed(text, ())
    columns = {key: (spellings if key in spellings.column_names else numbers)[key] for key in keys}
    return [{key: column[k] for key, column in columns.items()} for k in range(len(parts))]
