"""Cells of text as numbers, in any country's spelling and with any unit."""

import unicodedata
from collections.abc import Collection
from dataclasses import field
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamvi.frozen import Frozen

Cells: TypeAlias = pa.Array | pa.ChunkedArray
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
OTHER_MARK = {".": ",", ",": "."}

_WORDS_FOR_MONEY = (
    r"(?:US|[ACR])\$|EUR|USD|GBP|CHF|JPY|CNY|INR|[CA][AU]D|[SND][EOK]K|(?:kr|Rs|Fr)\.?|zł"
)
_MONEY = rf"\p{{Sc}}|{_WORDS_FOR_MONEY}"
# With no space before it, any other word is taken for part of a label, as in 3B or 4th.
_UNITS = r"[%‰]|°[CF]?|[kcmµμn]?[mg]|[mµμd]?[lL]|m?s|h|hrs?|min|d|wks?|mo|y|yrs?|lbs?|ft|k?Hz"
_UNITS += "|(?:hour|day|week|month|year)s?"
_PARTS = (
    rf"^(?P<open>\(?)(?P<sign>[-+]?) *(?P<before>{_MONEY}|) *(?P<late_sign>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))(?P<minus>-?)"
    rf"(?P<after> *(?:{_MONEY}|{_UNITS})(?:/\pL+)?| +[\pL°][\pL\d/.^²³]*|)(?P<close>\)?)$"
)
_SIGNS = str.maketrans("−–‒\xa0\u202f\u2009’ʼ٬٫．，％－", "---   '''..,%-")


def matches(text: Cells, pattern: str) -> bool:
    """Whether every cell that is not missing matches. Most columns that fail do so at once."""
    parts = (text[:100], text)
    return all(pc.all(pc.match_substring_regex(a, pattern), min_count=0).as_py() for a in parts)


def matching(text: Cells, pattern: str) -> np.ndarray:
    """Which cells match."""
    return np.asarray(pc.match_substring_regex(text, pattern).fill_null(False))


def any_like_a_number(cells: Cells) -> bool:
    """A quick test that most columns of labels fail."""
    return bool(matching(cells, rf"^[^A-Za-z]*(\d|(?i:inf)|{_WORDS_FOR_MONEY})|^[^A-Za-z]+$").any())


def _grammar(mark: str) -> str:
    """Digits with this decimal mark, perhaps grouped in thousands or as in India."""
    groups = [rf"[1-9]\d{{0,2}}(?:[{gap}]\d{{3}})+" for gap in (OTHER_MARK[mark], " ", "'")]
    groups += [r"[1-9]\d?(?:,\d\d)+,\d{3}"] * (mark == ".")
    return rf"^(?:(?:\d*|{'|'.join(groups)})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?|(?i:inf.*))$"


