"""The fragments that touch (β, u): the Gaussian likelihood and the Gaussian penalization."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.inference import priors
from streamvi.inference.passing.graph import Densities, Fragment
from streamvi.inference.passing.messages import GaussianMessage, WishartMessage
from streamvi.nested import rows
from streamvi.nested.blocks import LevelBlocks
from streamvi.nested.groups import Groups
from streamvi.nested.kernels import block_diag, matmul
from streamvi.runtime import jnp

_LOG_2PI = math.log(2 * math.pi)


class GaussianLikelihood(Fragment):
    """p(y | β, u, σ²), by the paper's Algorithms 3 and 7. Build it with `from_rows`."""

    _products: GaussianMessage
    """The weighted CᵀC and Cᵀy, which are all that a sweep needs of the rows."""
    _squares: Float[Array, ""]
    _count: Float[Array, ""]
    _log_weights: Float[Array, ""]
    effects: str = eqx.field(static=True, default="effects")
    noise: str = eqx.field(static=True, default="noise")

    @classmethod
    def from_rows(
        cls,
        y: Any,
        X: Any,
        Z: Any,
        groups: Groups,
        *,
        offset: Any = None,
        weights: Any = None,
        effects: str = "effects",
        noise: str = "noise",
    ) -> "GaussianLikelihood":
        """The arrays are those of `streamvi.mfvb`. `effects` and `noise` name the nodes."""
        y, X, Z, weights = rows.checked(y, X, Z, groups, weights, offset).gaussian
        products = GaussianMessage.from_rows(y, X, Z, groups, weights)
        w = jnp.ones_like(y) if weights is None else weights
        log_weights = jnp.log(jnp.where(w > 0, w, 1)).sum()
        return cls(
            products, (w * y**2).sum(), (w > 0).sum(dtype=y.dtype), log_weights, effects, noise
        )

    def _to_noise(self, q: Densities) -> WishartMessage:
        half_residuals = self._squares / 2 - q[self.effects].expected_log(self._products)
        return WishartMessage(-self._count / 2, -half_residuals[None, None])

    def messages(self, q: Densities) -> dict[str, Any]:
        precision = q[self.noise].mean_inverse()[0, 0]
        return {self.effects: self._products * precision, self.noise: self._to_noise(q)}

    def expected_log(self, q: Densities) -> Array:
        constant = (self._log_weights - self._count * _LOG_2PI) / 2
        return constant + self._to_noise(q).expected_log(q[self.noise])


class GaussianPenalization(Fragment):
    """p(β, u | Σ₁, ..., Σ_L), by the paper's Algorithms 4 and 8. Build it with `from_prior`."""

    _beta_rows: Float[Array, "p p+1"]
    """[W | W mean] for an upper triangular W, where WᵀW is the prior precision of β."""
    covariances: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    effects: str = eqx.field(static=True, default="effects")

    @classmethod
    def from_prior(
        cls, beta_mean: Any, beta_cov: Any, covariances: Sequence[Any], *, effects: str = "effects"
    ) -> "GaussianPenalization":
        """`beta_mean` has shape (p,). `covariances` names the node of each level's Σ, outermost
        first; a tuple of names splits a level into independent blocks, and a name may recur."""
        prior = priors.Prior(beta_mean=beta_mean, beta_cov=beta_cov)
        if jnp.ndim(prior.beta_mean) != 1:
            raise InputError("beta_mean must have shape (p,).")
        p = len(prior.beta_mean)
        beta_rows = priors.beta_rows(priors.checked(prior, p).beta_mean, prior.beta_cov, p)
        names = tuple((name,) if isinstance(name, str) else tuple(name) for name in covariances)
        return cls(jnp.asarray(beta_rows), names, effects)

    def _to_covariances(self, q: Densities) -> dict[str, WishartMessage]:
        effects = q[self.effects]
        messages: dict[str, WishartMessage] = {}
        sizes = [sum(len(q[name].scale) for name in names) for names in self.covariances]
        ours = (len(self._beta_rows), sizes)
        theirs = (len(effects.moments.vector), [u.vector.shape[1] for u in effects.moments.levels])
        if ours != theirs:
            raise InputError(
                f"The penalization has the sizes {ours}, but the effects have {theirs}."
            )
        for level, names in enumerate(self.covariances):
            scatter, start = effects.scatter(level), 0
            for name in names:
                block = slice(start, start := start + len(q[name].scale))
                count = jnp.asarray(effects.groups.sizes[level], scatter.dtype)
                message = WishartMessage(-count / 2, -scatter[block, block] / 2)
                messages[name] = messages[name] + message if name in messages else message
        return messages

    def messages(self, q: Densities) -> dict[str, Any]:
        to_covariances, moments = self._to_covariances(q), q[self.effects].moments

        def level(like: LevelBlocks, names: tuple[str, ...]) -> LevelBlocks:
            zeros = jax.tree.map(jnp.zeros_like, like)
            precision = block_diag(*(q[name].mean_inverse() for name in names))
            return replace(zeros, own=zeros.own + precision)

        top = matmul(self._beta_rows[:, :-1].T, self._beta_rows).astype(moments.own.dtype)
        levels = tuple(map(level, moments.levels, self.covariances))
        return {self.effects: GaussianMessage(top[:, -1], top[:, :-1], levels), **to_covariances}

    def expected_log(self, q: Densities) -> Array:
        moments = q[self.effects].moments
        beta_rows = self._beta_rows.astype(moments.own.dtype)
        root, size = beta_rows[:, :-1], len(beta_rows) + sum(u.vector.size for u in moments.levels)
        departure = (root * moments.vector).sum(1) - beta_rows[:, -1]
        squares = (departure**2).sum() + (matmul(root, moments.own) * root).sum()
        total = jnp.log(jnp.abs(jnp.diagonal(root))).sum() - (squares + size * _LOG_2PI) / 2
        return total + sum(m.expected_log(q[name]) for name, m in self._to_covariances(q).items())
