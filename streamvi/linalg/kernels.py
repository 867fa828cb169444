"""Small dense kernels, applied to every group at once.

Narrow groups run unrolled arithmetic, which fuses and vectorises across groups. Wide ones run
loops or library calls under `vmap`, whose compilation does not grow with their width.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from streamvi.linalg.contraction import einsum, is_plain_sum
from streamvi.linalg.staging import MANY_GROUPS, SHORT_SUM, product, staged, unrolled
from streamvi.runtime import (
    Array,
    Flag,
    Scalar,
    add_in_place,
    at,
    at_once,
    compiled_for_cpu,
    custom_jvp,
    disk,
    jnp,
    lax,
)

FEW_EFFECTS = 4  # the most effects in a group for which arithmetic is unrolled
MANY_TILES = 2**17  # with more tiles than this, running takes longer than compiling

Triangles = Sequence[Array] | Array
"""Upper triangular rows of shape (columns, groups). A row may omit its leading zeros, so count
columns from the end."""


def matmul(A: Array, B: Array) -> Array:
    """A @ B in full precision. A small product is a plain sum, which compiles to fewer kernels."""
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        return A @ B
    if not at_once() and is_plain_sum(A.size * B.size // max(A.shape[-1], 1), *A.shape, *B.shape):
        return (A[..., None] * B[..., None, :, :]).sum(-2)
    return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)


def add(terms: Iterable[Array]) -> Array:
    """The sum of some arrays. Unlike `sum`, it does not start by adding zero."""
    return functools.reduce(operator.add, terms)


def sum_products(a: Array, b: Array) -> Array:
    """The sum of a * b over the first axis."""
    if at_once():
        return einsum("k...,k...->...", a, b)
    return add(a[i] * b[i] for i in range(len(b))) if unrolled(len(b)) else (a * b).sum(0)


def stacked(
    R: Triangles, start: int = 0, stop: int | None = None
) -> Float[Array, "q columns groups"]:
    """Some columns of the rows, as one array."""
    if not isinstance(R, Sequence):
        return R[:, start:stop]
    width = len(R[0])
    padded = (jnp.pad(row, ((width - len(row), 0), (0, 0))) for row in R)
    return jnp.stack([row[start:stop] for row in padded])


def diagonal(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As `jnp.diagonal`, in a form that fuses when A is small."""
    if not unrolled(len(A)):
        return jnp.diagonal(A)
    return add(jnp.where(np.arange(len(A)) == k, A[k], 0) for k in range(len(A)))


def block_diag(*blocks: Scalar) -> Array:
    """The block-diagonal matrix of some matrices and numbers."""
    matrices = [jnp.reshape(block, jnp.shape(block) or (1, 1)) for block in blocks]
    edges = np.cumsum([0, *(block.shape[1] for block in matrices)]).tolist()
    spans = zip(matrices, edges, edges[1:], strict=False)
    rows = [jnp.pad(A, ((0, 0), (a, edges[-1] - b))) for A, a, b in spans]
    return jnp.concatenate(rows) if rows else jnp.zeros((0, 0))


