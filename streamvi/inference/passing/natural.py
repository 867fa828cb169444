"""Natural-gradient steps, by differentiating the ELBO. No fragment's messages are used.

In natural parameters η, the natural gradient is the ordinary one in the mean parameters μ. The
entropy contributes -η, so a step of size s moves η a share s of the way to ∇_μ E[log p].
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from streamvi.errors import InputError
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.passing.graph import Densities, Fragment, check_node
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.inference.passing.unconstrained import constrain, unconstrain
from streamvi.nested import lapack
from streamvi.nested.blocks import Blocks
from streamvi.nested.kernels import add
from streamvi.runtime import jnp


def natural_step(
    fragments: Sequence[Fragment],
    q: Densities,
    size: Any = 1.0,
    nodes: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Move the `nodes` (by default all) together along the ELBO's natural gradient.

    For one node of a conjugate model, a step of size one is the coordinate update.
    """
    moved = dict(q)
    for name in q if nodes is None else nodes:
        if name not in q:
            raise InputError(f"There is no node {name!r}.")

        def energy(density: Any, name: str = name) -> Array:
            return add(fragment.expected_log({**q, name: density}) for fragment in fragments)

        gaussian = isinstance(check_node(name, q[name]), SparseGaussian)
        moved[name] = (_gaussian_step if gaussian else _wishart_step)(energy, q[name], size)
    return moved


def _gaussian_step(energy: Callable[[Any], Array], q: SparseGaussian, size: Any) -> SparseGaussian:
    def slopes(function: Callable[[SparseGaussian], Array]) -> Blocks:
        return jax.grad(lambda moments: function(replace(q, moments=moments)))(q.moments)

    def vectors(blocks: Any) -> list[Array]:
        return [part.vector for part in (blocks, *blocks.levels)]

    def diagonal(blocks: Any) -> list[Array]:
        return [part.own for part in (blocks, *blocks.levels)]

    # The slopes in the covariance give the precision A, and those in the mean give a - A mean.
    gradient = slopes(energy)
    flipped = eqx.tree_at(diagonal, gradient * -1, replace_fn=lambda half: half + half.mT)
    pulled = vectors(slopes(lambda density: -density.expected_log(flipped)))
    target = eqx.tree_at(vectors, flipped, pulled)
    step = GaussianMessage.of(target * size + q._natural_parameters() * (1 - size))
    return step.density(q.groups)


def _wishart_step(energy: Callable[[Any], Array], q: InverseGWishart, size: Any) -> InverseGWishart:
    numbers, unravel = ravel_pytree(unconstrain({"": q}))
    i, j = np.triu(q._free).nonzero()

    def expectations(numbers: Array) -> Array:
        density = constrain(unravel(numbers), {"": q})[""]
        means = density.mean_log_det(), density.mean_inverse()[i, j], energy(density)
        return jnp.hstack(means)

    jacobian = jax.jacfwd(expectations)(numbers)
    slopes = (lapack.inverse(jacobian[:-1].T) * jacobian[-1]).sum(1)
    half = jnp.zeros_like(q._scale).at[i, j].set(slopes[1:] / 2)
    target, now = WishartMessage(slopes[0], half + half.T), WishartMessage.of(q)
    step = jax.tree.map(lambda a, b: size * a + (1 - size) * b, target, now)
    return step.density(diagonal=q.diagonal)
