"""Delimited text, as people save it. Where a guess would be unsafe, there is an error instead."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
_SEPARATORS = ",;\t|"
_TITLE_LINES = 50
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COMMA_NUMBER = r"^[-+]?\d*,?\d+([eE][-+]?\d+)?$"


class UnreadableError(Exception):
    """The message completes 'Cannot read FILE: '."""


@dataclass(frozen=True)
class Text:
    """The rows below the header, in UTF-8."""

    body: bytes
    header: list[str]
    separator: str
    decimal_commas: bool
    """Whether the first rows show that commas mark decimals in this file."""
    guessed_encoding: bool

    def read(self, keys: list[str]) -> pa.Table:
        """The named columns as trimmed text, with nulls for missing values."""
        chosen = [str(self.header.index(key)) for key in keys]
        names = [str(k) for k in range(len(self.header))]
        if not self.body.strip():
            return pa.table({name: pa.array([], pa.string()) for name in chosen})
        ragged = []

        def skip_if_blank(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \t"{self.separator}'):
                ragged.append(row)
            return "skip"

        table = pyarrow.csv.read_csv(
            pa.BufferReader(self.body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator, newlines_in_values=True, invalid_row_handler=skip_if_blank
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())
            ),
        )
        if ragged:
            raise UnreadableError(
                f"row {ragged[0].number} below the header has {ragged[0].actual_columns} cells, "
                f"not {len(names)}: {ragged[0].text[:80]!r}"
            )
        trimmed = map(pc.utf8_trim_whitespace, table.columns)
        columns = [pc.if_else(pc.is_in(c, pa.array(MISSING)), None, c) for c in trimmed]
        return pa.table(columns, names=chosen)

    def typed(self, table: pa.Table) -> tuple[pa.Table, pa.Table]:
        """Turn text to numbers where all of a column allows it.

        Also returns the text of those columns whose numbers would lose something as labels.
        """
        columns, spellings = {}, {}
        for name, text in zip(table.column_names, table.columns, strict=True):
            numbers = self._numbers(name, text)
            columns[name] = text if numbers is None else numbers
            if numbers is not None and not _faithful(text, numbers):
                spellings[name] = text
        return pa.table(columns), pa.table(spellings)

    def notes(self, table: pa.Table) -> tuple[str, ...]:
        """Own up to a guess that has shaped some of the labels that were read."""
        texts = (column for column in table.columns if pa.types.is_string(column.type))
        if self.guessed_encoding and not all(_all(text, "^[[:ascii:]]*$") for text in texts):
            return ("The file was read as Windows-1252. If labels look wrong, save it as UTF-8.",)
        return ()

    def _numbers(self, name: str, text: pa.ChunkedArray) -> pa.ChunkedArray | None:
        if _all(text, r"^(TRUE|FALSE|True|False|true|false)$"):
            return text.cast(pa.bool_())
        if _all(text, r"^-?\d{1,18}$"):
            return text.cast(pa.int64())
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        mark = "," if _all(text, _COMMA_NUMBER) else "."
        doubtful = self.decimal_commas if mark == "." else not self.decimal_commas
        if doubtful and _all(text, rf"^[-+]?(\d{{1,3}}|[1-9]\d{{0,2}}[{mark}]\d{{3}})$"):
            example = text.filter(pc.match_substring(text, mark))
            if len(example):
                raise UnreadableError(
                    f"in column {name!r}, the {mark!r} of {example[0]} could mark decimals or "
                    "thousands. Save the numbers with decimal points and no thousands marks"
                )
        try:
            return (text if mark == "." else pc.replace_substring(text, ",", ".")).cast(
                pa.float64()
            )
        except pa.ArrowInvalid:
            return None


def _all(text: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every cell that is not missing matches. Most columns that fail do so at once."""
    parts = (text[:100], text)
    return all(pc.all(pc.match_substring_regex(a, pattern), min_count=0).as_py() for a in parts)


def _faithful(text: pa.ChunkedArray, numbers: pa.ChunkedArray) -> bool:
    if pc.any(pc.match_substring_regex(text, r"^-?0\d|^-?\d{16,}$")).as_py():
        return pa.types.is_integer(numbers.type) and numbers.cast(pa.string()).equals(text)
    return pa.types.is_integer(numbers.type) or pc.count_distinct(text) == pc.count_distinct(
        numbers
    )


def open_text(content: bytes, wanted: Sequence[str]) -> Text:
    """Find the encoding, the separator and the header: the line that has most `wanted` names."""
    text, encoding = _decode(content)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if not text.strip():
        raise UnreadableError("the file is empty")
    head = text[: 2**22]
    names = {name.strip() for name in wanted}
    candidates = []
    for separator in _SEPARATORS:
        stream = io.StringIO(head, newline="")
        reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
        try:
            for cells in itertools.islice(reader, _TITLE_LINES):
                score = (len(names.intersection(map(str.strip, cells))), len(cells))
                candidates.append((score, -stream.tell(), separator, cells))
        except csv.Error:
            continue
    if not candidates:
        raise UnreadableError("no header line was found; is a quote left open?")
    _, start, separator, header = max(candidates, key=lambda candidate: candidate[:2])
    body = text[-start:]

    lines = body[: 2**16].splitlines()[:200]
    rows = [row for row in csv.reader(lines, delimiter=separator) if any(row)]
    # R's write.table leaves out the heading of the row names; spreadsheets may add a separator.
    if rows and len(rows[0]) == len(header) + 1:
        trailing = all(not row[-1].strip() for row in rows)
        named = len({row[0] for row in rows}) == len(rows)
        header = [*header, ""] if trailing else ["", *header] if named else header
    sure = re.compile(r"[-+]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,}),\d{3})")
    commas = any(sure.fullmatch(cell.strip()) for row in rows for cell in row)
    return Text(body.encode(), header, separator, commas, encoding == "cp1252")


def _decode(content: bytes) -> tuple[str, str]:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise UnreadableError("the gzip file is damaged or cut short") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UnreadableError("it is a spreadsheet or a zip archive. Save it as CSV or Parquet")
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and content[:200].count(0) > len(content[:200]) / 4:
        encodings = ["utf-16-le" if content.index(0) % 2 else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            readable = content.decode("utf-8", "ignore")
            beyond_ascii = len(readable) - len(readable.encode("ascii", "ignore"))
            if encoding == "utf-8" and beyond_ascii > len(content) - len(readable.encode()):
                line = content.count(b"\n", 0, error.start) + 1
                raise UnreadableError(f"it is UTF-8, but line {line} has a damaged byte") from error
            continue
        if "\0" in text:
            break
        return text, encoding
    raise UnreadableError("it is not Parquet, nor text in UTF-8, UTF-16 or Windows-1252")
