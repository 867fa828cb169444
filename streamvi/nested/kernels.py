"""Small dense kernels, applied to every group at once.

Narrow groups run unrolled arithmetic, which fuses and vectorises across groups. Wide ones run
library calls under `vmap`, whose compilation does not grow with their width.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from streamvi.nested.arraytypes import namespace
from streamvi.nested.staging import MANY_GROUPS, staged

_MANY_TILES = 2**17
_FEW_EFFECTS = 4
_SHORT_SUM = 12
_PIECE = 2**13
_SMALL = 2**16

Rows = Sequence[Array] | Array
"""Upper triangular rows of shape (columns, groups). A row may omit its leading zeros, so count
columns from the end."""

einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def matmul(A: Any, B: Any) -> Any:
    """A @ B in full precision. A small product is a plain sum, which compiles to fewer kernels."""
    if namespace(A, B) is np:
        return A @ B
    if A.size * B.size <= _SMALL * A.shape[-1]:
        return (A[..., None] * B[..., None, :, :]).sum(-2)
    return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)


def add(terms: Iterable[Any]) -> Array:
    return functools.reduce(operator.add, terms)


def stacked(R: Rows, start: int = 0, stop: int | None = None) -> Float[Array, "q columns groups"]:
    """Some columns of the rows, as one array."""
    if isinstance(R, Array):
        return R[:, start:stop]
    width = len(R[0])
    padded = (jnp.pad(row, ((width - len(row), 0), (0, 0))) for row in R)
    return jnp.stack([row[start:stop] for row in padded])


def diagonal(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As `jnp.diagonal`, in a form that fuses when A is small."""
    if not 0 < len(A) <= _SHORT_SUM:
        return jnp.diagonal(A)
    return add(jnp.where(np.arange(len(A)) == k, A[k], 0) for k in range(len(A)))


