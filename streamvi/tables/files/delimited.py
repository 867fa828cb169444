"""Delimited text, as people save it: its separator, header and cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv

from streamvi.tables.files import encodings
from streamvi.tables.files.cells import TITLE_LINES, Numerals, matches, trimmed
from streamvi.tables.files.encodings import Opener
from streamvi.tables.files.file import File, UnreadableError, option

_SEPARATORS = ",;\t|"
_LONGEST_ROW = 2**24  # bytes


def _text(opener: Opener, encoding: str) -> Iterator[str]:
    for k, text in enumerate(encodings.decoded(opener, encoding)):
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
    encoding, head = encodings.detect(opener, file.encoding), ""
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
    return Text(
        opener, encoding, -start, header, separator, Numerals(file.decimal, commas), guessed
    )
