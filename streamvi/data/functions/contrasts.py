"""The ways to code a factor, by R's names and by Patsy's."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from streamvi.data.functions.arithmetic import whole
from streamvi.data.functions.transforms import poly
from streamvi.data.values import Contrasted, Value, level_index, level_name
from streamvi.errors import InputError

Coding = Callable[[pd.Index], pd.DataFrame]
_MOST_LEVELS = 2_000


def _named(matrix: np.ndarray, mark: str, levels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(matrix, columns=[f"{mark}.{level_name(level)}" for level in levels])


def _against(levels: pd.Index, reference: int, mark: str = "T", code: float = 0) -> pd.DataFrame:
    """An indicator of each level but the reference, which has the same code in every column."""
    matrix = np.delete(np.eye(len(levels)), reference, 1)
    matrix[reference] = code
    return _named(matrix, mark, levels.delete(reference))


def _chosen(levels: pd.Index, level: Value) -> int:
    """As in Patsy: a label, or else a position from zero."""
    if isinstance(level, str) or level_name(level) in map(level_name, levels):
        return level_index(levels, level)
    return whole(level, "the level's position", -len(levels), len(levels) - 1)


def _treatment(n: Value = None, base: Value = 1) -> Coding:
    return lambda levels: _against(levels, whole(base, "base", 1, len(levels)) - 1)


def _patsy_treatment(reference: Value = None) -> Coding:
    return lambda levels: _against(levels, 0 if reference is None else _chosen(levels, reference))


def _patsy_sum(omit: Value = None) -> Coding:
    return lambda levels: _against(levels, -1 if omit is None else _chosen(levels, omit), "S", -1)


def _helmert(levels: pd.Index) -> pd.DataFrame:
    row, column = np.ogrid[: len(levels), 1 : len(levels)]
    return _named(np.where(row == column, column, -1.0 * (row < column)), "H", levels[1:])


def _differences(levels: pd.Index) -> pd.DataFrame:
    row, column = np.ogrid[: len(levels), 1 : len(levels)]
    return _named(column / len(levels) - (row < column), "D", levels[1:])


def polynomial(levels: pd.Index) -> pd.DataFrame:
    basis = poly(np.arange(len(levels)), len(levels) - 1)
    assert not isinstance(basis, np.ndarray)
    names = [*"LQC", *(f"^{k}" for k in range(4, len(levels)))]
    return pd.DataFrame(basis.apply(basis.learned()), columns=names[: len(levels) - 1])


def _plain(coding: Coding) -> Callable[..., Coding]:
    return lambda n=None: coding


CODINGS: dict[str, Callable[..., Coding]] = {
    "contr.treatment": _treatment,
    "contr.SAS": _plain(lambda levels: _against(levels, -1)),
    "contr.sum": _plain(_patsy_sum()),
    **dict.fromkeys(("contr.helmert", "Helmert"), _plain(_helmert)),
    **dict.fromkeys(("contr.poly", "Poly"), _plain(polynomial)),
    **dict.fromkeys(("contr.sdif", "Diff"), _plain(_differences)),
    "Treatment": _patsy_treatment,
    "Sum": _patsy_sum,
}


def coding_named(name: str) -> str | None:
    """The key in `CODINGS`. R lets `contr.` be left out."""
    return next((key for key in (name, f"contr.{name}") if key in CODINGS), None)


def contrasted(object: pd.Categorical, contr: Value = None, *, base: Value = None) -> Value:
    """R's and Patsy's C()."""
    if isinstance(contr, str) and (key := coding_named(contr)):
        contr = CODINGS[key]()
    if not (contr is None or callable(contr)):
        raise InputError(f"the coding must be one of {', '.join(CODINGS)}")
    if base is not None:
        if contr and not contr(pd.RangeIndex(3)).equals(_against(pd.RangeIndex(3), 0)):
            raise InputError("base belongs to contr.treatment")
        contr = _treatment(base=base)
    return coded(object, contr)


def coded(factor: pd.Categorical, coding: Coding | None) -> pd.Categorical | Contrasted:
    if coding and len(factor.categories) > _MOST_LEVELS:
        raise InputError(f"it has more than the limit of {_MOST_LEVELS:,} levels")
    return Contrasted(factor, coding) if coding else factor