def take(values: Shaped[Array, "... groups"], index: Int[Array, "..."]) -> Array:
    """`values[..., index]`, for indices that are known to be in range."""
    return at(values)[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Float[Array, "... groups"], index: Int[Array, " n"], values: Array) -> Array:
    """`total` with `values` added at `[..., index]`, for indices that are known to be in range."""
    return at(total)[..., index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_groups(values: Float[Array, "... groups"]) -> Array:
    """The sum over the last axis. As a product, it runs on a CPU without waking other threads."""
    if values.shape[-1] < MANY_GROUPS or not compiled_for_cpu():
        return values.sum(-1)
    return einsum("...g,g->...", values, jnp.ones(values.shape[-1], values.dtype))


def sum_by(values: Float[Array, "... n"], owner: Int[Array, " n"], groups: int) -> Array:
    """Sum the last axis within groups."""

    def scatter(values: Array) -> Array:
        return add_at(jnp.zeros((*values.shape[:-1], groups), values.dtype), owner, values)

    if len(owner) < MANY_TILES or not compiled_for_cpu():
        return scatter(values)
    # Long scatters run several times faster one vector at a time, and unrolled ones side by side.
    if len(values) <= SHORT_SUM:
        # In reverse mode a split is one concatenation, where indexing would pad every vector.
        return jnp.stack([scatter(part.squeeze(0)) for part in jnp.split(values, len(values))])
    return lax.map(scatter, values)


def sum_spans_by(
    function: Callable[..., Array],
    owner: Int[Array, "... n"],
    groups: int,
    *rows: Array,
    long: bool = False,
) -> Array:
    """`sum_by` for `function(*rows)`, which works row by row. It is never all in memory if the rows
    are on disk. Its last axis has the entries of `owner`, laid end to end. A `long` result
    then goes on disk too."""
    total: Array | None = None
    for own, *part in disk.spans(owner, *rows):
        values, own = function(*part), own.ravel()
        if total is None and long and disk.holds(rows) and isinstance(values, np.ndarray):
            total = disk.empty((*values.shape[:-1], groups))
        total = sum_by(values, own, groups) if total is None else add_in_place(total, own, values)
    return cast(Array, total)


def log_pivots(R: Triangles, occupied: Flag = True) -> Float[Array, ""]:
    """The sum of log |det R| over the leading triangles of the occupied slots."""
    if len(R) > FEW_EFFECTS:
        pivots = jnp.diagonal(stacked(R)).T
    else:
        pivots = functools.reduce(operator.mul, (row[k - len(R[0])] for k, row in enumerate(R)))
    return jnp.log(jnp.where(occupied, jnp.abs(pivots), 1)).sum()


@staged
def _pivot_row(done: list[Array], row: Float[Array, "columns groups"]) -> Array:
    width = len(row)
    row = add([row, *(-above[-width] * above[-width:] for above in done)])
    return row / jnp.sqrt(row[0])


def cholesky(rows: Float[Array, "q columns groups"]) -> Triangles:
    """[R | R⁻ᵀB] for each group's rows [RᵀR | B]. NaN where they are not positive definite."""
    done: list[Array] = []
    for j in range(len(rows)):
        done.append(_pivot_row(done, rows[j, j:]))
    return tuple(done)


@staged
def invert_upper(R: Triangles) -> Float[Array, "q q groups"]:
    """The inverse of each group's leading triangle."""
    q, width = len(R), len(R[0])
    if q > FEW_EFFECTS:
        return _invert_wide(stacked(R, 0, q))
    identity = np.eye(q, dtype=R[0].dtype)
    rows: dict[int, Array] = {}
    for i in reversed(range(q)):
        known = (-R[i][j - width] * row for j, row in rows.items())
        rows[i] = add([identity[i, :, None], *known]) * (1 / R[i][i - width])
    return jnp.stack([rows[i] for i in range(q)])


@custom_jvp
def _invert_wide(R: Float[Array, "q q groups"]) -> Array:
    @staged
    def solve(unit: Array, row: Array, pivot: Array, inverse: Array) -> Array:
        return (unit[:, None] - sum_products(row[:, None], inverse)) / pivot

    def substitute(inverse: PyTree, step: tuple[Array, ...]) -> tuple[PyTree, None]:
        i, unit, row, pivot = step
        solved = solve(unit, row, pivot, inverse)
        return lax.dynamic_update_index_in_dim(inverse, solved, i, 0), None

    steps = jnp.arange(len(R)), jnp.eye(len(R), dtype=R.dtype), R, jnp.diagonal(R).T
    return lax.scan(substitute, jnp.zeros_like(R), steps, reverse=True)[0]


@_invert_wide.defjvp
def _invert_wide_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert_wide(*primals)
    change = jnp.where(np.tri(len(inverse), dtype=bool).T[..., None], -tangents[0], 0)
    return inverse, product(product(inverse, change), inverse)


def outer(A: Float[Array, "i k groups"], B: Float[Array, "j k groups"]) -> Array:
    """ABᵀ for each group."""
    return product(A, B, flip_b=True)


def transform(A: Float[Array, "i k groups"], B: Float[Array, "k j"]) -> Array:
    """AB for each group, with one B for all."""
    if 0 < len(B) <= FEW_EFFECTS:
        return product(A, B[..., None])
    return einsum("ijk,ikg->ijg", jnp.broadcast_to(B.T, (len(A), *B.T.shape)), A)


def gram(A: Float[Array, "... columns n"]) -> Float[Array, "columns columns"]:
    """AAᵀ, summed over any leading axes. In float32 it sums in short runs, to keep its digits."""
    width, n = A.shape[-2:]
    if A.dtype == np.float64:
        rows = A.reshape(math.prod(A.shape[:-2]), width, n)
        return einsum("kin,kjn->kij", rows, rows).sum(0)
    run = max(min(n, 128), min(n, width), 1)
    runs = jnp.pad(A, [(0, 0)] * (A.ndim - 1) + [(0, -n % run)]).reshape(*A.shape[:-1], -1, run)
    parts = einsum("...irn,...jrn->...rij", runs, runs).reshape(-1, width, width)
    while len(parts) > 32:
        parts = jnp.pad(parts, ((0, -len(parts) % 16), (0, 0), (0, 0)))
        parts = parts.reshape(16, -1, width, width).sum(0)
    return parts.sum(0)


def kron(A: Float[Array, "a b groups"], B: Float[Array, "c d groups"]) -> Float[Array, "a*c b d"]:
    """The sum over groups of the Kronecker product of A and B."""
    (a, b, groups), (c, d) = A.shape, B.shape[:2]
    left, right = A.reshape(-1, groups), B.reshape(-1, groups)
    if groups >= MANY_GROUPS and unrolled(c * d) and compiled_for_cpu():
        # So thin a matrix multiplies the vectors faster in turn than all at once.
        flat = lax.map(functools.partial(einsum, "jg,g->j", right), left)
    else:
        flat = einsum("ig,jg->ij", left, right)
    return flat.reshape(a, b, c, d).swapaxes(1, 2).reshape(a * c, b, d)
