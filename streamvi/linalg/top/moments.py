"""The moments of the sums of squares, where the covariance Σ of the effects can only be multiplied.

Everything here is whitened, so that the prior covariance is I, and M = I - Σ is what the data tell.
Sums of squares with the forms A and B have the covariance 2 tr(AΣBΣ) + 4 μᵀAΣBμ. The trace is
estimated through tr(AMBM), which is what is left of it in the curvature, so that nothing cancels.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from streamvi.linalg import inverse, kernels
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, Loadings, loadings
from streamvi.linalg.top.estimate import Estimate, as_vectors, by_effect
from streamvi.linalg.top.krylov import Probes, Vectors
from streamvi.linalg.top.solver import SumsOfSquares, Whitening, departure_form, widen
from streamvi.runtime import Array, Module, jnp, processes

Effects = Sequence[Float[Array, "_ j _"]]
"""j vectors on every level's effects, each in the shape (effects, j, groups)."""


class _Covariance(Module):
    crossed: Estimate
    nested: list[Loadings]
    """The nested groups' loadings on their own noise and their ancestors'."""
    ancestors: Sequence[Sequence[Array]]
    """Their slots, from the parent's outward."""
    bases: Sequence[Array]
    """For each crossed factor, the matrix from δ to its effects."""

    def _down(self, noise: Effects) -> list[Array]:
        found = []
        for k, (parts, ancestors) in enumerate(zip(self.nested, self.ancestors, strict=True)):
            inherited = [noise[k], *map(kernels.take, noise[:k][::-1], ancestors)]
            found.append(kernels.add(map(kernels.product, parts, inherited)))
        return found

    def _up(self, vectors: Effects) -> list[Array]:
        """The transpose of `_down`."""
        sums: list[Array] = []
        for k, ((own, *parts), ancestors) in enumerate(
            zip(self.nested, self.ancestors, strict=True)
        ):
            sums.append(kernels.product(own, vectors[k], flip_a=True))
            for j, part, index in zip(reversed(range(k)), parts, ancestors, strict=True):
                sums[j] = kernels.add_at(
                    sums[j], index, kernels.product(part, vectors[k], flip_a=True)
                )
        return sums

    def of_crossed(self, delta: Vectors) -> list[Array]:
        parts = zip(self.bases, by_effect(delta, self.crossed.shapes), strict=True)
        return [kernels.product(U[..., None], part) for U, part in parts]

    def of_nested(self, delta: Vectors) -> list[Array]:
        return self._down(self.crossed.shifts(delta))

    def given_beta(self, vectors: Effects) -> list[Array]:
        """The covariance of all the effects given β, times some vectors."""
        noise, pairs = self._up(vectors), zip(self.bases, vectors[len(self.nested) :], strict=True)
        right = as_vectors([kernels.product(U.T[..., None], part) for U, part in pairs])
        delta = self.crossed.solve(right - processes.total(self.crossed.G.T @ as_vectors(noise)))
        return self._down(list(map(jnp.add, noise, self.crossed.shifts(delta)))) + self.of_crossed(
            delta
        )


