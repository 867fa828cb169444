"""Rows on their way to the process that holds their group."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd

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


def outermost(groupings: Collection[Grouping]) -> Grouping:
    """The level that holds all the others, if the formula itself says that they nest."""
    chain = sorted(groupings, key=len)
    nested = all(set(a) < set(b) for a, b in itertools.pairwise(chain))
    return chain[0] if chain and nested else ()


def holders(labels: Table, grouping: Grouping, count: int) -> np.ndarray:
    """The process that holds each row's group. A label has the same one however it is typed."""
    total = np.zeros(len(labels), np.uint64)
    for name in sorted(grouping):
        codes, distinct = pd.factorize(labels.spelt(name))
        total = total * np.uint64(31) + _hashed(pd.Index(np.asarray(distinct)))[codes]
    return total % np.uint64(count)


def _hashed(labels: pd.Index) -> np.ndarray:
    if labels.dtype.kind in "biuf":
        return pd.util.hash_array(labels.to_numpy(float) + 0.0)
    if labels.dtype.kind in "mM":
        return pd.util.hash_array(labels.as_unit("s").asi8)
    text = labels.astype(str).str.strip().str.casefold().str.replace(",", ".")
    text = text.where(text != "true", "1").where(text != "false", "0")
    numbers = np.asarray(pd.to_numeric(text, errors="coerce"), float)
    as_text = pd.util.hash_array(text.to_numpy(object))
    return np.where(np.isnan(numbers), as_text, pd.util.hash_array(numbers + 0.0))


def route(
    own: Iterator[Parcel], grouping: Grouping, keep: Callable[[Cases, Columns], None]
) -> None:
    """Send every process's parcels to the holders of their groups, which `keep` them.

    With no `grouping`, every process holds all the rows. They take a parcel each at a time.
    """
    count, received = jax.process_count(), list[tuple | None]()

    def next_round() -> list[tuple | None]:
        for labels, columns in filter(None, received):
            if len(labels):
                keep(Cases(labels), columns)
        if (parcel := next(own, None)) is None:
            return [None] * count
        if not grouping:
            return [tuple(parcel)] * count
        holder = holders(parcel.labels, grouping, count)
        return [tuple(parcel.take(np.flatnonzero(holder == k))) for k in range(count)]

    while any(received := messages.send(next_round)):
        pass
