"""The variational posterior q(β, u) q(σ²) Π q(Σ), as a pytree."""

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from streamvi.errors import whole_number
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.loop import Outcome
from streamvi.inference.variance import VarianceBlocks, rebase
from streamvi.likelihoods.parameters import Further
from streamvi.linalg import columns, kernels
from streamvi.linalg.any_rows import LevelLoadings, of_any_rows
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.kernels import block_diag
from streamvi.linalg.top.cells import joined
from streamvi.runtime import Array, Module, Scalar, field, host, jnp, program, vmap

if TYPE_CHECKING:
    from streamvi.linalg.passes import TopFactor


class Gaussian(Module):
    """The Gaussian q(β) of the fixed effects."""

    mean: Float[Array, " p"]
    _loadings: Float[Array, "p p"]

    @property
    def cov(self) -> Float[Array, "p p"]:
        return kernels.matmul(self._loadings, self._loadings.mT)


class Effects(Module):
    """The Gaussian marginals of one level's groups, in the order of `Groups.labels`."""

    mean: Float[Array, "groups q"]
    cov: Float[Array, "groups q q"]
    cov_beta: Float[Array, "groups q p"]
    """Each group's covariance with the fixed effects."""
    cov_ancestors: tuple[Float[Array, "groups q _"], ...]
    """Its covariance with the effects of its ancestor at each outer level, outermost first."""
    _loadings: tuple[Float[Array, "groups q _"], ...]
    """Its loadings on the noise of β, of each ancestor from the outermost in, and of itself."""
    _ancestors: tuple[Int[Array, " groups"], ...]


class LinearPredictor(Module):
    """The moments of some rows' linear predictors, without any offset."""

    mean: Float[Array, " rows"]
    variance: Float[Array, " rows"]


class FurtherValues(Module):
    """Values of a likelihood's further parameters, each as its 1/θ."""

    variances: Float[Array, "*draws further"]
    described: tuple[Further, ...] = field(static=True)

    def by_name(self) -> dict[str, Array]:
        return {a.name: a.value(self.variances[..., k]) for k, a in enumerate(self.described)}


class Draws(Module):
    """Joint draws of every parameter, along the leading axes. Levels run outermost first."""

    beta: Float[Array, "*draws p"]
    effects: tuple[Float[Array, "..."], ...]
    """Each level's effects, in the shape (*draws, groups, q)."""
    noise: Float[Array, "*draws"] | None
    """The variance σ²; or 1/θ; or None if the family has neither."""
    covariances: tuple[Float[Array, "*draws _ _"], ...]
    """Each level's Σ, which is block diagonal where the level has several blocks."""
    _further: FurtherValues | None = None

    @property
    def parameters(self) -> dict[str, Array]:
        """The draws of each of `Posterior.parameters`."""
        with _in_numpy(self.beta, ()):
            return self._further.by_name() if self._further else {}


def as_draws(
    beta: Array, effects: tuple[Array, ...], variances: Float[Array, "..."], blocks: VarianceBlocks
) -> Draws:
    """From the matrices of all the variances, which are on the last two axes."""
    own = jnp.diagonal(variances, axis1=-2, axis2=-1)[..., : blocks.first]
    further = (
        FurtherValues(own[..., blocks.dispersed :], blocks.further) if blocks.further else None
    )
    covariances = tuple(variances[..., rows, rows] for rows in blocks.levels[1:])
    return Draws(beta, effects, own[..., 0] if blocks.dispersed else None, covariances, further)


def own_variances(draws: Draws) -> list[Array]:
    """The draws of any σ² or other dispersion's 1/θ, and of each further parameter's."""
    further = jnp.moveaxis(draws._further.variances, -1, 0) if draws._further else ()
    return [*jax.tree.leaves(draws.noise), *further]


def as_blocks(draws: Draws) -> Float[np.ndarray, "size size draws"]:
    """Each draw's σ² and Σ as the blocks of one matrix, on the host."""
    parts = [*(a[..., None, None] for a in own_variances(draws)), *draws.covariances]
    size, start = sum(part.shape[-1] for part in parts), 0
    whole = np.zeros((size, size, math.prod(draws.beta.shape[:-1])))
    for part in parts:
        rows = slice(start, start := start + part.shape[-1])
        whole[rows, rows] = part.reshape(-1, *part.shape[-2:]).T
    return whole


