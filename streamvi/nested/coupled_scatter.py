"""The moments of `scatter`, when there are crossed effects.

A form's covariances are the derivatives of the means as it is added to the penalties. That serves
for the nested levels, apart from the change in S⁻¹, whose traces need only half of its products.
Among the crossed effects, the covariances come from their dense one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from streamvi.nested import inverse, kernels
from streamvi.nested.coupling import Coupling, couple
from streamvi.nested.crossed import by_factor, joined
from streamvi.nested.layout import Tree
from streamvi.nested.passes import Factor, top_loadings
from streamvi.nested.products import Products
from streamvi.nested.reduction import Reduced
from streamvi.nested.scatter import Scatter, departure_form, widen
from streamvi.nested.tangents import factor_change
from streamvi.runtime import at, jnp, lax, linearize


def coupled_moments(
    nested: Factor,
    data: Reduced,
    tree: Tree,
    noise: Any,
    bases: Sequence[Float[Array, "q q"]],
    directions: Sequence[Float[np.ndarray, "k q q"]],
    beta_rows: Float[Array, "p p+1"],
) -> tuple[Factor, Float[Array, "p p+1"], Scatter]:
    """The whole factor, β's loadings and the moments. The penalties are `bases` times `noise`."""
    depth = len(nested.levels)
    forms = [
        kernels.matmul(kernels.matmul(U.T, E), U) for U, E in zip(bases, directions, strict=True)
    ]

    penalties = [U * noise for U in bases[depth:]]
    factor, to_factor = linearize(lambda nested: couple(nested, data, penalties), nested)
    held = factor.coupling.inverse

    def means(factor: Factor) -> tuple[Array, Any]:
        factor = replace(factor, coupling=replace(factor.coupling, inverse=held))
        top = top_loadings(factor, noise)
        levels = jax.tree.map(lambda a: a[0], inverse.by_slot(factor, top, tree, noise))
        first = departure_form(beta_rows, top)
        parts = [jnp.stack([jnp.trace(first[:-1, :-1]), first[-1, -1]])[:, None]]
        for D, (u, _) in zip(forms, levels, strict=True):
            sums = jnp.stack([kernels.sum_groups(u.own), kernels.gram(u.vector)])
            parts.append(kernels.einsum("sab,kab->sk", sums, D))
        return jnp.concatenate(parts, axis=1), (top, first, levels)

    def push(change: Factor) -> tuple[Array, Array]:
        change = to_factor(change)
        return to_means(change), kernels.matmul(held, change.coupling.schur)

    mean, to_means, (top, first, levels) = linearize(means, factor, has_aux=True)
    loaded = (jnp.concatenate([spread[-1], u.vector[:, None]], axis=1) for u, spread in levels)
    parts = (
        kernels.einsum("kab,aig,bjg->kij", D, a, a) for D, a in zip(forms, loaded, strict=True)
    )
    in_beta = jnp.concatenate([first[None], *parts])

    rows = [widen(jnp.zeros((2, 0, 0), top.dtype), in_beta[:, :-1, :, None])[:, :1]]
    if depth:
        changes = [D * noise**2 for D in forms]
        moved, relative = _responses(push, nested, tree, changes[:depth])
        traces = _through_inverse(factor.coupling, relative, changes[depth:])
        rows.append(2 * at(-moved)[:, 0, 1:].add(traces).swapaxes(0, 1))
    among = _among_crossed(factor.coupling, top, noise, forms[depth:])
    rows.append(jnp.pad(among, ((0, 0), (0, 0), (mean.shape[1] - among.shape[1], 0))))
    upper = jnp.concatenate(rows, axis=1)
    covariance = jnp.where(np.tri(mean.shape[1], dtype=bool), upper.mT, upper)
    return factor, top, Scatter(mean, covariance, in_beta)


def _responses(push: Any, nested: Factor, tree: Tree, changes: Sequence[Array]) -> Any:
    """`push` of the factor's change, as each matrix in turn is added to its level's penalty."""
    q, width = sum(D.shape[1] for D in changes), nested.top.shape[1]
    shapes = (1, q, q + width, tree.slots[-1]), (width, width)
    still = Products(*(jnp.zeros(shape, nested.top.dtype) for shape in shapes))
    edges = np.cumsum([0, *map(len, changes)])
    every = [
        jnp.pad(D, ((start, edges[-1] - start - len(D)), (0, 0), (0, 0)))
        for D, start in zip(changes, edges, strict=False)
    ]
    return lax.map(
        lambda one: push(Factor(*factor_change(nested.levels, nested.top, tree, still, one))), every
    )


def _spans(coupling: Coupling) -> list[slice]:
    """Each crossed factor's columns of the top block."""
    edges = np.cumsum([0, *(effects * size for effects, size in coupling.shapes)])
    return list(map(slice, edges, edges[1:]))


def _apply(forms: Float[Array, "k q q"], rows: Float[Array, "span n"]) -> Float[Array, "k span n"]:
    """Each form, repeated for all of a crossed factor's groups, times that factor's rows."""
    return kernels.matmul(forms, rows.reshape(forms.shape[1], -1)).reshape(-1, *rows.shape)


def _through_inverse(coupling: Coupling, relative: Array, crossed: Sequence[Array]) -> Array:
    """tr(S⁻¹AS⁻¹B), from S⁻¹A for each nested change A to S. B is each of those in turn, and
    then each crossed change."""
    others = (
        kernels.einsum("kij,lij->kl", relative[:, span], _apply(D, coupling.inverse[span]))
        for D, span in zip(crossed, _spans(coupling), strict=True)
    )
    return jnp.concatenate([kernels.einsum("kij,lji->kl", relative, relative), *others], axis=1)


def _among_crossed(coupling: Coupling, top: Array, noise: Any, forms: Sequence[Array]) -> Array:
    """2 tr(AΣBΣ) and 4 μᵀAΣBμ for each pair of forms, where c has the moments μ and Σ."""
    loaded, shapes = joined(coupling.loadings(top)), coupling.shapes
    cov = noise**2 * coupling.inverse + kernels.matmul(loaded[:-1].T, loaded[:-1])
    spans, pushed, pulled = _spans(coupling), [], []
    for D, span, mean in zip(forms, spans, by_factor(loaded[-1:], shapes), strict=True):
        pushed.append(_apply(D, cov[span]))
        pulled.append(kernels.matmul(D, mean[0]).reshape(len(D), -1))

    def pair(a: int, b: int) -> Array:
        traces = kernels.einsum("kij,lji->kl", pushed[a][..., spans[b]], pushed[b][..., spans[a]])
        between = kernels.matmul(kernels.matmul(pulled[a], cov[spans[a], spans[b]]), pulled[b].T)
        return jnp.stack([2 * traces, 4 * between])

    return jnp.block([[pair(a, b) for b in range(len(forms))] for a in range(len(forms))])
