"""The levels of a formula: how they nest or cross, and the names by which users know them."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from streamvi.data.cases import Cases
from streamvi.data.formula import MAX_LEVELS
from streamvi.data.values import level_name, native
from streamvi.errors import InputError, suggestion
from streamvi.frozen import Frozen
from streamvi.linalg import coding
from streamvi.linalg.groups import GroupIndex, plan_groups
from streamvi.linalg.top.planning import MAX_DENSE
from streamvi.runtime.devices import Devices

Grouping = tuple[str, ...]
Order = tuple[list[Grouping], int]
"""The groupings, with the nested ones first, and how many of those there are."""
OtherRows = Callable[[], Iterable[Mapping[Grouping, np.ndarray]]]
"""It gives rows in batches: for each level, a case that is in the same group as each row."""


class Nesting(NamedTuple):
    """The nested levels, outermost first, then the crossed ones, then the population's smooths."""

    groups: GroupIndex
    labels: list[dict[str, pd.Index]]
    """For each level, every group's label in each column that defines it. The smooths have none."""
    parents: tuple[np.ndarray, ...]


def grouping_name(grouping: Iterable[str]) -> str:
    return ":".join(grouping) or "(smooths)"


class Arrangement(Frozen):
    """How the levels nest, before their groups are planned. They come as in a `Nesting`."""

    widths: dict[Grouping, int]
    """Each level's number of effects."""
    depth: int
    """How many of the levels nest."""
    codes: list[np.ndarray]
    """For each level, an integer for the group of each case."""
    labels: list[dict[str, pd.Index]]
    """For each level, its groups' labels. It is empty if a lone column's integers are its codes."""
    meanings: dict[str, pd.Index | None]
    """What the integers of each column stand for, unless they stand for themselves."""
    dense: bool | None
    """Whether the top block is dense, if that is settled."""

    def __post_init__(self) -> None:
        # Whitening mixes the crossed groups of neighbouring rows. Only a dense block holds that.
        if self.dense and (size := sum(q * groups for q, groups in self.shapes)) > MAX_DENSE:
            raise InputError(
                f"With ar(), the limit is {MAX_DENSE:,} effects beyond the levels that hold whole "
                f"series, and this model has {size:,}."
            )

    @classmethod
    def of(
        cls,
        widths: Mapping[Grouping, int],
        cases: Cases,
        kept: Order | None = None,
        series: np.ndarray | None = None,
        others: OtherRows = tuple,
    ) -> "Arrangement":
        """Find how the levels nest.

        Args:
            kept: an order that is already settled, such as that of an earlier fit.
            series: in an autoregression, that of each case. A nested level must not cut any.
            others: rows whose combinations of groups need not be among the cases.
        """
        if len(ordered := list(filter(None, widths))) > MAX_LEVELS:
            raise InputError(f"The formula has more than the limit of {MAX_LEVELS} levels.")
        read = {name: cases.labels(name) for grouping in ordered for name in grouping}
        integers = {name: own for name, (own, _) in read.items()}
        codes, depth = list(integers.values()), len(ordered)
        by_group: list[dict[str, np.ndarray]] = []
        if len(read) > 1 or (read and series is not None):
            ordered, depth, codes, by_group = _arranged(widths, integers, kept, series, others)
        if () in widths:
            ordered, codes = [*ordered, ()], [*codes, np.zeros(len(cases), np.int32)]
        meanings = {name: own for name, (_, own) in read.items()}
        labels = [{k: _named(meanings[k], own) for k, own in level.items()} for level in by_group]
        dense = None if series is None else True
        return cls({g: widths[g] for g in ordered}, depth, codes, labels, meanings, dense)

    @property
    def crossed(self) -> list[Grouping]:
        """The levels of the top block."""
        return list(self.widths)[self.depth :]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The numbers of effects and of groups of each of those."""
        every = list(enumerate(self.widths.items()))[self.depth :]
        return [
            (q, len(self.labels[k][grouping[0]]) if grouping else 1) for k, (grouping, q) in every
        ]

    def planned(self, device: Devices, n_rows: int, repeats: np.ndarray | None = None) -> Nesting:
        """Plan the groups of the cases, which stand for `n_rows`.

        With `repeats`, each nested code is that of so many consecutive rows, as in `plan_groups`.
        """
        nested, crossed = self.codes[: self.depth], self.codes[self.depth :]
        groups, distinct, parents = plan_groups(
            nested, crossed, device, n_rows, self.shapes, self.dense, repeats
        )
        labels = self.labels or [{k: _named(own, distinct[0])} for k, own in self.meanings.items()]
        for level, size in zip(labels, groups.sizes, strict=False):
            _check_level(grouping_name(level), level, size, n_rows)
        return Nesting(groups, labels + [{}] * (() in self.widths), parents)


def _named(meanings: pd.Index | None, integers: np.ndarray) -> pd.Index:
    return pd.Index(integers, copy=False) if meanings is None else meanings[integers]


def _arranged(
    widths: Mapping[Grouping, int],
    integers: dict[str, np.ndarray],
    kept: Order | None,
    series: np.ndarray | None,
    others: OtherRows,
) -> tuple[list[Grouping], int, list[np.ndarray], list[dict[str, np.ndarray]]]:
    """The factors in order, how many are nested, their codes, and their groups' labels."""
    starts = coding.run_starts(list(integers.values())) if series is None else None
    runs = {name: column if starts is None else column[starts] for name, column in integers.items()}
    single = {name: coding.encode(column)[1] for name, column in runs.items()}
    codes = {g: functools.reduce(coding.encode_pairs, [single[n] for n in g]) for g in widths if g}
    whole = [g for g in codes if series is None or not coding.strays(series, codes[g]).any()]
    n = len(next(iter(integers.values())))
    lengths = 1 if starts is None else np.diff(starts, append=n)
    by_case = {g: code.astype(np.int32).repeat(lengths) for g, code in codes.items()}

    def within(inner: Grouping, outer: Grouping) -> bool:
        parents = coding.one_per_group(codes[outer], codes[inner])
        pairs = ([by_case[g][rows[g]] for g in (inner, outer)] for rows in others())
        every = itertools.chain([[codes[inner], codes[outer]]], pairs)
        return all((parents[a] == b).all() for a, b in every)

    if kept:
        chain = kept[0][: kept[1]]
        if not all(map(within, chain[1:], chain)) or chain[-1] not in whole:
            raise InputError("With these rows, the levels no longer nest as they did in the fit.")
    sizes = {g: int(code.max()) + 1 for g, code in codes.items()}
    ordered, depth = kept or best_order(widths, sizes, whole, within)
    by_group = [{name: coding.one_per_group(runs[name], codes[g]) for name in g} for g in ordered]
    return ordered, depth, [by_case[g] for g in ordered], by_group


