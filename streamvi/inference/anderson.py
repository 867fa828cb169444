"""Anderson mixing: guess a fixed point as the mix of recent updates with the least residual."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from streamvi.nested import kernels, lapack


class History(eqx.Module):
    """The last few updates of a vector, and how far each moved it, in units of equal weight."""

    updates: Float[Array, "depth n"]
    residuals: Float[Array, "depth m"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, update: Array, residual: Array, depth: int) -> "History":
        updates, residuals = (jnp.zeros((depth, len(a)), a.dtype) for a in (update, residual))
        return cls(updates, residuals, jnp.zeros((), jnp.int32))

    def add(self, update: Array, residual: Array) -> "History":
        place = self.count % len(self.updates)
        updates, residuals = self.updates.at[place], self.residuals.at[place]
        return History(updates.set(update), residuals.set(residual), self.count + 1)

    def cleared(self, flag: ArrayLike) -> "History":
        return History(self.updates, self.residuals, jnp.where(flag, 0, self.count))

    def mixed(self) -> Float[Array, " n"]:
        depth, limits = len(self.updates), jnp.finfo(self.updates.dtype)
        used = jnp.arange(depth) < self.count
        gram = jnp.where(used & used[:, None], kernels.gram(self.residuals), 0)
        unit = lax.rsqrt(kernels.diagonal(gram) + limits.tiny) * used
        ridge = limits.eps**0.6 * jnp.eye(depth, dtype=gram.dtype)
        share = unit / unit.max()
        weights = share * (lapack.inverse(gram * unit * unit[:, None] + ridge) * share).sum(1)
        weights /= weights.sum()
        return kernels.add(
            jnp.where(used[k], weights[k] * self.updates[k], 0) for k in range(depth)
        )
