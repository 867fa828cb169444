"""The seam between the nested passes and the top block, and its simplest case: β alone.

A solver gives the exact means and covariances of each level's sums of squares Σᵢ uᵢuᵢᵀ.
An entry of such a matrix is a quadratic form in the noise ε of `passes.Loadings`. Two such
forms have a covariance equal to twice the inner product of their matrices, and those matrices are
as sparse as the tree.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi.linalg import kernels
from streamvi.linalg.kernels import block_diag
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, Loadings, beta_loadings, loadings
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import Array, Module, Scalar, devices, jnp, lax, processes, program

_LARGE_FORM = 2**23


class SumsOfSquares(Module):
    """Moments of a vector: β's prior sum of squares, then each level's along each direction.

    Each moment is split in two: what it would be if the effects had mean zero, and the remainder.
    """

    mean: Float[Array, "2 entries"]
    covariance: Float[Array, "2 entries entries"]
    forms: Float[Array, "entries width width"]
    """How each entry's mean depends on β: a quadratic form in β's noise and a one."""
    error: Float[Array, "entries entries"] | None = None
    """If the means are estimates, the covariance of their errors."""


class Whitening(NamedTuple):
    """Which sums of squares are wanted: those of `bases[l] @ u`, along some `directions`."""

    noise: Scalar
    """The rows' standard deviation. Each level's penalty is its basis times this."""
    bases: Sequence[Float[Array, "_ _"]]
    directions: Sequence[Float[Array, "_ _ _"]]
    beta_rows: Float[Array, "p p+1"]
    """The prior of β, whose sum of squares comes first."""


def departure_form(beta_rows: Float[Array, "p p+1"], beta: Float[Array, "p p+1"]) -> Array:
    """The matrix of the sum of squares of some rows on β, as a form in β's noise and a one."""
    p = len(beta)
    right = jnp.where(np.arange(p + 1) == p, beta_rows, 0)
    departure = kernels.matmul(beta_rows[:, :p], beta) - right
    return kernels.matmul(departure.T, departure)


def _sums(
    blocked: PyTree, beta: Array, noise: Array, bases: Sequence[Array]
) -> tuple[None, tuple[Array, ...]]:
    """The groups' parts of the centred means, the covariances and the forms in β."""

    def block(step: tuple[tuple[kernels.Triangles, ...], Tree]) -> tuple[Array, Array, Array]:
        levels, tree = step
        loaded = loadings(levels, beta, tree, noise, bases)
        parts = [[kernels.outer(a, a) for a in (*at[:-1], at[-1][:, :-1])] for at in loaded]
        covariance = _innermost_covariance(loaded[-1][-1][:, -1], parts[-1])
        for level in reversed(range(len(loaded) - 1)):
            covariance = widen(covariance, _level_forms(loaded, level, tree))
        centred = jnp.concatenate([kernels.sum_groups(kernels.add(part)).ravel() for part in parts])
        return centred, covariance, jnp.concatenate([kernels.kron(a[-1], a[-1]) for a in loaded])

    return None, tuple(part.sum(0) for part in lax.map(block, blocked))


@program
def _pass_down(blocked: PyTree, beta: Array, noise: Array, bases: Sequence[Array]) -> PyTree:
    return devices.across(blocked[1].mesh, _sums, blocked, beta, noise, bases)[1]


def _level_forms(loaded: list[Loadings], level: int, tree: Tree) -> Array:
    """The rows, for the noise of one level's groups, of the forms of that level and all below."""

    def form(inner: int) -> Array:
        own = loaded[inner][inner - level]
        every = jnp.concatenate(loaded[inner][inner - level :], axis=1)

        def products(row: Array) -> Array:
            form = row[..., None, :, None, :] * every[:, None]
            if inner == level:
                return form
            return kernels.sum_by(form, tree.ancestors[inner][level], tree.slots[level])

        large = own.size * every.size > _LARGE_FORM * own.shape[-1]
        form = lax.map(products, own) if large else products(own)
        return form.reshape(-1, *form.shape[2:])

    return jnp.concatenate([form(inner) for inner in range(level, len(loaded))])