def best_order(
    widths: Mapping[Grouping, int],
    sizes: Mapping[Grouping, int],
    whole: Collection[Grouping],
    within: Callable[[Grouping, Grouping], bool],
) -> Order:
    """Nest the factors, each within the last, that have the most effects in all.

    `sizes` has their numbers of groups. Only those that leave every series `whole` can be nested.
    """

    def weight(chain: list[Grouping]) -> int:
        return sum(widths[g] * sizes[g] for g in chain)

    coarse_first, chains = sorted(sizes, key=lambda g: (sizes[g], len(g))), list[list[Grouping]]()
    if not whole:
        raise InputError(
            f"Some series of ar() lie in several groups of {grouping_name(coarse_first[0])!r}. Add "
            "a random term whose groups hold whole series, as in ar(time, g) + (1 | g)."
        )
    for inner in (g for g in coarse_first if g in whole):
        outers = sorted(chains, key=weight, reverse=True)
        chains.append([*next((c for c in outers if within(inner, c[-1])), []), inner])
    chain = max(chains, key=weight)
    return chain + [g for g in coarse_first if g not in chain], len(chain)


def _check_level(name: str, labels: dict[str, pd.Index], size: int, n_rows: int) -> None:
    if size == 1:
        raise InputError(f"{name!r} has only one group, and a random effect needs at least two.")
    for column, label in labels.items():
        fractional = label.dtype.kind == "f" and (label.to_numpy(float) % 1).any()
        if fractional and label.nunique() > n_rows / 2:
            raise InputError(
                f"{column!r} looks like a measurement, not a grouping: it has {label.nunique():,} "
                "fractional values. Is the term the wrong way round? Write (slope | group)."
            )


class Level(Frozen):
    name: str
    labels: dict[str, pd.Index]
    """Each group's label in each grouping column."""
    blocks: list[list[str]]
    """The names of the effects, by block of correlated ones."""
    size: int
    shared: list[str | None]
    """For each block, the name of its one variance if it is a smooth's, and otherwise None."""

    @property
    def effects(self) -> list[str]:
        return [name for block in self.blocks for name in block]

    @property
    def variances(self) -> list[list[str]]:
        """The names of the rows of each block's covariance."""
        pairs = zip(self.blocks, self.shared, strict=True)
        return [[one] if one else block for block, one in pairs]

    def parameter_names(self) -> Iterator[str]:
        """Block by block, the standard deviations and then the correlations."""
        where = f"|{self.name}" * bool(self.labels)
        for terms in self.variances:
            yield from (f"sd({term}{where})" for term in terms)
            yield from (f"cor({a},{b}{where})" for a, b in itertools.combinations(terms, 2))

    def parameters(self, covariance: np.ndarray) -> Iterator[np.ndarray]:
        """Their values, for draws of Σ."""
        sd, start = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)), 0
        for terms in self.variances:
            rows = range(start, start := start + len(terms))
            yield from (sd[..., k] for k in rows)
            for i, j in itertools.combinations(rows, 2):
                yield covariance[..., i, j] / sd[..., i] / sd[..., j]


def find_level(levels: Sequence[Level], group: str | None) -> int:
    """The position of the level that a user names. A lone level needs no name."""
    if not (names := [level.name for level in levels if level.labels]):
        raise InputError("This model has no groups.")
    if group is None and len(names) == 1:
        return 0
    if group is None:
        raise InputError(f"Say which level's effects you want: {', '.join(names)}.")
    if group in names:
        return names.index(group)
    wanted = {part.strip("` ") for part in str(group).split(":")}
    columns = [set(level.labels) for level in levels]
    added = [inner - outer for outer, inner in itertools.pairwise([set(), *columns])]
    for candidates in (columns, added):
        if wanted in candidates:
            return candidates.index(wanted)
    hint = suggestion(str(group), names) or f" The levels are: {', '.join(names)}."
    raise InputError(f"There is no level {group!r}.{hint}")


def group_sizes(levels: Sequence[Level]) -> dict[str, int]:
    """The number of groups at each level, leaving out the population's smooths."""
    return {level.name: level.size for level in levels if level.labels}


def group_names(level: Level) -> pd.Index:
    """Each group's label, or its labels joined by colons."""
    if len(level.labels) == 1:
        return native(*level.labels.values())
    rows = list(zip(*level.labels.values(), strict=True))
    names = pd.Index([":".join(map(level_name, row)) for row in rows])
    return names if names.is_unique else pd.Index(map(repr, rows))
