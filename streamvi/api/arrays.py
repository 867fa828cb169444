"""From a formula and a table to the arrays that the array functions take."""

import io
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from streamvi.api.designing import designed
from streamvi.api.solving import Options, described
from streamvi.api.tracers import refuse_tracers
from streamvi.data.columns import build_matrix
from streamvi.data.encoding import Encoding
from streamvi.data.levels import Level, group_names
from streamvi.data.reading import Batch
from streamvi.data.sources import Data, Weights
from streamvi.errors import InputError, warn
from streamvi.inference.arrays import ModelArrays
from streamvi.inference.whitened import WhitenedModel
from streamvi.linalg.groups import groups_of
from streamvi.results.storage import archive, reading, writing
from streamvi.runtime import field, host


class NewRows(NamedTuple):
    """What `Posterior.predict` takes. `Z` and `codes` have an item for each level."""

    X: np.ndarray
    Z: tuple[np.ndarray, ...]
    codes: tuple[np.ndarray, ...]


class _Origin(NamedTuple):
    encoding: Encoding
    """Its columns are not shifted, and its `parts` list only those that were kept."""
    index: pd.Index


class ArrayDesign(ModelArrays):
    """The result of `streamvi.design`: a pytree of arrays in the data's units.

    `index` and `rows` stay on the host, so a copy made by a JAX transformation lacks them, and
    designs of other data reuse a compiled program.
    """

    _columns: tuple[str, ...] = field(static=True)
    _levels: tuple[tuple[str, tuple[str, ...]], ...] = field(static=True)

    @property
    def columns(self) -> list[str]:
        """The names of the columns of X."""
        return list(self._columns)

    @property
    def levels(self) -> dict[str, list[str]]:
        """For each level in the order of Z, by its name, the names of its columns."""
        return {name: list(effects) for name, effects in self._levels}

    @property
    def index(self) -> pd.Index:
        """Which of the table's rows these are: all but any that lack a value or have no weight."""
        return self._origin().index

    @host()
    def rows(self, data: Data) -> NewRows:
        """(X, Z, codes) for every row of another table, with the same bases and labels.

        A group that the design lacks has the code -1. A row that lacks a value is NaN.
        """
        refuse_tracers("rows", "Posterior.predict, on the arrays that rows gave outside jit", data)
        encoding = self._origin().encoding
        rows = encoding.rows(data, range(len(encoding.labels)), grouped=True)
        X, *Z = (rows.spread(rows.matrix[part].T) for part in encoding.parts)
        codes = (np.nan_to_num(rows.spread(np.asarray(code)), nan=-1) for code in rows.codes)
        return NewRows(
            np.asarray(X), tuple(map(np.asarray, Z)), tuple(a.astype(np.int32) for a in codes)
        )

    def _origin(self) -> _Origin:
        if "origin" not in vars(self):
            raise InputError(
                "Only the design itself knows its table, and this is a copy that JAX made."
            )
        return vars(self)["origin"]

    def __getstate__(self) -> dict[str, object]:
        """The encoding is pickled as a saved fit holds it, so that it opens in later releases."""
        state = dict(vars(self))
        if origin := state.get("origin"):
            document = {
                "formula": origin.encoding.formula.text,
                "recipe": writing.recipe(origin.encoding),
            }
            archive.write(file := io.BytesIO(), document)
            state["origin"] = file.getvalue(), origin.index
        return state

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        if origin := state.get("origin"):
            saved = archive.read(io.BytesIO(origin[0]))
            vars(self)["origin"] = _Origin(
                reading.recipe(saved["recipe"], saved["formula"]), origin[1]
            )


@host()
def design(
    formula: str,
    data: Data,
    *,
    family: str = "gaussian",
    link: str | None = None,
    sigma: float | str | None = None,
    df: float | None = None,
    weights: Weights = None,
) -> ArrayDesign:
    """The arrays of the model that `streamvi.fit` would fit, with the same arguments.

    It drops the same rows and columns. `streamvi.mfvb` and the other array functions take the
    result whole, or take its `y`, `X`, `Z`, `groups`, `offset` and `weights`. The groups know which
    effects are independent, and which are a smooth's. Only the whole holds any `ar` term or formula
    for sigma.
    """
    refuse_tracers("design", "Groups.from_codes and streamvi.mfvb", data, weights)
    family, sigma = described(family, link, sigma, df)
    options = Options(family=family)
    found, outline, _, batch = designed(formula, data, sigma, weights, options, with_values=True)
    assert batch is not None
    for message in found.warnings:
        warn(message)
    every = [outline.fixed, *map(outline.effects, found.encoding.labels)]
    names, stored = [found.fixed, *(level.effects for level in found.levels)], outline.stored
    parts = [
        [stored.index(a) for a in own if a.name in kept]
        for own, kept in zip(every, names, strict=True)
    ]
    encoding = replace(found.encoding, shifts=0 * found.encoding.shifts, parts=parts)
    frame, n = batch.frame, found.counts.n_rows
    matrix = build_matrix(stored, batch.variables, batch.response, None, n, encoding.shifts)[0]
    X, *Z = (matrix[part].T for part in parts)
    groups = groups_of(replace(found.groups, blocks=tuple(map(_blocks, found.levels))))
    groups.labels = tuple(
        np.asarray(group_names(a)) if a.labels else np.zeros(1, int) for a in found.levels
    )
    groups.parents, (y, weight) = encoding.parents, _response(batch, encoding)
    levels = tuple((level.name, tuple(level.effects)) for level in found.levels)
    residuals = found.model.residuals if isinstance(found.model, WhitenedModel) else None
    residuals = jax.tree.map(lambda a: a[..., :n], residuals)
    arrays = y, X, tuple(Z), groups, batch.offset, weight
    result = ArrayDesign(*arrays, encoding.family, tuple(found.fixed), levels, _residuals=residuals)
    vars(result)["origin"] = _Origin(encoding, frame.table.row_labels()[frame.rows])
    return result


def _blocks(level: Level) -> tuple[tuple[int, int], ...]:
    pairs = zip(level.blocks, level.variances, strict=True)
    return tuple((len(rows), len(effects) // len(rows)) for effects, rows in pairs)


def _response(batch: Batch, encoding: Encoding) -> tuple[np.ndarray, np.ndarray | None]:
    """y, as successes and failures unless every row is one trial, and any weights."""
    if not batch.likelihood:
        return np.array(
            batch.frame.numbers(encoding.formula.response, "The response")
        ), batch.frame.weight
    observed, weights = batch.likelihood.family, np.asarray(batch.likelihood.weights)
    pair = np.column_stack([observed.y, observed.trials - observed.y])
    y = pair if np.any(observed.trials != 1) else pair[:, 0]
    return y, weights if (weights != 1).any() else None