def widen(covariance: Array, forms: Float[Array, "entries q columns groups"]) -> Array:
    """Add what the noise of one more level contributes. Its own entries come first."""
    entries, q, width, _ = forms.shape
    column = np.arange(width)
    # Columns beyond the level's own stand for both triangles of a symmetric matrix.
    weight = np.where(column < q, 2, 4) * np.stack([column < width - 1, column == width - 1])
    weighted = weight[:, None, None, :, None].astype(forms.dtype) * forms
    new = entries - covariance.shape[-1]
    widened = jnp.pad(covariance, ((0, 0), (new, 0), (new, 0)))
    return widened + kernels.einsum("skqcg,lqcg->skl", weighted, forms)


def _innermost_covariance(mean: Float[Array, "q groups"], parts: list[Array]) -> Array:
    """With no level below, the inner product of the forms collapses to Kronecker products."""
    own, inherited = parts[0], kernels.add(parts[1:])
    halves = kernels.kron(own, 2 * own + 4 * inherited), 4 * kernels.kron(own, mean[:, None] * mean)
    return jnp.stack(halves).reshape(2, len(own) ** 2, -1)


class TopSolver(Module):
    """Finishes what the pass up the nested levels began. A subclass has crossed effects too."""

    @property
    def work(self) -> int:
        """About how many numbers it works on."""
        return sum(np.size(a) for a in jax.tree.leaves(self))

    @property
    def probes(self) -> Probes | None:
        """Those of a solver that estimates traces."""
        return None

    def with_probes(self, probes: Probes | None) -> "TopSolver":
        return self

    def transformed(self, matrices: Sequence[Float[Array, "_ _"]]) -> Self:
        """The solver of a model in which each crossed factor's columns are times a matrix."""
        return self

    def column_squares(self) -> list[Float[Array, " _"]]:
        """For each crossed factor, the sum of the squares of each of its columns."""
        return []

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """Each crossed factor's numbers of effects and of groups."""
        return ()

    def alone(self, nested: Factor, rows: ReducedRows) -> Self:
        """A shared solver for use by this process alone, which is exact for this nested factor."""
        return self

    def factorise(self, nested: Factor, rows: ReducedRows, penalties: Sequence[Array]) -> Factor:
        """The factor of the whole problem, from that of the nested levels and β.

        `penalties` are the triangular rows on each crossed group's effects.
        """
        return nested

    def sums_of_squares(
        self, nested: Factor, rows: ReducedRows, tree: Tree, wanted: Whitening
    ) -> tuple[Factor, Float[Array, "p p+1"], SumsOfSquares]:
        """The whole factor, the loadings of β, and the moments of the sums of squares."""
        noise, bases, directions, beta_rows = wanted
        beta, blocked = beta_loadings(nested, noise), (nested.levels, tree)
        first = departure_form(beta_rows, beta)
        sums: PyTree = tuple(
            jnp.zeros(shape, beta.dtype) for shape in (0, (2, 0, 0), (0, first.size))
        )
        if bases:
            sums = processes.total(_pass_down.as_part(blocked, beta, noise, bases))
        centred, covariance, forms = sums
        along = block_diag(*(a.reshape(len(a), -1) for a in directions))
        forms = kernels.matmul(along, forms.reshape(len(forms), first.size)).reshape(
            -1, *first.shape
        )
        forms = jnp.concatenate([first[None], forms])
        centred = [kernels.diagonal(first)[:-1].sum(keepdims=True), (along * centred).sum(1)]
        mean = jnp.stack([jnp.concatenate(centred), forms[:, -1, -1]])
        covariance = kernels.matmul(along, kernels.matmul(covariance, along.T))
        return nested, beta, SumsOfSquares(mean, widen(covariance, forms[:, :-1, :, None]), forms)
