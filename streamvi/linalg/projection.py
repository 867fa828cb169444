"""Reduce any number of responses against columns that have been reduced once."""

import numpy as np
from jaxtyping import Float, Int

from streamvi.linalg import kernels
from streamvi.linalg.layout import Layout
from streamvi.linalg.reduction import ReducedRows, reduce_groups, with_pooled
from streamvi.runtime import Array, Module, jnp

_NEW = 1e-8  # the share of a column that must be new, for it to add to a basis


class Projection(Module):
    """The Q of the columns' reduction, beside its R."""

    own: Float[Array, "q rows"]
    """In each innermost group, an orthonormal basis of the first q columns, padded with zeros."""
    slots: Int[Array, " rows"]
    rest: Float[Array, "rank rows"]
    """An orthonormal basis of what that leaves of the other columns."""
    grouped: Float[Array, "q columns slots"]
    shared: Float[Array, "rank columns"]

    @classmethod
    def of(
        cls, columns: Float[np.ndarray, "columns rows"], layout: Layout, q: int, n_rows: int
    ) -> "Projection":
        """On the host. The columns may be padded with zeros beyond `n_rows`."""
        slots = np.pad(layout.row_slots(n_rows), (0, columns.shape[1] - n_rows))
        unit = columns / np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300)
        # A reduction needs a column beyond the first q, and any will do.
        triangles = np.asarray(reduce_groups(unit[[*range(q), 0]], layout, q).grouped)[:, :, :q]
        _, sizes, axes = np.linalg.svd(np.moveaxis(triangles, -1, 1).reshape(-1, q, q))
        kept = sizes > _NEW * sizes[:, :1]
        inverses = axes * (kept / np.where(kept, sizes, 1))[..., None]
        own = np.einsum("nij,jn->in", inverses[slots], unit[:q])

        def by_slot(values: Array) -> Array:
            return kernels.sum_by(own[:, None] * values, slots, len(sizes))

        left = unit[q:] - (own[:, None] * by_slot(unit[q:])[..., slots]).sum(0)
        _, lengths, rest = np.linalg.svd(left, full_matrices=False)
        rest = rest[lengths > _NEW]
        shared = np.pad(rest @ columns[q:].T, ((0, 0), (q, 0)))
        return cls(own, slots, rest, by_slot(columns), shared)

    def reduced(self, y: Float[Array, " rows"], layout: Layout) -> ReducedRows:
        """What `reduce_rows` gives for the columns and y, apart from a rotation of the rows."""
        q, width, groups = self.grouped.shape
        own, rest = kernels.sum_by(self.own * y, self.slots, groups), (self.rest @ y)[:, None]
        left = jnp.sqrt((y @ y - (own * own).sum() - (rest * rest).sum()).clip(0))
        last = (np.eye(width + 1)[-1] * left)[None]
        shared = jnp.concatenate([jnp.concatenate([self.shared, rest], axis=1), last])
        grouped = jnp.concatenate([self.grouped, own[:, None]], axis=1)
        grouped = grouped.reshape(q, width + 1, -1, layout.tree.slots[-1]).transpose(2, 0, 1, 3)
        return with_pooled(ReducedRows(grouped, shared, jnp.zeros((width + 1, width + 1))))
