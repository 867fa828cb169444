"""A sample of a large model's outermost groups, whose fit is cheap and near that of them all."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from streamvi.frozen import Frozen
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg.groups import GroupIndex, plan_groups
from streamvi.runtime import Array, disk, processes

_ROWS, _GROUPS = 2**14, 300  # the least of each


class GroupSample(Frozen):
    rows: Int[np.ndarray, " rows"]
    """Which rows it has, in order."""
    groups: GroupIndex
    shares: np.ndarray
    """Its share of the rows, and then of each level's groups, over all the processes."""

    @classmethod
    def of(cls, whole: GroupIndex, most: float) -> "GroupSample | None":
        """None unless all the levels are nested, and it has no more than `most` of the rows."""
        if not whole.depth or whole.cells:
            return None
        size, spans, rows, slots = whole.sizes[0], disk.slices(whole.n_rows), [], []
        groups, n_rows = processes.total((size, whole.n_rows))
        count = -(-max(_GROUPS, groups * _ROWS // n_rows) * size // groups)
        tree, chosen = whole.layout.tree, np.random.default_rng(0).permutation(size) < count
        chosen = chosen[whole.nested_codes(np.arange(len(tree.counts[0]) * tree.slots[-1]))[0]]
        for span, own in zip(spans, whole.layout.slots_in(spans), strict=True):
            rows.append(span.start + (at := np.flatnonzero(chosen[own])))
            slots.append(own[at])
        if processes.total(sum(map(len, rows))) > most * n_rows:
            return None
        found = plan_groups(whole.nested_codes(np.concatenate(slots)), ())[0]
        sizes = np.array([[own.n_rows, *own.sizes] for own in (found, whole)])
        return cls(np.concatenate(rows), found, np.divide(*processes.total(sizes)))

    @property
    def used(self) -> Bool[np.ndarray, " padded_rows"]:
        """False in the padding, which repeats some of its rows."""
        return np.arange(self.groups.layout.padded_rows(len(self.rows))) < len(self.rows)

    def take(self, values: Array) -> Array:
        """Its padded part of an array that has the rows as its last axis, and may be on disk."""
        spans = disk.slices(values.shape[-1])
        rows = np.split(self.rows, self.rows.searchsorted([span.start for span in spans[1:]]))
        parts = [
            disk.within(a, values)[..., own - a.start] for a, own in zip(spans, rows, strict=True)
        ]
        return np.concatenate(parts, -1)[..., np.resize(np.arange(len(self.rows)), len(self.used))]

    def blocks(self, whole: VarianceBlocks) -> VarianceBlocks:
        """The same variances, with its own counts of rows and groups."""
        return replace(whole, count=whole.count * self.shares.repeat(list(map(sum, whole.sizes))))
