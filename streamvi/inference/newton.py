"""Second-order steps on the collapsed objective F, whose maximum is the fixed point of the sweeps.

F is the ELBO with q(β, u) and q(A) optimal for given precisions M = UᵀU. Steps are symmetric
matrices X of relative change, Σ = U⁻¹(I + X)U⁻ᵀ, so their size does not depend on units.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from streamvi.inference.sweep import Estimate, Model, Sweep, penalty_entries
from streamvi.inference.variance import VarianceBlocks, rebase
from streamvi.nested import lapack
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.nested.kernels import matmul

_NEAR = 2.0  # squared standard errors from the maximum, within which Newton beats Fisher scoring
_LINEAR = 0.8  # a step is taken as it is until it removes this share of a variance


def symmetric_basis(free: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices that are zero outside `free`."""
    i, j = np.triu(free).nonzero()
    basis = np.zeros((len(i), *free.shape), dtype)
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return basis


def scatter_entries(blocks: VarianceBlocks, basis: np.ndarray) -> Float[np.ndarray, "k entries"]:
    """Which combination of a `Scatter` each step moves the log density by half of.

    A change in σ² moves the residuals' sum of squares. That is the whole quadratic form, which is
    a chi-squared variable plus a constant, less the penalties.
    """
    return np.where(basis[:, :1, 0] == 1, -penalty_entries(blocks), basis[:, blocks.same_level])


def _derivatives(
    model: Model, estimate: Estimate, basis: np.ndarray, counts: AnyArray, scale: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Both curvatures are the information that known effects would give, less the variance of
    their scatter."""
    xp, flat = namespace(scale), basis.reshape(len(basis), -1)
    dof = np.eye(len(counts), dtype=basis.dtype) * counts
    gradient = (basis * (scale - dof)).sum((1, 2)) / 2
    weights = xp.stack([dof / 2 - estimate.spread, scale / 2])
    known = matmul(matmul(weights[:, None], basis).reshape(2, *flat.shape), flat.T)

    is_noise, entries = basis[:, :1, 0], scatter_entries(model.blocks, basis)
    centred, rest = matmul(entries, matmul(estimate.moments.covariance, entries.T))
    cross = is_noise * (entries * estimate.moments.mean[0]).sum(1)
    centred += 2 * (cross + cross.T + is_noise * is_noise.T * model.dimension)
    return gradient, known + xp.stack([centred / 4, -(centred + rest) / 4])


def derivatives(
    model: Model, estimate: Estimate, basis: Float[np.ndarray, "k size size"]
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, "2 k k"]]:
    """F's gradient, and two curvatures: the expected one, and minus the exact Hessian.

    The Hessian is that of Σ = U⁻¹ exp(X) U⁻ᵀ.
    """
    blocks = model.blocks
    gradient, curvatures = _derivatives(model, estimate, basis, blocks.dof, estimate.scale)
    pull = (matmul(basis, estimate.root) * estimate.root).sum(1) * blocks.auxiliary(estimate.root)
    hyperprior = matmul(pull, (pull / (2 * (blocks.df + blocks.q))).T)
    return gradient, curvatures - np.array([0, 1], basis.dtype)[:, None, None] * hyperprior


def likelihood_derivatives(
    model: Model, estimate: Estimate, basis: Float[np.ndarray, "k size size"]
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, "2 k k"]]:
    """As `derivatives`, for log p(y | σ², Σ) alone."""
    scatter = estimate.scale - model.blocks.prior_scale(estimate.root)
    return _derivatives(model, estimate, basis, model.blocks.count, scatter)


def propose(model: Model, swept: Sweep, radius: Array) -> tuple[Array, Array]:
    """A new root, and the estimated relative distance from the sweep's start to the fixed point.

    Far from it, Fisher scoring is the better step; near it, Newton's converges quadratically.
    Along no eigenvector of the curvature does the step exceed `radius`.
    """
    free = model.blocks.same_block
    basis = symmetric_basis(free, swept.root.dtype)
    gradient, curvatures = derivatives(model, swept.estimate, basis)
    # Rows and groups differ so much in number that the curvatures need equilibrating.
    unit = lax.rsqrt(model.blocks.dof)[np.triu(free).nonzero()[0], None]
    vectors, values = lapack.eigh(curvatures * unit * unit.T)
    vectors *= unit
    slopes = (vectors * gradient[:, None]).sum(1)
    lengths = slopes / jnp.maximum(jnp.abs(values), jnp.finfo(values.dtype).eps)
    near = (slopes[0] * lengths[0]).sum() < _NEAR
    vectors, lengths = (jnp.where(near, both[1], both[0]) for both in (vectors, lengths))
    distance = jnp.sqrt(((vectors * lengths).sum(1) ** 2).sum())
    most = radius / jnp.sqrt((vectors**2).sum(0))
    step = (vectors * jnp.clip(lengths, -most, most)).sum(1)

    axes, changes = lapack.eigh((step[:, None, None] * basis).sum(0))
    # Beyond the linear range, a hyperbola with the same slope keeps every variance positive.
    shrunk = (1 - _LINEAR) ** 2 / (1 - 2 * _LINEAR - changes)
    covariance = matmul(axes * jnp.where(changes > -_LINEAR, 1 + changes, shrunk), axes.T)
    return rebase(swept.estimate.root, jnp.where(free, covariance, 0)), distance
