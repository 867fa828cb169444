"""The public description of a nested grouping."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from streamvi.errors import InputError
from streamvi.nested import coding, devices
from streamvi.nested.layout import Layout, Tree, plan_rows, plan_tree


@jax.tree_util.register_pytree_node_class
class Groups:
    """Nested groups, from one array of labels a level, outermost first.

    Build it once, outside `jit`. Rows may come in any order. A label that recurs under two
    parents names two groups, as in lme4's `school/class`.

    `device`, as for `streamvi.fit`, names the devices among which fits share out these groups.

    Attributes:
        n_rows: the number of rows.
        sizes: the number of groups at each level.
        labels: for each level, the groups' labels, sorted. Where labels recur under different
            parents, groups are ordered by parent first.
        parents: for each level, the index of each group's parent in the level above (zero at
            the outermost level).

    `Groups` is a pytree. `labels` and `parents` stay on the host, so a copy made by a JAX
    transformation lacks them, and data sets with other labels reuse a compiled program.
    """

    n_rows: int
    sizes: tuple[int, ...]
    labels: tuple[np.ndarray, ...]
    parents: tuple[np.ndarray, ...]
    _layout: Layout
    _places: tuple[Any, ...]

    def __init__(self, *levels: ArrayLike, device: Any = None):
        columns = _label_columns(levels)
        self.n_rows = len(columns[0])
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
        self.labels, self.parents = tuple(labels), tuple(parents)
        self.sizes = tuple(map(len, labels))
        tree, places = plan_tree(parents, devices.mesh_of(device))
        self._places = tuple(places)
        self._layout = plan_rows(tree, places[-1].take(codes, mode="clip"), starts, self.n_rows)

    @property
    def codes(self) -> tuple[Int[Array, " rows"], ...]:
        """For each level, the index of every row's group in `labels`. It works under `jit`."""
        leaf = self._group_in_slot(-1).ravel()[self._layout.row_slots(self.n_rows)]
        return (*(index[leaf] for index in self._lineages()[-1]), leaf)

    def _leaves(self) -> np.ndarray:
        """As the last of `codes`, on the host."""
        places = self._places[-1]
        group = np.zeros(places.max() + 1, np.int32)
        group[places] = np.arange(len(places))
        return group[self._layout.row_slots(self.n_rows)]

    def _group_in_slot(self, level: int) -> Int[Array, "blocks slots"]:
        """Padded slots get zero."""
        tree, every = self._layout.tree, jnp.arange(self.sizes[level], dtype=jnp.int32)
        flat = jnp.zeros(len(tree.counts[0]) * tree.slots[level], jnp.int32)
        return flat.at[self._places[level]].set(every).reshape(-1, tree.slots[level])

    def _lineages(self) -> list[list[Int[Array, " groups"]]]:
        """For each level, the index of every group's ancestor at each outer level."""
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
        counts = tuple(jnp.full(1, size, jnp.int32) for size in self.sizes)
        ancestors = tuple(tuple(index[None] for index in level) for level in self._lineages())
        return Tree(counts, ancestors, self.sizes)

    def __repr__(self) -> str:
        return f"Groups(n_rows={self.n_rows}, sizes={self.sizes})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._layout, self._places), (self.n_rows, self.sizes)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Groups":
        groups = object.__new__(cls)
        (groups.n_rows, groups.sizes), (groups._layout, groups._places) = static, children
        return groups


def _label_columns(levels: tuple[ArrayLike, ...]) -> list[np.ndarray]:
    if not levels:
        raise InputError("Groups needs at least one array of labels.")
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
