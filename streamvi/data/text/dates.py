"""Cells of text as dates, which count in days since 1970, as in R.

General parsers guess the order of day and month cell by cell. Here a whole column has one order.
"""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from streamvi.data.text.numbers import Cells

ORDERS = "dmy", "mdy"
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTHS = [
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
]
_FILLER = re.compile(r"st|nd|rd|th|of|de|[年月日]|(mon|tue|wed|thu|fri|sat|sun)(|s|rs|[a-z]*day)")
_TIME = (
    r"^(?P<date>.*?)(?:[t ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" *(?P<half>am|pm|) *(?:z|utc|gmt|(?P<zone>[-+]\d\d):?(?P<offset>\d\d))?)?$"
)


def _month(word: str) -> int:
    """The number of the month whose name starts so, or zero."""
    names = enumerate(map(str.split, _MONTHS), 1)
    found = [k for k, some in names if any(name.startswith(word) for name in some)]
    return found[0] if len(found) == 1 and len(word) >= 3 else 0


def _day(text: str, order: str) -> float:
    """The day, or NaN. The `order` matters only where the text itself leaves it open."""
    words = [a for a in re.findall(r"\d+|[^\W\d]+", text[:60]) if not _FILLER.fullmatch(a)]
    shape = " ".join("m" if a.isalpha() else "y" if len(a) == 4 else "n" for a in words)
    if shape == "y n":
        roles = "ym" if re.fullmatch(r"\d{4}[-/]\d\d", text) else ""
    elif shape in ("n n y", "n n n"):
        roles = "dmy" if "." in text else order if re.search("[-/]", text) else ""
    else:
        known = {"y n n": "ymd", "y m n": "ymd", "n m y": "dmy", "n m n": "dmy", "m n y": "mdy"}
        roles = (known | {"m n n": "mdy", "m y": "my", "y m": "ym"}).get(shape, "")
        roles = "my" if re.fullmatch(r"\d\d/\d{4}", text) else roles
    with contextlib.suppress(ValueError, OverflowError):
        parts = dict(zip(roles, words, strict=True))
        if roles and len(parts["y"]) in (2, 4) and len(text) <= 60:
            year, month = int(parts["y"]), parts["m"]
            year += (len(parts["y"]) == 2) * (2000 if year < 69 else 1900)
            number = _month(month) if month.isalpha() else int(month)
            return datetime.date(year, number, int(parts.get("d", 1))).toordinal() - _EPOCH
    return np.nan


def by_order(cells: Cells) -> dict[str, np.ndarray]:
    """For each order of day and month: the cells as days, or NaN where they are not dates."""
    found = pc.extract_regex(pc.utf8_lower(cells), _TIME)

    def number(name: str) -> np.ndarray:
        text = pc.struct_field(found, name)
        return np.asarray(pc.if_else(pc.equal(text, ""), "0", text).cast("f8"))

    half, hour = np.asarray(pc.struct_field(found, "half")), number("hour")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm")) - number("zone")
    minute = number("minute") - np.copysign(number("offset"), number("zone"))
    time = (hour + (minute + number("second") / 60) / 60) / 24
    codes, dates = pd.factorize(np.asarray(pc.struct_field(found, "date").fill_null("")))
    return {
        order: np.array([_day(a, order) for a in dates], float)[codes] + time for order in ORDERS
    }


def is_date(cell: str) -> bool:
    return (
        bool(re.search(r"\d\d", cell))
        and not np.isnan([*by_order(pa.array([cell])).values()]).all()
    )


def format_of(cell: str, order: str) -> str:
    """The format, for R's `as.Date`, of a date in digits whose year comes last."""
    gap, year = re.findall(r"\d+(\D+)\d+\D+(\d+)", cell)[0]
    return gap.join([f"%{order[0]}", f"%{order[1]}", "%Y" if len(year) == 4 else "%y"])


def as_days(dates: pd.Series) -> np.ndarray:
    """Dates or timestamps as days since 1970, and durations as days."""
    if dates.dtype.kind != "m" and pd.api.types.infer_dtype(dates) != "timedelta":
        dates = dates.dt.to_timestamp() if isinstance(dates.dtype, pd.PeriodDtype) else dates
        dates = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC", unit="s")
    return (pd.to_timedelta(dates) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
