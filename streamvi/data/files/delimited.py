"""Delimited or aligned text, as people save it: its separator, its header and its cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv

from streamvi.data.files import decoding, layout
from streamvi.data.files.file import UnreadableError, option
from streamvi.data.files.layout import MOST_LINES
from streamvi.data.files.opening import Opener, OpenFile
from streamvi.data.text.numbers import Numerals, matches
from streamvi.frozen import Frozen

_SEPARATORS = ",;\t|"
_ALIGNED = r"[ \t]{2,}+|\t", r"[ \t]++"  # gaps between cells, of which the first may hold spaces
_QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'
_LONGEST_ROW = 2**24  # bytes


class _Dialect(Frozen):
    separator: str
    gap: str | None = None
    """If the columns are aligned, what lies between them. It is replaced by the separator."""

    def tidied(self, text: str) -> str:
        """With one separator between cells, and no space before an opening quote."""
        if self.gap:
            edges = r"(?<![^\r\n])[ \t]++|(?<![ \t])[ \t]++(?![^\r\n])"
            spaces = re.compile(rf"((?<!\S){_QUOTED})|{edges}|({self.gap})")
            return spaces.sub(lambda found: found[1] or self.separator * bool(found[2]), text)
        if ' "' not in text or self.separator == " ":
            return text
        return re.sub(rf"(?<![^{re.escape(self.separator)}\r\n]) *+({_QUOTED})", r"\1", text)

    def lines(self, text: str) -> Iterator[tuple[list[str], int]]:
        """The cells of each line, and where it ends."""
        stream = io.StringIO(text, newline="")
        lines = (self.tidied(line) if self.gap else line for line in iter(stream.readline, ""))
        try:
            for cells in csv.reader(lines, delimiter=self.separator, skipinitialspace=True):
                yield cells, stream.tell()
        except csv.Error:
            return


@dataclass
class Text:
    """A text file whose rows begin at the character `start`, below the header."""

    opener: Opener
    encoding: str
    start: int
    header: list[str]
    dialect: _Dialect
    numerals: Numerals
    guessed_encoding: bool
    skipped: tuple[str, ...]
    """Notes on the lines that are not data. Those below the rows join once they are reached."""

    def _pieces(self) -> Iterator[bytes]:
        """Whole rows, in UTF-8. A quote hides line ends only if it starts a cell."""
        inside = b"[^" + re.escape(self.dialect.separator.encode()) + rb" \r\n]"
        rows = re.compile(rb'(?:(?:[^"\r\n]++|(?<=%s)"|%s)*+[\r\n])*+' % (inside, _QUOTED.encode()))
        rest, skipped = b"", self.start
        texts = itertools.chain(decoding.characters(self.opener, self.encoding), [None])
        for text, following in itertools.pairwise(texts):
            assert text is not None
            rest, skipped = rest + text[skipped:].encode(), max(skipped - len(text), 0)
            found = rows.match(rest) if b'"' in rest and following is not None else None
            end = found.end() if found else max(rest.rfind(b"\n"), rest.rfind(b"\r")) + 1
            end = self._before_notes(rest, len(rest) if following is None else end)
            yield rest[:end]
            if len(rest := rest[end:]) > _LONGEST_ROW:
                raise UnreadableError(f"the row {rest[:60]!r} never ends; is a quote left open?")
        notes = (cells for cells, _ in self.dialect.lines(rest.decode()))
        self.skipped += layout.skipped(notes, "below the last row")

    def _before_notes(self, text: bytes, end: int) -> int:
        """Where the rows end, if the lines just before `end` may be remarks below them."""
        start = max(end - 2**13, 0)
        for line in text[start:end].splitlines(keepends=True)[bool(start) :][::-1][:MOST_LINES]:
            cells, _ = next(self.dialect.lines(line.decode()), ([], 0))
            prose = (
                self.dialect.gap and len(cells) != len(self.header) and cells and ":" in cells[0]
            )
            if line.count(b'"') % 2 or (
                "".join(cells).strip() and not (prose or layout.is_note(cells, len(self.header)))
            ):
                break
            empty_row = not "".join(cells).strip() and len(cells) == len(self.header)
            if empty_row and not text[end : end + 2**13].strip(b'\r\n ",;\t|'):
                break
            end -= len(line)
        return end

    def read(self, keys: list[str]) -> Iterator[pa.Table]:
        """The named columns as text, a piece at a time."""
        chosen, separator = [str(self.header.index(key)) for key in keys], self.dialect.separator
        names = [str(k) for k in range(len(self.header))]
        invalid: list[pyarrow.csv.InvalidRow] = []

        def skip(row: pyarrow.csv.InvalidRow) -> str:
            invalid.append(row)
            return "skip"

        before = 0
        yield pa.table([pa.array([], pa.string())] * len(chosen), chosen)
        for piece in filter(bytes.strip, self._pieces()):
            if self.dialect.gap or f'{separator} "'.encode() in piece or b'  "' in piece:
                piece = self.dialect.tidied(piece.decode()).encode()
            table = pyarrow.csv.read_csv(
                pa.BufferReader(piece),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(piece) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=separator, newlines_in_values=True, invalid_row_handler=skip
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string())
                ),
            )
            for row in (row for row in invalid if row.text.strip(f' \t"{separator}')):
                advice = f"If the separator is not {separator!r}, name it, as in "
                advice += option("separator", ";")
                if self.dialect.gap:
                    advice = "Between spaces, an empty cell needs NA, and one with a space quotes"
                raise UnreadableError(
                    f"row {before + row.number} below the header has {row.actual_columns} cells, "
                    f"not {len(names)}: {row.text[:80]!r}. {advice}"
                )
            before += len(table) + len(invalid)
            invalid.clear()
            yield table

    def notes(self, table: pa.Table) -> tuple[str, ...]:
        """Own up to the lines that were skipped, and to a guess that has shaped some labels."""
        texts = (column for column in table.columns if pa.types.is_string(column.type))
        if self.guessed_encoding and not all(matches(text, "^[[:ascii:]]*$") for text in texts):
            advice = (
                f"If labels look wrong, name its encoding, as in {option('encoding', 'cp1250')}"
            )
            return f"The file was read as Windows-1252. {advice}.", *self.skipped
        return self.skipped


def _header(head: str, wanted: Sequence[str], dialect: _Dialect) -> tuple[tuple, int, list[str]]:
    """The line that has most wanted names: its score, where it ends, and its cells."""
    lines = [line for line in itertools.islice(dialect.lines(head), MOST_LINES + 1) if line[0]]
    found: list[tuple[tuple, int, list[str]]] = [((-1,), 0, [])]
    for k, (cells, end) in enumerate(lines):
        # Any title has words between spaces, so those must also suit the lines below them.
        widths = [len(below) for below, _ in lines[k + 1 :]]
        fits = max(map(widths.count, (len(cells), len(cells) + 1))) if dialect.gap else 0
        score = layout.header_score(cells, wanted), not dialect.gap, fits, len(cells) > 1
        found.append(((*score, 0 if dialect.gap else len(cells), -end), end, cells))
    return max(found, key=lambda candidate: candidate[0])


def _shown_mark(rows: Sequence[Sequence[str]], separator: str) -> str | None:
    """The decimal mark that some cell shows, or else the one that the separator implies."""
    for mark in ",.":
        sure = re.compile(rf"[-+]?(\d*[{mark}](\d\d?|\d{{4,}})|(0|\d{{4,}})[{mark}]\d{{3}})")
        if any(sure.fullmatch(cell.strip()[:40]) for row in rows for cell in row):
            return mark
    return "." if separator == "," else None


def open_text(file: OpenFile, wanted: Sequence[str]) -> Text:
    """Find the encoding, the separator and the header."""
    options, head = file.options, ""
    encoding = decoding.detect(file.opener, file.encoding or options.encoding)
    for text in decoding.characters(file.opener, encoding):
        if len(head := head + text) >= 2**20:
            break
    if not (head := head[: 2**20]).strip():
        raise UnreadableError("the file is empty")
    dialects = [_Dialect(separator) for separator in options.separator or _SEPARATORS]
    dialects += [] if options.separator else [_Dialect("\t", gap) for gap in _ALIGNED]
    headers = ((_header(head, wanted, dialect), dialect) for dialect in dialects)
    (_, start, header), dialect = max(headers, key=lambda pair: pair[0][0])
    if not header:
        raise UnreadableError("no header line was found; is a quote left open?")

    below = itertools.islice(dialect.lines(head[start:][: 2**16]), 200)
    lines = [(cells, start + end) for cells, end in below if any(cells)]
    units = layout.lines_of_units([cells for cells, _ in lines])
    skipped = layout.skipped((cells for cells, _ in lines[:units]), "below the header")
    rows, start = [cells for cells, _ in lines[units:]], lines[units - 1][1] if units else start
    # R's write.table leaves out the heading of the row names; spreadsheets may add a separator.
    if rows and len(rows[0]) == len(header) + 1:
        trailing = all(not row[-1].strip() for row in rows)
        named = len({row[0] for row in rows}) == len(rows)
        header = [*header, ""] if trailing else ["", *header] if named else header
    shown = _shown_mark(rows, dialect.separator)
    numerals = Numerals(options.decimal, shown, dialect.separator == ";")
    guessed = encoding == "cp1252" and not options.encoding
    return Text(file.opener, encoding, start, header, dialect, numerals, guessed, skipped)
