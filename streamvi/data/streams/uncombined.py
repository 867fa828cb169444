"""Rows of crossed factors, where few of them share a combination of groups."""

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jaxtyping import Int

from streamvi.data.cases import Cases
from streamvi.data.levels import Grouping
from streamvi.data.streams.distinct import Distinct
from streamvi.data.streams.spool import Spool
from streamvi.data.table import Table, concat


class Uncombined:
    """Each level's groups are numbered on their own, so that memory grows only with the groups."""

    def __init__(self, groupings: Collection[Grouping]):
        names = list(dict.fromkeys(itertools.chain(*groupings)))
        self._distinct = {own: Distinct(own, names) for own in groupings if own}
        self._numbers = {own: Spool() for own in self._distinct}
        self.columns = Spool()

    def add(self, cases: Cases, columns: Sequence[np.ndarray]) -> None:
        for grouping, distinct in self._distinct.items():
            self._numbers[grouping].add(distinct.number(cases), [])
        self.columns.add(np.zeros(len(cases), np.int32), columns)

    def examples(self) -> Table | None:
        """Level by level, the labels of the first row of each group. No more rows may come."""
        tables = [table for own in self._distinct.values() if (table := own.examples())]
        self._distinct = {}
        return concat(tables) if tables else None

    def sizes(self, grouping: Grouping) -> Int[np.ndarray, " examples"]:
        """How many rows are in the group of each of one level's examples, and zero for the rest."""
        return np.concatenate([a.sizes * (own == grouping) for own, a in self._numbers.items()])

    def cases(self, last: bool = False) -> Iterator[dict[Grouping, Int[np.ndarray, " rows"]]]:
        """For each batch and level, the example of every row's group. See `Spool.batches`."""
        spools = self._numbers.values()
        firsts = list(itertools.accumulate((len(own.sizes) for own in spools), initial=0))
        for batch in zip(*(own.batches(last) for own in spools), strict=True):
            found = (numbers + first for (numbers,), first in zip(batch, firsts, strict=False))
            yield dict(zip(self._numbers, found, strict=True))
