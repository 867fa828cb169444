"""One type for the parts of a column that came in batches, so that no label changes or merges."""

import graphlib
import itertools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from streamvi.errors import InputError

Part = TypeVar("Part", pd.Series, pd.Index)
EXACT = 2**53
"""Beyond this, floats cannot tell all integers apart."""


def stacked(parts: Sequence[pd.Series], name: str) -> pd.Series:
    """One part below another."""
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        levels = _merged_levels([part.dtype for part in parts], name)
        parts = [part.cat.set_categories(levels.categories, levels.ordered) for part in parts]
    return pd.concat(alike(parts), ignore_index=True)


def alike(parts: Sequence[Part]) -> list[Part]:
    """Large integers of different types as Python's own, where pandas would make them floats."""
    if len({part.dtype for part in parts}) == 1 or any(a.dtype.kind not in "iufO" for a in parts):
        return list(parts)
    numeric = (part.dropna() for part in parts if part.dtype.kind != "O")
    if not any(np.abs(part.to_numpy(float)).max(initial=0) >= EXACT for part in numeric):
        return list(parts)
    return [part.astype(object) for part in parts]


def refuse_rounded(labels: pd.Series | np.ndarray, name: str) -> None:
    """Refuse a mixture of integers and of floats that are too large to match them."""
    if labels.dtype.kind == "O" and pd.api.types.infer_dtype(labels) == "mixed-integer-float":
        for label in (
            a for a in labels if isinstance(a, float | np.floating) and abs(float(a)) >= EXACT
        ):
            raise InputError(
                f"Column {name!r} has integer labels in some rows, and in others floats such as "
                f"{label}, which cannot hold so many digits. Read it as integers or text "
                "throughout."
            )


def _merged_levels(types: Sequence[pd.CategoricalDtype], name: str) -> pd.CategoricalDtype:
    """Levels in an order that agrees with that of every part."""
    every = list(dict.fromkeys(tuple(dtype.categories) for dtype in types))
    if len(every) == 1:
        return types[0]
    ordered = any(dtype.ordered for dtype in types)
    levels = list(dict.fromkeys(itertools.chain(*every)))
    if ordered or not all(dtype.categories.is_monotonic_increasing for dtype in types):
        sorter = graphlib.TopologicalSorter(dict.fromkeys(levels, ()))
        for lower, higher in itertools.chain(*map(itertools.pairwise, every)):
            sorter.add(higher, lower)
        try:
            return pd.CategoricalDtype(list(sorter.static_order()), ordered)
        except graphlib.CycleError as error:
            if ordered:
                cycle = " < ".join(map(repr, error.args[1]))
                message = f"The batches order the levels of {name!r} differently: {cycle}."
                raise InputError(message) from error
    return pd.CategoricalDtype(pd.factorize(pd.Series(levels, dtype=object), sort=True)[1].tolist())
