"""Decide from a whole column whether its text is numbers, dates or labels, and read it so."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from streamvi.data import values
from streamvi.data.files.file import option
from streamvi.data.syntax import column_node
from streamvi.data.table import Table
from streamvi.data.text import dates
from streamvi.data.text.numbers import (
    MISSING,
    OTHER_MARK,
    Numbers,
    Numerals,
    any_like_a_number,
    matching,
)
from streamvi.errors import InputError

PLACEHOLDER = r"(?i)^([-–—?*._x ]*|missing|miss|n\W?[ad]\W?|nan|null|<na>|#[a-z/0]+[!?]?)$"
"""What people write where they have no value."""
_RANGE = r"^[<>≤≥=]* *\d[\d.,]* *(\+|(-|–|to) *\d[\d.,]*|(or|and) \w+)?$"
_FEW_CODES, _MANY_LEVELS = 4, 20
_WITNESSES = 25  # cells of one shape


class Reading(NamedTuple):
    """How a fit read a column."""

    kind: str
    """One of "numbers", "dates" and "labels"."""
    style: str = ""
    """The decimal mark, followed by the other mark if that grouped thousands; or the order of day
    and month. It is empty if the column did not show it."""
    unit: str = ""
    example: str = ""
    """A cell, if the column was text."""

    @property
    def has_thousands(self) -> bool:
        return self.kind == "numbers" and len(self.style) == 2


LABELS, NUMBERS = Reading("labels"), Reading("numbers")


def reading_of(table: Table, name: str) -> Reading | None:
    """The reading of any column. Plain numbers and truth values need none."""
    if (kind := values.kind(table.columns[name])) == "text":
        return TextColumn(table, name).reading()
    if kind in values.DATES:
        return Reading("dates")
    if table.numerals and name in table.numerals.marks:
        return Reading("numbers", table.numerals.marks[name])
    return LABELS if kind == "categorical" else None


def converted(table: Table, name: str, known: Reading) -> Table:
    """The table with a column of text made numbers, or with its missing dates marked.

    The text stays as the column's spelling.
    """
    kind = values.kind(column := table.columns[name])
    if known.kind == "labels":
        return table
    if kind == "categorical":
        column = column.astype(object)
        table, kind = replace(table, columns=table.columns | {name: column}), values.kind(column)
    if not (kind == "text" or known.has_thousands and name in table.spellings):
        return table
    text = TextColumn(table, name)
    read = (
        column.mask(~text.by_row(text.given, False))
        if known.kind == "dates"
        else pd.Series(text.numbers(known))
    )
    spellings = table.spellings | {name: table.spelt(name)}
    return replace(table, columns=table.columns | {name: read}, spellings=spellings)


def plain_values(table: Table, name: str, known: Reading) -> np.ndarray | pd.arrays.BooleanArray:
    """A `converted` column of anything but labels: floats, truth values, or dates as days."""
    kind = values.kind(column := table.columns[name])
    if kind == "empty" or kind != "number" and column.isna().all():
        return np.full(len(column), np.nan)
    if known.kind == "dates" and kind != "number":
        return (
            dates.as_days(column) if kind in values.DATES else TextColumn(table, name).days(known)
        )
    if known.kind == "dates" or kind in values.DATES:
        raise InputError(f"Column {name!r} held {known.kind} before, but now holds {kind} values.")
    if kind == "number":
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
        return column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
    if kind == "boolean":
        return pd.array(column, "boolean") if column.hasnans else column.to_numpy(bool)
    raise InputError(
        f"Column {name!r} holds {kind} values. Convert them to numbers, or use them as labels with "
        f"factor({column_node(name)})."
    )


def _of_labels(labels: pd.Index, name: str = "") -> "TextColumn":
    return TextColumn(Table({name: pd.Series(labels)}), name)


def in_date_order(labels: pd.Index) -> pd.Index:
    """Labels that spell dates, in order if it is clear which is the day and which the month."""
    orders = list(_of_labels(labels).orders().values())
    return labels[np.argsort(orders[0], kind="stable")] if len(orders) == 1 else labels


def day_or_month(labels: pd.Index, name: str) -> str | None:
    """What to tell the user, if that is not clear."""
    orders = (text := _of_labels(labels, name)).orders()
    return text.day_or_month(orders) if len(orders) > 1 else None


class TextColumn:
    """The distinct cells of one column of a table."""

    def __init__(self, table: Table, name: str):
        self.table, self.name, self.numerals = table, name, table.numerals or Numerals()
        try:
            self.codes, self.levels = pd.factorize(table.spelt(name))
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} holds values that cannot be labels.") from error
        self.cells = pc.utf8_trim_whitespace(values.as_text(self.levels))
        self.given = ~np.asarray(pc.is_in(self.cells, pa.array(MISSING)))

    @functools.cached_property
    def _numbers(self) -> Numbers:
        return Numbers(self.cells)

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, self.table.counts, len(self.cells) + 1)[1:]

    def by_row(self, by_cell: np.ndarray, missing: object = np.nan) -> np.ndarray:
        return np.append(by_cell, np.array(missing))[self.codes]

    def _quote(self, chosen: np.ndarray) -> str:
        """Name the first row that has one of some cells."""
        row = int((self.codes == (cell := chosen.argmax())).argmax())
        return f"{self.table.where(row)} holds {str(self.levels[cell])!r}"

    def reading(self) -> Reading:
        """What the column holds. It is an error if that is in doubt."""
        given = self.given
        example = self.cells[given.argmax()].as_py() if given.any() else ""
        found = self._numbers if example and any_like_a_number(self.cells) else None
        if found and found.valid[given].all() and not found.bracketed[given].all():
            if found.have_unit(unit := self._commonest_unit())[given].all():
                unusual = given & ~matching(self.cells, r"^-?\d*$")
                example = self.cells[unusual.argmax()].as_py() if unusual.any() else example
                return Reading("numbers", self._marks(""), unit, example)
        elif dates.is_date(example):
            if orders := self.orders():
                return Reading("dates", "".join(orders) * (len(orders) == 1), "", example)
            return Reading("labels", example=example)
        advice = f" If they are labels, write factor({column_node(self.name)})."
        if found and self._mostly_numbers():
            raise self.refusal(advice)
        if found and (unknown := self._with_unknown_unit()).sum() > _MANY_LEVELS:
            raise InputError(
                f"Column {self.name!r} looks numeric, but {self._quote(unknown)}. Remove its unit, "
                f"or put a space before it.{advice}"
            )
        return Reading("labels", example=example)

    def _with_unknown_unit(self) -> np.ndarray:
        """The cells, if each is a number and then the same letters, and otherwise none."""
        ends = pc.unique(
            pc.replace_substring_regex(self.cells.filter(self.given), r"^[-+]?[\d.,]+", "9")
        )
        return self.given & (len(ends) == 1 and ends[0].as_py()[:1] == "9")

    def has_numbers_and_words(self) -> bool:
        return bool(self._numbers.valid.any() and (self.given & ~self._numbers.valid).any())

    def _commonest_unit(self) -> str:
        nonzero = self._numbers.valid & ~matching(self.cells, "^[0.,]+$")
        units = pd.Series(self._counts * nonzero).groupby(np.asarray(self._numbers.units)).sum()
        return str(units.idxmax())

    def _mostly_numbers(self) -> bool:
        """A few codes such as 0, 1, 2 and 3+, or placebo, 10 and 20, are honest labels."""
        found, counts = self._numbers, self._counts * self.given
        if found.valid.sum() > _MANY_LEVELS:
            return True
        if not found.valid.any() or found.bracketed[self.given].all():
            return False
        alike = found.valid & found.have_unit(self._commonest_unit())
        others, total = self.given & ~alike, counts.sum()
        if counts[others].sum() <= max(1, 0.05 * total) < total / 2:
            return True
        words = others & ~matching(self.cells, _RANGE)
        absent = matching(self.cells, PLACEHOLDER)[others].all()
        return (absent or words.any() and alike.sum() > _FEW_CODES) and counts[
            alike
        ].sum() > total / 2

    def refusal(self, advice: str = "", unit: str | None = None) -> InputError:
        """The error that names a cell which is not a number, or else one with another unit."""
        found, start = self._numbers, f"Column {self.name!r} looks numeric, but"
        if unit is not None and not found.valid[self.given].any():
            start = f"Column {self.name!r} held numbers before, but"
        if (words := self.given & ~found.valid).any():
            word = self.cells[words.argmax()].as_py()
            remedy = f"give {option('missing', word)}" if self.table.numerals else "make it None"
            return InputError(
                f"{start} {self._quote(words)}. If that means missing, {remedy}.{advice}"
            )
        unit = self._commonest_unit() if unit is None else unit
        usual = f"the unit {unit!r}" if unit else "no unit"
        odd = self._quote(self.given & ~found.have_unit(unit))
        return InputError(f"{start} {odd}, where others have {usual}. Give them all one.{advice}")

    def _marks(self, known: str) -> str:
        """The `Reading.style` of these numbers. `known` is that of the fit."""
        found, numerals = self._numbers, self.numerals
        seen = {m: found.valid & matching(found.digits, f"[{m}]") for m in OTHER_MARK}
        said = numerals.decimal or numerals.marks.get(self.name)
        possible = [m for m in said or OTHER_MARK if found.suit[m][found.valid].all()]
        if not possible:
            rows = (self._quote(found.valid & ~found.suit[m]) for m in said or OTHER_MARK)
            rule = f"the decimal mark {said!r}" if said else "one decimal mark"
            raise InputError(f"Column {self.name!r} must have {rule}, but {' and '.join(rows)}.")
        if not (used := "".join(m for m in seen if seen[m].any())):
            return ""
        mark = possible[0] if len(possible) == 1 else self._settled(used, known)
        if not mark:
            remedy = f"Say which is the decimal mark, as in {option('decimal', '.')}"
            if not self.table.numerals:
                remedy = "Convert it first, as the options thousands and decimal of read_csv do"
            raise InputError(
                f"In column {self.name!r}, {self._quote(seen[used])}, whose {used!r} could mark "
                f"decimals or thousands. {remedy}."
            )
        numerals.marks[self.name] = mark
        return mark + used.replace(mark, "")

    def _settled(self, sign: str, known: str) -> str | None:
        """The decimal mark, where every `sign` has three digits after it, as in 1.091."""
        shown = self.numerals.shown
        if sign in known:
            return known[0] if shown in (None, known[0]) else None
        if shown or sign == "," or self.numerals.semicolons:
            return sign if shown == sign else None
        return None if matching(self._numbers.digits, r"^\d{3}$").any() else "."

    def numbers(self, known: Reading) -> np.ndarray:
        """Each row's number, where the fit read the column as is `known`."""
        found = self._numbers
        if not (found.valid & (found.have_unit(known.unit) | found.have_unit("")))[
            self.given
        ].all():
            raise self.refusal(unit=known.unit)
        return self.by_row(found.values(self._marks(known.style)[:1] or "."))

    def any_numbers(self) -> np.ndarray:
        """Each row's number, or NaN if it has none."""
        return self.by_row(self._numbers.values(self._marks("")[:1] or "."))

    def orders(self) -> dict[str, np.ndarray]:
        """The cells as days, by each order that suits them all. One stands for two that agree."""
        every = dates.by_order(self.cells)
        suited = {order: a for order, a in every.items() if not np.isnan(a[self.given]).any()}
        agree = len(suited) == 2 and np.array_equal(suited["dmy"], suited["mdy"], equal_nan=True)
        return {"": suited["dmy"]} if agree else suited

    def days(self, known: Reading) -> np.ndarray:
        """Each row's date, as days since 1970."""
        if not (orders := self.orders()):
            gaps = (self.given & np.isnan(a) for a in dates.by_order(self.cells).values())
            cell = self._quote(min(gaps, key=np.count_nonzero))
            raise InputError(f"Column {self.name!r} must hold numbers or dates, but {cell}.")
        if len(orders) > 1 and known.style not in orders:
            raise InputError(self.day_or_month(orders))
        return self.by_row(orders[known.style] if len(orders) > 1 else next(iter(orders.values())))

    def day_or_month(self, orders: dict[str, np.ndarray]) -> str:
        differ = self.given & (orders["dmy"] != orders["mdy"])
        cell = self.cells[differ.argmax()].as_py()
        calls = (f"as.Date({column_node(self.name)}, {dates.format_of(cell, a)!r})" for a in orders)
        return (
            f"Column {self.name!r} has dates such as {cell!r}, and nothing shows which is the day "
            f"and which the month. Write {' or '.join(calls)}."
        )

    def witnesses(self) -> Table:
        """A few of the rows, with `counts`, that have the same reading as all of them."""
        shapes = pc.replace_substring_regex(self.cells, r"\b(1[3-9]|[23]\d)\b", "dd")
        shapes = pc.replace_substring_regex(
            pc.replace_substring_regex(shapes, r"\b0", "z"), r"\d", "9"
        )
        alike = pd.Series(np.arange(len(shapes))).groupby(np.asarray(shapes))
        kept = np.asarray(alike.cumcount() < _WITNESSES)
        owner = np.where(kept, np.arange(len(kept)), alike.transform("first"))
        rows = np.unique(self.codes, return_index=True)[1][int(self.codes.min() < 0) :][kept]
        alone = replace(self.table, columns={self.name: self.table.spelt(self.name)}, spellings={})
        return replace(alone.take(rows), counts=np.bincount(owner, self._counts, len(kept))[kept])
