"""Columns as numbers or as labels."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_MANY_LEVELS = 20
_PLAIN = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"
_DRESSED = r"[-+−($€£\s]*\d[\d.,'\s]*[-)%$€£\s]*"  # as in $1,200 or 12.5%


def kind(column: pd.Series) -> str:
    """Whether a column with no missing values holds numbers, truth values, text, and so on."""
    inferred = infer_dtype(column)
    if inferred in _NUMBERS:
        return "number"
    return "text" if inferred in ("string", "bytes", "mixed", "mixed-integer") else inferred


def as_factor(x: Any) -> pd.Categorical:
    """Labels with only their observed levels: sorted, unless they already have an order."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        factor = pd.Categorical(x)
        seen = np.bincount(factor.codes, minlength=len(factor.categories)) > 0
        return factor if seen.all() else factor.remove_unused_categories()
    codes, levels = pd.factorize(x, sort=True)
    return pd.Categorical.from_codes(codes, levels, validate=False)


def level_name(level: Any) -> str:
    """How a level is written in the name of a coefficient."""
    if (
        isinstance(level, float | np.floating)
        and float(level).is_integer()
        and -1e15 < level < 1e15
    ):
        return str(int(level))
    return str(level).removesuffix(" 00:00:00")


def stray_word(column: pd.Series, strict: bool, counts: np.ndarray | None = None) -> int | None:
    """If text is really a column of numbers, the first row that is not one (or -1 if all are).

    Codes such as 0, 1, 2 and 3+ are an honest factor, unless `strict`. `counts` says how many
    cells each row stands for.
    """
    codes, levels = pd.factorize(column)
    text = pd.Series(levels).astype(str)
    plain, dressed = (text.str.fullmatch(form).to_numpy(bool) for form in (_PLAIN, _DRESSED))
    present = (codes >= 0) * (1 if counts is None else counts)
    words, cells = ~plain[codes] * present, present.sum()
    rare = plain.any() and 0 < words.sum() <= max(1, 0.05 * cells) < cells / 2
    if not rare and (plain | dressed).sum() <= (0 if strict else _MANY_LEVELS):
        return None
    return int((words > 0).argmax()) if words.any() else -1
