"""A mixed model as a scikit-learn regressor."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from streamvi.api import fitting
from streamvi.data.containers import series
from streamvi.data.sources import Data, read_table, with_formula
from streamvi.errors import InputError, import_extra
from streamvi.inference.priors import Prior

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["MixedRegressor"]


class MixedRegressor(RegressorMixin, BaseEstimator):
    """`streamvi.fit` for pipelines and cross-validation. The groups are columns of X.

    Args:
        formula: as for `streamvi.fit`, with a plain name or nothing before the `~`. The columns of
            a NumPy array are called x0, x1 and so on.
        family, link, sigma, df, prior, intervals, tol, max_iter, seed: as for `streamvi.fit`.

    Attributes:
        fit_: the `streamvi.Fit`.
        n_iter_: its number of sweeps.
    """

    link: str | None = None  # an old pickle lacks these three
    sigma: float | str | None = None
    df: float | None = None

    def __init__(
        self,
        formula: str,
        *,
        family: str = "gaussian",
        link: str | None = None,
        sigma: float | str | None = None,
        df: float | None = None,
        prior: Prior | None = None,
        intervals: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
    ):
        self.formula = formula
        self.family = family
        self.link = link
        self.sigma = sigma
        self.df = df
        self.prior = prior
        self.intervals = intervals
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed

    def fit(
        self, X: Data, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> "MixedRegressor":
        """`y` goes with the rows of X by position. Without it, the response is a column of X."""
        options, named = self.get_params(deep=False), self._named(X, reset=True)
        text = options.pop("formula")
        if isinstance(text, str) and text.lstrip().startswith("~"):
            text = f"`(response)` {text}"
        formula, table = with_formula(
            text, named, self.sigma if isinstance(self.sigma, str) else None
        )
        if formula.response.kind != "name":
            raise InputError(f"Predictions would be of {formula.response}. Transform y instead.")
        if y is not None:
            name = formula.response.value
            names = [column for column in formula.needs.columns if column != name]
            y = column_or_1d(y, warn=True) if len(getattr(y, "shape", ())) > 1 else y
            table = read_table(table, names).columns | {name: series(y, "y")}
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.fit_ = fitting.fit(text, table, weights=weights, **options)
        self.n_iter_ = self.fit_.iterations
        self.n_features_in_ = len(named) if isinstance(named, dict) else np.shape(named)[1]
        return self

    def predict(self, X: Data, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, ...]:
        """The mean response, and if asked its posterior standard deviation. Groups may be new."""
        check_is_fitted(self)
        table = self.fit_.predict(self._named(X, reset=False))
        mean, sd = (table[name].to_numpy(copy=True) for name in ("mean", "sd"))
        return (mean, sd) if return_std else mean

    def _named(self, X: Data, reset: bool) -> Data:
        """A table as it is. An array must have as many columns as in the fit."""
        # One of SciPy's sparse formats is also a dict.
        dense = X.toarray() if sparse.issparse(X) else X
        if hasattr(dense, "columns") or isinstance(dense, dict):
            return dense
        try:
            array = validate_data(
                self,
                dense,
                reset=reset,
                dtype=None,
                ensure_all_finite=False,
                ensure_min_samples=1 + reset,
            )
        except ValueError as error:
            raise InputError(str(error)) from error
        return pd.DataFrame(array).infer_objects().add_prefix("x")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        tags.target_tags.required = False
        return tags
