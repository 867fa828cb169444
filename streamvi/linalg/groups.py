"""Groups, as users give them and as the passes index them."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from streamvi.errors import InputError
from streamvi.linalg import codes, coding, kernels
from streamvi.linalg.codes import Codes
from streamvi.linalg.layout import Layout, Tree, plan_rows, plan_tree
from streamvi.linalg.top.cells import CellLayout
from streamvi.linalg.top.planning import plan_cells
from streamvi.runtime import Array, Flag, Module, Scalar, at, devices, disk, field, host, jnp

_PIECES = 16  # with no nested level, rows are still reduced in a few groups, which have no effects

Labels = tuple[np.ndarray, ...]


class GroupIndex(Module):
    """Where every group and row lies. It is what the package uses of a `Groups`."""

    layout: Layout
    places: tuple[Int[Array, " _"], ...]
    """For each nested level, every group's slot, counted across the blocks."""
    cells: CellLayout | None
    """Where any crossed factors meet the nested groups."""
    n_rows: int = field(static=True)
    sizes: tuple[int, ...] = field(static=True)
    given: Codes = ()
    """The caller's own codes, if it gave those. Which of them count depends on the weights."""
    blocks: tuple[tuple[tuple[int, int], ...], ...] = field(static=True, default=())
    """If a formula made these groups: for each block of each level's Σ, its size and copies."""

    @property
    def depth(self) -> int:
        """The number of nested levels."""
        return len(self.places)

    def for_rows(self, used: Flag) -> tuple["GroupIndex", Bool[Array, " rows"]]:
        """The index of the `given` codes if only some rows count, and those that it cannot hold."""
        layout, cells, lost = codes.arranged(self.given, used, sizes=self.sizes, depth=self.depth)
        return replace(self, layout=layout, cells=cells), lost

    def filled(self, used: Bool[Array, " rows"]) -> list[Bool[Array, " _"]]:
        """For each level, which groups have a row that is used."""
        pairs = zip(self.codes(), self.sizes, strict=True)
        return [kernels.sum_by(used.astype(np.int32), code, size) > 0 for code, size in pairs]

    def without_empty(self, filled: Sequence[Array]) -> "GroupIndex":
        """The same index, in which nested groups that are not `filled` count as padding."""
        tree, masks = self.layout.tree, []
        for flags, place, slots in zip(filled, self.places, tree.slots, strict=False):
            empty = jnp.zeros(len(tree.counts[0]) * slots, bool)
            masks.append(at(empty)[place].set(flags).reshape(-1, slots))
        return replace(self, layout=replace(self.layout, tree=replace(tree, filled=tuple(masks))))

    def count(self, level: int) -> Scalar:
        """The number of a level's groups, less any that count as padding."""
        filled = self.layout.tree.filled
        return filled[level].sum() if level < len(filled) else self.sizes[level]

    def require_nested(self) -> None:
        if self.cells is not None:
            raise InputError(
                "This needs nested groups alone. Crossed factors and smooths are fitted by mfvb "
                "and gibbs."
            )

    def codes(self) -> list[Int[Array, " _"]]:
        """For each level, the index of every row's group."""
        crossed = [c.members[0] for c in self.cells.rows.cells] if self.cells else []
        return [*self.nested_codes(self.layout.row_slots(self.n_rows)), *crossed]

    def nested_codes(self, slots: Int[Array, " rows"]) -> list[Int[Array, " rows"]]:
        """For each nested level, the group of the rows that have these innermost slots."""
        if not self.depth:
            return []
        leaf = self._group_in_slot(self.depth - 1).ravel()[slots]
        return [*(index[leaf] for index in self.lineages()[-1]), leaf]

    def _group_in_slot(self, level: int) -> Int[Array, "blocks slots"]:
        """The index of the group that each slot holds, or zero for padding."""
        tree, every = self.layout.tree, jnp.arange(self.sizes[level], dtype=jnp.int32)
        flat = jnp.zeros(len(tree.counts[0]) * tree.slots[level], jnp.int32)
        return at(flat)[self.places[level]].set(every).reshape(-1, tree.slots[level])

    def lineages(self) -> list[list[Int[Array, " _"]]]:
        """For each nested level, the index of every group's ancestor at each outer level."""
        tree = self.layout.tree
        return [
            [
                self._group_in_slot(k)[place // slots, jnp.ravel(above)[place]]
                for k, above in enumerate(ancestors)
            ]
            for place, slots, ancestors in zip(
                self.places, tree.slots, tree.ancestors, strict=False
            )
        ]

    def ordered_tree(self) -> Tree:
        """The nesting as one block with no padding, in label order."""
        self.require_nested()
        counts = tuple(jnp.full(1, size, jnp.int32) for size in self.sizes)
        ancestors = tuple(tuple(index[None] for index in level) for level in self.lineages())
        return Tree(counts, ancestors, self.sizes)


@host()
def plan_groups(
    nested: Sequence[ArrayLike],
    crossed: Sequence[ArrayLike],
    device: devices.Devices = None,
    n_rows: int = 0,
    shapes: Sequence[tuple[int, int]] = (),
    dense: bool | None = None,
    repeats: np.ndarray | None = None,
) -> tuple[GroupIndex, Labels, Labels]:
    """The index of some labels, and the `labels` and `parents` that `Groups` describes.

    The fit of a formula may have no nested level. With no level at all, `n_rows` is needed.
    `shapes` and `dense` are as for `plan_cells`, and with `shapes` the crossed labels are codes. A
    nested label with `repeats` is that of so many rows, but crossed ones are those of single rows.
    """
    alike = [(*nested, *crossed)] if repeats is None else [nested, crossed]
    every = [column for levels in alike if levels for column in _label_columns(levels)]
    depth, mesh = len(nested), devices.mesh_of(device)
    n_rows = len(every[0]) if every else int(n_rows)
    firsts = None if repeats is None else np.cumsum(repeats) - repeats
    n_rows = n_rows if repeats is None else int(repeats.sum())
    if not (columns := every[:depth]):
        firsts = np.unique(-(-np.arange(_PIECES) * n_rows // _PIECES).clip(1 - n_rows))
        columns = [np.arange(len(firsts))]
    starts = coding.run_starts(columns)
    labels, parents, outer = [], [], None
    for level, column in enumerate(columns):
        column = column if starts is None else column[starts]
        distinct, inner = _encode(column, level)
        if outer is not None and coding.strays(inner, outer).any():
            inner = coding.encode_pairs(outer, inner)
            distinct = coding.one_per_group(column, inner)
        labels.append(distinct)
        roots = np.zeros(len(distinct), int)
        parents.append(roots if outer is None else coding.one_per_group(outer, inner))
        outer = inner
    # Crossed effects link all the groups, so several devices can then share only the rows.
    tree, places = plan_tree(
        parents, None if crossed and mesh and mesh.size > 1 else mesh, bool(crossed)
    )
    slots = places[-1].take(inner, mode="clip")
    if firsts is not None:
        starts = firsts if starts is None else firsts[starts]
        if len(starts) > coding.MOST_RUNS * n_rows:
            slots, starts = slots.repeat(np.diff(starts, append=n_rows)), None
    layout = plan_rows(tree, slots, starts, n_rows, mesh)
    if shapes:
        others = [(np.arange(m), code) for (_, m), code in zip(shapes, every[depth:], strict=True)]
    else:
        others = [_encode(column, level) for level, column in enumerate(every[depth:], depth)]
        shapes = [(1, len(distinct)) for distinct, _ in others]
    labels, cells = [*labels[:depth], *(distinct for distinct, _ in others)], None
    if others:
        spans = disk.slices(n_rows) if disk.holds(crossed) else [slice(0, n_rows)]
        leaves, members = disk.joined(layout.slots_in(spans), n_rows), [code for _, code in others]
        cells = plan_cells(leaves, parents[:depth], tree.slots, members, shapes, dense)
    index = GroupIndex(layout, tuple(places[:depth]), cells, n_rows, tuple(map(len, labels)))
    return index, tuple(labels), tuple(parents[:depth])


class Groups:
    """Nested groups, from one array of labels a level, outermost first.

    Build it once, outside `jit`, or else see `from_codes`. Rows may come in any order. A label
    that recurs under two parents names two groups, as in lme4's `school/class`.

    `crossed` lists the labels of further factors, which need not nest. Their effects join the
    dense top block, and their levels come last in `Z`, in priors and in results. A smooth is such
    a factor, with one label for all rows.

    `device`, as for `streamvi.fit`, names the devices among which fits share out these groups.

    Attributes:
        labels: for each level, the groups' labels, sorted. Where labels recur under different
            parents, groups are ordered by parent first.
        parents: for each nested level, the index of each group's parent in the level above (zero
            at the outermost level).

    `Groups` is a pytree. `labels` and `parents` stay on the host, so a copy made by a JAX
    transformation lacks them, and data sets with other labels reuse a compiled program.
    """

    labels: Labels
    parents: tuple[Array, ...]

    def __init__(
        self, *levels: ArrayLike, crossed: Sequence[ArrayLike] = (), device: devices.Devices = None
    ):
        if not levels:
            raise InputError("Groups needs at least one array of nested labels.")
        if not isinstance(crossed, list | tuple):
            raise InputError("crossed must be a list with one array of labels for each factor.")
        self._index, self.labels, self.parents = plan_groups(levels, crossed, device)

    @staticmethod
    def from_codes(
        *levels: ArrayLike, sizes: Sequence[int], crossed: Sequence[ArrayLike] = ()
    ) -> "Groups":
        """Groups from integer codes, which may be traced, so that one trace serves every batch.

        Args:
            levels: for each nested level, outermost first, every row's group, counted from zero
                across the whole level. Rows may come in any order, and groups may be empty.
            sizes: the static number of groups at each level, the crossed ones last.
            crossed: the codes of factors that need not nest. Their cost grows as their sizes times
                that of the innermost nested level.

        A code out of range, or a group with two parents, gives a fit of NaN with the status 3,
        unless its row has no weight.
        """
        nested: Sequence = levels
        if (
            len(levels) == 1
            and isinstance(one := levels[0], list | tuple)
            and any(map(np.ndim, one[:1]))
        ):
            nested = one  # all the levels together, as `codes` gives them
        if not nested or not isinstance(crossed, list | tuple):
            raise InputError("from_codes needs the codes of a nested level, and crossed as a list.")
        given, depth = codes.integers([*nested, *crossed]), len(nested)
        if not len(given[0]):
            raise InputError("There are no rows.")
        sizes = codes.checked_sizes(sizes, len(given), depth)
        layout, cells, _ = codes.arranged(given, True, sizes=sizes, depth=depth)
        labels = tuple(np.arange(size, dtype=np.int32) for size in sizes)
        groups = groups_of(GroupIndex(layout, labels[:depth], cells, len(given[0]), sizes, given))
        parents = (above[-1][0] for above in layout.tree.ancestors[1:])
        groups.labels, groups.parents = labels, (0 * labels[0], *parents)
        return groups

    @property
    def n_rows(self) -> int:
        return self._index.n_rows

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of groups at each level."""
        return self._index.sizes

    @property
    def codes(self) -> tuple[Int[Array, " _"], ...]:
        """For each level, the index of every row's group in `labels`. It works under `jit`."""
        return tuple(map(jnp.asarray, self._index.codes()))

    def __repr__(self) -> str:
        return f"Groups(n_rows={self.n_rows}, sizes={self.sizes})"


def index_of(groups: Groups) -> GroupIndex:
    if not isinstance(groups, Groups):
        raise InputError(f"groups must be a streamvi.Groups, not {type(groups).__name__}.")
    return groups._index


def groups_of(index: GroupIndex) -> Groups:
    """The `Groups` that has this index, and no labels."""
    groups = object.__new__(Groups)
    groups._index = index
    return groups


jax.tree_util.register_pytree_node(
    Groups, lambda groups: ([groups._index], None), lambda _, children: groups_of(*children)
)


def _label_columns(levels: Sequence[ArrayLike]) -> list[np.ndarray]:
    if any(isinstance(level, jax.core.Tracer) for level in levels):
        raise InputError(
            "Build Groups outside jit, vmap and grad, and pass it in. For traced codes, use "
            "Groups.from_codes."
        )
    columns = [np.asarray(level) for level in levels]
    shapes = [column.shape for column in columns]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise InputError(f"Each level needs one label a row, but the labels have shapes {shapes}.")
    if not len(columns[0]):
        raise InputError("There are no rows.")
    for level, column in enumerate(columns):
        if column.dtype.kind in "fmMO" and (missing := _missing(column)).any():
            raise InputError(f"The label at index {missing.argmax()} of level {level} is missing.")
    return columns


def _missing(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind != "O":
        return column != column
    return np.array([v is None or type(v).__name__ == "NAType" or v != v for v in column])


def _encode(column: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        return coding.encode(column)
    except TypeError as error:
        raise InputError(f"The labels of level {level} mix types that cannot be sorted.") from error
