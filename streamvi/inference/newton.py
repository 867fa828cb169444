"""Second-order steps on the collapsed objective F, whose maximum is the fixed point of the sweeps.

F is the ELBO with q(β, u) and q(A) optimal for given precisions M = UᵀU. Steps are symmetric
matrices X of relative change, Σ = U⁻¹(I + X)U⁻ᵀ, so their size does not depend on units.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from streamvi.inference.sweep import Model, Sweep, penalty_weights
from streamvi.nested.kernels import einsum, matmul

_NEAR = 2.0  # squared standard errors from the maximum, within which Newton beats Fisher scoring
_LINEAR = 0.8  # a step is taken as it is until it removes this share of a variance


def _basis(free: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices that are zero outside `free`."""
    i, j = np.triu(free).nonzero()
    basis = np.zeros((len(i), *free.shape), dtype)
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return basis


def derivatives(
    model: Model, precision: Array, swept: Sweep, basis: Float[np.ndarray, "k size size"]
) -> tuple[Float[Array, " k"], Float[Array, "2 k k"]]:
    """F's gradient, and two curvatures: the expected one, and minus the exact Hessian.

    The Hessian is that of Σ = U⁻¹ exp(X) U⁻ᵀ. Both curvatures are the information that known
    effects would give, less the variance of their scatter.
    """
    blocks, U = model.blocks, swept.root
    identity = np.eye(len(U), dtype=U.dtype)
    dof = identity * blocks.dof
    whitened = einsum("ab,sbc,dc->sad", U, jnp.stack([swept.scatter[0], swept.estimate.scale]), U)
    gradient = (basis * (whitened[1] - dof)).sum((1, 2)) / 2
    known = jnp.stack([dof - 2 * whitened[0], whitened[1]]) / 2
    known = einsum("sab,kbc,lca->skl", known, basis, basis)

    # Each direction changes the quadratic form of log p(y, β, u). Its part in the residuals is the
    # whole form, a chi-squared variable, less the penalties.
    directions = einsum("ai,kab,bj->kij", U, basis, U)
    whole = basis[:, 0, 0]
    entries = directions[:, *blocks.same_level.nonzero()]
    entries = jnp.where(np.arange(entries.shape[1]) == 0, 0, entries)
    entries -= whole[:, None] * penalty_weights(blocks, precision)
    centred, rest = einsum("ka,sab,lb->skl", entries, swept.moments.covariance, entries)
    cross = whole[:, None] * (
        (entries * swept.moments.mean[0]).sum(1) + whole * model.dimension / 2
    )
    centred += 2 * (cross + cross.T)

    pull = (
        (directions * identity).sum(2)
        * blocks.auxiliary(precision)
        / jnp.sqrt(blocks.df + blocks.q)
    )
    hyperprior = (pull[:, None] * pull).sum(2) / 2
    return gradient, known + jnp.stack([centred / 4, -(centred + rest) / 4 - hyperprior])


def propose(model: Model, precision: Array, swept: Sweep, radius: Array) -> tuple[Array, Array]:
    """New precisions, and the estimated relative distance from `precision` to the fixed point.

    Far from it, Fisher scoring is the better step; near it, Newton's converges quadratically.
    Along no eigenvector of the curvature does the step exceed `radius`.
    """
    basis = _basis(model.blocks.same_block, precision.dtype)
    gradient, curvatures = derivatives(model, precision, swept, basis)
    # Rows and groups differ so much in number that the curvatures need equilibrating.
    unit = model.blocks.dof[np.triu(model.blocks.same_block).nonzero()[0]] ** -0.5
    values, vectors = jnp.linalg.eigh(curvatures * unit * unit[:, None])
    vectors *= unit[:, None]
    slopes = (vectors * gradient[:, None]).sum(1)
    lengths = slopes / jnp.maximum(jnp.abs(values), jnp.finfo(values.dtype).eps)
    near = (slopes * lengths).sum(1)[0] < _NEAR
    vectors, lengths = (
        jnp.where(near, vectors[1], vectors[0]),
        jnp.where(near, lengths[1], lengths[0]),
    )
    distance = jnp.sqrt(((vectors * lengths).sum(1) ** 2).sum())
    most = radius / jnp.sqrt((vectors**2).sum(0))
    step = (vectors * jnp.clip(lengths, -most, most)).sum(1)

    changes, axes = jnp.linalg.eigh((step[:, None, None] * basis).sum(0))
    # Beyond the linear range, a hyperbola with the same slope keeps every variance positive.
    shrunk = (1 - 2 * _LINEAR - changes) / (1 - _LINEAR) ** 2
    root = (
        matmul(axes.T, swept.root)
        * jnp.sqrt(jnp.where(changes > -_LINEAR, 1 / (1 + changes), shrunk))[:, None]
    )
    return jnp.where(model.blocks.same_block, matmul(root.T, root), 0), distance
