"""A mixed model as a scikit-learn regressor."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from streamvi.api import fitting
from streamvi.data.formula import read_formula
from streamvi.data.sources import Data, read_table, series
from streamvi.errors import InputError, import_extra
from streamvi.inference.priors import Prior

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["MixedRegressor"]


class MixedRegressor(RegressorMixin, BaseEstimator):
    """`streamvi.fit` for pipelines and cross-validation. The groups are columns of X.

    Args:
        formula: as for `streamvi.fit`, with a plain name or nothing before the `~`. The columns of
            a NumPy array are called x0, x1 and so on.
        family, prior, intervals, tol, max_iter, seed: as for `streamvi.fit`.

    Attributes:
        fit_: the `streamvi.Fit`.
    """

    def __init__(
        self,
        formula: str,
        *,
        family: str = "gaussian",
        prior: Prior | None = None,
        intervals: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
    ):
        self.formula = formula
        self.family = family
        self.prior = prior
        self.intervals = intervals
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed

    def fit(
        self, X: Data, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> "MixedRegressor":
        """`y` goes with the rows of X by position. Without it, the response is a column of X."""
        options, table = self.get_params(deep=False), _named(X)
        text = options.pop("formula")
        if isinstance(text, str) and text.lstrip().startswith("~"):
            text = f"`(response)` {text}"
        formula = read_formula(text)
        if formula.response.kind != "name":
            raise InputError(f"Predictions would be of {formula.response}. Transform y instead.")
        if y is not None:
            name = formula.response.value
            columns = read_table(table, [c for c in formula.columns if c != name]).columns
            table = columns | {name: series(y, "y")}
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.fit_ = fitting.fit(text, table, weights=weights, **options)
        self.n_features_in_ = len(X) if isinstance(X, dict) else np.shape(X)[1]
        return self

    def predict(self, X: Data, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, ...]:
        """The mean response, and if asked its posterior standard deviation. Groups may be new."""
        check_is_fitted(self)
        table = self.fit_.predict(_named(X))
        mean, sd = (table[name].to_numpy(copy=True) for name in ("mean", "sd"))
        return (mean, sd) if return_std else mean


def _named(X: Data) -> Data:
    if hasattr(X, "columns") or isinstance(X, dict):
        return X
    array = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
    if array.ndim != 2:
        raise InputError(f"X must be a table or a matrix, but has shape {array.shape}.")
    return pd.DataFrame(array).infer_objects().add_prefix("x")