class Posterior(Outcome):
    """The mean field posterior. Levels run outermost first."""

    beta: Gaussian
    effects: tuple[Effects, ...]
    noise: InverseChiSquared | None
    """q(σ²); or q(1/θ) for the dispersion θ of another family; or None."""
    covariances: tuple[Any, ...]
    """An `InverseGWishart` for each level, or a tuple of them where a level has several blocks.
    A variance that several effects share is a block of size one."""
    _crossed: "TopFactor | None" = None
    """How the noise of any crossed effects is correlated, and shifts that of the nested ones."""
    rounding: Scalar = 0.0
    """For a fit of arrays, about the relative error that rounding leaves in it."""
    _copies: tuple[tuple[int, ...], ...] = field(static=True, default=())
    """For each block of each level, how many times over its covariance serves."""

    _further: tuple[InverseChiSquared, ...] = ()
    _described: tuple[Further, ...] = field(static=True, default=())

    @property
    def parameters(self) -> dict[str, Array]:
        """The modes of the likelihood's further parameters, such as "df" or "rho", by name.

        In the ordinal family each is the gap between the thresholds on either side of a category,
        and the thresholds' mean is zero.
        """
        with _in_numpy(self.beta.mean, ()):
            pairs = zip(self._described, self._further, strict=True)
            return {own.name: own.value(q.scale / q.xi) for own, q in pairs}

    @property
    def elbo_error(self) -> Scalar:
        """The standard error of `elbo`, if large crossed factors make it an estimate, or zero."""
        return self._crossed.log_det_error / 2 if self._crossed else 0.0

    def sample(self, key: PRNGKeyArray, n: int) -> Draws:
        """n exact joint draws from q, each in O(groups). A NumPy posterior gives NumPy draws."""
        with _in_numpy(self.beta.mean, key):
            return _sample(self, key, n=whole_number(n, "n"))

    def predict(
        self, X: ArrayLike, Z: Sequence[ArrayLike], codes: Sequence[ArrayLike]
    ) -> LinearPredictor:
        """The mean and variance of Xβ + Σₗ Zₗuₗ under q. It works under `jit`, `vmap` and `grad`.

        `Z` and `codes` have an item for each level. The code -1 is a new group, whose effects have
        the mean zero and the variance E[Σ]. Any other code out of range, or a group under another
        parent than its own, gives NaN in that row.
        """
        widths = [len(self.beta.mean), *(level.mean.shape[1] for level in self.effects)]
        rows = columns.checked_rows(X, Z, codes, widths)
        with _in_numpy(self.beta.mean, rows):
            return _predict(self, *rows)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier releases pickled the last field under another name."""
        vars(self).update({k.replace("_coupling", "_crossed"): value for k, value in state.items()})


def _in_numpy(mean: Array, given: object) -> contextlib.AbstractContextManager:
    """A posterior of NumPy arrays gives NumPy results, unless what it is `given` is traced."""
    traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(given))
    return host() if isinstance(mean, np.ndarray) and not traced else contextlib.nullcontext()


@program
def _predict(
    posterior: Posterior, X: Array, Z: Sequence[Array], codes: Sequence[Array]
) -> LinearPredictor:
    beta, crossed = posterior.beta, posterior._crossed
    levels = [LevelLoadings(u.mean, u._loadings[::-1], u._ancestors) for u in posterior.effects]
    top = jnp.concatenate([beta._loadings, beta.mean[:, None]], axis=1)
    mean, variance = of_any_rows(top, levels, crossed, X, Z, codes)
    for k, (z, code) in enumerate(zip(Z, codes, strict=True)):
        unseen = (kernels.matmul(z, _population(posterior, k)) * z).sum(1)
        variance = variance + jnp.where(code < 0, unseen, 0)
    return LinearPredictor(mean, variance)


def _population(posterior: Posterior, level: int) -> Float[Array, "q q"]:
    """E[Σ], with a row for each effect. Where q has no mean, its harmonic mean stands in."""
    blocks, parts = blocks_of(posterior.covariances[level]), list[Array]()
    for block, copies in zip(
        blocks, posterior._copies[level] if posterior._copies else [1] * len(blocks), strict=True
    ):
        excess = block.xi - 2 * (q := len(block.scale))
        parts = parts + [block.scale / jnp.where(excess > 0, excess, excess + q + 1)] * copies
    mean, q = block_diag(*parts), posterior.effects[level].mean.shape[1]
    # An old pickle does not say which variances are shared.
    return mean if len(mean) == q else jnp.full((q, q), np.nan, mean.dtype)


@program
def _sample(posterior: Posterior, key: PRNGKeyArray, n: int) -> Draws:
    keys = (jax.random.fold_in(key, k) for k in range(2**31))
    beta = posterior.beta
    means = [beta.mean, *(level.mean for level in posterior.effects)]
    shared, *own = (jax.random.normal(next(keys), (n, *m.shape), m.dtype) for m in means)
    if crossed := posterior._crossed:
        depth = len(own) - len(crossed.shapes)
        shifts, departures = crossed.departures(joined(own[depth:]))
        nested = (a + shift.mT[:, : a.shape[1]] for a, shift in zip(own, shifts, strict=False))
        own = [*nested, *(jnp.asarray(delta.mT) for delta in departures)]
    effects = []
    for level, noise in zip(posterior.effects, own, strict=True):
        inherited = (above[:, index] for above, index in zip(own, level._ancestors, strict=False))
        pairs = zip(level._loadings[1:], (*inherited, noise), strict=True)
        terms = (kernels.einsum("gqk,ngk->ngq", *pair) for pair in pairs)
        from_beta = kernels.einsum("gqk,nk->ngq", level._loadings[0], shared)
        effects.append(level.mean + from_beta + kernels.add(terms))
    covariances = (
        vmap(block_diag)(*(block.sample(next(keys), n) for block in blocks_of(level)))
        for level in posterior.covariances
    )
    fixed = beta.mean + kernels.matmul(shared, beta._loadings.T)
    variance = posterior.noise.sample(next(keys), n) if posterior.noise else None
    others = [q.sample(next(keys), n) for q in posterior._further]
    further = FurtherValues(jnp.stack(others, -1), posterior._described) if others else None
    return Draws(fixed, tuple(effects), variance, tuple(covariances), further)


def blocks_of(level: InverseGWishart | tuple[InverseGWishart, ...]) -> tuple[InverseGWishart, ...]:
    """A level's entry of `Posterior.covariances`, always as a tuple."""
    return level if isinstance(level, tuple) else (level,)


