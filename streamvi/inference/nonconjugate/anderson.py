"""Anderson mixing: guess a fixed point as the mix of recent updates with the least residual."""

from dataclasses import replace
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Float, Int

from streamvi.nested import kernels, lapack
from streamvi.runtime import Pytree, at, jnp, lax


def inner(first: Any, second: Any) -> Float[Array, ""]:
    """The inner product of two pytrees."""
    return kernels.add(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), first, second)))


class History(Pytree):
    """The last few updates of a pytree, and how far each moved it, in units of equal weight.

    Each leaf has a stack of its own: joined into one vector, long leaves would not vectorise.
    """

    updates: Any
    residuals: Any
    gram: Float[Array, "depth depth"]
    """That of the residuals."""
    count: Int[Array, ""]

    @classmethod
    def empty(cls, update: Any, residual: Any, depth: int) -> "History":
        updates, residuals = jax.tree.map(
            lambda a: jnp.zeros((depth, *a.shape), a.dtype), (update, residual)
        )
        gram = jnp.zeros((depth, depth), jnp.result_type(*jax.tree.leaves(residual)))
        return cls(updates, residuals, gram, jnp.zeros((), jnp.int32))

    def add(self, update: Any, residual: Any) -> "History":
        place = self.count % len(self.gram)
        updates, residuals = jax.tree.map(
            lambda stack, a: lax.dynamic_update_index_in_dim(stack, a, place, 0),
            (self.updates, self.residuals),
            (update, residual),
        )
        products = kernels.add(
            kernels.einsum("kn,n->k", stack.reshape(len(stack), -1), a.ravel())
            for stack, a in zip(jax.tree.leaves(residuals), jax.tree.leaves(residual), strict=True)
        )
        gram = at(at(self.gram)[place].set(products))[:, place].set(products)
        return History(updates, residuals, gram, self.count + 1)

    def cleared(self, flag: ArrayLike) -> "History":
        return replace(self, count=jnp.where(flag, 0, self.count))

    def mixed(self) -> Any:
        depth, limits = len(self.gram), jnp.finfo(self.gram.dtype)
        used = jnp.arange(depth) < self.count
        gram = jnp.where(used & used[:, None], self.gram, 0)
        unit = lax.rsqrt(kernels.diagonal(gram) + limits.tiny) * used
        ridge = limits.eps**0.6 * jnp.eye(depth, dtype=gram.dtype)
        share = unit / unit.max()
        weights = share * (lapack.inverse(gram * unit * unit[:, None] + ridge) * share).sum(1)
        weights = weights / weights.sum()

        def mix(stack: Array) -> Array:
            return kernels.add(jnp.where(used[k], weights[k] * stack[k], 0) for k in range(depth))

        return jax.tree.map(mix, self.updates)
