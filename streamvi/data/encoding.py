"""How a fit turned a table into columns and groups, so that it can do the same to another."""

from collections.abc import Sequence
from dataclasses import field

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.codebook import Codebook
from streamvi.data.columns import Column, build_matrix, plain
from streamvi.data.formula import Formula
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import Order
from streamvi.data.needs import Needs
from streamvi.data.series import Series, labelled, positions
from streamvi.data.sources import Data, Weights, read_weighted
from streamvi.data.syntax import column_node
from streamvi.data.text.readings import NUMBERS
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.inference.sites import Likelihood
from streamvi.linalg.groups import GroupIndex
from streamvi.runtime import Array

Codes = list[Array | None]
"""For each level, every row's group, or -1 for a new one. None for a level that is left out."""


class Rows(Frozen):
    """The usable rows of a table."""

    matrix: np.ndarray
    """Shape (columns, rows): the stored columns and the response less its offset, all shifted."""
    offset: np.ndarray
    weight: np.ndarray
    """The precision of each observation, or its number of trials."""
    codes: Codes
    kept: np.ndarray | None
    """Which of the table's rows these are, unless they are all of them."""
    index: pd.Index
    series: Series | None = None
    """In an autoregression, where they lie. Each series that the fit lacks has a negative code."""

    def take(self, chosen: np.ndarray) -> "Rows":
        """Some of them, by position, as if they were a whole table."""
        codes = [None if code is None else np.asarray(code)[chosen] for code in self.codes]
        parts = self.matrix[:, chosen], self.offset[chosen], self.weight[chosen], codes
        return Rows(
            *parts, None, pd.RangeIndex(len(chosen)), self.series and self.series.take(chosen)
        )

    def joined(self, other: "Rows") -> "Rows":
        """These and then some others, which have the same levels."""
        pairs = zip(self.codes, other.codes, strict=True)
        codes: Codes = [None if a is None or b is None else np.append(a, b) for a, b in pairs]
        offset, weight = np.append(self.offset, other.offset), np.append(self.weight, other.weight)
        matrix = np.hstack([self.matrix, other.matrix])
        return Rows(matrix, offset, weight, codes, None, pd.RangeIndex(len(weight)))

    def where(self, row: int) -> str:
        return f"row {(self.index if self.kept is None else self.index[self.kept])[row]}"

    def spread(self, values: Array) -> Array:
        """One value for each of the table's rows, NaN where it was not usable."""
        if self.kept is None:
            return values
        whole = np.full((len(self.kept), *values.shape[1:]), np.nan)
        whole[self.kept] = values
        return whole


class Training(Frozen):
    """The rows of a fit. Each is scaled by its weight's root, unless there is a `likelihood`."""

    matrix: np.ndarray
    offset: np.ndarray | None
    kept: np.ndarray | None
    index: pd.Index | None
    """None for a stream's rows, which are sorted or reduced, and so no use for reporting."""
    likelihood: Likelihood | None = None
    predictors: dict[str, pd.Series] = field(default_factory=dict)
    """The table's columns that the model uses, but for any that are stored as they stand."""
    series: Series | None = None

    def rows(self, groups: GroupIndex) -> Rows:
        root, codes = self.matrix[0], groups.codes()
        offset = np.zeros(len(root)) if self.offset is None else self.offset
        weight = self.likelihood.family.trials.clip(1) if self.likelihood else root**2
        index = pd.RangeIndex(len(root)) if self.index is None else self.index
        return Rows(
            self.matrix / root, offset, np.asarray(weight), [*codes], self.kept, index, self.series
        )


