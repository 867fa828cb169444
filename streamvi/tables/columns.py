"""The columns of a model matrix, described before they are built."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from streamvi.tables.terms import Coding
from streamvi.tables.values import level_name

_RESERVED = ("Intercept", "sigma")


@dataclass(frozen=True)
class Column:
    """A product of variables, each taken whole or at one level (or one column of a basis)."""

    name: str = field(compare=False)
    factors: frozenset[tuple[str, int | None]]
    indicator: bool = field(compare=False)
    """Whether it is made of factors alone."""

    def suits(self, variables: Mapping[str, Any]) -> bool:
        """Whether the variables have the levels and columns that it takes."""
        return all(index in _indices(variables[name], False) for name, index in self.factors)

    def build(self, variables: Mapping[str, Any]) -> np.ndarray:
        parts = []
        for variable, index in sorted(self.factors):
            value = variables[variable]
            if isinstance(value, pd.Categorical):
                parts.append(value.codes == index)
            else:
                parts.append(value if index is None else value[:, index])
        return functools.reduce(np.multiply, parts)


INTERCEPT = Column("Intercept", frozenset(), True)


def count(coding: Coding, variables: Mapping[str, Any]) -> int:
    return math.prod(len(_indices(variables[name], reduced)) for name, reduced in coding)


def expand(coding: Coding, variables: Mapping[str, Any]) -> list[Column]:
    """The columns of one product. As in R, the first variable changes fastest."""
    if not coding:
        return [INTERCEPT]
    choices = [
        [
            (name, k, _label(name, variables[name], k, reduced))
            for k in _indices(variables[name], reduced)
        ]
        for name, reduced in reversed(coding)
    ]
    indicator = all(isinstance(variables[name], pd.Categorical) for name, _ in coding)
    return [
        Column(
            ":".join(c[2] for c in reversed(chosen)), frozenset(c[:2] for c in chosen), indicator
        )
        for chosen in itertools.product(*choices)
    ]


def plain(variable: str) -> str:
    """A variable's name in results: without backticks, unless it could be taken for a parameter."""
    bare = variable[1:-1] if variable.startswith("`") else variable
    return f"`{bare}`" if bare in _RESERVED else bare


def _indices(value: Any, reduced: bool) -> Sequence[int | None]:
    if isinstance(value, pd.Categorical):
        # A factor with one level keeps its constant column, which is then dropped by name.
        return range(reduced and len(value.categories) > 1, len(value.categories))
    return range(value.shape[1]) if value.ndim == 2 else [None]


def _label(name: str, value: Any, index: int | None, reduced: bool) -> str:
    if index is None:
        return plain(name)
    if isinstance(value, pd.Categorical):
        return f"{plain(name)}[{'T.' * reduced}{level_name(value.categories[index])}]"
    return f"{name}[{index + 1}]"


def build_matrix(
    stored: Sequence[Column | None],
    variables: Mapping[str, Any],
    response: np.ndarray,
    weight: np.ndarray | None,
    length: int,
    shifts: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the response as rows, less `shifts`, times √weight, and padded to `length`.

    The first column is the intercept, and one that is None is zero. Also returns the shifts.
    """
    matrix = padded_matrix(len(stored) + 1, len(response), length)
    rows, used = matrix[:, : len(response)], np.zeros(len(matrix))
    rows[0] = 1 if weight is None else np.sqrt(weight)
    for k, column in enumerate([*stored[1:], None], 1):
        if column is None and k < len(stored):
            rows[k] = 0
            continue
        with np.errstate(all="ignore"):
            values = response if column is None else column.build(variables)
            # Any value near the mean keeps the digits of a column that lies far from zero.
            used[k] = values[:: 1 + len(values) // 1000].mean() if shifts is None else shifts[k]
            np.subtract(values, used[k], out=rows[k])
            if weight is not None:
                rows[k] *= rows[0]
    return matrix, used


def padded_matrix(height: int, used: int, length: int) -> np.ndarray:
    """Zeros beyond the first `used` columns, which are left for the caller to fill."""
    buffer = np.empty(height * length + 8)
    # XLA can use memory in place if it starts on a multiple of 64 bytes.
    start = -buffer.ctypes.data % 64 // 8
    matrix = buffer[start : start + height * length].reshape(height, length)
    matrix[:, used:] = 0
    return matrix
