"""What a user should know about how the columns were read, and about labels that look mistaken."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from streamvi.data import values
from streamvi.data.encoding import Encoding
from streamvi.data.files.file import option
from streamvi.data.functions import catalogue
from streamvi.data.stacking import EXACT
from streamvi.data.syntax import Node, column_node
from streamvi.data.text import readings
from streamvi.data.text.numbers import Cells, matching
from streamvi.data.totals import SUMS

_SURELY_MISSING = r"(?i)^\s*(\?+|missing|n/a|nan|null|<na>|#n/a)?\s*$"
_SYSTEMATIC = 10  # pairs of labels, beyond which letter case is taken to be meant


def how_read(encoding: Encoding) -> Iterator[str]:
    """Notes on text that became numbers or dates, and on what R would have done otherwise."""
    formula, codebook = encoding.formula, encoding.codebook
    for name, (kind, style, unit, example) in codebook.readings.items():
        node = column_node(name)
        if kind == "numbers" and example:
            how = f", with the decimal mark {style[:1]!r}" * ("," in style) + f", in {unit}" * bool(
                unit
            )
            yield (
                f"Text such as {example!r} in {name!r} was read as numbers{how}. For labels, write "
                f"factor({node})."
            )
        if (
            kind == "dates"
            and example
            and name in codebook.labels
            and str(node) in formula.variables
        ):
            yield (
                f"{name!r} holds dates, and is a factor. For a trend in days, write "
                f"as.numeric({node})."
            )
    for name, levels in codebook.labels.items():
        if values.label_kind(levels) == "text" and levels.is_monotonic_increasing:
            usual = min(levels, key=lambda level: (level.casefold(), level.swapcase()))
            if usual != levels[0]:
                yield (
                    f"The levels of {name!r} are sorted by code point, so {levels[0]!r} comes "
                    "first, "
                    f"where R would usually put {usual!r}. relevel() chooses the reference."
                )
    for node in (node for whole in formula.needs.expressions for node in whole.walk()):
        yield from _of_call(node, encoding)


def _of_call(node: Node, encoding: Encoding) -> Iterator[str]:
    ref = catalogue.argument(node, "ref") if node.calls("relevel") else None
    if ref and isinstance(ref.value, float):
        yield (
            f"{node} takes the label {ref} as the reference, where R takes the level in that "
            "position."
        )
    if node.calls("as.numeric", "as.double", "as.integer"):
        (part,) = node.parts
        is_factor = (
            part.kind == "name" and encoding.codebook.readings.get(part.value) == readings.LABELS
        )
        if is_factor or part.calls("factor", "as.factor", "ordered"):
            yield (
                f"As in R, {node} counts the levels from 1. It is not the number that a label "
                "spells."
            )


def suspect_labels(encoding: Encoding) -> Iterator[str]:
    """Warn of levels and groups that may be slips, marks of missing values, or totals."""
    groups = {name: labels for level in encoding.labels[::-1] for name, labels in level.items()}
    for name, labels in (groups | encoding.codebook.labels).items():
        labels = values.native(labels)
        if labels.dtype.kind == "f" and np.abs(labels).max() >= min(
            EXACT, 2 / np.finfo(labels.dtype).eps
        ):
            yield (
                f"{name!r} has floats as labels, which are too large to be exact, so some may have "
                "merged. Read it as integers or text."
            )
        if values.label_kind(labels) != "text":
            continue
        yield from _near_twins(name, cells := pc.unique(values.as_text(labels)))
        yield from _not_labels(name, cells)
        is_date = encoding.codebook.readings.get(name, readings.LABELS).kind == "dates"
        if is_date and (doubt := readings.day_or_month(labels, name)):
            yield f"{doubt} Until then, its levels are in the order of their text."


def _near_twins(name: str, cells: Cells) -> Iterator[str]:
    tidy = cells
    if matching(cells, r"[^!-~]|\.$").any():
        tidy = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), r"\p{Cf}", "")
        tidy = pc.utf8_trim(pc.replace_substring_regex(tidy, r"\.?\s*$|\s+", " "), " ")
    if len(pc.unique(folded := pc.utf8_lower(tidy))) == len(cells):
        return
    if (keys := tidy.to_pandas()).is_unique:
        # Case carries meaning in genotypes such as Aa, and in many made-up ids.
        keys = folded.to_pandas()
        keys = keys[keys.duplicated(keep=False)]
        keys = keys[[not re.fullmatch(r"(([a-z])\2)+", key) for key in keys]]
        if not 0 < keys.duplicated().sum() <= _SYSTEMATIC:
            return
    a, b = cells.take(
        keys.index[keys == keys[keys.duplicated()].iloc[0]][:2].to_numpy()
    ).to_pylist()
    shown = ascii if unicodedata.normalize("NFC", a) == unicodedata.normalize("NFC", b) else repr
    yield (
        f"{name!r} has the separate labels {shown(a)} and {shown(b)}, which look like one. If they "
        "are, spell them alike."
    )


def _not_labels(name: str, cells: Cells) -> Iterator[str]:
    words = cells.filter(~matching(cells, r"\d"))
    among_ids = len(cells) - len(words) > max(len(words), 1)

    def first(pattern: str) -> str | None:
        return next(iter(words.filter(matching(words, pattern))[:1].to_pylist()), None)

    if (word := first(readings.PLACEHOLDER if among_ids else _SURELY_MISSING)) is not None:
        yield (
            f"{name!r} has the label {word!r}. If that means missing, make it None, or for a file "
            f"give {option('missing', word)}."
        )
    if (among_ids or len(cells) > 5) and (word := first(rf"(?i)^\W*({SUMS})\W*$")):
        yield f"{name!r} has the label {word!r}. If its rows are totals of the others, remove them."
