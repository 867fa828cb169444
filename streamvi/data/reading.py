"""Read a formula's columns from a source of rows. A table in memory is a source of one batch."""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from streamvi.data import columns
from streamvi.data.cases import Cases
from streamvi.data.codebook import Codebook
from streamvi.data.columns import MAX_ALL_EFFECTS, MAX_FIXED, Outline
from streamvi.data.encoding import Encoding, Training
from streamvi.data.formula import Formula, is_pair
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import Arrangement, Nesting
from streamvi.data.outcomes import read_outcomes, with_categories
from streamvi.data.series import Series, labelled
from streamvi.data.sources import Data, Weights, read_weighted
from streamvi.data.values import Variable
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.inference.sites import Likelihood
from streamvi.likelihoods import families
from streamvi.linalg.groups import GroupIndex
from streamvi.runtime.devices import Devices


class RowCounts(Frozen):
    """What was read. The counts of several parts of the data add up."""

    n_rows: int = 0
    log_weights: float = 0.0
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, cases: Cases, precisions: np.ndarray | None = None) -> "RowCounts":
        log_weights = 0.0 if precisions is None else float(np.log(precisions).sum())
        return cls(len(cases), log_weights, cases.dropped, tuple(cases.notes))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.n_rows + other.n_rows,
            self.log_weights + other.log_weights,
            dict(Counter(self.dropped) + Counter(other.dropped)),
            tuple(dict.fromkeys(self.notes + other.notes)),
        )


class Batch(NamedTuple):
    """The values of a formula in the usable rows of one batch."""

    frame: ModelFrame
    variables: dict[str, Variable]
    response: np.ndarray
    """The response, less any offset."""
    offset: np.ndarray | None
    likelihood: Likelihood | None
    """In a family that is not conjugate, what every sweep needs of the rows."""
    time: np.ndarray | None
    """That of an autoregression."""

    def matrix(
        self, outline: Outline, length: int, shifts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns and their shifts, as `columns.build_matrix` gives them."""
        weight = None if self.likelihood else self.frame.weight
        values = self.variables, self.response
        return columns.build_matrix(outline.stored, *values, weight, length, shifts)


class ModelMatrix(Frozen):
    """All the rows of a source as numbers, with the groups that they lie in."""

    outline: Outline
    groups: GroupIndex
    encoding: Encoding
    matrix: Float[np.ndarray, "columns padded_rows"]
    """The stored columns and the response, shifted, and in the Gaussian family times √weight.
    A stream leaves fewer rows, which have the same cross-products within each group."""
    counts: RowCounts
    training: Training | None = None
    cuts: tuple[int, ...] = ()
    """If the matrix is on disk, where it can be cut into parts that hold whole groups."""
    shared: bool = False
    """Whether other processes hold other groups. The `counts` are then those of them all."""


@dataclass
class RowSource:
    """Rows that come as one batch, which is kept. `streams.Stream` takes any number instead."""

    formula: Formula
    data: Data
    weights: Weights = None
    family: str = "gaussian"
    device: Devices = None
    categories: pd.Index | None = field(default=None, kw_only=True)
    """The labels of an ordinal response. The first batch shows them, and completes the `family`."""

    def __post_init__(self) -> None:
        formula, family = self.formula, families.named(self.family)
        if is_pair(formula.response) and not family.has_trials:
            raise InputError(f"The response {formula.response} needs family='binomial'.")
        if formula.structured and not family.conjugate:
            what = "ar()" if formula.ar else "A formula for sigma"
            raise InputError(f"{what} needs the Gaussian family, not {family.name!r}.")
        if formula.sigma and family.sigma:
            raise InputError("A known sigma cannot have a formula as well.")
        if family.categories is not None and () not in formula.fixed:
            raise InputError("An ordinal model needs its intercept, which becomes its thresholds.")

    def read(self) -> ModelMatrix:
        return self.read_with_values()[0]

    def read_with_values(self) -> tuple[ModelMatrix, Batch]:
        """The first batch shows which columns the formula makes. Then all are collected."""
        with contextlib.ExitStack() as cleanup:
            first = self.evaluate(self.first_frame(cleanup))
            return self.collect(first, Outline.of(self.formula, first.variables)), first

    def first_frame(self, cleanup: contextlib.ExitStack) -> ModelFrame:
        """Some rows, in which factor levels and transforms mean what they do in the whole."""
        table, weights = read_weighted(self.data, self.formula.needs.columns, self.weights)
        return ModelFrame(table, self.formula.needs, weights)

    def collect(self, first: Batch, outline: Outline) -> ModelMatrix:
        frame = first.frame
        counts = RowCounts.of(frame, None if first.likelihood else frame.weight)
        series, names = None, dict[str, pd.Index]()
        if (ar := self.formula.ar) and first.time is not None:
            codes, names = labelled(frame, ar.grouping)
            (series := Series(codes, first.time)).refuse_repeats(str(ar.time), frame.where)
        levels = Arrangement.of(outline.widths, frame, series=series.codes if series else None)
        nesting = levels.planned(self.device, len(frame))
        del levels  # its codes are as long as the table
        matrix, shifts = first.matrix(outline, nesting.groups.layout.padded_rows(len(frame)))
        rows, labels = matrix[:, : len(frame)], frame.table.row_labels()
        encoding = self.encoding(frame.codebook, outline, nesting, shifts, names)
        others = (name for name in encoding.predictors if encoding.stored_as(name) is None)
        predictors = {name: encoding.values_of(frame, name) for name in others}
        training = Training(
            rows, first.offset, frame.kept, labels, first.likelihood, predictors, series
        )
        return ModelMatrix(outline, nesting.groups, encoding, matrix, counts, training)

    def encoding(
        self,
        codebook: Codebook,
        outline: Outline,
        nesting: Nesting,
        shifts: np.ndarray,
        series: dict[str, pd.Index],
    ) -> Encoding:
        weights = self.weights if isinstance(self.weights, str) else self.weights is not None
        return Encoding(
            self.formula,
            codebook,
            outline.stored,
            shifts,
            outline.parts(nesting.labels),
            nesting.labels,
            nesting.parents,
            weights,
            self.family,
            self.categories,
            tuple(map(outline.stored.index, outline.sigma)),
            series,
        )

    def evaluate(self, frame: ModelFrame) -> Batch:
        formula, family, likelihood = self.formula, families.named(self.family), None
        if self.categories is None:
            family, self.categories = with_categories(formula.response, frame, family)
            self.family = family.text
        offsets = [frame.numbers(node, "The offset") for node in formula.offsets]
        offset = np.sum(offsets, axis=0) if offsets else None
        if family.conjugate:
            response = frame.numbers(formula.response, "The response")
        else:
            observed, weights = read_outcomes(formula.response, frame, family)
            likelihood = Likelihood(observed, 0 * weights if offset is None else offset, weights)
            response = np.asarray(observed.response)
        variables, width = {}, 0
        for name in formula.used_variables:
            variables[name] = value = frame.variable(formula.variables[name])
            # Stop as soon as bases alone make too many columns.
            if (width := width + math.prod(value.shape[1:])) > MAX_FIXED + MAX_ALL_EFFECTS:
                raise InputError(
                    f"The terms up to {name} make more than the limit of {MAX_FIXED:,} columns."
                )
        response = response - offset if offsets else response
        time = frame.numbers(formula.ar.time, "The time") if formula.ar else None
        return Batch(frame, variables, response, offset, likelihood, time)
