"""The variational posterior q(β, u) q(σ²) Π q(Σ), as a pytree."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.loop import Outcome, Trace, whole_number
from streamvi.inference.variance import VarianceBlocks, rebase
from streamvi.nested import kernels
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.blocks import LevelBlocks
from streamvi.nested.crossed import joined
from streamvi.nested.kernels import block_diag
from streamvi.runtime import Pytree, jnp, program, vmap


class Gaussian(Pytree):
    """q(β)."""

    mean: Float[AnyArray, " p"]
    _loadings: Float[AnyArray, "p p"]

    @property
    def cov(self) -> Float[AnyArray, "p p"]:
        return kernels.matmul(self._loadings, self._loadings.mT)


class Effects(Pytree):
    """The Gaussian marginals of one level's groups, in the order of `Groups.labels`."""

    mean: Float[AnyArray, "groups q"]
    cov: Float[AnyArray, "groups q q"]
    cov_beta: Float[AnyArray, "groups q p"]
    """Each group's covariance with the fixed effects."""
    cov_ancestors: tuple[Float[AnyArray, "groups q _"], ...]
    """Its covariance with the effects of its ancestor at each outer level, outermost first."""
    _loadings: tuple[Float[AnyArray, "groups q _"], ...]
    """On the noise of β, of each ancestor from the outermost in, and of the group itself."""
    _ancestors: tuple[Int[AnyArray, " groups"], ...]


class Draws(Pytree):
    """Joint draws of every parameter, along the leading axes. Levels run outermost first."""

    beta: Float[AnyArray, "... p"]
    effects: tuple[Float[AnyArray, "... groups q"], ...]
    noise: Float[AnyArray, "..."] | None
    """The variance σ²; or 1/θ; or None if the family has neither."""
    covariances: tuple[Float[AnyArray, "... q q"], ...]
    """Each level's Σ, which is block diagonal where the level has several blocks."""


def as_blocks(draws: Draws) -> Float[np.ndarray, "size size draws"]:
    """Each draw's σ² and Σ as the blocks of one matrix, on the host."""
    parts = [*(a[..., None, None] for a in jax.tree.leaves(draws.noise)), *draws.covariances]
    size, start = sum(part.shape[-1] for part in parts), 0
    whole = np.zeros((size, size, parts[0][..., 0, 0].size))
    for part in parts:
        rows = slice(start, start := start + part.shape[-1])
        whole[rows, rows] = part.reshape(-1, *part.shape[-2:]).T
    return whole


class Posterior(Outcome):
    """The mean field posterior. Levels run outermost first."""

    beta: Gaussian
    effects: tuple[Effects, ...]
    noise: InverseChiSquared | None
    """q(σ²); or for the negative binomial family q(1/θ); or None."""
    covariances: tuple[Any, ...]
    """An `InverseGWishart` for each level, or a tuple of them where a level has several blocks.
    A variance that several effects share is a block of size one."""
    _coupling: Any = None
    """How the noise of any crossed effects is correlated, and shifts that of the nested ones."""

    def sample(self, key: PRNGKeyArray, n: int) -> Draws:
        """n exact joint draws from q, each in O(groups). A NumPy posterior gives NumPy draws."""
        n = whole_number(n, "n")
        if namespace(self.beta.mean) is not np or isinstance(key, jax.core.Tracer):
            return _sample(self, key, n=n)
        with jax.enable_x64(True):
            return _sample.on_host(self, key, n=n)


@program
def _sample(posterior: Posterior, key: PRNGKeyArray, n: int) -> Draws:
    keys = (jax.random.fold_in(key, k) for k in range(2**31))
    beta = posterior.beta
    means = [beta.mean, *(level.mean for level in posterior.effects)]
    shared, *own = (jax.random.normal(next(keys), (n, *m.shape), m.dtype) for m in means)
    if posterior._coupling is not None:
        own = _coupled(posterior._coupling, own)
    effects = []
    for level, noise in zip(posterior.effects, own, strict=True):
        inherited = (above[:, index] for above, index in zip(own, level._ancestors, strict=False))
        terms = map(
            functools.partial(kernels.einsum, "gqk,ngk->ngq"),
            level._loadings[1:],
            (*inherited, noise),
        )
        from_beta = kernels.einsum("gqk,nk->ngq", level._loadings[0], shared)
        effects.append(level.mean + from_beta + kernels.add(terms))
    covariances = (
        vmap(block_diag)(*(block.sample(next(keys), n) for block in blocks_of(level)))
        for level in posterior.covariances
    )
    fixed = beta.mean + kernels.matmul(shared, beta._loadings.T)
    variance = posterior.noise and posterior.noise.sample(next(keys), n)
    return Draws(fixed, tuple(effects), variance, tuple(covariances))


def _coupled(coupling: Any, noises: list[Array]) -> list[Array]:
    nested, crossed = noises[: len(coupling.tables)], noises[len(coupling.tables) :]
    shifts, departures = coupling.departures(joined(crossed))
    shifted = (a + shift.mT[:, : a.shape[1]] for a, shift in zip(nested, shifts, strict=True))
    return [*shifted, *(delta.mT for delta in departures)]


def blocks_of(level: InverseGWishart | tuple[InverseGWishart, ...]) -> tuple[InverseGWishart, ...]:
    """A level's entry of `Posterior.covariances`, always as a tuple."""
    return level if isinstance(level, tuple) else (level,)


def scales_of(posterior: Posterior) -> list[AnyArray]:
    """The scale Λ of every variance block, in order."""
    noise = [] if posterior.noise is None else [posterior.noise.scale.reshape(1, 1)]
    return noise + [block.scale for level in posterior.covariances for block in blocks_of(level)]


def precision_root(posterior: Posterior, blocks: VarianceBlocks) -> Float[Array, "size size"]:
    """The upper triangular root of E[1/σ²] and every E[Σ⁻¹]."""
    covariance = block_diag(*scales_of(posterior)) / blocks.dof
    return rebase(jnp.eye(len(covariance), dtype=covariance.dtype), covariance)


def group_effects(
    levels: Sequence[tuple[LevelBlocks, Any]], lineages: Sequence[Any]
) -> tuple[Effects, ...]:
    """Name what the pass down gave, once it is in label order. Crossed levels have no lineage."""
    return tuple(
        Effects(b.vector, b.own, b.top, b.ancestors, tuple(loadings[::-1]), tuple(lineage))
        for (b, loadings), lineage in zip(levels, [*lineages, *[()] * len(levels)], strict=False)
    )


def assemble(
    top: Array,
    effects: tuple[Effects, ...],
    noise: InverseChiSquared | None,
    covariances: Sequence[Sequence[InverseGWishart]],
    trace: Trace,
) -> Posterior:
    """`top` holds the loadings of β. Works on NumPy and JAX arrays."""
    levels = tuple(tuple(level) if len(level) > 1 else level[0] for level in covariances)
    outcome = trace.history, trace.iterations, trace.distance, trace.status
    return Posterior(*outcome, Gaussian(top[:, -1], top[:, :-1]), effects, noise, levels)


def from_blocks(
    top: Array, effects: tuple[Effects, ...], blocks: VarianceBlocks, scale: Array, trace: Trace
) -> Posterior:
    """As `assemble`, where `scale` holds the scales Λ of q(σ²) and every q(Σ)."""
    xi = blocks.xi
    covariances = [
        [InverseGWishart(xi[rows.start], scale[rows, rows]) for rows in spans]
        for spans in list(blocks.spans())[1:]
    ]
    noise = InverseChiSquared(xi[0], scale[0, 0]) if blocks.first else None
    return assemble(top, effects, noise, covariances, trace)
