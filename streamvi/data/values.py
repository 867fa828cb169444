"""Columns as numbers or as labels, and labels matched to those of a fit.

A label is new only if its type cannot be the reason.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from streamvi.errors import InputError
from streamvi.frozen import Frozen


class Contrasted(Frozen):
    """A factor whose coding is not the usual one, against its first level."""

    factor: pd.Categorical
    coding: Callable[[pd.Index], pd.DataFrame]
    """From the levels, a matrix with a row for each level and a named column for each contrast."""

    @functools.cached_property
    def contrasts(self) -> pd.DataFrame:
        return self.coding(self.factor.categories)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.factor.shape

    @property
    def ndim(self) -> int:
        return 1


Variable: TypeAlias = np.ndarray | pd.Categorical | Contrasted
"""The values of a formula's expression in every row: numbers, truth values or a factor."""
Value: TypeAlias = Any
"""A `Variable`, text, a constant, a tuple of constants or a coding. Only the data decide which."""

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}
_DATES = ("datetime64", "datetime", "date")
DATES = (*_DATES, "period", "timedelta64", "timedelta")
"""The kinds of column that count in days."""


def kind(column: pd.Series) -> str:
    """Whether a column holds numbers, truth values, text, and so on, apart from any gaps."""
    inferred = infer_dtype(column)
    if inferred in _NUMBERS:
        return "number"
    return "text" if inferred in ("string", "bytes", "mixed", "mixed-integer") else inferred


def as_text(labels: pd.Index) -> pa.Array:
    """Any labels as Arrow's text."""
    if labels.inferred_type == "string":
        with contextlib.suppress(pa.ArrowException, UnicodeError):
            return pa.table({"text": labels})[0].cast(pa.string()).combine_chunks()
    return pa.array([str(label).encode(errors="replace") for label in labels], pa.string())


def is_labels(value: Value) -> bool:
    """Whether it is text or a factor."""
    return (
        isinstance(value, str | Contrasted) or getattr(value, "dtype", np.dtype(float)).kind == "O"
    )


def missing(value: Value) -> np.ndarray:
    """Which cells of a column or a value are missing. Unlike in pandas, NaN always is."""
    value = value.factor if isinstance(value, Contrasted) else value
    if isinstance(value, pd.Series) and value.dtype.kind == "f":
        plain = isinstance(value.dtype, np.dtype)
        return np.isnan(value.to_numpy() if plain else value.to_numpy(float, na_value=np.nan))
    return np.asarray(pd.isna(value))


def as_factor(x: Variable | pd.Series) -> pd.Categorical:
    """Labels with only their observed levels: sorted, unless they already have an order."""
    x = x.factor if isinstance(x, Contrasted) else x
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        factor = pd.Categorical(x)
        seen = np.bincount(factor.codes + np.intp(1), minlength=len(factor.categories) + 1)[1:]
        return factor if seen.all() else factor.remove_unused_categories()
    codes, levels = pd.factorize(x, sort=True)
    return pd.Categorical.from_codes(codes, levels, validate=False)


def level_name(level: object) -> str:
    """How a level is written in the name of a coefficient."""
    if isinstance(level, float | np.floating) and -1e15 < level < 1e15 and level % 1 == 0:
        return str(int(level))
    return str(level).removesuffix(" 00:00:00")


def level_index(levels: pd.Index, level: object) -> int:
    """The position of a level that a formula names."""
    names = [level_name(one) for one in levels]
    if level_name(level) not in names:
        raise InputError(f"there is no level {level!r} among {', '.join(names[:10])}")
    return names.index(level_name(level))


def label_kind(labels: pd.Index) -> str:
    found = kind(labels)
    return "date" if found in _DATES else "bytes" if labels.inferred_type == "bytes" else found


def text_columns(*named: dict[str, pd.Index]) -> set[str]:
    return {name for some in named for name, labels in some.items() if label_kind(labels) == "text"}


def native(labels: pd.Index) -> pd.Index:
    """The same labels, out of any nullable, categorical or Arrow type."""
    if isinstance(labels, pd.CategoricalIndex):
        return native(labels.categories[labels.codes])
    if (
        isinstance(labels.dtype, np.dtype)
        and labels.dtype.kind != "O"
        or label_kind(labels) == "text"
    ):
        return labels
    if labels.dtype.kind in "iufb":
        return pd.Index(labels.to_numpy(labels.dtype.numpy_dtype))
    return pd.Index(labels.tolist(), tupleize_cols=False)


