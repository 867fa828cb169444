"""Rows on their way to the process that holds their group."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from streamvi.data.cases import Cases
from streamvi.data.levels import Grouping
from streamvi.data.streams import messages
from streamvi.data.streams.collector import Columns
from streamvi.data.streams.digests import Digest, Reduced
from streamvi.data.streams.spool import Spool
from streamvi.data.table import Table


class Parcel(NamedTuple):
    labels: Table
    """Each row's labels."""
    columns: list[np.ndarray]
    """Its numbers. A column that is constant may have only one."""

    @classmethod
    def of(cls, names: Sequence[str], cases: Cases, columns: Columns) -> "Parcel":
        labels = {name: cases.column(name, spelt=True) for name in names}
        labels = labels or {"": pd.Series(np.zeros(len(cases), np.int8))}
        return cls(Table(labels, numerals=cases.table.numerals), list(columns))

    def take(self, rows: np.ndarray) -> "Parcel":
        taken = [a[rows] if len(a) == len(self.labels) else a for a in self.columns]
        return Parcel(_taken(self.labels, rows), taken)


def _taken(labels: Table, rows: np.ndarray) -> Table:
    columns = {name: labels.spelt(name).iloc[rows] for name in labels.columns}
    return Table(columns, numerals=labels.numerals)


def of_digest(digest: Digest) -> Iterator[Parcel]:
    if (labels := digest.labels) is not None:
        for numbers, *columns in cast(Reduced | Spool, digest.rows).batches():
            yield Parcel(_taken(labels, numbers), columns)


def typed_alike(labels: Table) -> Table:
    """Each process's labels, `retyped`. A column that is text in any process is text in all."""
    typed = labels.retyped()
    columns = {name: typed.spelt(name) for name in typed.columns}
    kinds = messages.gather(True, lambda: [a.dtype.kind in "iuf" for a in columns.values()])
    for name, numeric in zip(list(columns), np.transpose(kinds), strict=True):
        if labels.untyped and not numeric.all():
            columns[name] = labels.spelt(name).astype(str)
    return replace(typed, columns=columns, spellings={})


def keys(labels: Table, grouping: Grouping) -> UInt64[np.ndarray, " rows"]:
    """A hash of each row's group. A label has the same one however it is typed."""
    total = np.zeros(len(labels), np.uint64)
    for name in sorted(grouping):
        codes, distinct = pd.factorize(labels.spelt(name))
        total = total * np.uint64(31) + _hashed(pd.Index(np.asarray(distinct)))[codes]
    return total


def by_holder(keys: UInt64[np.ndarray, " rows"]) -> list[Int[np.ndarray, " _"]]:
    """For each process, which of some keys are those of its groups."""
    holder = keys % np.uint64(jax.process_count())
    return [np.flatnonzero(holder == k) for k in range(jax.process_count())]


def _hashed(labels: pd.Index) -> np.ndarray:
    if labels.dtype.kind in "biuf":
        return pd.util.hash_array(labels.to_numpy(float) + 0.0)
    if labels.dtype.kind in "mM":
        return pd.util.hash_array(labels.as_unit("s").asi8)
    text = labels.astype(str).str.strip()
    folded = text.str.casefold().str.replace(",", ".")
    folded = folded.where(folded != "true", "1").where(folded != "false", "0")
    numbers = np.asarray(pd.to_numeric(folded, errors="coerce"), float)
    as_text = pd.util.hash_array(text.to_numpy(object))
    return np.where(np.isnan(numbers), as_text, pd.util.hash_array(numbers + 0.0))


def route(
    own: Iterator[Parcel], grouping: Grouping | None, keep: Callable[[Cases, Columns], None]
) -> None:
    """Send every process's parcels to the holders of their groups, which `keep` them.

    If the `grouping` is empty, the rows are dealt out in turn. If it is None, every process holds
    all of them. They take a parcel each at a time.
    """
    count, received = jax.process_count(), list[tuple | None]()

    def next_round() -> list[tuple | None]:
        for labels, columns in filter(None, received):
            if len(labels):
                keep(Cases(labels), columns)
        if (parcel := next(own, None)) is None:
            return [None] * count
        if grouping is None:
            return [tuple(parcel)] * count
        turns = np.arange(len(parcel.labels), dtype=np.uint64)
        shares = by_holder(keys(parcel.labels, grouping) if grouping else turns)
        return [tuple(parcel.take(rows)) for rows in shares]

    while any(received := messages.send(next_round)):
        pass