class Encoding(Frozen):
    """All that is needed to turn new rows into the columns and groups of a fit."""

    formula: Formula
    codebook: Codebook
    stored: list[Column]
    """The intercept, the groups' other columns, the other fixed ones, smooths, and those of σ."""
    shifts: np.ndarray
    """A value near the mean, which is subtracted from each stored column and the response."""
    parts: list[list[int]]
    """Which of `stored` make up the fixed effects, and then each level's random ones."""
    labels: list[dict[str, pd.Index]]
    """For each level, every group's label in each grouping column. The smooths' has none."""
    parents: tuple[np.ndarray, ...]
    """For each nested level, the index of every group's parent. Nested levels come first."""
    weights: str | bool
    """The name of the column of weights, or else whether there were any."""
    family: str = "gaussian"
    """Its name and any options, as `families.named` reads them."""
    categories: pd.Index | None = None
    """The labels of an ordinal response."""
    sigma: tuple[int, ...] = ()
    """Which of `stored` any formula for log σ has."""
    series: dict[str, pd.Index] = field(default_factory=dict)
    """The labels of each series of an autoregression."""

    @property
    def response(self) -> str:
        return plain(str(self.formula.response)).strip("`")

    @property
    def population(self) -> list[int]:
        """The level of the population's smooths, if there is one."""
        return [k for k, level in enumerate(self.labels) if not level]

    @property
    def crossed(self) -> bool:
        """Whether any grouping factor lies outside the nested chain."""
        return any(self.labels[len(self.parents) :])

    @property
    def keeps_rows(self) -> bool:
        """Whether an update needs the rows themselves, because nothing can stand for them."""
        return self.crossed or self.formula.structured

    @property
    def arrangement(self) -> Order:
        """The groupings in their order, and how many of them nest."""
        return [tuple(level) for level in self.labels if level], len(self.parents)

    def through(self, index: int) -> list[int]:
        """A level, those that hold it by nesting or by their names, and the population's."""
        named = [k for k, level in enumerate(self.labels) if set(level) <= set(self.labels[index])]
        innermost = max((k for k in named if k < len(self.parents)), default=0)
        return sorted({*named, *range(innermost)})

    def needs(self, levels: Sequence[int], grouped: bool, noisy: bool = False) -> Needs:
        """What the fixed effects and some levels ask of a table, and if `noisy` the residuals."""
        nodes = [self.formula.variables[name] for name in self._variables(levels, noisy)]
        groupings = tuple(name for k in levels if grouped for name in self.labels[k])
        if noisy and grouped and (ar := self.formula.ar):
            nodes, groupings = [*nodes, ar.time], groupings + ar.grouping
        return Needs((*self.formula.offsets, *nodes), groupings)

    @property
    def predictors(self) -> list[str]:
        """The table's columns that the terms and offsets use."""
        return self.needs(range(len(self.labels)), False).columns

    def stored_as(self, name: str) -> int | None:
        """Which of `stored` is a numeric column of the table as it stands, if any is."""
        factors = frozenset([(str(column_node(name)), None)])
        plain = self.codebook.readings.get(name, NUMBERS).kind == "numbers"
        return next((k for k, a in enumerate(self.stored) if plain and a.factors == factors), None)

    def values_of(self, frame: ModelFrame, name: str) -> pd.Series:
        """A copy of a predictor in a frame's rows: as a factor, as dates, or as numbers."""
        kind, node = self.codebook.readings.get(name, NUMBERS).kind, column_node(name)
        if name in self.codebook.labels and kind != "numbers" or name not in frame.valued:
            known = name in self.codebook.labels
            return pd.Series(frame.levels(node) if known else frame.factor(name))
        value = frame.evaluate(node)
        return pd.Series(pd.to_datetime(value, unit="D") if kind == "dates" else value, copy=True)

    def _used(self, levels: Sequence[int], noisy: bool) -> set[int]:
        return {k for level in (-1, *levels) for k in self.parts[level + 1]} | {*self.sigma * noisy}

    def _variables(self, levels: Sequence[int], noisy: bool) -> list[str]:
        return sorted(
            {name for k in self._used(levels, noisy) for name, _ in self.stored[k].factors}
        )

    def spelt(self) -> set[str]:
        """The columns of which a file must keep the text, however plain its numbers look."""
        return self.codebook.spelt() | values.text_columns(*self.labels, self.series)

    def frame(self, data: Data, needs: Needs, weights: Weights = None) -> ModelFrame:
        """The usable rows of new data, in which expressions mean what they did in the fit."""
        table, name = read_weighted(data, needs.columns, weights, self.spelt())
        return ModelFrame(table, needs, name, self.codebook)

    def rows(
        self,
        data: Data,
        levels: Sequence[int],
        grouped: bool,
        weights: Weights = None,
        noisy: bool = False,
    ) -> Rows:
        """Read new data for what `needs` names. Unless `grouped`, every group is new."""
        frame = self.frame(data, self.needs(levels, grouped, noisy), weights)
        n, used, series = len(frame), self._used(levels, noisy), None
        matrix, offset = np.zeros((len(self.shifts), n)), np.zeros(n)
        codes = self.unlabelled(levels, n)
        if n:
            nodes = self.formula.variables
            variables = {
                name: frame.variable(nodes[name]) for name in self._variables(levels, noisy)
            }
            wanted = [column if k in used else None for k, column in enumerate(self.stored)]
            for column in (c for c in wanted if c and not c.suits(variables)):
                raise InputError(f"These data cannot make the fit's column {column.name}.")
            matrix, _ = build_matrix(wanted, variables, np.zeros(n), None, n, self.shifts)
            for k in (k for k in used if not np.abs(matrix[k]).max() < 1e100):
                raise InputError(
                    f"The values of {self.stored[k].name} are too large to compute with."
                )
            offset += sum(frame.numbers(node, "The offset") for node in self.formula.offsets)
            codes = self.codes(frame, levels) if grouped else codes
            if noisy and grouped and (ar := self.formula.ar):
                known, own = positions(frame, self.series), labelled(frame, ar.grouping)[0]
                series = Series(
                    np.where(known < 0, -1 - own, known), frame.numbers(ar.time, "The time")
                )
        weight = np.ones(n) if frame.weight is None else frame.weight
        return Rows(matrix, offset, weight, codes, frame.kept, frame.table.row_labels(), series)

    def unlabelled(self, levels: Sequence[int], n: int) -> Codes:
        """The codes of n rows whose groups are all new."""
        every = enumerate(self.labels)
        return [np.full(n, -bool(level)) if k in levels else None for k, level in every]

    def codes(self, frame: ModelFrame, levels: Sequence[int]) -> Codes:
        """The codes of the groups that the rows' labels name."""
        codes = self.unlabelled(levels, len(frame))
        for k in (k for k in levels if self.labels[k]):
            code = positions(frame, self.labels[k])
            nested, codes[k] = 0 < k < len(self.parents), code
            if nested and (moved := (code >= 0) & (self.parents[k][code] != codes[k - 1])).any():
                inner, outer = (":".join(self.labels[j]) for j in (k, k - 1))
                row = frame.where(moved.argmax())
                raise InputError(f"The {inner} of {row} was in another {outer} in the fit.")
        return codes