def match(known: pd.Index, given: pd.Index, subject: str, from_text: bool) -> np.ndarray:
    """The position of each distinct `given` label among the distinct `known` ones, or -1.

    `from_text` says that they were read from a file that has no types of its own.
    """
    known, given = native(known), native(given)
    if given.empty:
        return np.zeros(0, int)
    if not known.is_unique:
        raise InputError(f"{subject} has levels in the fit that are not distinct.")
    if from_text and (label_kind(known), label_kind(given)) == ("date", "text"):
        given = _parse_dates(given, subject)
    if label_kind(known) != label_kind(given):
        if label_kind(given) == "text":  # one word makes a whole column text, so show that
            given = given[np.argsort(pd.to_numeric(given, errors="coerce").notna(), kind="stable")]
        raise InputError(
            f"{subject} held {_example(known)} in the fit, but now holds {_example(given)}. "
            "Convert it back."
        )
    if label_kind(known) == "date":
        known, given = (pd.to_datetime(a, utc=_has_zone(a)) for a in (known, given))
        if _has_zone(known) != _has_zone(given):
            raise InputError(f"{subject} has a time zone in only one of the fit and the new data.")
    if label_kind(known) == "number" and "f" in (known.dtype.kind, given.dtype.kind):
        return _match_floats(known, given, subject)
    positions = known.get_indexer(given)
    if label_kind(known) == "text":
        # Such text is what is left of integers that passed through floats, or lost their padding.
        before, after = (a.astype(str).str.strip().str.removesuffix(".0") for a in (known, given))
        _refuse_near(given, (positions < 0) & after.isin(before), subject, "how it is written")
    return positions


def converted(given: pd.Index, known: pd.Index) -> pd.Index:
    """Labels that `match` accepts, in the type of the known ones where that loses nothing."""
    if label_kind(known) == "date":
        dates = pd.to_datetime(given, format="ISO8601", utc=_has_zone(known))
        if isinstance(known, pd.DatetimeIndex):
            return dates.tz_convert(known.tz) if _has_zone(known) else dates
        plain = known.inferred_type == "date" and (dates == dates.normalize()).all()
        return pd.Index(dates.date if plain else dates.to_pydatetime(), dtype=object)
    if known.dtype.kind in "iu" and given.dtype.kind in "iuf":
        whole = given.to_numpy().astype(known.dtype)
        return pd.Index(whole) if (whole == given).all() else given
    return given


def _example(labels: pd.Index) -> str:
    return f"{label_kind(labels)} labels such as {labels[:1].tolist()[0]!r}"


def _has_zone(dates: pd.Index) -> bool:
    return getattr(dates[0], "tzinfo", None) is not None


def _parse_dates(text: pd.Index, subject: str) -> pd.Index:
    try:
        return pd.Index([pd.to_datetime(label, format="ISO8601") for label in text])
    except ValueError as error:
        message = f"{subject} held dates in the fit. Write them as in 2020-12-31, not {text[0]!r}."
        raise InputError(message) from error


def _match_floats(known: pd.Index, given: pd.Index, subject: str) -> np.ndarray:
    before, after = known.to_numpy(float), given.to_numpy(float)
    if known.dtype != given.dtype:
        exact = min(2 / np.finfo(a.dtype).eps for a in (known, given) if a.dtype.kind == "f")
        if max(np.abs(before).max(), np.abs(after).max()) >= exact:
            raise InputError(
                f"{subject} has changed from {known.dtype} to {given.dtype}, and floats cannot "
                "hold such large labels exactly."
            )
    positions = pd.Index(before).get_indexer(after)
    with np.errstate(over="ignore"):
        near = np.isin(after.astype(np.float32), before.astype(np.float32)) & (after % 1 != 0)
    _refuse_near(given, (positions < 0) & near, subject, "rounding")
    return positions


def _refuse_near(given: pd.Index, near: np.ndarray, subject: str, how: str) -> None:
    if near.any():
        label = given[near].tolist()[0]
        raise InputError(
            f"{subject} holds {label!r}, which differs from a label of the fit only in {how}."
        )
