"""The series of an autoregression: which rows belong together, and in what order."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from streamvi.data.cases import Cases
from streamvi.errors import InputError
from streamvi.frozen import Frozen
from streamvi.likelihoods.parameters import Further
from streamvi.likelihoods.residuals import correlation
from streamvi.linalg import coding


class Series(Frozen):
    """Where each of some rows lies."""

    codes: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]

    def take(self, rows: np.ndarray) -> "Series":
        return Series(self.codes[rows], self.time[rows])

    @functools.cached_property
    def order(self) -> Int[np.ndarray, " rows"]:
        """The rows by series, and within each by time."""
        return np.lexsort((self.time, self.codes))

    @functools.cached_property
    def previous(self) -> Int[np.ndarray, " rows"]:
        """The row before each in its series, or else the row itself."""
        found, order = np.arange(len(self.codes), dtype=np.int32), self.order
        same = np.diff(self.codes[order]) == 0
        found[order[1:][same]] = order[:-1][same]
        return found

    @property
    def elapsed(self) -> Float[np.ndarray, " rows"]:
        """The time since that row."""
        return self.time - self.time[self.previous]

    def refuse_repeats(self, time: str, where: Callable[[int], str]) -> None:
        """`where` names a row."""
        repeated = (self.elapsed == 0) & (self.previous != np.arange(len(self.time)))
        if repeated.any():
            row = int(repeated.argmax())
            places = dict.fromkeys(map(where, (int(self.previous[row]), row)))
            raise InputError(
                f"{time} is {self.time[row]:.10g} twice in one series of ar(), in "
                f"{' and '.join(places)}. Average such rows, or name a finer grouping."
            )

    def correlation(self) -> Further:
        """ρ, which may be negative if the gaps are whole numbers and the least of them is one."""
        if not len(gaps := self.elapsed[self.elapsed > 0]):
            raise InputError("ar() needs a series that has two rows or more.")
        whole = gaps.min() == 1 and not (gaps % 1).any()
        return correlation(None if whole else float(np.median(gaps)))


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
