"""Small dense kernels, applied to every group at once.

A per-group kernel is a library call under `vmap`, which compiles soonest. For many narrow groups
the same arithmetic is unrolled instead, so that it vectorises across groups.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

_MANY_GROUPS = 2**12
_MANY_TILES = 2**17
_FEW_EFFECTS = 4
_SHORT_SUM = 12

Rows = Sequence[Array] | Array
"""Upper triangular rows of shape (columns, groups). A row may omit its leading zeros, so count
columns from the end."""

einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def stacked(R: Rows, start: int = 0, stop: int | None = None) -> Float[Array, "q columns groups"]:
    """Some columns of the rows, as one array."""
    if isinstance(R, Array):
        return R[:, start:stop]
    width = len(R[0])
    padded = (jnp.pad(row, ((width - len(row), 0), (0, 0))) for row in R)
    return jnp.stack([row[start:stop] for row in padded])


def _unrolled(effects: int, groups: int) -> bool:
    return effects <= _FEW_EFFECTS and groups >= _MANY_GROUPS


def triangle(rows: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
    """The R of a QR decomposition."""
    R = jnp.linalg.qr(rows, mode="r")
    missing = R.shape[1] - R.shape[0]
    return jnp.pad(R, ((0, missing), (0, 0))) if missing else R


def pool(rows: Float[Array, "height columns groups"]) -> Float[Array, "rows columns"]:
    """A few rows with the same cross-products as the rows of all groups together."""
    height, width, groups = rows.shape
    if height <= _SHORT_SUM and groups >= _MANY_GROUPS:
        # A loop keeps each piece in cache, and stops XLA from fusing its producer into a transpose.
        return lax.map(lambda row: triangle(row.T), rows).reshape(-1, width)
    return triangle(rows.transpose(2, 0, 1).reshape(-1, width))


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
    kept = []
    for row in top:
        above, column = row[-rows.shape[1] :], rows[:, :1]
        corner, products = above[0], total(column, rows)
        squared = corner * corner + products[0]
        norm = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        kept.append((corner * above + products) * (1 / norm))
        rows = rows[:, 1:] - column * spread((above + kept[-1])[1:] * (1 / (corner + norm)))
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
    if height <= _SHORT_SUM and _unrolled(q, groups):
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

    return _householder(top, rows, total, lambda a: _spread(a, owner))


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
    return kept, triangle(rest.reshape(width - q, -1).T)


def take(values: Float[Array, "... groups"], index: Int[Array, "..."]) -> Array:
    """`values[..., index]`, for indices that are known to be in range."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread(values: Float[Array, "columns groups"], owner: Int[Array, " tiles"]) -> Array:
    if len(owner) < _MANY_TILES:
        return take(values, owner)
    # The branch is always taken. It makes XLA store `values`, not recompute them for every tile.
    zeros = functools.partial(jnp.zeros, (len(values), len(owner)), values.dtype)
    return lax.cond(owner[0] >= 0, lambda: take(values, owner), zeros)


def sum_by(values: Float[Array, "... n"], owner: Int[Array, " n"], groups: int) -> Array:
    """Sum the last axis within groups."""

    def scatter(values: Array) -> Array:
        total = jnp.zeros((*values.shape[:-1], groups), values.dtype).at[..., owner]
        return total.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    # Long scatters run several times faster one vector at a time.
    return scatter(values) if len(owner) < _MANY_TILES else lax.map(scatter, values)


def log_pivots(R: Rows) -> Float[Array, " groups"]:
    """log |det R| for each group's leading triangle."""
    if not _unrolled(len(R), R[0].shape[-1]):
        return jnp.log(jnp.abs(jnp.diagonal(stacked(R)))).sum(1)
    pivots = (row[k - len(R[0])] for k, row in enumerate(R))
    return jnp.log(jnp.abs(functools.reduce(operator.mul, pivots)))


def invert_upper(R: Rows) -> Float[Array, "q q groups"]:
    """The inverse of each group's leading triangle."""
    q, (width, groups) = len(R), R[0].shape
    identity = jnp.eye(q, dtype=R[0].dtype)
    if not _unrolled(q, groups):
        solve = functools.partial(lax.linalg.triangular_solve, b=identity, left_side=True)
        return jax.vmap(solve, -1, -1)(stacked(R, 0, q))
    rows: dict[int, Array] = {}
    for i in reversed(range(q)):
        known = (-R[i][j - width] * row for j, row in rows.items())
        rows[i] = add([identity[i, :, None], *known]) * (1 / R[i][i - width])
    return jnp.stack([rows[i] for i in range(q)])


def product(A: Float[Array, "i k groups"], B: Float[Array, "k j groups"]) -> Array:
    """AB for each group."""
    if len(B) <= _SHORT_SUM and _unrolled(len(A), A.shape[-1]):
        return add(A[:, k, None] * B[k] for k in range(len(B)))
    return einsum("ikg,kjg->ijg", A, B)


def outer(A: Float[Array, "i k groups"], B: Float[Array, "j k groups"]) -> Array:
    """ABᵀ for each group."""
    return product(A, B.swapaxes(0, 1))


def transform(A: Float[Array, "i k groups"], B: Float[Array, "k j"]) -> Array:
    """AB for each group, with one B for all."""
    return einsum("ijk,ikg->ijg", jnp.broadcast_to(B.T, (len(A), *B.T.shape)), A)


def kron(A: Float[Array, "a b groups"], B: Float[Array, "c d groups"]) -> Float[Array, "a*c b d"]:
    """The sum over groups of the Kronecker product of A and B."""
    flat = einsum("ig,jg->ij", A.reshape(-1, A.shape[-1]), B.reshape(-1, B.shape[-1]))
    (a, b), (c, d) = A.shape[:2], B.shape[:2]
    return flat.reshape(a, b, c, d).swapaxes(1, 2).reshape(a * c, b, d)
