"""Cells of text, to missing values and numbers. An unsafe guess is an error."""

from collections.abc import Collection
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from streamvi.data.files.file import UnreadableError, option

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
TITLE_LINES = 50
"""The most lines in which a header is looked for."""

_COMMA_NUMBER = r"^[-+]?\d*,?\d+([eE][-+]?\d+)?$"


def trimmed(table: pa.Table) -> pa.Table:
    """Without spaces round the cells, and with nulls for missing values."""
    cells = map(pc.utf8_trim_whitespace, table.columns)
    columns = [pc.if_else(pc.is_in(c, pa.array(MISSING)), None, c) for c in cells]
    return pa.table(columns, names=table.column_names)


@dataclass(frozen=True)
class Numerals:
    """How a file writes its numbers."""

    decimal: str | None = None
    """The decimal mark, if the user has said."""
    commas: bool = False
    """Otherwise, whether the first rows show that commas mark decimals."""
    marks: dict[str, str] = field(default_factory=dict)
    """The decimal mark that each column has shown, which holds for its later batches."""

    def typed(self, table: pa.Table, spelt: Collection[str]) -> tuple[pa.Table, pa.Table]:
        """Turn text to numbers where all of a column allows it.

        Also returns the text of the columns in `spelt`, and of any whose numbers would lose
        something as labels.
        """
        columns, spellings = {}, {}
        for name, text in zip(table.column_names, table.columns, strict=True):
            numbers = self._numbers(name, text)
            columns[name] = text if numbers is None else numbers
            if numbers is not None and (name in spelt or not _faithful(text, numbers)):
                spellings[name] = text
        return pa.table(columns), pa.table(spellings)

    def _numbers(self, name: str, text: pa.ChunkedArray) -> pa.ChunkedArray | None:
        if matches(text, r"^(TRUE|FALSE|True|False|true|false)$"):
            return text.cast(pa.bool_())
        if matches(text, r"^-?\d{1,18}$"):
            return text.cast(pa.int64())
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        mark = self.decimal or self.marks.get(name) or self._guess(name, text)
        other = "." if mark == "," else ","
        if self.decimal and matches(
            text, rf"^[-+]?([1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?|[^{other} ']*)$"
        ):
            text = pc.replace_substring_regex(text, f"[{other} ']", "")
        if mark == "," and not matches(text, r"^[^.]*$"):
            return None
        text = pc.replace_substring(text, ",", ".") if mark == "," else text
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            return None

    def _guess(self, name: str, text: pa.ChunkedArray) -> str:
        mark = "," if matches(text, _COMMA_NUMBER) else "."
        doubtful = self.commas if mark == "." else not self.commas
        if doubtful and matches(text, rf"^[-+]?(\d{{1,3}}|[1-9]\d{{0,2}}[{mark}]\d{{3}})$"):
            example = text.filter(pc.match_substring(text, mark))
            if len(example):
                raise UnreadableError(
                    f"in column {name!r}, the {mark!r} of {example[0]} could mark decimals or "
                    f"thousands. Say which mark is the decimal one, as in {option('decimal', '.')}"
                )
        if pc.any(pc.match_substring(text, mark)).as_py():
            self.marks[name] = mark
        return mark


def matches(text: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every cell that is not missing matches. Most columns that fail do so at once."""
    parts = (text[:100], text)
    return all(pc.all(pc.match_substring_regex(a, pattern), min_count=0).as_py() for a in parts)


def _faithful(text: pa.ChunkedArray, numbers: pa.ChunkedArray) -> bool:
    if pc.any(pc.match_substring_regex(text, r"^-?0\d|^-?\d{16,}$")).as_py():
        return pa.types.is_integer(numbers.type) and numbers.cast(pa.string()).equals(text)
    whole = pa.types.is_integer(numbers.type)
    return whole or pc.count_distinct(text) == pc.count_distinct(numbers)
