"""The nested solve, as one pass up the tree and one down (the paper's Algorithms A.2 and A.4).

Going up factorises the precision of θ = (β, u) as RᵀR. Going down inverts R. Both keep only the
rows of each group on its own columns, its ancestors' and the response, as nothing else is non-zero.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, PyTree

from streamvi.linalg import kernels, lapack, qr
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.cross_products import CrossProducts, factor_change
from streamvi.linalg.layout import Tree
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.cells import CrossedRows
from streamvi.runtime import (
    Array,
    Module,
    Scalar,
    custom_jvp,
    devices,
    field,
    jnp,
    jvp,
    lax,
    processes,
    program,
)

Loadings = list[Float[Array, "..."]]
"""One level's rows of [R⁻¹ | R⁻¹c], split by whose columns they are: the group's own, its parent's,
and so on to β's, which end with R⁻¹c. Each part has the shape (q, columns, slots).

Under the Gaussian with precision RᵀR, a group's effects are its loadings times (ε, 1), for standard
normal ε. So the very last column is the mean, and every covariance is a product of the others.
"""

BySlot = tuple[tuple[LevelBlocks, Loadings], ...]
"""For each level, its blocks and its loadings on the noise, with the shape (blocks, ..., slots)."""


class TopFactor(Module):
    """What the top block adds to a `Factor` beyond β. Here it adds nothing.

    A subclass has crossed effects, which given β depart from their mean by some correlated noise.
    """

    shapes: tuple[tuple[int, int], ...] = field(static=True, default=(), kw_only=True)
    """Each crossed factor's numbers of effects and of groups."""

    @property
    def size(self) -> int:
        """The number of crossed effects."""
        return sum(effects * groups for effects, groups in self.shapes)

    @property
    def log_det_error(self) -> Scalar:
        """The standard error of the factor's `log_det`, if that is an estimate."""
        return 0.0

    def loadings(self, beta: Float[Array, "p j"]) -> list[Float[Array, "_ _ _"]]:
        """Each crossed factor's loadings, of shape (j, effects, groups), from the loadings of β."""
        return []

    def departures(self, noise: Float[Array, "j size"]) -> tuple[list[Array], list[Array]]:
        """From j standard normal vectors: how each nested level's noise shifts, and how far each
        crossed factor's effects depart from their mean."""
        return [], []

    def completed(self, levels: BySlot, beta: Array, tree: Tree, noise: Scalar) -> BySlot:
        """Every level's blocks and loadings, from the nested levels' without that noise."""
        return levels

    def with_row_variance(
        self, variance: Array, tree: Tree, own: Array, slots: Array, crossed: Sequence[CrossedRows]
    ) -> Array:
        """The variances of the fit's rows, with what that noise adds to them. `own` has the rows'
        loadings on the nested groups' noise, and `slots` their innermost groups."""
        return variance


class Factor(Module):
    """The triangular factor [R | c] of a nested problem whose solution is R⁻¹c."""

    levels: tuple[kernels.Triangles, ...]
    """For each level, its groups' rows, with a leading axis over blocks."""
    top: Float[Array, "p p+1"]
    log_det: Float[Array, ""]
    """log |RᵀR|."""
    residual: Float[Array, ""]
    """The least sum of squares."""
    crossed: TopFactor = TopFactor()


@program
def _pass_up(
    data: ReducedRows, tree: Tree, penalties: Sequence[Array]
) -> tuple[tuple[kernels.Triangles, ...], Float[Array, "rows width"], Float[Array, ""]]:
    """Each level's rows of the factor, the rows that are left on [X y], and the log pivots' sum."""

    def block(
        step: tuple[Array, Tree],
    ) -> tuple[tuple[kernels.Triangles, ...], tuple[Array, Array]]:
        rows, tree = data.mapped_block(step[0]), step[1]
        levels: list[kernels.Triangles] = []
        logs: list[Array] = [jnp.zeros((), rows.dtype)]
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

    def merge(parts: tuple[Array, Array], axis: str) -> tuple[Array, Array]:
        pooled, logs = qr.triangle(parts[0].reshape(-1, width)), parts[1].sum()
        return lax.all_gather(pooled, axis), lax.psum(logs, axis)

    shared = data.mapped(data.shared)[:, sum(map(len, penalties)) :]
    width = shared.shape[1]
    work, blocked = functools.partial(lax.map, block), (data.grouped, tree)
    levels, (pooled, logs) = devices.across(tree.mesh, work, blocked, merge=merge)
    return levels, jnp.concatenate([pooled.reshape(-1, width), shared]), logs.sum()


