"""Anderson mixing: guess a fixed point as the mix of recent updates with the least residual."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from streamvi.nested import kernels, lapack


class History(eqx.Module):
    """The last few updates of a vector, and how far each moved it, in units of equal weight."""

    updates: Float[Array, "depth n"]
    residuals: Float[Array, "depth m"]
    gram: Float[Array, "depth depth"]
    """That of the residuals."""
    count: Int[Array, ""]

    @classmethod
    def empty(cls, update: Array, residual: Array, depth: int) -> "History":
        updates, residuals = (jnp.zeros((depth, len(a)), a.dtype) for a in (update, residual))
        return cls(
            updates, residuals, jnp.zeros((depth, depth), update.dtype), jnp.zeros((), jnp.int32)
        )

    def add(self, update: Array, residual: Array) -> "History":
        place = self.count % len(self.updates)
        residuals = self.residuals.at[place].set(residual)
        products = jnp.matmul(residuals, residual, precision=lax.Precision.HIGHEST)
        gram = self.gram.at[place].set(products).at[:, place].set(products)
        return History(self.updates.at[place].set(update), residuals, gram, self.count + 1)

    def cleared(self, flag: ArrayLike) -> "History":
        return replace(self, count=jnp.where(flag, 0, self.count))

    def mixed(self) -> Float[Array, " n"]:
        depth, limits = len(self.updates), jnp.finfo(self.updates.dtype)
        used = jnp.arange(depth) < self.count
        gram = jnp.where(used & used[:, None], self.gram, 0)
        unit = lax.rsqrt(kernels.diagonal(gram) + limits.tiny) * used
        ridge = limits.eps**0.6 * jnp.eye(depth, dtype=gram.dtype)
        share = unit / unit.max()
        weights = share * (lapack.inverse(gram * unit * unit[:, None] + ridge) * share).sum(1)
        weights /= weights.sum()
        return kernels.add(
            jnp.where(used[k], weights[k] * self.updates[k], 0) for k in range(depth)
        )