def _in_ascii(cells: Cells) -> Cells:
    """With plain digits, signs and spaces."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    distinct = pc.unique(cells).drop_null()
    texts = (text.translate(_SIGNS) for text in distinct.to_pylist())
    plain = ["".join(str(unicodedata.decimal(c, c)) for c in text) for text in texts]
    return pa.array(plain, pa.string()).take(pc.index_in(cells, distinct))


class Numbers:
    """Some trimmed cells, taken apart.

    Attributes:
        digits: each number without its sign or unit.
        units: its unit, in the singular. It is empty if there is none.
        suit: for each decimal mark, which cells are numbers if that is the mark.
        valid: which cells are numbers with either mark.
    """

    def __init__(self, cells: Cells):
        found = pc.extract_regex(_in_ascii(cells), _PARTS)

        def part(name: str) -> Cells:
            return pc.struct_field(found, name).fill_null("")

        def joined(*names: str) -> Cells:
            return pc.binary_join_element_wise(*map(part, names), pa.scalar("", part("sign").type))

        signs, self.digits = joined("open", "sign", "late_sign", "minus", "close"), part("digits")
        whole = matching(signs, r"^([-+]|\(\))?$") & np.asarray(found.is_valid())
        self.negative, self.bracketed = matching(signs, r"[-(]"), matching(signs, r"\(")
        units = pc.utf8_trim_whitespace(joined("before", "after"))
        self.units = pc.replace_substring_regex(units, r"^(\pL{2,})s$", r"\1")
        self.suit = {mark: whole & matching(self.digits, _grammar(mark)) for mark in OTHER_MARK}
        self.valid = self.suit["."] | self.suit[","]

    def have_unit(self, unit: str) -> np.ndarray:
        """Which cells have this unit. A zero needs none."""
        zero = matching(self.digits, "^[0.,]+$") & np.asarray(pc.equal(self.units, ""))
        return np.asarray(pc.equal(self.units, unit)) | zero

    def values(self, mark: str) -> np.ndarray:
        """The numbers, or NaN for the cells that do not suit this decimal mark."""
        plain = pc.replace_substring_regex(self.digits, f"[{OTHER_MARK[mark]} ']", "")
        plain = pc.if_else(self.suit[mark], pc.replace_substring(plain, ",", "."), None)
        return np.where(self.negative, -1, 1) * np.asarray(plain.cast(pa.float64()))


class Numerals(Frozen):
    """What is known of how a file of untyped cells writes its numbers."""

    decimal: str | None = None
    """The decimal mark, if the user has said."""
    shown: str | None = None
    """Otherwise, the mark that the first rows show."""
    semicolons: bool = False
    """Whether they separate its cells, as they do where a dot groups thousands."""
    marks: dict[str, str] = field(default_factory=dict)
    """The decimal mark that each column has shown, which holds for its later batches."""

    def plain(self, name: str, text: Cells) -> Cells | None:
        """The truth values or numbers of a column that leaves nothing to decide, or else None."""
        if matches(text, r"^(TRUE|FALSE|True|False|true|false)$"):
            return text.cast(pa.bool_())
        if matches(text, r"^-?\d{1,18}$"):
            return text.cast(pa.int64())
        if self.decimal and pc.any(pc.match_substring_regex(text, self._grouping)).as_py():
            found, empty = Numbers(text), np.asarray(text.is_null())
            whole = (found.suit[self.decimal] & found.have_unit("") | empty).all()
            return pa.array(found.values(self.decimal), mask=empty) if whole else None
        commas = self.shown == "," and matches(text, r"^[^.]*$")
        mark = self.decimal or self.marks.get(name) or ("," if commas else ".")
        sure = mark in (self.decimal, self.shown, self.marks.get(name))
        if not sure and matches(text, r"^[-−+]?(\d+|[1-9]\d{0,2}\.\d{3})$"):
            return None
        if mark == "," and not (commas or matches(text, r"^[^.]*$")):
            return None
        try:
            for some in (text[:100], text):  # a cast that fails is slow
                some = pc.replace_substring(some, "\N{MINUS SIGN}", "-")
                numbers = (pc.replace_substring(some, ",", ".") if mark == "," else some).cast("f8")
        except pa.ArrowInvalid:
            return None
        if name not in self.marks and pc.any(pc.match_substring(text, mark)).as_py():
            self.marks[name] = mark
        return numbers

    @property
    def _grouping(self) -> str:
        return f"[{OTHER_MARK[self.decimal or '.']} ']"

    def typed(self, table: pa.Table, spelt: Collection[str]) -> tuple[pa.Table, pa.Table]:
        """Convert the columns that are `plain`.

        Also returns the text of those in `spelt`, and of any whose numbers would lose something as
        labels.
        """
        columns, spellings = {}, {}
        for name, text in zip(table.column_names, table.columns, strict=True):
            numbers = self.plain(name, text)
            columns[name] = text if numbers is None else numbers
            if numbers is not None and (name in spelt or not _faithful(text, numbers)):
                spellings[name] = text
        return pa.table(columns), pa.table(spellings)


def _faithful(text: Cells, numbers: Cells) -> bool:
    if pc.any(pc.match_substring_regex(text, r"^-?0\d|^-?\d{16,}$")).as_py():
        return pa.types.is_integer(numbers.type) and numbers.cast(pa.string()).equals(text)
    if not pa.types.is_floating(numbers.type):
        return pa.types.is_integer(numbers.type) or len(pc.unique(text)) == len(pc.unique(numbers))
    # A number has one shortest spelling, so only those that are also spelt otherwise can have two.
    padded = pc.match_substring_regex(text, r"^-?[.,+−]|[.,](\d*0)?$|[eEnN]")
    twice = pc.is_in(numbers, pc.unique(numbers.filter(padded)))
    return pc.count_distinct(text.filter(twice)) == pc.count_distinct(numbers.filter(twice))