def own_densities(posterior: Posterior) -> tuple[InverseChiSquared, ...]:
    """The q of any σ² or other dispersion's 1/θ, and of each further parameter's."""
    return (*filter(None, [posterior.noise]), *posterior._further)


def precision_root(posterior: Posterior) -> Float[Array, "size size"]:
    """The upper triangular root of E[1/σ²] and every E[Σ⁻¹]."""
    noise = [q.scale / q.xi for q in own_densities(posterior)]
    blocks = (block for level in posterior.covariances for block in blocks_of(level))
    covariance = block_diag(*noise, *(b.scale / (b.xi - len(b.scale) + 1) for b in blocks))
    return rebase(jnp.eye(len(covariance), dtype=covariance.dtype), covariance)


class FixedPoint(Module):
    """Where an iteration stopped. The groups' effects follow from it by one pass."""

    root: Float[Array, "size size"]
    """The root of the precisions that q(β, u) is optimal for."""
    beta: Float[Array, "p p+1"]
    """The loadings of β, which end with its mean."""
    scale: Float[Array, "size size"]
    """The scales Λ of q(σ²) and every q(Σ), as the blocks of one matrix."""
    outcome: Outcome


def assemble(
    point: FixedPoint,
    blocks: VarianceBlocks,
    levels: Sequence[tuple[LevelBlocks, Sequence[Array]]] = (),
    lineages: Sequence[Sequence[Array]] = (),
    crossed: "TopFactor | None" = None,
) -> Posterior:
    """Give users' names to a fixed point, and to what the pass down found, in label order."""
    effects = tuple(
        Effects(u.vector, u.own, u.top, u.ancestors, tuple(loadings[::-1]), tuple(lineage))
        for (u, loadings), lineage in zip(levels, [*lineages, *[()] * len(levels)], strict=False)
    )
    covariances = []
    for spans in blocks.spans()[1:]:
        level = tuple(InverseGWishart(blocks.xi[k.start], point.scale[k, k]) for k in spans)
        covariances.append(level if len(level) > 1 else level[0])
    own = tuple(InverseChiSquared(blocks.xi[k], point.scale[k, k]) for k in range(blocks.first))
    beta = Gaussian(point.beta[:, -1], point.beta[:, :-1])
    crossed = crossed if crossed and crossed.shapes else None
    copies = tuple(tuple(blocks.copies[k.start] for k in spans) for spans in blocks.spans()[1:])
    parts: tuple = (
        beta,
        effects,
        own[0] if blocks.dispersed else None,
        tuple(covariances),
        crossed,
        jnp.zeros((), point.beta.dtype),
        copies,
        own[blocks.dispersed :],
        blocks.further,
    )
    return Posterior(*vars(point.outcome).values(), *parts)
