"""Match labels to those of a fit. A label is new only if its type cannot be the reason."""

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.tables import values

_DATES = ("datetime64", "datetime", "date")


def kind(labels: pd.Index) -> str:
    found = values.kind(labels)
    return "date" if found in _DATES else "bytes" if labels.inferred_type == "bytes" else found


def text_columns(*named: dict[str, pd.Index]) -> set[str]:
    return {name for some in named for name, labels in some.items() if kind(labels) == "text"}


def native(labels: pd.Index) -> pd.Index:
    """The same labels, out of any nullable, categorical or Arrow type."""
    if isinstance(labels, pd.CategoricalIndex):
        return native(labels.categories[labels.codes])
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O" or kind(labels) == "text":
        return labels
    if labels.dtype.kind in "iufb":
        return pd.Index(labels.to_numpy(labels.dtype.numpy_dtype))
    return pd.Index(labels.tolist(), tupleize_cols=False)


def match(known: pd.Index, given: pd.Index, subject: str, from_text: bool) -> np.ndarray:
    """The position of each distinct `given` label among the distinct `known` ones, or -1.

    `from_text` says that they were read from a file that has no types of its own.
    """
    known, given = native(known), native(given)
    if not known.is_unique:
        raise InputError(f"{subject} has levels in the fit that are not distinct.")
    if from_text and (kind(known), kind(given)) == ("date", "text"):
        given = _parse_dates(given, subject)
    if kind(known) != kind(given):
        if kind(given) == "text":  # one word makes a whole column text, so show that
            given = given[np.argsort(pd.to_numeric(given, errors="coerce").notna(), kind="stable")]
        raise InputError(
            f"{subject} held {kind(known)} labels such as {known[:1].tolist()[0]!r} in the fit, "
            f"but now holds {kind(given)} labels such as {given[:1].tolist()[0]!r}. "
            "Convert it back."
        )
    if kind(known) == "date":
        known, given = (pd.to_datetime(a, utc=_has_zone(a)) for a in (known, given))
        if _has_zone(known) != _has_zone(given):
            raise InputError(f"{subject} has a time zone in only one of the fit and the new data.")
    if kind(known) == "number" and "f" in (known.dtype.kind, given.dtype.kind):
        return _match_floats(known, given, subject)
    positions = known.get_indexer(given)
    if kind(known) == "text":
        # Such text is what is left of integers that passed through floats, or lost their padding.
        before, after = (a.astype(str).str.strip().str.removesuffix(".0") for a in (known, given))
        _refuse_near(given, (positions < 0) & after.isin(before), subject, "how it is written")
    return positions


def converted(given: pd.Index, known: pd.Index) -> pd.Index:
    """Labels that `match` accepts, in the type of the known ones where that loses nothing."""
    if kind(known) == "date":
        dates = pd.to_datetime(given, format="ISO8601", utc=_has_zone(known))
        if isinstance(known, pd.DatetimeIndex):
            return dates.tz_convert(known.tz) if _has_zone(known) else dates
        plain = known.inferred_type == "date" and (dates == dates.normalize()).all()
        return pd.Index(dates.date if plain else dates.to_pydatetime(), dtype=object)
    if known.dtype.kind in "iu" and given.dtype.kind in "iuf":
        whole = given.to_numpy().astype(known.dtype)
        return pd.Index(whole) if (whole == given).all() else given
    return given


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
