"""Delimited text, as people save it: its encoding and compression, separator, header and cells."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
import pyarrow.csv

from streamvi.data.files.cells import TITLE_LINES, Numerals, matches, trimmed
from streamvi.data.files.file import File, UnreadableError, option

Opener = Callable[[], IO[bytes]]

GZIP = b"\x1f\x8b"
PIECE = 2**22  # bytes
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ",;\t|"
_LONGEST_ROW = 2**24  # bytes


def _contents(opener: Opener) -> Iterator[bytes]:
    with opener() as stream:
        packed = stream.read(2) == GZIP
        stream.seek(0)
        read = gzip.GzipFile(fileobj=stream).read if packed else stream.read
        try:
            while content := read(PIECE):
                yield content
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise UnreadableError("the gzip file is damaged or cut short") from error


def decoded(opener: Opener, encoding: str, errors: str = "strict") -> Iterator[str]:
    return codecs.iterdecode(_contents(opener), encoding, errors)


def detect(opener: Opener, named: str | None) -> str:
    """An encoding in which the whole file is text."""
    start = next(_contents(opener), b"")[:200]
    marked = [name for mark, name in _MARKS.items() if start.startswith(mark)][:1]
    if not marked and start.count(0) > len(start) / 4:
        marked = ["utf-16-le" if start.index(0) % 2 else "utf-16-be"]
    for encoding in [named] if named else marked or ["utf-8", "cp1252"]:
        try:
            if any("\0" in text and not named for text in decoded(opener, encoding)):
                break
            return encoding
        except UnicodeError as error:
            if named:
                raise UnreadableError(f"it is not text in {named}") from error
            if encoding == "utf-8" and (line := _damaged_line(opener)):
                raise UnreadableError(f"it is UTF-8, but line {line} has a damaged byte") from error
    raise UnreadableError(
        "it is not Parquet, nor text in UTF-8, UTF-16 or Windows-1252. Name any other encoding, as "
        f"in {option('encoding', 'shift_jis')}"
    )


def _damaged_line(opener: Opener) -> int | None:
    """The first line that is not UTF-8, if most of what lies beyond ASCII is."""
    beyond_ascii = bad = 0
    line = 1
    for text in decoded(opener, "utf-8", "surrogateescape"):
        strays = [stray.start() for stray in re.finditer("[\udc80-\udcff]", text)]
        line += 0 if bad else text.count("\n", 0, strays[0] if strays else None)
        beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
        bad += len(strays)
    return line if beyond_ascii > 2 * bad else None


def _text(opener: Opener, encoding: str) -> Iterator[str]:
    for k, text in enumerate(decoded(opener, encoding)):
        yield text.removeprefix("\N{BYTE ORDER MARK}" * (k == 0)).replace("\N{NO-BREAK SPACE}", " ")


@dataclass(frozen=True)
class Text:
    """A text file whose rows begin at the character `start`, below the header."""

    opener: Opener
    encoding: str
    start: int
    header: list[str]
    separator: str
    numerals: Numerals
    guessed_encoding: bool

    def _pieces(self) -> Iterator[bytes]:
        """Whole rows, in UTF-8. A quote hides line ends only if it starts a cell."""
        inside = b"[^" + re.escape(self.separator.encode()) + rb"\r\n]"
        rows = re.compile(rb'(?:(?:[^"\r\n]++|(?<=%s)"|"[^"]*+(?:""[^"]*+)*+")*+[\r\n])*+' % inside)
        rest, skipped = b"", self.start
        for text in _text(self.opener, self.encoding):
            rest, skipped = rest + text[skipped:].encode(), max(skipped - len(text), 0)
            found = rows.match(rest) if b'"' in rest else None
            end = found.end() if found else max(rest.rfind(b"\n"), rest.rfind(b"\r")) + 1
            yield rest[:end]
            if len(rest := rest[end:]) > _LONGEST_ROW:
                raise UnreadableError(f"the row {rest[:60]!r} never ends; is a quote left open?")
        yield rest

    def read(self, keys: list[str]) -> Iterator[pa.Table]:
        """The named columns as trimmed text, with nulls for missing values, a piece at a time."""
        chosen = [str(self.header.index(key)) for key in keys]
        names = [str(k) for k in range(len(self.header))]
        invalid: list[pyarrow.csv.InvalidRow] = []

        def skip(row: pyarrow.csv.InvalidRow) -> str:
            invalid.append(row)
            return "skip"

        before = 0
        yield pa.table({name: pa.array([], pa.string()) for name in chosen})
        for piece in filter(bytes.strip, self._pieces()):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(piece),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(piece) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator, newlines_in_values=True, invalid_row_handler=skip
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())
                ),
            )
            for row in (row for row in invalid if row.text.strip(f' \t"{self.separator}')):
                raise UnreadableError(
                    f"row {before + row.number} below the header has {row.actual_columns} cells, "
                    f"not {len(names)}: {row.text[:80]!r}. If the separator is not "
                    f"{self.separator!r}, name it, as in {option('separator', ';')}"
                )
            before += len(table) + len(invalid)
            invalid.clear()
            yield trimmed(table)

    def notes(self, table: pa.Table) -> tuple[str, ...]:
        """Own up to a guess that has shaped some of the labels that were read."""
        texts = (column for column in table.columns if pa.types.is_string(column.type))
        if self.guessed_encoding and not all(matches(text, "^[[:ascii:]]*$") for text in texts):
            advice = (
                f"If labels look wrong, name its encoding, as in {option('encoding', 'cp1250')}"
            )
            return (f"The file was read as Windows-1252. {advice}.",)
        return ()


def open_text(opener: Opener, wanted: Sequence[str], file: File) -> Text:
    """Find the encoding, the separator and the header: the line that has most `wanted` names."""
    encoding, head = detect(opener, file.encoding), ""
    for text in _text(opener, encoding):
        if len(head := head + text) >= 2**20:
            break
    if not head.strip():
        raise UnreadableError("the file is empty")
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

    lines = head[-start:][: 2**16].splitlines()[:200]
    rows = [row for row in csv.reader(lines, delimiter=separator) if any(row)]
    # R's write.table leaves out the heading of the row names; spreadsheets may add a separator.
    if rows and len(rows[0]) == len(header) + 1:
        trailing = all(not row[-1].strip() for row in rows)
        named = len({row[0] for row in rows}) == len(rows)
        header = [*header, ""] if trailing else ["", *header] if named else header
    sure = re.compile(r"[-+]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,}),\d{3})")
    commas = any(sure.fullmatch(cell.strip()) for row in rows for cell in row)
    guessed = encoding == "cp1252" and not file.encoding
    numerals = Numerals(file.decimal, commas)
    return Text(opener, encoding, -start, header, separator, numerals, guessed)
