"""What processes must know of each other's groups, to share out a model.

They share out the outermost nested groups, and each knows all the crossed ones. Which levels nest
may depend on the data. The groups are then counted first, each by the process that would hold it.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt64

from streamvi.data.cases import Cases
from streamvi.data.levels import Arrangement, Grouping, Order, best_order
from streamvi.data.series import labelled
from streamvi.data.streams import messages, parcels
from streamvi.data.table import Table, concat
from streamvi.linalg import coding
from streamvi.linalg.top.planning import suits_dense

_FEWEST = 8  # outermost groups in each process, for the groups to be shared out

Keys = UInt64[np.ndarray, "groupings rows"]


def are_enough(groups: int) -> bool:
    """Whether every process would hold enough outermost groups, if this one holds so many."""
    return min(messages.gather(True, lambda: groups)) >= _FEWEST


def division(
    widths: Mapping[Grouping, int], series: Grouping | None, labels: Iterator[Table]
) -> tuple[Order | None, Grouping | None]:
    """The order of the levels, and the grouping by which to `route` the rows.

    The batches of this process's `labels` are read only if the formula does not settle those.
    """
    chain = sorted(filter(None, widths), key=len)
    if not chain:
        return None, () if series is None else series or None
    nested = all(set(a) < set(b) for a, b in itertools.pairwise(chain))
    if nested and (series is None or set(chain[-1]) <= set(series)):
        return (chain, len(chain)), chain[0]
    levels = list(filter(None, widths))
    every = levels if series is None else [*levels, series]
    own, nests = _counted(every, labels)
    sizes = dict(zip(levels, np.sum(messages.gather(True, lambda: own), 0).tolist(), strict=False))
    whole = [g for g, holds in zip(levels, nests[-1], strict=False) if series is None or holds]
    ordered, depth = best_order(widths, sizes, whole, lambda *pair: nests[*map(every.index, pair)])
    if not are_enough(own[every.index(ordered[0])]):
        return None, None
    return (ordered, depth), ordered[0]


def _counted(
    groupings: Sequence[Grouping], labels: Iterator[Table]
) -> tuple[list[int], Bool[np.ndarray, "inner outer"]]:
    """How many groups of each grouping this process would hold, and which lie within which.

    Labels are known only by their keys. Of each group, the keys of one row are kept.
    """
    nests = np.ones((len(groupings),) * 2, bool)
    held = [[np.zeros((len(groupings), 0), np.uint64)] for _ in groupings]
    received: list[list[Keys] | None] = []

    def one_each(k: int, rows: Keys) -> Keys:
        codes = pd.factorize(rows[k])[0]
        chosen = rows[
            :, coding.one_per_group(np.arange(len(codes)), codes) if len(codes) else codes
        ]
        nests[k] &= (chosen[:, codes] == rows).all(1)
        return chosen

    def next_round() -> Sequence[Sequence[Keys] | None]:
        for k, parts in enumerate(held):
            parts.extend(sent[k] for sent in received if sent)
            if 2 * parts[0].size < sum(part.size for part in parts):
                parts[:] = [one_each(k, np.hstack(parts))]
        if (table := next(labels, None)) is None:
            return [None] * jax.process_count()
        rows = np.array([parcels.keys(table, grouping) for grouping in groupings])
        chosen = (one_each(k, rows) for k in range(len(groupings)))
        shares = ([own[:, at] for at in parcels.by_holder(own[k])] for k, own in enumerate(chosen))
        return list(zip(*shares, strict=True))

    while any(received := messages.send(next_round)):
        pass
    sizes = [one_each(k, np.hstack(parts)).shape[1] for k, parts in enumerate(held)]
    return sizes, np.all(messages.gather(True, lambda: nests), 0)


def united(labels: Mapping[str, pd.Index]) -> tuple[Int[np.ndarray, " own"], dict[str, pd.Index]]:
    """From the labels of this process's groups of a level: the place of each among the groups of
    all the processes, and the labels of those."""
    parts = messages.gather(True, lambda: Table({k: pd.Series(own) for k, own in labels.items()}))
    codes, every = labelled(Cases(concat(parts)), list(labels))
    places = np.split(codes.astype(np.int32), np.cumsum(list(map(len, parts))))
    return places[jax.process_index()], every


def with_all_crossed(levels: Arrangement, repeats: Int[np.ndarray, " cases"]) -> Arrangement:
    """A process's levels, with the crossed groups of all that share the model, and the solver that
    suits all their rows. Each of its cases has so many `repeats`."""
    codes, labels = list(levels.codes), list(levels.labels)
    for k in range(levels.depth, len(labels)):
        places, labels[k] = united(labels[k])
        codes[k] = places[codes[k]]
    levels = replace(levels, codes=codes, labels=labels)
    if levels.dense or not any(levels.crossed):
        return replace(levels, dense=True)
    rows = np.bincount(codes[levels.depth - 1], repeats)
    return replace(levels, dense=suits_dense(rows, levels.shapes))
