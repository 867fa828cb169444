"""Find the rows of totals that a spreadsheet has below its data."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamvi.data import values
from streamvi.data.table import Table, concat
from streamvi.data.text.readings import TextColumn
from streamvi.errors import InputError

SUMS = "(grand |sub-?)?tota(ls?|le|al)|sum(s|me|a)?|somme|(ins)?gesamt(summe)?|итого|всего|合[计計]"
MEANS = "mean|average|avg|mittelwert|durchschnitt|moyenne|promedio"
_HEADING = re.compile(
    rf"(?i)\W*({SUMS}|(?P<mean>{MEANS})|overall|all|median|min|max|sd|std|stdev|count|n)\W*"
)
_FEWEST = 5  # rows that are summed
_MOST = 8  # rows of totals, means and so on
Sums = Counter[tuple[str, str]]
"""For each column, its "sum" and the number of "rows" in that."""


class Totals:
    """Watches the parts of one source go by, and keeps the sums of their columns."""

    def __init__(self, spelt: Collection[str]):
        self._spelt, self._whole = spelt, Sums()
        self._last: Table | None = None

    def marked(self, pieces: Iterable[Table], alone: bool) -> Iterator[Table]:
        """The pieces of one part, with any totals at its end marked. They may be the totals of
        that part, or unless it is `alone` those of the source so far."""
        own = Sums()
        for piece, following in itertools.pairwise(itertools.chain(pieces, [None])):
            assert piece is not None
            last = following is None
            if last and ((headings := _headings(piece)) or _towers(piece)):
                piece = self._checked(piece, headings, own)
            elif not (last and alone):
                self._add(_numbers(piece, as_text=False), own)
            if len(piece) and not (last and alone):
                self._last = piece.take(slice(-1, None))
            yield piece

    def _add(self, columns: dict[str, np.ndarray], own: Sums) -> None:
        for name, column in columns.items():
            with np.errstate(all="ignore"):
                if not np.isfinite(total := column.sum(dtype=float)):
                    total = (column := column[np.isfinite(column)]).sum()
            for sums in (own, self._whole):
                sums.update({(name, "sum"): float(total), (name, "rows"): len(column)})

    def _checked(self, piece: Table, headings: list[re.Match], own: Sums) -> Table:
        start = len(piece) - max(len(headings), 1)
        numbers = _numbers(piece, as_text=bool(headings))
        self._add({name: column[:start] for name, column in numbers.items()}, own)

        def agree(row: int, mean: bool, tolerance: float) -> list[bool]:
            def agrees(name: str, sums: Sums) -> bool:
                total = sums[name, "sum"] / (max(sums[name, "rows"], 1) if mean else 1)
                gap = abs(numbers[name][row] - total)
                return sums[name, "rows"] >= _FEWEST and gap < tolerance * abs(total)

            given = (name for name, column in numbers.items() if not np.isnan(column[row]))
            return [agrees(name, own) or agrees(name, self._whole) for name in given]

        rows = enumerate(headings, start)
        found = any(any(agree(row, bool(word["mean"]), 1e-3)) for row, word in rows)
        if not (found or (len(every := agree(start, False, 1e-9)) > 1 and all(every))):
            self._add({name: column[start:] for name, column in numbers.items()}, own)
            return piece
        # A copy of the row above takes their place, so that their words change no column's type.
        above = piece.take(slice(start - 1, start)) if start else self._last
        assert above is not None
        filled = concat([piece.take(slice(start)), *[above] * (len(piece) - start)])
        note = f"The totals in {piece.where(start)} were left out."
        marked = replace(piece, columns=filled.columns, spellings=filled.spellings)
        totals = np.arange(len(piece)) >= start
        return replace(marked, totals=totals, notes=(*piece.notes, note)).retyped(self._spelt)


def _headings(table: Table) -> list[re.Match]:
    """A word such as Total from each of the last rows, where no other row has that word."""
    found: list[re.Match] = []
    words = [column for column in table.columns.values() if column.dtype.kind == "O"]
    for row in range(len(table) - 1, max(len(table) - 1 - _MOST, -1), -1):
        cells = ((column, column.iloc[row]) for column in words)
        pairs = ((c, _HEADING.fullmatch(cell)) for c, cell in cells if isinstance(cell, str))
        if not (word := next((m for c, m in pairs if m and c.isin([m[0]]).sum() == 1), None)):
            break
        found.insert(0, word)
    return found


def _towers(table: Table) -> bool:
    """Whether a number in the last row is far beyond a sample of those above it."""
    step = 1 + len(table) // 1000
    samples = (np.abs(a[::-step], dtype=float) for a in _numbers(table, as_text=False).values())
    return any(len(a) > _FEWEST and a[0] / 2 > np.fmax.reduce(a[1:], initial=0) for a in samples)


def _numbers(table: Table, as_text: bool) -> dict[str, np.ndarray]:
    """The numeric columns, and if asked any numbers among text."""
    found = {}
    for name, column in table.columns.items():
        if column.dtype.kind in "iuf":
            plain = isinstance(column.dtype, np.dtype)
            found[name] = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
        elif as_text and values.kind(column) in ("text", "number"):
            with contextlib.suppress(InputError):
                found[name] = TextColumn(table, name).any_numbers()
    return found
