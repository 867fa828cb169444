"""Numbers and truth values. A missing number is NaN, and a missing truth value is pandas's NA."""

import functools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from streamvi.data.text.dates import as_days
from streamvi.data.values import Value, is_labels
from streamvi.errors import InputError

LONGEST = 10_000
"""The most constants in a vector."""


def number(value: Value) -> np.ndarray:
    """As floats. Truth values count as 0 and 1, and a date such as '2020-12-31' in days."""
    if isinstance(value, str) and re.match(r"\d{4}[-/]\d\d?[-/]\d", value):
        return np.asarray(as_days(pd.Series([pd.Timestamp(value)]))[0])
    if is_labels(value) or value is None or callable(value):
        raise InputError("it needs numbers, not text or a factor")
    if isinstance(value, pd.arrays.BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    return np.asarray(value, float)


def one_column(value: Value) -> np.ndarray:
    if isinstance(value, tuple) or (column := number(value)).ndim != 1:
        raise InputError("it needs one column")
    return column


def constants(value: Value, name: str) -> np.ndarray:
    """One number, or some that c() has joined, as a vector."""
    if not isinstance(value, tuple) and np.ndim(value):
        raise InputError(f"{name} cannot be a column")
    return np.array([number(one) for one in combine(value)], float)


def whole(value: Value, name: str, least: int, most: int) -> int:
    if np.ndim(value) or is_labels(value) or value not in range(least, most + 1):
        raise InputError(f"{name} must be a whole number from {least} to {most}")
    return int(value)


def flag(value: Value, name: str) -> bool:
    if np.ndim(value) or is_labels(value) or value not in (True, False):
        raise InputError(f"{name} must be TRUE or FALSE")
    return bool(value)


def elementwise(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function to numbers. Vectors of constants give such a vector."""
    if not any(isinstance(value, tuple) for value in values):
        return function(*map(number, values))
    return tuple(function(*(constants(value, "what is combined with c()") for value in values)))


def of_one(function: Callable[[np.ndarray], Value]) -> Callable[[Value], Value]:
    return lambda x: elementwise(function, x)


def truth(holds: np.ndarray, unknown: np.ndarray) -> Value:
    """Truth values, of which some may be missing."""
    if not np.any(unknown):
        return holds
    holds, unknown = map(np.array, np.broadcast_arrays(holds, unknown))
    return (
        pd.arrays.BooleanArray(holds, unknown)
        if holds.ndim == 1
        else np.where(unknown, np.nan, holds)
    )


def compare(relation: Callable[..., np.ndarray], a: Value, b: Value) -> Value:
    return elementwise(lambda a, b: truth(relation(a, b), np.isnan(a) | np.isnan(b)), a, b)


def negate(x: Value) -> Value:
    return compare(np.equal, x, 0)


def both(a: Value, b: Value) -> Value:
    """It is false if either is, even if the other is missing."""

    def kleene(a: np.ndarray, b: np.ndarray) -> Value:
        possible = (a != 0) & (b != 0)
        return truth(possible, possible & (np.isnan(a) | np.isnan(b)))

    return elementwise(kleene, a, b)


def either(a: Value, b: Value) -> Value:
    return negate(both(negate(a), negate(b)))


def log(x: Value, base: Value = None) -> Value:
    return elementwise(np.log, x) if base is None else elementwise(np.divide, log(x), log(base))


def rounded(x: Value, digits: Value = 0) -> Value:
    return elementwise(lambda x: x.round(whole(digits, "digits", -15, 15)), x)


def significant(x: Value, digits: Value = 6) -> Value:
    form = f"{{:.{whole(digits, 'digits', 1, 17)}g}}".format
    return elementwise(np.vectorize(lambda one: float(form(one)), [float]), x)


def extreme(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Value]:
    def apply(*values: Value, na_rm: Value = False) -> Value:
        pick = skipping if flag(na_rm, "na.rm") else strict
        return elementwise(lambda *every: functools.reduce(pick, every), *values)

    return apply


def column_of(x: Value, k: Value) -> np.ndarray:
    """R's x[, k]."""
    matrix = number(x).reshape(np.shape(x)[0], -1)
    return matrix[:, whole(k, "the column", 1, matrix.shape[1]) - 1]


def combine(*values: Value) -> Value:
    """R's c(): constants as one vector. One column stays as it is."""
    if any(np.ndim(value) and not isinstance(value, tuple) for value in values):
        if len(values) > 1:
            raise InputError("it can join only constants")
        return values[0]
    every = [one for value in values for one in (value if isinstance(value, tuple) else [value])]
    if len(every) > LONGEST:
        raise InputError(f"it has more than {LONGEST:,} values")
    return tuple(
        one if isinstance(one, str) else np.asarray(one).item() for one in every if one is not None
    )


def sequence(from_: Value, to: Value, by: Value = None, length_out: Value = None) -> Value:
    (start,), (stop,) = constants(from_, "its start"), constants(to, "its end")
    if length_out is not None:
        return tuple(np.linspace(start, stop, whole(length_out, "length.out", 1, LONGEST)))
    (step,) = [1 if stop >= start else -1] if by is None else constants(by, "by")
    if not 0 <= (steps := (stop - start) / step) < LONGEST:
        raise InputError(f"a sequence must have from 1 to {LONGEST:,} values")
    return tuple(start + step * np.arange(int(steps + 1e-10) + 1))
