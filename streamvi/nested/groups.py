"""The public description of a grouping."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from streamvi.errors import InputError
from streamvi.nested import coding
from streamvi.nested.cells import Crossing, plan_crossing
from streamvi.nested.layout import Layout, Tree, lineages, plan_rows, plan_tree
from streamvi.runtime import at, devices, jnp

_PIECES = 16


@jax.tree_util.register_pytree_node_class
class Groups:
    """Nested groups, from one array of labels a level, outermost first.

    Build it once, outside `jit`. Rows may come in any order. A label that recurs under two
    parents names two groups, as in lme4's `school/class`.

    `crossed` lists the labels of further factors, which need not nest. Their effects join the
    dense top block, and their levels come last in `Z`, in priors and in results. A smooth is such
    a factor, with one label for all rows.

    `device`, as for `streamvi.fit`, names the devices among which fits share out these groups.

    Attributes:
        n_rows: the number of rows.
        sizes: the number of groups at each level.
        labels: for each level, the groups' labels, sorted. Where labels recur under different
            parents, groups are ordered by parent first.
        parents: for each nested level, the index of each group's parent in the level above (zero
            at the outermost level).

    `Groups` is a pytree. `labels` and `parents` stay on the host, so a copy made by a JAX
    transformation lacks them, and data sets with other labels reuse a compiled program.
    """

    n_rows: int
    sizes: tuple[int, ...]
    labels: tuple[np.ndarray, ...]
    parents: tuple[np.ndarray, ...]
    _layout: Layout
    _places: tuple[Any, ...]
    """For each nested level, every group's slot."""
    _crossing: Crossing | None

    def __init__(self, *levels: ArrayLike, crossed: Sequence[ArrayLike] = (), device: Any = None):
        if not levels:
            raise InputError("Groups needs at least one array of nested labels.")
        if not isinstance(crossed, list | tuple):
            raise InputError("crossed must be a list with one array of labels for each factor.")
        self._build(levels, crossed, device)

    @classmethod
    def _of(cls, levels: Sequence[Any], crossed: Sequence[Any], device: Any = None) -> "Groups":
        """There need be no nested level. Only fits of formulas allow for that."""
        groups = object.__new__(cls)
        groups._build(levels, crossed, device)
        return groups

    def _build(self, levels: Sequence[Any], crossed: Sequence[Any], device: Any) -> None:
        every = _label_columns((*levels, *crossed))
        depth = len(levels)
        mesh = devices.mesh_of(device)
        if crossed and mesh is not None and mesh.size > 1:
            raise InputError("Crossed factors and smooths cannot be shared out among devices.")
        self.n_rows = len(every[0])
        # With no nested level, rows are still reduced in a few groups, which have no effects.
        columns = every[:depth] or [np.arange(self.n_rows) * _PIECES // self.n_rows]
        starts = coding.run_starts(columns)
        labels, parents, outer = [], [], None
        for level, column in enumerate(columns):
            column = column if starts is None else column[starts]
            distinct, codes = _encode(column, level)
            if outer is not None and coding.strays(codes, outer).any():
                codes = coding.encode_pairs(outer, codes)
                distinct = coding.one_per_group(column, codes)
            labels.append(distinct)
            roots = np.zeros(len(distinct), int)
            parents.append(roots if outer is None else coding.one_per_group(outer, codes))
            outer = codes
        tree, places = plan_tree(parents, mesh, whole=bool(crossed))
        self._layout = plan_rows(tree, places[-1].take(codes, mode="clip"), starts, self.n_rows)
        self.parents, self._places = tuple(parents[:depth]), tuple(places[:depth])
        others = [_encode(column, level) for level, column in enumerate(every[depth:], depth)]
        self.labels = (*labels[:depth], *(distinct for distinct, _ in others))
        self.sizes, self._crossing = tuple(map(len, self.labels)), None
        if others:
            leaves, members = self._layout.row_slots(self.n_rows), [codes for _, codes in others]
            self._crossing = plan_crossing(leaves, self.parents, tree.slots, members)

    @property
    def codes(self) -> tuple[Int[Array, " rows"], ...]:
        """For each level, the index of every row's group in `labels`. It works under `jit`."""
        leaf = self._group_in_slot(-1).ravel()[self._layout.row_slots(self.n_rows)]
        above = (index[leaf] for index in self._lineages()[-1])
        return (*above, leaf, *map(jnp.asarray, self._members()))

    def _members(self) -> list[Any]:
        """Each row's group of every crossed factor."""
        return [cells.members[0] for cells in self._crossing.rows.cells] if self._crossing else []

    def _host_codes(self) -> list[np.ndarray]:
        """As `codes`, on the host."""
        if not self._places:
            return self._members()
        places = self._places[-1]
        group = np.zeros(places.max() + 1, np.int32)
        group[places] = np.arange(len(places))
        leaves = group[self._layout.row_slots(self.n_rows)]
        return [*(index[leaves] for index in lineages(self.parents)[-1]), *self._members()]

    def _require_nested(self) -> None:
        if self._crossing is not None:
            raise InputError(
                "This needs nested groups alone. Crossed factors and smooths are fitted by mfvb "
                "and gibbs."
            )

    def _group_in_slot(self, level: int) -> Int[Array, "blocks slots"]:
        """Padded slots get zero."""
        tree, every = self._layout.tree, jnp.arange(self.sizes[level], dtype=jnp.int32)
        flat = jnp.zeros(len(tree.counts[0]) * tree.slots[level], jnp.int32)
        return at(flat)[self._places[level]].set(every).reshape(-1, tree.slots[level])

    def _lineages(self) -> list[list[Int[Array, " groups"]]]:
        """For each nested level, the index of every group's ancestor at each outer level."""
        tree = self._layout.tree
        return [
            [
                self._group_in_slot(k)[place // slots, jnp.ravel(above)[place]]
                for k, above in enumerate(ancestors)
            ]
            for place, slots, ancestors in zip(
                self._places, tree.slots, tree.ancestors, strict=True
            )
        ]

    def _ordered_tree(self) -> Tree:
        """The nesting as one block with no padding, in label order."""
        self._require_nested()
        counts = tuple(jnp.full(1, size, jnp.int32) for size in self.sizes)
        ancestors = tuple(tuple(index[None] for index in level) for level in self._lineages())
        return Tree(counts, ancestors, self.sizes)

    def __repr__(self) -> str:
        return f"Groups(n_rows={self.n_rows}, sizes={self.sizes})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._layout, self._places, self._crossing), (self.n_rows, self.sizes)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Groups":
        groups = object.__new__(cls)
        groups.n_rows, groups.sizes = static
        groups._layout, groups._places, groups._crossing = children
        return groups


def _label_columns(levels: tuple[ArrayLike, ...]) -> list[np.ndarray]:
    if any(isinstance(level, jax.core.Tracer) for level in levels):
        raise InputError("Build Groups outside jit, vmap and grad, and pass it in.")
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
