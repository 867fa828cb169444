"""Read a formula's columns from a source of rows. A table in memory is a source of one batch."""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from streamvi.data import columns, values
from streamvi.data.cases import Cases
from streamvi.data.codebook import Codebook
from streamvi.data.columns import MAX_ALL_EFFECTS, MAX_FIXED, Outline
from streamvi.data.encoding import Encoding, Training
from streamvi.data.formula import Formula, is_pair
from streamvi.data.frame import ModelFrame
from streamvi.data.levels import Nesting, nest
from streamvi.data.sources import Data, Weights, read_weighted
from streamvi.data.syntax import Node
from streamvi.data.values import Variable
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.inference.sites import Likelihood
from streamvi.likelihoods import families
from streamvi.likelihoods.family import Family
from streamvi.linalg.groups import GroupIndex
from streamvi.runtime import Array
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

    def read(self) -> ModelMatrix:
        """The first batch shows which columns the formula makes. Then all are collected."""
        with contextlib.ExitStack() as cleanup:
            first = self.evaluate(self.first_frame(cleanup))
            return self.collect(first, Outline.of(self.formula, first.variables))

    def first_frame(self, cleanup: contextlib.ExitStack) -> ModelFrame:
        """Some rows, in which factor levels and transforms mean what they do in the whole."""
        table, weights = read_weighted(self.data, self.formula.needs.columns, self.weights)
        return ModelFrame(table, self.formula.needs, weights)

    def collect(self, first: Batch, outline: Outline) -> ModelMatrix:
        frame = first.frame
        counts = RowCounts.of(frame, None if first.likelihood else frame.weight)
        nesting = nest(outline.widths, frame, self.device)
        matrix, shifts = first.matrix(outline, nesting.groups.layout.padded_rows(len(frame)))
        rows, labels = matrix[:, : len(frame)], frame.table.row_labels()
        encoding = self.encoding(frame.codebook, outline, nesting, shifts)
        others = (name for name in encoding.predictors if encoding.stored_as(name) is None)
        predictors = {name: encoding.values_of(frame, name) for name in others}
        training = Training(rows, first.offset, frame.kept, labels, first.likelihood, predictors)
        return ModelMatrix(outline, nesting.groups, encoding, matrix, counts, training)

    def encoding(
        self, codebook: Codebook, outline: Outline, nesting: Nesting, shifts: np.ndarray
    ) -> Encoding:
        weights = self.weights if isinstance(self.weights, str) else self.weights is not None
        levels = outline.parts(nesting.labels), nesting.labels, nesting.parents
        return Encoding(
            self.formula, codebook, outline.stored, shifts, *levels, weights, self.family
        )

    def evaluate(self, frame: ModelFrame) -> Batch:
        formula, family, likelihood = self.formula, families.named(self.family), None
        if is_pair(formula.response) and not family.has_trials:
            raise InputError(f"The response {formula.response} needs family='binomial'.")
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
        return Batch(frame, variables, response, offset, likelihood)


def read_outcomes(node: Node, frame: ModelFrame, family: type[Family]) -> tuple[Family, np.ndarray]:
    """The responses, and the weights that multiply their log likelihoods."""

    def counts(part: Node, binary: bool = False) -> np.ndarray:
        found = frame.numbers(part, "The response")
        family.check(found, f"The response {part}", frame.where, binary)
        return found.round() if family.whole else found

    ones = np.ones(len(frame))
    weights = ones if frame.weight is None else frame.weight
    if not family.has_trials:
        return family(counts(node), ones), weights
    if is_pair(node):
        yes, no = map(counts, node.parts)
        return family(yes, yes + no), weights
    if values.is_labels(frame.value(node)):
        return family(_second_level(node, frame), ones), weights
    shares = frame.numbers(node, "The response")
    if frame.weight is None or not ((shares > 0) & (shares < 1)).any():
        return family(counts(node, binary=True), ones), weights
    # As in lme4, the weights of proportions are their numbers of trials.
    family.check(weights, "The weight of a proportion", frame.where)
    if (outside := (shares < 0) | (shares > 1)).any():
        raise InputError(
            f"The proportion {node} is not from 0 to 1 in {frame.where(outside.argmax())}."
        )
    yes = shares * weights
    near = np.abs(yes - yes.round()) < 1e-3
    if not near.all() and (rounded := _could_be_rounded(shares, yes.round() / weights)).all():
        near = rounded
        frame.notes.append(f"The proportions {node} are rounded, so the nearest counts were used.")
    yes = np.where(near, yes.round(), yes)
    family.check(yes, f"The proportion {node} times its weight", frame.where)
    return family(yes, weights.round()), ones


def _could_be_rounded(shares: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Which exact proportions round to those given, which have two decimals or more."""
    digits = next((k for k in range(2, 8) if np.allclose(shares, shares.round(k), 0, 1e-7)), 8)
    return np.abs(exact - shares) <= 0.5 * 10.0**-digits + 1e-7


def read_response(node: Node, frame: ModelFrame, family: type[Family]) -> Array:
    """The response of each row, where proportions come without their weights."""
    if is_pair(node) or values.is_labels(frame.value(node)):
        return read_outcomes(node, frame, family)[0].response
    return frame.numbers(node, "The response")


def _second_level(node: Node, frame: ModelFrame) -> np.ndarray:
    if len(levels := (factor := frame.levels(node)).categories) != 2:
        shown = ", ".join(map(repr, map(values.level_name, levels[:6])))
        raise InputError(
            f"The response {node} must have two levels, but has {len(levels):,}: {shown}"
            f"{', ..' * (len(levels) > 6)}."
        )
    no, yes = map(values.level_name, levels)
    frame.notes.append(f"The model is of the probability that {node} is {yes!r}, and not {no!r}.")
    return factor.codes.astype(float)