def _level_probes(
    probes: Probes, level: int, nested: bool, q: int, occupied: Array
) -> Float[Array, "q j groups"]:
    """Signs whose mean outer product is near the identity. For a few effects it is exactly that."""
    size = whole = q * len(occupied)
    if nested:
        probes, whole = probes.varied(None, processes.number()), int(processes.total(size))
    count = min(2 ** (whole - 1).bit_length(), 2 ** (4096 // whole).bit_length(), 32)
    hadamard = 1 - 2 * (np.bitwise_count(np.arange(count)[:, None] & np.arange(count)) % 2).astype(
        np.int8
    )
    signs = probes.signs(size, 1, level + 1) * jnp.asarray(hadamard)[jnp.arange(size) % count]
    return signs.reshape(q, -1, count).mT * occupied


def estimated(
    factor: Factor, crossed: Estimate, beta: Array, tree: Tree, wanted: Whitening, probes: Probes
) -> SumsOfSquares:
    noise, bases, forms, beta_rows = wanted
    depth, block = len(factor.levels), jax.tree.map(lambda a: a[0], tree)
    loaded = loadings(jax.tree.map(lambda a: a[0], factor.levels), beta, block, noise, bases)
    ancestors = [level[::-1] for level in block.ancestors]
    cov = _Covariance(
        crossed, [a[:-1] for a in loaded], ancestors, [noise * U for U in bases[depth:]]
    )
    on_beta = [level[-1] for level in loaded]
    on_beta = on_beta + [
        kernels.product(U[..., None], a.swapaxes(0, 1))
        for U, a in zip(bases[depth:], crossed.loadings(beta), strict=True)
    ]
    occupied = [*map(block.occupied, range(depth)), *(np.ones(m, bool) for _, m in crossed.shapes)]

    # Each level's sum of covariances: the part that needs no probes, and then that of each probe.
    none = crossed.left[:, :0]
    bare = replace(crossed, left=none, right=none, second=none)
    sure = inverse.by_slot(replace(factor, crossed=bare), beta, tree, noise)
    left = cov.of_nested(crossed.left) + cov.of_crossed(crossed.left)
    right = cov.of_nested(crossed.right) + cov.of_crossed(crossed.second)
    halves = (kernels.einsum("ajg,bjg->abj", a, b) for a, b in zip(left, right, strict=True))
    by_probe = processes.total_nested(((a + a.swapaxes(0, 1)) / 2 for a in halves), depth)
    own = processes.total_nested((kernels.sum_groups(u.own[0]) for u, _ in sure), depth)
    sums = [
        kernels.matmul(kernels.matmul(U, total), U.T) + more.sum(-1)
        for U, total, more in zip(bases, own, by_probe, strict=True)
    ]

    first = departure_form(beta_rows, beta)
    in_beta = (
        kernels.einsum("kab,abij->kij", D, kernels.einsum("aig,bjg->abij", a, a))
        for D, a in zip(forms, on_beta, strict=True)
    )
    whole = jnp.concatenate([first[None], *processes.total_nested(in_beta, depth)])
    traces = [(D * total).sum((1, 2)) for D, total in zip(forms, sums, strict=True)]
    mean = jnp.stack(
        [jnp.concatenate([jnp.trace(first[:-1, :-1])[None], *traces]), whole[:, -1, -1]]
    )
    each = jnp.concatenate(
        [kernels.einsum("kab,abj->kj", D, a) for D, a in zip(forms, by_probe, strict=True)]
    )
    scatter = jnp.pad(each - each.sum(1, keepdims=True) / probes.count, ((1, 0), (0, 0)))

    through_beta = widen(jnp.zeros((2, 0, 0), beta.dtype), whole[:, :-1, :, None])
    centred, rest = _covariances(cov, forms, on_beta, occupied, sums, probes)
    padded = jnp.pad(jnp.stack([centred - through_beta[0, 1:, 1:], rest]), ((0, 0), (1, 0), (1, 0)))
    return SumsOfSquares(mean, through_beta + padded, whole, kernels.matmul(scatter, scatter.T))


def _covariances(
    cov: _Covariance,
    forms: Sequence[Array],
    on_beta: Effects,
    occupied: Sequence[Array],
    sums: Sequence[Array],
    probes: Probes,
) -> tuple[Array, Array]:
    """2 tr(AΣBΣ) for each pair of forms, and 4 μᵀAΣBμ given β."""
    depth = len(cov.nested)
    groups = processes.total_nested((own.sum() for own in occupied), depth)
    signs = [
        _level_probes(probes, k, k < depth, len(a), own)
        for k, (a, own) in enumerate(zip(on_beta, occupied, strict=True))
    ]
    # Each level brings, for each of its forms B: B times each of its probes, and Bμ.
    own = [
        kernels.einsum("kab,bjg->akjg", D, jnp.concatenate([z, a[:, -1:]], axis=1))
        for D, z, a in zip(forms, signs, on_beta, strict=True)
    ]
    edges = np.cumsum([0, *(a.shape[1] * a.shape[2] for a in own)]).tolist()
    spans = list(zip(edges, edges[1:], strict=False))
    vectors = [
        jnp.pad(a.reshape(len(a), stop - start, -1), ((0, 0), (start, edges[-1] - stop), (0, 0)))
        for a, (start, stop) in zip(own, spans, strict=True)
    ]
    given = cov.given_beta(vectors)
    by_level = (
        kernels.einsum("aig,ajg->ij", a[:, :-1], v) for a, v in zip(on_beta, vectors, strict=True)
    )
    noise = kernels.add(processes.total_nested(by_level, depth))
    told = [
        v - part - kernels.einsum("aig,ij->ajg", a[:, :-1], noise)
        for v, part, a in zip(vectors, given, on_beta, strict=True)
    ]

    def pair(k: int, level: int) -> Array:
        """For the forms of level k, and those of the level whose probes are used."""
        MB, pushed = (
            a[k][:, slice(*spans[level])].reshape(len(a[k]), *own[level].shape[1:3], -1)
            for a in (told, given)
        )
        # The forms on the diagonal add up to the identity.
        diagonal = (np.trace(forms[level], 0, 1, 2) > 0).astype(MB.dtype)
        Mz = kernels.einsum("l,aljg->ajg", diagonal, MB[:, :, :-1]) / signs[level].shape[1]
        trace = kernels.einsum(
            "kab,abl->kl", forms[k], kernels.einsum("ajg,bljg->abl", Mz, MB[:, :, :-1])
        )
        rest = kernels.einsum("akg,alg->kl", own[k][:, :, -1], pushed[:, :, -1])
        if k < depth:
            trace, rest = processes.total((trace, rest))
        if k == level:
            prior = groups[k] * jnp.eye(len(sums[k]), dtype=MB.dtype)
            trace = trace + kernels.einsum(
                "kab,lba->kl", forms[k], kernels.matmul(forms[k], 2 * sums[k] - prior)
            )
        return jnp.stack([2 * trace, 4 * rest])

    levels = range(len(forms))
    found = jnp.block([[pair(k, level) for level in levels] for k in levels])
    # Between two levels, the one that has more probes knows better.
    trust = np.repeat([z.shape[1] ** 2 for z in signs], list(map(len, forms)))
    found = found * (trust / (trust + trust[:, None])).astype(found.dtype)
    return (found + found.mT)[0], (found + found.mT)[1]
