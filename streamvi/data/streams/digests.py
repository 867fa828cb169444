"""What is kept of a stream's rows, or of an earlier fit's, and how several of those become one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from streamvi.data import columns, values
from streamvi.data.cases import Cases
from streamvi.data.design import Design
from streamvi.data.encoding import Encoding
from streamvi.data.reading import RowCounts
from streamvi.data.streams.spool import Spool
from streamvi.data.table import Origin, Table, concat
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.inference.sites import Likelihood
from streamvi.linalg.inverse import by_label
from streamvi.linalg.layout import lineages
from streamvi.runtime import Array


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

    def parts(self) -> list[Array]:
        return [self.grouped.reshape(-1, self.shared.shape[1]), self.shared]


class Digest(Frozen):
    """Some of the data."""

    labels: Table | None
    """Each combination of groups that has rows. None if there are no rows."""
    rows: Reduced | Spool
    counts: RowCounts


def spooled(matrix: Iterable[Array], rows: Likelihood) -> list[np.ndarray]:
    """The columns that a spool holds. The last marks the rows that are an earlier fit's sites."""
    earlier = np.zeros(1) if rows.earlier is None else rows.earlier
    return list(
        map(
            np.asarray,
            [*matrix, rows.family.y, rows.family.trials, rows.offset, rows.weights, earlier],
        )
    )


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
    if training and (training.likelihood or design.encoding.crossed):
        matrix, codes, numbers = training.matrix, groups.codes(), np.arange(groups.n_rows)
        if not training.likelihood:
            return Digest(None, Reduced(matrix.T[:, None], matrix.T[:0]), counts), codes
        if not design.encoding.crossed:
            numbers = np.asarray(codes[groups.depth - 1]) if groups.depth else 0 * numbers
            codes = _leaves(design.encoding)
        (spool := Spool()).add(numbers, spooled(matrix, training.likelihood))
        return Digest(None, spool, counts), codes
    if design.encoding.crossed:
        raise InputError(
            "This fit has crossed factors and was saved without its rows, so it cannot be updated. "
            "Save it with them, or fit all the rows."
        )
    grouped, shared = by_label(design.model.linearised(None).rows, groups)
    rows: Reduced | Spool = Reduced(grouped if groups.depth else shared[None, :0], shared)
    if not design.family.conjugate:
        assert isinstance(rows, Reduced)
        matrix, numbers = np.vstack(rows.parts()).T, np.arange(len(rows.sizes)).repeat(rows.sizes)
        ones = np.ones(1)
        sites = Likelihood(design.family(ones, ones), 0 * ones, 0 * ones, ones)
        (rows := Spool()).add(numbers, spooled(matrix, sites))
    return Digest(None, rows, counts), _leaves(design.encoding)


def _leaves(encoding: Encoding) -> list[Array]:
    return list(lineages(encoding.parents)[-1]) if encoding.parents else []


def with_fitted_labels(labels: Table, encoding: Encoding, codes: Sequence[Array]) -> Table:
    """Some combinations of labels, and below them those of a fit's groups that have these codes."""
    known = {
        name: pd.Series(values.native(own)[np.asarray(index)])
        for level, index in zip(encoding.labels, codes, strict=False)
        for name, own in level.items()
    }
    if not known:
        return concat([labels, labels.take(slice(1))])
    new, matched = Cases(labels.retyped(encoding.spelt())), {}
    for name, column in known.items():
        # A change of type could make old groups look new. Looking them up refuses such a change.
        new.positions(name, distinct := pd.Index(column.drop_duplicates()))
        given = values.native(pd.Index(new.column(name, spelt=True)))
        matched[name] = pd.Series(values.converted(given, distinct))
    origin = Origin(" of the fit's groups", range(len(codes[0])))
    renamed = replace(new.table, columns=matched, spellings={})
    return concat([renamed, Table(known, origins=(origin,))])
