"""Delimited text, as people save it: its encoding, separator, header and cells."""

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
import pyarrow.csv

from streamvi.tables.cells import TITLE_LINES, Numerals, matches, trimmed
from streamvi.tables.files import File, UnreadableError, option

_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Text:
    """The rows below the header, in UTF-8."""

    body: bytes
    header: list[str]
    separator: str
    numerals: Numerals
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
                f"not {len(names)}: {ragged[0].text[:80]!r}. If the separator is not "
                f"{self.separator!r}, name it, as in {option('separator', ';')}"
            )
        return trimmed(table)

    def notes(self, table: pa.Table) -> tuple[str, ...]:
        """Own up to a guess that has shaped some of the labels that were read."""
        texts = (column for column in table.columns if pa.types.is_string(column.type))
        if self.guessed_encoding and not all(matches(text, "^[[:ascii:]]*$") for text in texts):
            advice = (
                f"If labels look wrong, name its encoding, as in {option('encoding', 'cp1250')}"
            )
            return (f"The file was read as Windows-1252. {advice}.",)
        return ()


def open_text(content: bytes, wanted: Sequence[str], file: File) -> Text:
    """Find the encoding, the separator and the header: the line that has most `wanted` names."""
    text, guessed = _decode(content, file.encoding)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if not text.strip():
        raise UnreadableError("the file is empty")
    head = text[: 2**22]
    names = {name.strip() for name in wanted}
    candidates = []
    for separator in file.separator or _SEPARATORS:
        stream = io.StringIO(head, newline="")
        reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
        try:
            for cells in itertools.islice(reader, TITLE_LINES):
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
    return Text(body.encode(), header, separator, Numerals(file.decimal, commas), guessed)


def _decode(content: bytes, named: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise UnreadableError("the gzip file is damaged or cut short") from error
    if named:
        try:
            return content.decode(named).removeprefix("\N{BYTE ORDER MARK}"), False
        except UnicodeError as error:
            raise UnreadableError(f"it is not text in {named}") from error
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
        return text, encoding == "cp1252"
    raise UnreadableError(
        "it is not Parquet, nor text in UTF-8, UTF-16 or Windows-1252. Name any other encoding, as "
        f"in {option('encoding', 'shift_jis')}"
    )
