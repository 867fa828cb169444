"""Labels, to JSON and arrays and back, with their types."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from streamvi.data.values import native
from streamvi.errors import InputError
from streamvi.results.storage.archive import Document, typed

_WRITTEN: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "text": (str, str, str),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "integer": (int, str, int),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "uuid": (uuid.UUID, str, uuid.UUID),
}


def encode(labels: pd.Index) -> Document:
    if isinstance(labels, pd.MultiIndex):
        parts = map(labels.get_level_values, range(labels.nlevels))
        return {"type": "tuple", "values": list(map(encode, parts))}
    labels = native(labels)
    if isinstance(labels, pd.IntervalIndex):
        ends = [encode(labels.left), encode(labels.right)]
        return {"type": "interval", "values": ends, "closed": labels.closed}
    if isinstance(labels, pd.PeriodIndex):
        return {"type": "period", "values": labels.asi8, "frequency": labels.freqstr}
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        zone = getattr(labels.tz, "key", None) or getattr(labels.tz, "zone", None)
        zone = zone or (str(labels.tz) if isinstance(labels.tz, datetime.timezone) else "UTC")
        return {"type": "instant", "values": labels.tz_convert(None).to_numpy(), "zone": zone}
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufmM":
        return {"type": "array", "values": labels.to_numpy()}
    values = labels.tolist()
    for name, (kind, write, _) in _WRITTEN.items():
        if all(isinstance(a, kind) and not isinstance(a, datetime.datetime) for a in values):
            return {"type": name, "values": list(map(write, values))}
    raise InputError(
        f"Labels such as {values[0]!r} cannot be saved. Convert them to text, and fit again."
    )


def decode(record: Document) -> pd.Index:
    values = record["values"]
    match record["type"]:
        case "tuple":
            return pd.MultiIndex.from_arrays(list(map(decode, values)))
        case "interval":
            return pd.IntervalIndex.from_arrays(*map(decode, values), closed=record["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(values, freq=typed(record["frequency"], str))
        case "instant":
            # Names that pandas hands to dateutil could be paths.
            if "dateutil" in typed(record["zone"], str):
                raise ValueError("a time zone is not a plain name")
            return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(record["zone"])
        case "array":
            return pd.Index(typed(values, np.ndarray))
    labels = list(map(_WRITTEN[record["type"]][2], typed(values, list, str)))
    try:
        return pd.Index(labels)
    except UnicodeError:  # pandas's own type for text cannot hold a stray surrogate
        return pd.Index(labels, dtype=object)
