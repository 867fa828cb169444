"""What is kept of a stream's rows, or of an earlier fit's, and how several of those become one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from streamvi.data import columns, values
from streamvi.data.cases import Cases
from streamvi.data.design import Design
from streamvi.data.encoding import Encoding
from streamvi.data.levels import Grouping
from streamvi.data.reading import RowCounts
from streamvi.data.streams.spool import Spool
from streamvi.data.streams.uncombined import Uncombined
from streamvi.data.table import Origin, Table, concat
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.inference.sites import Likelihood
from streamvi.likelihoods.family import Family
from streamvi.linalg.inverse import by_label
from streamvi.linalg.layout import lineages
from streamvi.runtime import Array, disk, fused


class Reduced(Frozen):
    """A few Gaussian rows for each combination of labels, which have all its cross-products."""

    grouped: Float[Array, "combinations height columns"]
    shared: Float[Array, "rows columns"]
    """The rows that are zero in every random-effects column, and so suit any group."""

    @property
    def sizes(self) -> Int[np.ndarray, " combinations"]:
        """How many rows each combination has. The shared ones go with the last."""
        sizes = np.full(len(self.grouped), self.grouped.shape[1])
        sizes[-1:] += len(self.shared)
        return sizes

    @property
    def constants(self) -> list[float | None]:
        """As a spool has them. No column is taken to be constant."""
        return [None] * self.shared.shape[1]

    def parts(self) -> list[Array]:
        return [self.grouped.reshape(-1, self.shared.shape[1]), self.shared]

    def batches(self) -> Iterator[list[np.ndarray]]:
        """As a spool gives them: the number of each row's combination, and then the columns."""
        for span in disk.slices(len(self.grouped)):
            rows = self.grouped[span].reshape(-1, self.shared.shape[1])
            yield [np.arange(span.start, span.stop).repeat(self.grouped.shape[1]), *rows.T]
        if len(self.shared) and len(self.grouped):
            yield [np.full(len(self.shared), len(self.grouped) - 1), *self.shared.T]


class Digest(Frozen):
    """Some of the data."""

    labels: Table | None
    """Each combination of groups that has rows. None if there are no rows."""
    rows: Reduced | Spool | Uncombined
    counts: RowCounts

    def count(self, grouping: Grouping) -> int:
        """The number of groups at one level."""
        if self.labels is None:
            return 0
        columns = {name: self.labels.spelt(name) for name in grouping}
        return len(pd.DataFrame(columns).drop_duplicates())


def spooled(matrix: Iterable[Array], rows: Likelihood) -> list[np.ndarray]:
    """The columns that a spool holds. The last marks the rows that are an earlier fit's sites."""
    earlier = np.zeros(1) if rows.earlier is None else rows.earlier
    return list(
        map(
            np.asarray,
            [*matrix, rows.family.y, rows.family.trials, rows.offset, rows.weights, earlier],
        )
    )


def likelihood_of(
    family: type[Family], response: np.ndarray, others: Sequence[np.ndarray]
) -> Likelihood:
    """The reverse of `spooled`, from the matrix's last column and those that follow it."""
    (y, trials, offset, weights, marks), earlier = others, None
    if fused(lambda some: some.max(keepdims=True), marks).any():
        earlier = fused(lambda old, values: np.where(old, values, np.nan), marks, response)
    return Likelihood(family(y, trials), offset, weights, earlier)


def stacked(parts: Sequence[Reduced], length: int) -> Float[np.ndarray, "columns length"]:
    """Reduced rows are rows like any others, so they merge by being set end to end."""
    every, start = [rows for part in parts for rows in part.parts()], 0
    matrix = columns.padded_matrix(every[0].shape[1], sum(map(len, every)), length)
    for rows in every:
        matrix[:, start : (start := start + len(rows))] = rows.T
    return matrix


def of_fit(design: Design) -> tuple[Digest, list[Array]]:
    """What stands for the rows of a fit, and for each level the group of each combination.

    If a fit that is not Gaussian has kept no rows, their sites stand for them.
    """
    groups, training = design.groups, design.training
    counts = RowCounts(design.counts.n_rows, dropped=design.counts.dropped)
    if training and (training.likelihood or design.encoding.keeps_rows):
        matrix, codes, numbers = training.matrix, groups.codes(), np.arange(groups.n_rows)
        if design.encoding.formula.structured:
            series = training.series
            (kept := Spool()).add(numbers, [*matrix, *([series.time] if series else [])])
            return Digest(None, kept, counts), [*codes, series.codes if series else numbers]
        if not training.likelihood:
            return Digest(None, Reduced(matrix.T[:, None], matrix.T[:0]), counts), codes
        if not design.encoding.crossed:
            numbers = np.asarray(codes[groups.depth - 1]) if groups.depth else 0 * numbers
            codes = leaves(design.encoding)
        (kept := Spool()).add(numbers, spooled(matrix, training.likelihood))
        return Digest(None, kept, counts), codes
    if design.encoding.keeps_rows:
        what = "crossed factors" if design.encoding.crossed else "ar() or a formula for sigma,"
        raise InputError(
            f"This fit has {what} and was saved without its rows, so it cannot be updated. "
            "Save it with them, or fit all the rows."
        )
    grouped, shared = by_label(design.model.linearised().rows, groups)
    rows: Reduced | Spool = Reduced(grouped if groups.depth else shared[None, :0], shared)
    if not design.family.conjugate:
        assert isinstance(rows, Reduced)
        batches, rows, ones = rows.batches(), Spool(), np.ones(1)
        # These rows have no weight, but their response must be one that the family can give.
        y = (design.family.categories or [min(design.family.limits[1] / 2, 1)])[0]
        sites = Likelihood(design.family(y * ones, ones), 0 * ones, 0 * ones, ones)
        for numbers, *reduced in batches:
            rows.add(numbers, spooled(reduced, sites))
    return Digest(None, rows, counts), leaves(design.encoding)


def leaves(encoding: Encoding) -> list[Array]:
    """The code of each innermost group at each nested level."""
    return list(lineages(encoding.parents)[-1]) if encoding.parents else []


def fitted_labels(encoding: Encoding, codes: Sequence[Array]) -> dict[str, pd.Series]:
    """The labels of a fit's groups that have these codes at each level, and then any series."""
    return {
        name: pd.Series(values.native(own)[np.asarray(index)])
        for level, index in zip([*encoding.labels, encoding.series], codes, strict=False)
        for name, own in level.items()
    }


def with_fitted_labels(labels: Table, encoding: Encoding, codes: Sequence[Array]) -> Table:
    """Some combinations of labels, and below them those of a fit's groups that have these codes."""
    if not (known := fitted_labels(encoding, codes)):
        return concat([labels, labels.take(np.zeros(len(codes[0]) if codes else 1, int))])
    new, matched = Cases(labels.retyped(encoding.spelt())), {}
    for name, column in known.items():
        # A change of type could make old groups look new. Looking them up refuses such a change.
        new.positions(name, distinct := pd.Index(column.drop_duplicates()))
        given = values.native(pd.Index(new.column(name, spelt=True)))
        matched[name] = pd.Series(values.converted(given, distinct))
    origin = Origin(" of the fit's groups", range(len(codes[0])))
    renamed = replace(new.table, columns=matched, spellings={})
    return concat([renamed, Table(known, origins=(origin,))])
