"""Second-order steps on the collapsed objective F, whose maximum is the fixed point of the sweeps.

F is the ELBO with q(β, u) and q(A) optimal for given precisions M = UᵀU. Steps are symmetric
matrices X of relative change, Σ = U⁻¹(I + X)U⁻ᵀ, so their size does not depend on units.
"""

import numpy as np
from jaxtyping import Float

from streamvi.inference.sweeps import LinearModel, Sweep, penalty_entries
from streamvi.inference.variance import VarianceBlocks, rebase
from streamvi.linalg import lapack
from streamvi.linalg.kernels import matmul
from streamvi.runtime import Array, Scalar, jnp, lax

_NEAR = 2.0  # squared standard errors from the maximum, within which Newton beats Fisher scoring
_LINEAR = 0.8  # a step is taken as it is until it removes this share of a variance


def square_entries(model: LinearModel) -> Float[np.ndarray, "k entries"]:
    """Which combination of a `SumsOfSquares` each step moves the log density by half of.

    A change in σ² moves the residuals' sum of squares. That is the whole quadratic form, which is
    a chi-squared variable plus a constant, less the penalties.
    """
    basis, first = model.blocks.basis, model.blocks.first
    own = np.eye(len(basis), len(basis) + 1 - first, 1 - first, basis.dtype)
    own[:, 0] = 0
    return own - _of_noise(model) * penalty_entries(model.blocks)


def _of_noise(model: LinearModel) -> Float[np.ndarray, "k 1"]:
    """Marks the step that moves σ²."""
    return model.noisy * np.eye(len(model.blocks.basis), 1, dtype=model.blocks.basis.dtype)


def paired(basis: np.ndarray, matrices: Array) -> Array:
    """The trace of each matrix times AB, for every pair A, B in the basis."""
    flat = basis.reshape(len(basis), basis.shape[1] ** 2)
    products = matmul(matrices[..., None, :, :], basis)
    return matmul(products.reshape(*matrices.shape[:-2], *flat.shape), flat.T)


Derivatives = tuple[Float[Array, " k"], Float[Array, "2 k k"]]
"""A gradient, and two curvatures: the expected one, and minus the Hessian.

The Hessian is that of Σ = U⁻¹ exp(X) U⁻ᵀ.
"""


def likelihood_derivatives(model: LinearModel, swept: Sweep) -> Derivatives:
    """The derivatives of log p(y | σ², Σ).

    Each curvature is the information that known effects would give, less the variance of their
    sums of squares.
    """
    blocks, basis = model.blocks, model.blocks.basis
    squares = swept.scale - blocks.prior_scale(swept.root)
    count = np.eye(len(squares), dtype=basis.dtype) * blocks.count
    gradient = (basis * (squares - count)).sum((1, 2)) / 2
    known = paired(basis, jnp.stack([count / 2 - swept.spread, squares / 2]))

    is_noise, entries = _of_noise(model), square_entries(model)
    centred, rest = matmul(entries, matmul(swept.moments.covariance, entries.T))
    cross = is_noise * (entries * swept.moments.mean[0]).sum(1)
    centred = centred + 2 * (cross + cross.T + is_noise * is_noise.T * model.dimension)
    curvatures = known + jnp.stack([centred / 4, -(centred + rest) / 4])
    return gradient, curvatures if model.linked is None else curvatures + model.linked.curvature


def prior_derivatives(blocks: VarianceBlocks, root: Array) -> Derivatives:
    """The derivatives of the terms that the priors of the variances add to F."""
    basis = blocks.basis
    kappa = np.eye(len(root), dtype=basis.dtype) * (blocks.df + blocks.q - 1)
    parts = jnp.stack([kappa, blocks.prior_scale(root)]) / 2
    pull = (matmul(basis, root) * root).sum(1) * blocks.auxiliary(root)
    hyperprior = matmul(pull, (pull / (2 * blocks.auxiliary_dof)).T)
    curvatures = paired(basis, parts) - np.array([0, 1], basis.dtype)[:, None, None] * hyperprior
    return (basis * (parts[1] - parts[0])).sum((1, 2)), curvatures


def derivatives(model: LinearModel, swept: Sweep) -> Derivatives:
    """The derivatives of F with respect to the coordinates of X in `VarianceBlocks.basis`."""
    data = likelihood_derivatives(model, swept)
    prior = prior_derivatives(model.blocks, swept.root)
    return data[0] + prior[0], data[1] + prior[1]


def estimation_error(model: LinearModel, swept: Sweep) -> float:
    """The largest standard error, in posterior sds, that estimated traces give to the variances."""
    if swept.moments.error is None:
        return 0.0
    entries = square_entries(model)
    values, vectors = np.linalg.eigh(derivatives(model, swept)[1][1])
    whitened = vectors.T @ entries / np.sqrt(4 * np.abs(values))[:, None]
    return float(
        np.sqrt(np.abs(np.linalg.eigvalsh(whitened @ swept.moments.error @ whitened.T)).max())
    )


def propose(model: LinearModel, swept: Sweep, radius: Scalar) -> tuple[Array, Array]:
    """A new root, and the estimated relative distance from the sweep's start to the fixed point.

    Far from it, Fisher scoring is the better step; near it, Newton's converges quadratically.
    Along no eigenvector of the curvature does the step exceed `radius`.
    """
    free, basis = model.blocks.same_block, model.blocks.basis
    gradient, curvatures = derivatives(model, swept)
    # Rows and groups differ so much in number that the curvatures need equilibrating.
    unit = lax.rsqrt(model.blocks.dof)[np.triu(free).nonzero()[0], None]
    vectors, values = lapack.eigh(curvatures * unit * unit.T)
    vectors = vectors * unit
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
    return rebase(swept.root, jnp.where(free, covariance, 0)), distance
