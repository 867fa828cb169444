"""The nested solve, as one pass up the tree and one down (the paper's Algorithms A.2 and A.4).

Going up factorises the precision of θ = (β, u) as RᵀR. Going down inverts R. Both keep only the
rows of each group on its own columns, its ancestors' and the response, as nothing else is non-zero.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from streamvi.nested import kernels, lapack, qr
from streamvi.nested.layout import Tree
from streamvi.nested.products import Products
from streamvi.nested.reduction import Reduced
from streamvi.nested.tangents import factor_change
from streamvi.runtime import Pytree, custom_jvp, devices, jnp, jvp, lax

Loadings = list[Float[Array, "q columns slots"]]
"""One level's rows of [R⁻¹ | R⁻¹c], split by whose columns they are: the group's own, its parent's,
and so on to β's, which end with R⁻¹c.

Under the Gaussian with precision RᵀR, a group's effects are its loadings times (ε, 1), for standard
normal ε. So the very last column is the mean, and every covariance is a product of the others.
"""


class Factor(Pytree):
    """The triangular factor [R | c] of a nested problem whose solution is R⁻¹c."""

    levels: tuple[kernels.Rows, ...]
    """For each level, its groups' rows, with a leading axis over blocks."""
    top: Float[Array, "p p+1"]
    log_det: Float[Array, ""]
    """log |RᵀR|."""
    residual: Float[Array, ""]
    """The least sum of squares."""
    coupling: Any = None
    """The `Coupling`, if there are crossed effects."""


@custom_jvp
def factorise(
    data: Reduced,
    tree: Tree,
    penalties: Sequence[Float[Array, "q q"]],
    top_rows: Float[Array, "rows p+1"],
) -> Factor:
    """Pass up: eliminate each level by QR, innermost first.

    The least-squares problem has the data's rows, the upper triangular rows `penalties[l]` (with no
    negative pivot) on the effects of each group of level l, and `top_rows` on [X y].
    """

    def block(step: tuple[Array, Tree]) -> tuple[tuple[kernels.Rows, ...], tuple[Array, Array]]:
        rows, tree = data.rows(step[0]), step[1]
        levels: list[kernels.Rows] = []
        logs = [jnp.zeros((), rows.dtype)]
        for level, penalty in reversed(list(enumerate(penalties))):
            top = jnp.pad(penalty, ((0, 0), (0, rows.shape[1] - len(penalty))))
            if not levels:
                kept, rows = qr.absorb_own(top, rows)
            else:
                top = jnp.broadcast_to(top[..., None], (*top.shape, tree.slots[level]))
                kept, rows = qr.absorb_shared(top, rows, tree.ancestors[-1][level])
            levels.append(kept)
            logs.append(kernels.log_pivots(kept, tree.occupied(level)))
        return tuple(levels[::-1]), (qr.pool(rows), kernels.add(logs))

    def merge(parts: tuple[Array, Array]) -> tuple[Array, Array]:
        pooled, logs = parts
        return devices.stack(qr.triangle(pooled.reshape(-1, width))), devices.total(logs.sum())

    width = top_rows.shape[1]
    levels, (pooled, logs) = devices.across(
        tree.mesh, functools.partial(lax.map, block), (data.grouped, tree), merge=merge
    )
    rows = [pooled.reshape(-1, width), data.shared[:, -width:], top_rows]
    top = qr.triangle(jnp.concatenate(rows))
    pivots = jnp.abs(kernels.diagonal(top))
    return Factor(levels, top[:-1], 2 * (logs.sum() + jnp.log(pivots[:-1]).sum()), pivots[-1] ** 2)


@factorise.defjvp
def _factorise_jvp(primals: Any, tangents: Any) -> tuple[Factor, Factor]:
    def cross_products(data: Reduced, _: Tree, penalties: Any, top_rows: Array) -> Any:
        products = data.cross_products(sum(map(len, penalties)))
        fixed = products.fixed + kernels.matmul(top_rows.T, top_rows)
        return Products(products.grouped, fixed), [kernels.matmul(U.T, U) for U in penalties]

    factor, changes = factorise(*primals), jvp(cross_products, primals, tangents)[1]
    return factor, Factor(*factor_change(factor.levels, factor.top, primals[1], *changes))


def top_loadings(factor: Factor, noise: Array | float = 1.0) -> Float[Array, "p p+1"]:
    """The loadings of β, under the precision RᵀR / noise²."""
    p = len(factor.top)
    # LAPACK's pivots take either sign, and every route to a factor must give the same loadings.
    spread = jnp.where(np.eye(p, dtype=bool), noise * jnp.sign(factor.top[:, :p]), 0)
    right = jnp.concatenate([spread, factor.top[:, p:]], axis=1)
    return lapack.solve_upper(factor.top[:, :p], right)


def with_response(top: Float[Array, "p _"]) -> Float[Array, "p+1 _"]:
    """The response is an ancestor whose value is always -1."""
    return jnp.concatenate([top, -np.eye(1, top.shape[1], top.shape[1] - 1, dtype=top.dtype)])


def loadings(
    levels: Sequence[kernels.Rows],
    top: Float[Array, "p _"],
    tree: Tree,
    noise: Array | float = 1.0,
    bases: Sequence[Float[Array, "q q"]] | None = None,
) -> list[Loadings]:
    """Pass down one block, from the loadings of β (or its value alone). Padded slots get zeros.

    With `bases`, the results are the loadings of `bases[l] @ u`, not of u.
    """
    top = with_response(top)

    def solve(inverse: Array, inherited: list[Array]) -> Loadings:
        return [inverse * noise, *(kernels.product(-inverse, a) for a in inherited)]

    above: list[Loadings] = []
    result = []
    for level, kept in enumerate(levels):
        inverse = jnp.where(tree.occupied(level), kernels.invert_upper(kept), 0)
        end = kept[0].shape[0] - len(top)
        inherited = [kernels.transform(kernels.stacked(kept, end), top)]
        for ancestor, index in zip(above, tree.ancestors[level], strict=True):
            start = end - len(ancestor[0])
            coupling = kernels.stacked(kept, start, end)
            own, *shared = (kernels.product(coupling, kernels.take(a, index)) for a in ancestor)
            inherited, end = [own, *(a + b for a, b in zip(shared, inherited, strict=True))], start
        if bases is None or level < len(levels) - 1:
            above.append(solve(inverse, inherited))
        if bases is not None:
            result.append(solve(kernels.product(bases[level][..., None], inverse), inherited))
    return above if bases is None else result
