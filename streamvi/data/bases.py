"""Standardise columns from their reduced rows, and drop the columns that add nothing."""

import numpy as np

from streamvi.data.columns import Column
from streamvi.data.encoding import Encoding
from streamvi.errors import InputError
from streamvi.frozen import Frozen

_COLLINEAR = 1e-7  # the share of a column that must be new, as in R's lm
_ROUNDING = 8 * np.finfo(float).eps
_SUMMED = 1e-11  # the relative rounding of a sum over all the rows


class Basis(Frozen):
    """Standardised columns: the kept `columns` times `transform`."""

    columns: list[Column]
    transform: np.ndarray
    column_map: np.ndarray
    """The same standardised columns, as combinations of the stored ones."""
    constant: np.ndarray
    """The combination of `columns` that is all ones, or zeros if they were not centred."""
    dropped: list[str]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


class ColumnMoments:
    """The weighted means and spreads of the stored columns and its response."""

    def __init__(self, encoding: Encoding, pooled: np.ndarray):
        """`pooled` is the R of a QR decomposition of those columns."""
        self.index = {column: k for k, column in enumerate(encoding.stored)}
        with np.errstate(all="ignore"):
            self.total_weight = float(pooled[0, 0] ** 2)
            self.root = pooled / pooled[0, 0]
            self.mean = encoding.shifts + self.root[0]
            sd = np.linalg.norm(self.root[1:], axis=0)
            # A shift may come from rows that count for nothing, and then leaves its rounding.
            lost = _SUMMED * np.abs(self.root[0])
            self.mean[np.maximum(sd, np.abs(self.mean)) < lost] = 0
        names = [*(column.name for column in encoding.stored), encoding.response]
        size = np.maximum(np.abs(self.mean), np.abs(self.root[1:]).max(0))
        if (extreme := ~((size < 1e100) & ((size > 1e-100) | (size == 0)))).any():
            raise InputError(
                f"The values of {names[extreme.argmax()]} are too large or too small to compute "
                "with. Change their units."
            )
        self.sd = np.where(sd > _ROUNDING * np.abs(self.mean) + lost, sd, 0)
        self.root[1:] *= self.sd > 0

    def combination(self, k: int, centre: bool | np.bool_) -> np.ndarray:
        """Stored column k, centred or as it was given, in terms of the stored columns."""
        weights = np.zeros(len(self.mean))
        if self.sd[k]:
            weights[[0, k]] = -self.root[0, k], 1
        weights[0] += 0 if centre else self.mean[k]
        return weights

    def basis(self, columns: list[Column], centre: bool = True) -> Basis:
        """Scale the columns. Centre them too, if `centre` and they can form an intercept."""
        index = np.array([self.index[column] for column in columns], int)
        constant = self._constant(columns) * centre
        centred = (constant == 0) & constant.any()
        column_map = np.zeros((len(self.mean), len(columns)))
        for j, (k, flag) in enumerate(zip(index, centred, strict=True)):
            column_map[:, j] = self.combination(k, flag)
        values = self.root @ column_map
        sizes = np.linalg.norm(values, axis=0)
        thresholds = _COLLINEAR * sizes + _ROUNDING * np.abs(self.mean[index])
        kept = _independent(values, thresholds, np.argsort(centred, kind="stable"))
        shift = np.outer(constant[kept], (self.mean[index] * centred)[kept])
        return Basis(
            [column for column, keep in zip(columns, kept, strict=True) if keep],
            (np.eye(len(shift)) - shift) / sizes[kept],
            column_map[:, kept] / sizes[kept],
            constant[kept],
            [column.name for column, keep in zip(columns, kept, strict=True) if not keep],
        )

    def alike(self, columns: list[Column]) -> Basis:
        """Scale the columns by one number, so that their effects may share a variance."""
        parts = [self.combination(self.index[column], False) for column in columns]
        column_map = np.column_stack(parts)
        size, n = np.linalg.norm(self.root @ column_map) or 1.0, len(columns)
        return Basis(columns, np.eye(n) / size, column_map / size, np.zeros(n), [])

    def _constant(self, columns: list[Column]) -> np.ndarray:
        """Mark the first indicators that sum to one: an intercept, or all a factor's levels."""
        for start in range(len(columns)):
            marks, total = np.zeros(len(columns)), np.zeros(len(self.mean))
            variables = {name for name, _ in columns[start].factors}
            for j, column in enumerate(columns[start:], start):
                if not column.indicator or {name for name, _ in column.factors} != variables:
                    break
                marks[j] = 1
                total += self.root @ self.combination(self.index[column], False)
            if np.linalg.norm(total - self.root[:, 0]) < _COLLINEAR:
                return marks
        return np.zeros(len(columns))

    def explained_exactly(self, fixed: Basis) -> bool:
        """Whether the fixed effects leave nothing of the response but rounding."""
        response = self.root @ self.combination(len(self.mean) - 1, fixed.constant.any())
        axes = np.linalg.qr(self.root @ fixed.column_map)[0]
        left = np.linalg.norm(response - axes @ (axes.T @ response))
        return bool(left < 1e-12 * self.sd[-1] + _ROUNDING * abs(self.mean[-1]))


def _independent(values: np.ndarray, thresholds: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Mark each column that adds more than its threshold to those kept before it."""
    kept, axes, rank = np.zeros(len(order), bool), np.zeros(values.shape[::-1]), 0
    for j in order:
        new = values[:, j]
        for _ in range(2):  # a second projection removes the first one's rounding
            new = new - (axes[:rank] @ new) @ axes[:rank]
        if (size := np.linalg.norm(new)) > thresholds[j]:
            kept[j], axes[rank], rank = True, new / size, rank + 1
    return kept
