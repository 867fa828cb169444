"""What a fit of arrays does before and after its iteration, by either method."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from streamvi.errors import InputError, warn
from streamvi.inference import loop
from streamvi.inference.arrays import Inputs
from streamvi.inference.ascent import Model
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.extrapolation import select
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.posterior import Posterior, blocks_of, own_densities, precision_root
from streamvi.inference.sweeps import LinearModel, Point
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import kernels, qr
from streamvi.runtime import Array, Flag, Scalar, jnp, lax

_DIGITS = 5


def checked_start(start: object) -> Posterior | None:
    if not isinstance(start, Posterior | None):
        raise InputError(f"start must be a streamvi.Posterior, not {type(start).__name__}.")
    return start


def root_of(start: Posterior, blocks: VarianceBlocks) -> Array:
    """The root of the precisions of another fit, which must have the same blocks."""
    levels = (tuple(len(b.scale) for b in blocks_of(level)) for level in start.covariances)
    if (sizes := ((1,) * len(own_densities(start)), *levels)) != blocks.sizes:
        raise InputError(f"start has blocks of sizes {sizes}, not {blocks.sizes}.")
    return precision_root(start).astype(blocks.df.dtype)


def first_point(model: Model, inputs: Inputs, start: Posterior | None, accelerate: Flag) -> Point:
    """Where to begin: at the variances of `start`, unless they are not finite.

    If it has the shape of this model, its effects give the rows their first sites too.
    """
    usual = model.first_point(accelerate)
    if start is None:
        return usual
    start, (_, X, Z, groups, *_) = lax.stop_gradient((start, inputs.cleaned().arrays))
    sites, root = usual.sites, root_of(start, model.blocks)
    theirs = [start.beta.mean.shape, *(level.mean.shape for level in start.effects)]
    shapes = [X.shape[1:], *((size, z.shape[1]) for size, z in zip(groups.sizes, Z, strict=True))]
    if isinstance(model, GeneralisedModel) and shapes == theirs:
        eta = start.predict(X, Z, tuple(groups.codes()))
        further = model.blocks.theta(root)[model.blocks.dispersed :]
        found = model.likelihood.sites(eta.mean, eta.variance, start.noise, further)[0]
        found = model.with_usable(found, eta.variance, model.likelihood.family.latent)[0]
        found = jax.tree.map(lambda a: a.astype(root.dtype), found)
        sites = select(_finite(found), found, sites)
    return select(_finite(root), Point(root, sites), usual)


def _finite(arrays: object) -> Array:
    return jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(arrays)]).all()


def finished(
    posterior: Posterior,
    inputs: Inputs,
    working: LinearModel,
    filled: Sequence[Array],
    tol: Scalar,
    by_qr: bool,
) -> Posterior:
    """The posterior of the `filled` groups, with its status and its error of rounding."""
    status = jnp.where(inputs.arrays.lost, loop.Status.BAD_CODES.value, posterior.status)
    rounding = _rounding(lax.stop_gradient(working), lax.stop_gradient(posterior), by_qr)
    # An iteration that stopped short of its tolerance met rounding too.
    stalled = posterior.converged & (posterior.distance > tol)
    rounding = jnp.maximum(rounding, jnp.where(stalled, posterior.distance, 0))
    posterior = replace(posterior, status=status.astype(np.int32), rounding=rounding)
    return _recounted(posterior, working.blocks, filled) if filled else posterior


def _recounted(posterior: Posterior, blocks: VarianceBlocks, filled: Sequence[Array]) -> Posterior:
    """An empty group that was counted moved no precision, but added a degree of freedom."""
    levels = zip(filled, blocks.levels[1:], strict=True)
    counts = (
        flags.sum() * np.array(blocks.copies[rows], blocks.df.dtype) for flags, rows in levels
    )
    real = replace(blocks, count=jnp.concatenate([blocks.count[: blocks.first], *counts]))
    ratio, covariances = real.dof / blocks.dof, []
    for level, spans in zip(posterior.covariances, blocks.spans()[1:], strict=True):
        pairs = zip(blocks_of(level), spans, strict=True)
        new = tuple(InverseGWishart(real.xi[k.start], q.scale * ratio[k.start]) for q, k in pairs)
        covariances.append(new if len(new) > 1 else new[0])
    anywhere = jnp.eye(len(ratio), dtype=ratio.dtype)
    shift = real.elbo_beyond_likelihood(anywhere) - blocks.elbo_beyond_likelihood(anywhere)
    history = posterior.elbo_history + shift
    return replace(posterior, covariances=tuple(covariances), elbo_history=history)


def _rounding(working: LinearModel, posterior: Posterior, by_qr: bool) -> Array:
    """The precision of the numbers, times the most that any of them cancel."""
    rows, p = working.rows, len(working.beta_rows)
    pooled = lax.map(qr.pool, rows.grouped).reshape(-1, rows.shared.shape[1])
    columns = rows.mapped(jnp.concatenate([pooled, rows.shared]))[:, -p - 1 :]
    sizes, pivots = jnp.sqrt((columns**2).sum(0)), jnp.abs(kernels.diagonal(qr.triangle(columns)))
    lost = [jnp.ones(1, sizes.dtype), sizes[:p] / pivots[:p]]
    variance: Scalar = 1.0
    if working.noisy and (noise := posterior.noise):
        lost, variance = [*lost, sizes[p:] / jnp.sqrt(noise.scale)], noise.scale / noise.xi
    if not by_qr:
        # Cross-products also lose what the groups take from the information on β.
        lost.append(kernels.diagonal(posterior.beta.cov) * sizes[:p] ** 2 / variance)
    return jnp.finfo(sizes.dtype).eps * jnp.nan_to_num(jnp.concatenate(lost), nan=1.0).max()


def warn_unless_right(posterior: Posterior) -> None:
    """Warn on the host. Under a JAX transformation the caller must check the posterior."""
    loop.warn_unless_converged(posterior)
    if isinstance(posterior.rounding, jax.core.Tracer) or posterior.beta.mean.dtype != np.float32:
        return
    if (digits := int(-math.log10(min(float(posterior.rounding), 1)))) < _DIGITS:
        warn(
            f"In float32 this fit may have only {digits} right digits. Centre y and the columns "
            "of X, drop any that are nearly collinear, or use float64."
        )
