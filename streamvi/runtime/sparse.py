"""Sparse matrices. Running at once, SciPy multiplies by them."""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, Int

from streamvi.runtime import disk
from streamvi.runtime.arrays import Array
from streamvi.runtime.mode import at_once
from streamvi.runtime.namespaces import jnp
from streamvi.runtime.pytree import Module, field

if TYPE_CHECKING:
    import scipy.sparse

_PAYS = 8  # entries for each row or column, which repay a product's making a result of its own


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
        values, rows, columns = map(jnp.concatenate, zip(*flat, strict=True))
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


class SparseSum(Module):
    """A sum of sparse matrices. If their entries are on disk, only one is in memory at a time."""

    terms: Sequence[Sparse]

    @classmethod
    def of(cls, parts: Sequence[Sequence[Array]], shape: tuple[int, int]) -> "SparseSum":
        """As `Sparse.of`. Entries that are on disk stay where they are."""
        if not disk.holds(parts):
            return cls([Sparse.of(parts, shape)])
        terms = []
        for part in (jnp.broadcast_arrays(*part) for part in parts):
            *leading, length = part[0].shape
            spans = disk.slices(length, _PAYS * max(shape))
            for index, span in itertools.product(np.ndindex(*leading), spans):
                terms.append(Sparse.of([[a[*index, span] for a in part]], shape))
        return cls(terms)

    @functools.cached_property
    def T(self) -> "SparseSum":
        return SparseSum([term.T for term in self.terms])

    def __matmul__(self, vectors: Float[Array, "_ j"]) -> Float[Array, "_ j"]:
        def product(term: Sparse) -> Array:
            disk.release()
            return term @ vectors

        return functools.reduce(operator.add, map(product, self.terms))