def left_on_top(data: ReducedRows, tree: Tree, penalties: Sequence[Array]) -> Array:
    """A triangle of what the pass up leaves on [X y], from this process's groups alone."""
    return qr.triangle(_pass_up.as_part(data, tree, penalties)[1])


@custom_jvp
def factorise(
    data: ReducedRows,
    tree: Tree,
    penalties: Sequence[Float[Array, "_ _"]],
    top_rows: Float[Array, "rows columns"],
) -> Factor:
    """Pass up: eliminate each level by QR, innermost first.

    The least-squares problem has the data's rows, the upper triangular rows `penalties[l]` (with no
    negative pivot) on the effects of each group of level l, and `top_rows` on [X y].
    """

    levels, pooled, logs = _pass_up.as_part(data, tree, penalties)
    top, logs = qr.triangle(jnp.concatenate([qr.of_all(pooled), top_rows])), processes.total(logs)
    pivots = jnp.abs(kernels.diagonal(top))
    return Factor(levels, top[:-1], 2 * (logs + jnp.log(pivots[:-1]).sum()), pivots[-1] ** 2)


@factorise.defjvp
def _factorise_jvp(primals: PyTree, tangents: PyTree) -> tuple[Factor, Factor]:
    def cross_products(
        data: ReducedRows, _: Tree, penalties: Sequence[Array], top_rows: Array
    ) -> PyTree:
        products = data.cross_products(sum(map(len, penalties)))
        fixed = products.fixed + kernels.matmul(top_rows.T, top_rows)
        return CrossProducts(products.grouped, fixed), [kernels.matmul(U.T, U) for U in penalties]

    factor, changes = factorise(*primals), jvp(cross_products, primals, tangents)[1]
    return factor, Factor(*factor_change(factor.levels, factor.top, primals[1], *changes))


def beta_loadings(factor: Factor, noise: Scalar = 1.0) -> Float[Array, "p p+1"]:
    """The loadings of β, under the precision RᵀR / noise²."""
    p = len(factor.top)
    # LAPACK's pivots take either sign, and every route to a factor must give the same loadings.
    spread = jnp.where(np.eye(p, dtype=bool), noise * jnp.sign(factor.top[:, :p]), 0)
    right = jnp.concatenate([spread, factor.top[:, p:]], axis=1)
    return lapack.solve_upper(factor.top[:, :p], right)


def with_response(beta: Float[Array, "p _"]) -> Float[Array, "p+1 _"]:
    """β's loadings above the response's, as if that were an ancestor whose value is always -1."""
    return jnp.concatenate([beta, -np.eye(1, beta.shape[1], beta.shape[1] - 1, dtype=beta.dtype)])


def loadings(
    levels: Sequence[kernels.Triangles],
    beta: Float[Array, "p _"],
    tree: Tree,
    noise: Scalar = 1.0,
    bases: Sequence[Float[Array, "_ _"]] | None = None,
) -> list[Loadings]:
    """Pass down one block, from the loadings of β (or its value alone). Padded slots get zeros.

    With `bases`, the results are the loadings of `bases[l] @ u`, not of u.
    """
    beta = with_response(beta)

    def solve(inverse: Array, inherited: list[Array]) -> Loadings:
        return [inverse * noise, *(kernels.product(-inverse, a) for a in inherited)]

    above: list[Loadings] = []
    result = []
    for level, kept in enumerate(levels):
        inverse = jnp.where(tree.occupied(level), kernels.invert_upper(kept), 0)
        end = kept[0].shape[0] - len(beta)
        inherited = [kernels.transform(kernels.stacked(kept, end), beta)]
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
