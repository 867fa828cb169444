"""Functions of labels. Text is an array of objects, and a factor has its levels in an order."""

import itertools
import math

import numpy as np
import pandas as pd

from streamvi.data.functions import arithmetic, contrasts
from streamvi.data.functions.arithmetic import (
    combine,
    constants,
    flag,
    number,
    one_column,
    truth,
    whole,
)
from streamvi.data.functions.samples import Sample, Transform
from streamvi.data.text.dates import as_days
from streamvi.data.values import (
    Contrasted,
    Value,
    as_factor,
    is_labels,
    level_index,
    level_name,
    missing,
)
from streamvi.errors import InputError

_MOST_CELLS = 10**6


def _word(label: object) -> str:
    return str(label).upper() if isinstance(label, bool | np.bool_) else level_name(label)


def _vector(value: Value, name: str) -> list[str]:
    if not isinstance(every := combine(value), tuple):
        raise InputError(f"{name} cannot be a column")
    return list(map(_word, every))


def as_text(x: Value) -> np.ndarray:
    """Each value as text, or None where it is missing."""
    if isinstance(x, tuple) or np.ndim(x) > 1 or callable(x):
        raise InputError("it needs one column")
    if not np.ndim(x):
        return np.array(None if pd.isna(x) else _word(np.asarray(x).item()), object)
    factor = as_factor(x)
    return np.array([*map(_word, factor.categories), None], object)[factor.codes]


def as_numeric(x: Value) -> Value:
    """As in R, a factor gives the positions of its levels, and text the numbers that it spells."""
    if isinstance(x := x.factor if isinstance(x, Contrasted) else x, pd.Categorical):
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return x.astype(float) if isinstance(x, np.ndarray) else arithmetic.elementwise(np.asarray, x)


def as_date(x: Value, format: Value = None, origin: Value = 0) -> Value:
    """Days since 1970."""
    if format is None:
        return arithmetic.elementwise(lambda x, origin: np.floor(x + origin), x, origin)
    text = pd.Series(np.atleast_1d(as_text(x)), dtype=object).str.strip()
    dates = pd.to_datetime(text, format=str(format), errors="coerce", utc=True)
    if (unread := dates.isna() & text.notna()).any():
        raise InputError(f"{text[unread.argmax()]!r} does not have that format")
    return np.floor(as_days(dates)).reshape(np.shape(x))


def equal(a: Value, b: Value) -> Value:
    if not (is_labels(a) or is_labels(b)):
        return arithmetic.compare(np.equal, a, b)
    a, b = (b, a) if np.ndim(b) > np.ndim(a) else (a, b)
    if isinstance(a, pd.Categorical) and not np.ndim(b):
        return truth(a.codes == level_index(a.categories, b), a.codes < 0)
    a, b = as_text(a), as_text(b)
    return truth(a == b, pd.isna(a) | pd.isna(b))


def among(x: Value, table: Value) -> np.ndarray:
    """As in R, a missing value is not among any."""
    if not is_labels(x):
        return np.isin(one_column(x), constants(table, "the right side of %in%"))
    factor, wanted = as_factor(x), _vector(table, "the right side of %in%")
    chosen = pd.Index(list(map(_word, factor.categories)), object).isin(wanted)
    if isinstance(x, pd.Categorical) and wanted and not {*wanted} & {*map(_word, x.categories)}:
        level_index(x.categories, wanted[0])
    return np.append(chosen, False)[factor.codes]


def is_missing(x: Value) -> np.ndarray:
    return missing(x if is_labels(x) else number(x))


def choose(test: Value, yes: Value, no: Value) -> Value:
    """R's ifelse. A value that is not chosen may be missing."""
    if not (is_labels(yes) or is_labels(no)):
        return arithmetic.elementwise(
            lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
            test,
            yes,
            no,
        )
    test = one_column(test)
    return np.where(np.isnan(test), np.array(None), np.where(test, as_text(yes), as_text(no)))


def paste(*values: Value, sep: Value = " ") -> np.ndarray:
    rows = zip(*np.broadcast_arrays(*map(as_text, values)), strict=True)
    return np.array([None if None in row else str(sep).join(row) for row in rows], object)


