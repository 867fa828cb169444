"""A sparse matrix. Running at once, SciPy multiplies by it."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, Int

from streamvi.runtime.arrays import Array
from streamvi.runtime.mode import at_once
from streamvi.runtime.namespaces import jnp
from streamvi.runtime.pytree import Module, field

if TYPE_CHECKING:
    import scipy.sparse


class Sparse(Module):
    """Its entries may come in any order, and those in one place add up."""

    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    shape: tuple[int, int] = field(static=True)

    @classmethod
    def of(cls, parts: Iterable[Sequence[Array]], shape: tuple[int, int]) -> "Sparse":
        """Each part has values, rows and columns, which are broadcast together."""
        flat = ([a.ravel() for a in jnp.broadcast_arrays(*part)] for part in parts)
        values, rows, columns = (
            jnp.concatenate(a) if a[1:] else a[0] for a in zip(*flat, strict=True)
        )
        return cls(values, jnp.asarray(rows, np.int32), jnp.asarray(columns, np.int32), shape)

    @functools.cached_property
    def T(self) -> "Sparse":
        return Sparse(self.values, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, vectors: Float[Array, "_ j"]) -> Float[Array, "_ j"]:
        if at_once():
            return self.in_scipy @ np.ascontiguousarray(vectors)
        terms = self.values[:, None] * jax.numpy.asarray(vectors).at[self.columns].get(
            mode="promise_in_bounds"
        )
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="promise_in_bounds")

    @functools.cached_property
    def in_scipy(self) -> "scipy.sparse.coo_array":
        from scipy.sparse import coo_array

        matrix = coo_array(self.shape)  # given the entries here, it would check them all
        matrix.data, matrix.coords = self.values, (self.rows, self.columns)
        matrix.has_canonical_format = False
        return matrix
