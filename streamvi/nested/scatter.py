"""Exact means and covariances of the scatter matrices Σᵢ uᵢuᵢᵀ, in O(groups).

An entry of a scatter matrix is a quadratic form in the noise ε of `passes.Loadings`. Two such
forms have a covariance equal to twice the inner product of their matrices, and those matrices are
as sparse as the tree.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from streamvi.nested import kernels
from streamvi.nested.kernels import block_diag
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, Loadings, loadings
from streamvi.runtime import Pytree, devices, jnp, lax

_LARGE_FORM = 2**23


class Scatter(Pytree):
    """Moments of a vector: β's penalty, then each level's scatter along each of its directions.

    Each moment is split in two: what it would be if the effects had mean zero, and the remainder.
    """

    mean: Float[Array, "2 entries"]
    covariance: Float[Array, "2 entries entries"]
    forms: Float[Array, "entries p+1 p+1"]
    """How each entry's mean depends on β: a quadratic form in that level's (ε, 1)."""


def departure_form(beta_rows: Float[Array, "p p+1"], top: Float[Array, "p p+1"]) -> Array:
    """The matrix of the sum of squares of some rows on β, as a form in that level's (ε, 1)."""
    p = len(top)
    right = jnp.where(np.arange(p + 1) == p, beta_rows, 0)
    departure = kernels.matmul(beta_rows[:, :p], top) - right
    return kernels.matmul(departure.T, departure)


def scatter_moments(
    factor: Factor,
    top: Float[Array, "p p+1"],
    tree: Tree,
    noise: Float[Array, ""],
    bases: Sequence[Float[Array, "q q"]],
    directions: Sequence[Float[np.ndarray, "k q q"]],
    beta_rows: Float[Array, "p p+1"],
) -> Scatter:
    """Pass down, and take the inner products of the scatter of `bases[l] @ u` with `directions`."""
    blocked, top_form = (factor.levels, tree), departure_form(beta_rows, top)
    centred, covariance, forms = devices.across(tree.mesh, _sums, blocked, top, noise, bases)[1]
    along = block_diag(*(a.reshape(len(a), -1) for a in directions))
    forms = kernels.matmul(along, forms.reshape(len(forms), -1)).reshape(-1, *top_form.shape)
    forms = jnp.concatenate([top_form[None], forms])
    first = kernels.diagonal(top_form)[:-1].sum(keepdims=True)
    mean = jnp.stack([jnp.concatenate([first, (along * centred).sum(1)]), forms[:, -1, -1]])
    covariance = kernels.matmul(along, kernels.matmul(covariance, along.T))
    return Scatter(mean, widen(covariance, forms[:, :-1, :, None]), forms)


def _sums(blocked: Any, top: Array, noise: Array, bases: Sequence[Array]) -> tuple[None, Any]:
    """The groups' parts of the centred means, the covariances and the forms in β."""

    def block(step: tuple[tuple[kernels.Rows, ...], Tree]) -> tuple[Array, Array, Array]:
        levels, tree = step
        loaded = loadings(levels, top, tree, noise, bases)
        parts = [[kernels.outer(a, a) for a in (*at[:-1], at[-1][:, :-1])] for at in loaded]
        covariance = _innermost_covariance(loaded[-1][-1][:, -1], parts[-1])
        for level in reversed(range(len(loaded) - 1)):
            covariance = widen(covariance, _level_forms(loaded, level, tree))
        centred = jnp.concatenate([kernels.sum_groups(kernels.add(part)).ravel() for part in parts])
        return centred, covariance, jnp.concatenate([kernels.kron(a[-1], a[-1]) for a in loaded])

    return None, tuple(part.sum(0) for part in lax.map(block, blocked))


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