def triangle(rows: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
    """The R of a QR decomposition.

    Many narrow rows are reduced in pieces that stay in cache. LAPACK would share a larger piece
    among its own threads, which then compete with XLA's.
    """
    height, width = rows.shape
    if height >= MANY_GROUPS and rows.size > _PIECE >= 8 * width**2:
        count = -(-height // (_PIECE // width))
        pieces = jnp.pad(rows, ((0, -height % count), (0, 0))).reshape(count, -1, width)
        return triangle(jnp.linalg.qr(pieces, mode="r").reshape(-1, width))
    R = jnp.linalg.qr(rows, mode="r")
    return jnp.pad(R, ((0, width - height), (0, 0))) if height < width else R


@staged
def pool(rows: Float[Array, "height columns groups"]) -> Float[Array, "columns columns"]:
    """The `triangle` of the rows of all groups together."""
    return triangle(rows.swapaxes(1, 2).reshape(-1, rows.shape[1]))


def _householder(
    top: Rows,
    rows: Array,
    total: Callable[[Array, Array], Array],
    spread: Callable[[Array], Array] = lambda values: values,
) -> tuple[Rows, Array]:
    """Reflect column j of `rows` into row j of `top`, whose pivots must not be negative.

    `total(a, b)` sums a * b over each group's rows, and `spread` takes a group's value to its rows.
    A column of zeros is left alone, so groups may be empty or rank deficient.
    """

    @staged
    def reflect(above: Array, rows: Array) -> tuple[Array, Array]:
        corner, products = above[0], total(rows[:, :1], rows)
        squared = corner * corner + products[0]
        norm = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        new = (corner * above + products) / norm
        return new, (above + new)[1:] / (corner + norm)

    @staged
    def subtract(multiples: Array, rows: Array) -> Array:
        return rows[:, 1:] - rows[:, :1] * spread(multiples)

    kept = []
    for row in top:
        new, multiples = reflect(row[-rows.shape[1] :], rows)
        kept.append(new)
        rows = subtract(multiples, rows)
    return tuple(kept), rows


def _sum_products(a: Array, b: Array) -> Array:
    return add(a[i] * b[i] for i in range(len(b))) if len(b) <= _SHORT_SUM else (a * b).sum(0)


def absorb_own(
    top: Float[Array, "q columns"], rows: Float[Array, "height columns groups"]
) -> tuple[Rows, Float[Array, "rest columns-q groups"]]:
    """QR-reduce each group's rows, beneath the triangular rows `top`, on the first q columns.

    Returns the q new top rows (ignore what lies below their diagonal), and the rest.
    """
    q, (height, _, groups) = len(top), rows.shape
    # Unrolling many rows repays its compilation only for many groups.
    if q <= _FEW_EFFECTS and height <= (_SHORT_SUM if groups >= MANY_GROUPS else _FEW_EFFECTS):
        return _householder(top[..., None], rows, _sum_products)

    def group_qr(own: Array) -> tuple[Rows, Array]:
        R = jnp.linalg.qr(jnp.concatenate([top, own]), mode="r")
        return R[:q], R[q:, q:]

    return jax.vmap(group_qr, -1, -1)(rows)


def absorb_shared(
    top: Rows, rows: Float[Array, "height columns tiles"], owner: Int[Array, " tiles"]
) -> tuple[Rows, Float[Array, "height columns-q tiles"]]:
    """As `absorb_own`, where a group's rows lie in any number of tiles and `top` is its own."""

    def total(a: Array, b: Array) -> Array:
        return sum_by(_sum_products(a, b), owner, top[0].shape[-1])

    return _householder(top, rows, total, lambda a: take(a, owner))


def reduce_tiles(
    tiles: Float[Array, "columns tiles height"], q: int
) -> tuple[Float[Array, "q columns tiles"], Float[Array, "rows columns-q"]]:
    """QR-reduce each tile to q rows on its first q columns, and pool what is left of the others."""
    width, count, height = tiles.shape
    top = jnp.zeros((q, width), tiles.dtype)
    if height <= _SHORT_SUM or q > _FEW_EFFECTS or tiles.size < _MANY_TILES:
        kept, rest = absorb_own(top, tiles.transpose(2, 0, 1))
        return stacked(kept), pool(rest)

    def tile_qr(rows: Array) -> tuple[Array, Array]:
        # Tall tiles vectorise down their rows, not across tiles.
        kept, rest = _householder(
            top[..., None], rows[None], lambda a, b: (a * b)[0].sum(1, keepdims=True)
        )
        return stacked(kept)[..., 0], rest[0]

    kept, rest = jax.vmap(tile_qr, 1, (-1, 1))(tiles)
    return kept, pool(rest.reshape(1, width - q, -1))


def take(values: Float[Array, "... groups"], index: Int[Array, "..."]) -> Array:
    """`values[..., index]`, for indices that are known to be in range."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Float[Array, "... n"], owner: Int[Array, " n"], groups: int) -> Array:
    """Sum the last axis within groups."""

    def scatter(values: Array) -> Array:
        total = jnp.zeros((*values.shape[:-1], groups), values.dtype).at[..., owner]
        return total.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    # Long scatters run several times faster one vector at a time.
    return lax.map(scatter, values) if len(owner) >= _MANY_TILES else scatter(values)


def log_pivots(R: Rows) -> Float[Array, " groups"]:
    """log |det R| for each group's leading triangle."""
    if len(R) > _FEW_EFFECTS:
        return jnp.log(jnp.abs(jnp.diagonal(stacked(R)))).sum(1)
    pivots = (row[k - len(R[0])] for k, row in enumerate(R))
    return jnp.log(jnp.abs(functools.reduce(operator.mul, pivots)))


@staged
def invert_upper(R: Rows) -> Float[Array, "q q groups"]:
    """The inverse of each group's leading triangle."""
    q, width = len(R), len(R[0])
    identity = np.eye(q, dtype=R[0].dtype)
    if q > _FEW_EFFECTS:
        solve = functools.partial(lax.linalg.triangular_solve, b=identity, left_side=True)
        return jax.vmap(solve, -1, -1)(stacked(R, 0, q))
    rows: dict[int, Array] = {}
    for i in reversed(range(q)):
        known = (-R[i][j - width] * row for j, row in rows.items())
        rows[i] = add([identity[i, :, None], *known]) * (1 / R[i][i - width])
    return jnp.stack([rows[i] for i in range(q)])


def _product(A: Float[Array, "i k groups"], B: Float[Array, "k j groups"]) -> Array:
    """AB for each group."""
    if 0 < len(B) <= _SHORT_SUM:
        return add(A[:, k, None] * B[k] for k in range(len(B)))
    return einsum("ikg,kjg->ijg", A, B)


product = staged(_product)


@staged
def outer(A: Float[Array, "i k groups"], B: Float[Array, "j k groups"]) -> Array:
    """ABᵀ for each group."""
    return _product(A, B.swapaxes(0, 1))


def transform(A: Float[Array, "i k groups"], B: Float[Array, "k j"]) -> Array:
    """AB for each group, with one B for all."""
    if 0 < len(B) <= _FEW_EFFECTS:
        return staged(lambda A: _product(A, B[..., None]))(A)
    return einsum("ijk,ikg->ijg", jnp.broadcast_to(B.T, (len(A), *B.T.shape)), A)


def kron(A: Float[Array, "a b groups"], B: Float[Array, "c d groups"]) -> Float[Array, "a*c b d"]:
    """The sum over groups of the Kronecker product of A and B."""
    flat = einsum("ig,jg->ij", A.reshape(-1, A.shape[-1]), B.reshape(-1, B.shape[-1]))
    (a, b), (c, d) = A.shape[:2], B.shape[:2]
    return flat.reshape(a, b, c, d).swapaxes(1, 2).reshape(a * c, b, d)
