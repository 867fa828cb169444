"""The series of an autoregression: which rows belong together, and in what order."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from streamvi.data import ranks
from streamvi.data.cases import Cases
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.likelihoods.parameters import Further
from streamvi.likelihoods.residuals import correlation
from streamvi.linalg import coding
from streamvi.runtime import by_spans, disk, sum_rows


class Series(Frozen):
    """Where each of some rows lies."""

    codes: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    cuts: tuple[int, ...] = ()
    """If the rows are on disk, where they can be cut into parts that hold whole series."""

    def take(self, rows: np.ndarray) -> "Series":
        return Series(self.codes[rows], self.time[rows])

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " rows"]:
        """The rows by series, and within each by time."""
        return np.lexsort((self.time, self.codes))

    @functools.cached_property
    def previous(self) -> Int[np.ndarray, " rows"]:
        """The row before each in its series, or else the row itself."""
        if self.cuts:
            spans = disk.between(self.cuts, n := len(self.time))
            parts = (
                Series(*disk.within(a, (self.codes, self.time))).previous + a.start for a in spans
            )
            return disk.joined(parts, n)
        found, order = np.arange(len(self.codes), dtype=np.int32), self.order
        same = np.diff(self.codes[order]) == 0
        found[order[1:][same]] = order[:-1][same]
        return found

    @property
    def elapsed(self) -> Float[np.ndarray, " rows"]:
        """The time since that row."""
        return by_spans(lambda own, previous: own - self.time[previous], self.time, self.previous)

    def refuse_repeats(self, time: str, where: Callable[[int], str]) -> None:
        """`where` names a row."""
        elapsed, spans = self.elapsed, disk.slices(len(self.time))
        for row in (row for span in spans for row in self._tied(span, elapsed).tolist()):
            places = dict.fromkeys(map(where, (int(self.previous[row]), row)))
            raise InputError(
                f"{time} is {self.time[row]:.10g} twice in one series of ar(), in "
                f"{' and '.join(places)}. Average such rows, or name a finer grouping."
            )

    def _tied(self, span: slice, elapsed: np.ndarray) -> Int[np.ndarray, " _"]:
        rows = span.start + np.flatnonzero(disk.within(span, elapsed) == 0)
        return rows[self.previous[rows] != rows]

    def correlation(self) -> Further:
        """ρ, which may be negative if the gaps are whole numbers and the least of them is one."""
        gaps = self.elapsed
        count, ones, fractions = sum_rows(lambda a: np.array([a > 0, a == 1, a % 1 > 0]), gaps)
        if not count:
            raise InputError("ar() needs a series that has two rows or more.")
        if ones and not fractions:
            return correlation(None)

        runs = (np.sort(a[a > 0]) for (a,) in disk.spans(gaps))
        ordered = disk.moved(runs) if disk.holds(gaps) else list(runs)

        def count_below(limits: np.ndarray) -> np.ndarray:
            spans = (span for run in ordered for (span,) in disk.spans(run))
            return sum((span.searchsorted(limits) for span in spans), np.zeros(len(limits), int))

        return correlation(float(ranks.quantiles(count_below, np.array([0.5]))[0]))


def steps(elapsed: np.ndarray, rho: Further) -> np.ndarray:
    """Some spans of time, in the steps across which this correlation is fitted."""
    if rho.scale == "atanh" and (elapsed % 1).any():
        raise InputError(
            "The times of the fit were a whole number of units apart, so that rho may be negative. "
            "These must be too."
        )
    return elapsed * rho.power


def labelled(cases: Cases, grouping: Sequence[str]) -> tuple[np.ndarray, dict[str, pd.Index]]:
    """The series of each case, and the labels of each series."""
    read = {name: cases.labels(name) for name in grouping}
    single = (coding.encode(integers)[1] for integers, _ in read.values())
    codes, labels = functools.reduce(coding.encode_pairs, single, np.zeros(len(cases), int)), {}
    for name, (integers, meanings) in read.items():
        own = coding.one_per_group(integers, codes)
        labels[name] = pd.Index(own) if meanings is None else meanings[own]
    return codes, labels


def positions(cases: Cases, labels: Mapping[str, pd.Index]) -> np.ndarray:
    """Which of some combinations of labels each case has, or -1 for none of them."""
    if not labels:
        return np.zeros(len(cases), int)
    known, given = [], []
    for name, column in labels.items():
        own, distinct = pd.factorize(column)
        known.append(own)
        given.append(cases.positions(name, distinct))
    index = pd.MultiIndex.from_arrays if len(known) > 1 else lambda one: pd.Index(one[0])
    return index(known).get_indexer(index(given))
