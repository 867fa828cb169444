"""QR kernels: of one tall matrix, of every tile, and of every group."""

from collections.abc import Callable

from jaxtyping import Float, Int

from streamvi.linalg import kernels, lapack
from streamvi.linalg.kernels import (
    FEW_EFFECTS,
    MANY_TILES,
    SHORT_SUM,
    Triangles,
    stacked,
    sum_products,
)
from streamvi.linalg.staging import MANY_GROUPS, staged
from streamvi.runtime import Array, at_once, jnp, processes, vmap


def triangle(rows: Float[Array, "rows columns"]) -> Float[Array, "columns columns"]:
    """The R of a QR decomposition."""
    return _pool(rows.T[None])


def of_all(rows: Float[Array, "rows columns"]) -> Float[Array, "_ columns"]:
    """The `triangle` of such rows of all the processes that share a model. Otherwise, the rows."""
    return triangle(processes.stacked(triangle(rows))) if processes.are_sharing() else rows


def _pool(rows: Float[Array, "height columns groups"]) -> Float[Array, "columns columns"]:
    """The `triangle` of the rows of all groups together.

    Many narrow rows are reflected where they lie. LAPACK would first need a transposed copy.
    """
    height, width, groups = rows.shape
    if width == 1:
        return jnp.sqrt(kernels.gram(rows))
    if height * groups < MANY_GROUPS or width > SHORT_SUM:
        R = lapack.qr(rows.swapaxes(1, 2).reshape(-1, width))
        return jnp.pad(R, ((0, width - len(R)), (0, 0)))

    def total(a: Array, b: Array) -> Array:
        sums = kernels.einsum("hg,hcg->hc", a[:, 0], b) if at_once() else (a * b).sum(2)
        return sums.sum(0)[:, None]

    return stacked(_householder(jnp.zeros((width, width, 1), rows.dtype), rows, total)[0])[..., 0]


pool = staged(_pool)


def _householder(
    top: Triangles,
    rows: Array,
    total: Callable[[Array, Array], Array],
    spread: Callable[[Array], Array] = lambda values: values,
) -> tuple[Triangles, Array]:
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


def absorb_own(
    top: Float[Array, "q columns"], rows: Float[Array, "height columns groups"]
) -> tuple[Triangles, Float[Array, "left rest groups"]]:
    """QR-reduce each group's rows, beneath the triangular rows `top`, on the first q columns.

    Returns the q new top rows, which have no negative pivot, and the rest.
    """
    q, (height, _, groups) = len(top), rows.shape
    # Unrolling many rows repays its compilation only for many groups.
    short = at_once() or height <= (SHORT_SUM if groups >= MANY_GROUPS else FEW_EFFECTS)
    if q <= FEW_EFFECTS and short:
        return _householder(top[..., None], rows, sum_products)

    def group_qr(own: Array) -> tuple[Triangles, Array]:
        R = lapack.qr(jnp.concatenate([top, own]))
        return jnp.where(kernels.diagonal(R[:q, :q])[:, None] < 0, -R[:q], R[:q]), R[q:, q:]

    return vmap(group_qr, -1, -1)(rows)


def absorb_shared(
    top: Triangles, rows: Float[Array, "height columns tiles"], owner: Int[Array, " tiles"]
) -> tuple[Triangles, Float[Array, "height rest tiles"]]:
    """As `absorb_own`, where a group's rows lie in any number of tiles and `top` is its own."""

    def total(a: Array, b: Array) -> Array:
        return kernels.sum_by(sum_products(a, b), owner, top[0].shape[-1])

    return _householder(top, rows, total, lambda a: kernels.take(a, owner))


def reduce_tiles(
    tiles: Float[Array, "columns tiles height"], q: int
) -> tuple[Float[Array, "q columns tiles"], Float[Array, "rows rest"]]:
    """QR-reduce each tile to q rows on its first q columns, and pool what is left of the others."""
    width, _, height = tiles.shape
    top = jnp.zeros((q, width), tiles.dtype)
    if at_once() or height <= SHORT_SUM or q > FEW_EFFECTS or tiles.size < MANY_TILES:
        kept, rest = absorb_own(top, tiles.transpose(2, 0, 1))
        return stacked(kept), pool(rest)

    def tile_qr(rows: Array) -> tuple[Array, Array]:
        # Tall tiles vectorise down their rows, not across tiles.
        kept, rest = _householder(
            top[..., None], rows[None], lambda a, b: (a * b)[0].sum(1, keepdims=True)
        )
        return stacked(kept)[..., 0], rest[0]

    kept, rest = vmap(tile_qr, 1, (-1, 1))(tiles)
    return kept, pool(rest.reshape(1, width - q, -1))