def factor(
    x: pd.Categorical, levels: Value = None, labels: Value = None, ordered: Value = False
) -> Value:
    """A value that is not among the `levels` is missing. Levels that share a label merge."""
    if levels is not None:
        wanted = pd.Index(_vector(levels, "levels"), object)
        if not wanted.is_unique:
            raise InputError("a level is there twice")
        if ((places := wanted.get_indexer(list(map(_word, x.categories)))) < 0).all():
            level_index(x.categories, wanted[0])
        x = _recoded(x, places, wanted)
    x = x if labels is None else _relabelled(x, labels)
    return contrasts.coded(x, contrasts.polynomial if flag(ordered, "ordered") else None)


def ordered(x: pd.Categorical, levels: Value = None, labels: Value = None) -> Value:
    return factor(x, levels, labels, True)


def _recoded(x: pd.Categorical, places: np.ndarray, levels: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(np.append(places, -1)[x.codes], levels, validate=False)


def _relabelled(x: pd.Categorical, labels: Value) -> pd.Categorical:
    if len(names := _vector(labels, "labels")) != len(x.categories):
        raise InputError(f"it has {len(x.categories)} levels, but {len(names)} labels")
    return _recoded(x, *pd.factorize(pd.Index(names)))


def relevel(x: pd.Categorical, ref: Value) -> pd.Categorical:
    first = level_index(x.categories, ref)
    order = [first, *(k for k in range(len(x.categories)) if k != first)]
    return x.reorder_categories(x.categories[order])


def interaction(*factors: pd.Categorical, sep: Value = ".", drop: Value = False) -> pd.Categorical:
    """As in R, the first factor changes fastest."""
    sizes = [len(one.categories) for one in factors]
    if not 0 < math.prod(sizes) <= _MOST_CELLS or not factors:
        raise InputError(f"it must have from 1 to {_MOST_CELLS:,} combinations")
    codes = np.array([one.codes for one in factors], int)
    cells = np.ravel_multi_index(tuple(codes), sizes, "clip", "F")
    backward = itertools.product(*(map(_word, one.categories) for one in factors[::-1]))
    names = pd.Index([str(sep).join(parts[::-1]) for parts in backward])
    if not names.is_unique:
        raise InputError(
            f"two combinations are both {names[names.duplicated()][0]!r}; give another sep"
        )
    return pd.Categorical.from_codes(np.where(codes.min(0) < 0, -1, cells), names)


def dummy(f: pd.Categorical, levelsToKeep: Value = None) -> np.ndarray:
    """lme4's indicators, by default of every level but the first."""
    named = (level_index(f.categories, level) for level in combine(levelsToKeep))
    if not 0 < len(kept := list(named) or list(range(1, len(f.categories)))) <= 200:
        raise InputError("it must make from 1 to 200 columns")
    columns = np.where(f.codes[:, None] < 0, np.nan, f.codes[:, None] == kept)
    return columns if len(kept) > 1 else columns[:, 0]


def cut(
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3,
    ordered_result: Value = False,
) -> Transform:
    """A value in none of the intervals is missing. One number says how many equal ones to make."""
    column, given = one_column(x), np.sort(constants(breaks, "breaks"))
    closed, right = flag(include_lowest, "include.lowest"), flag(right, "right")
    count = (
        0
        if len(given) > 1
        else whole(given.sum(), "the number of intervals", 2, arithmetic.LONGEST)
    )

    def learn(sample: Sample) -> np.ndarray:
        """The range of the column. Given breaks are not kept, since they may be infinite."""
        return sample.ends().points

    def apply(state: np.ndarray) -> Value:
        edges = np.linspace(state[0], state[1], count + 1) if count else given.copy()
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(state) / 1000 * bool(count)
        if not (edges[1:] > edges[:-1]).all():
            raise InputError("its breaks are not distinct")
        codes = edges.searchsorted(column, "left" if right else "right") - 1
        codes[closed & (column == edges[0 if right else -1])] = 0 if right else len(edges) - 2
        codes[codes >= len(edges) - 1] = -1
        bins = pd.Categorical.from_codes(
            codes, _intervals(edges, right, closed, whole(dig_lab, "dig.lab", 1, 17))
        )
        return as_numeric(bins) if labels is False else factor(bins, None, labels, ordered_result)

    return Transform(column, learn, apply, Sample.ends)


def _intervals(edges: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    """Names such as (0,1], with enough digits to tell the breaks apart."""
    every = ([f"{edge:.{k}g}".replace("inf", "Inf") for edge in edges] for k in range(digits, 18))
    pairs = itertools.pairwise(next(ends for ends in every if len(set(ends)) == len(ends)))
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairs]
    if closed:
        names[right - 1] = f"[{names[right - 1][1:-1]}]"
    return names
