"""Where to move the sites next: damp each row's update, and mix it with the updates before.

Anderson's method guesses a fixed point as the mix of recent updates that has the least residual.
"""

import functools
from dataclasses import replace
from typing import NamedTuple, cast

import jax
from jaxtyping import Float, Int, PyTree

from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.sites import Sites
from streamvi.inference.sweeps import Assessment, Point
from streamvi.linalg import kernels, lapack
from streamvi.runtime import Array, Flag, Module, at, jnp, lax

_DEPTH = 5  # steps that are mixed
_REACH = 2.0  # the most that mixing may change a log precision


def inner(first: PyTree, second: PyTree) -> Float[Array, ""]:
    """The inner product of two pytrees."""
    return kernels.add(jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).sum(), first, second)))


class History(Module):
    """The last few updates of a pytree, and how far each moved it, in units of equal weight.

    Each leaf has a stack of its own: joined into one vector, long leaves would not vectorise.
    """

    updates: PyTree
    residuals: PyTree
    gram: Float[Array, "depth depth"]
    """The inner products of the residuals with each other."""
    count: Int[Array, ""]

    @classmethod
    def empty(cls, update: PyTree, residual: PyTree, depth: int) -> "History":
        stacks = jax.tree.map(lambda a: jnp.zeros((depth, *a.shape), a.dtype), (update, residual))
        gram = jnp.zeros((depth, depth), jnp.result_type(*jax.tree.leaves(residual)))
        return cls(stacks[0], stacks[1], gram, jnp.zeros((), jnp.int32))

    def add(self, update: PyTree, residual: PyTree) -> "History":
        place = self.count % len(self.gram)
        insert = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        updates = jax.tree.map(insert, self.updates, update)
        residuals = jax.tree.map(insert, self.residuals, residual)
        products = kernels.add(
            kernels.einsum("kn,n->k", stack.reshape(len(stack), -1), a.ravel())
            for stack, a in zip(jax.tree.leaves(residuals), jax.tree.leaves(residual), strict=True)
        )
        gram = at(at(self.gram)[place].set(products))[:, place].set(products)
        return History(updates, residuals, gram, self.count + 1)

    def cleared(self, flag: Flag) -> "History":
        return replace(self, count=jnp.where(flag, 0, self.count))

    def mixed(self) -> PyTree:
        """The weighted mean of the updates whose residuals have the shortest such mean."""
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


class Move(NamedTuple):
    point: Point
    distance: Float[Array, ""]
    """The estimated distance to the fixed point, from the point that was assessed."""
    sites: Sites | None = None
    """That point's own sites, written about the centres of `target`."""
    target: Sites | None = None
    """The plain update of those sites."""
    history: History | None = None


def select(flag: Flag, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _encode(root: Array, sites: Sites) -> PyTree:
    """Coordinates in which any mix of points is a point, and the path to the answer is straight."""
    pivots = kernels.diagonal(root)
    positive = jax.tree.map(jnp.log, (sites.precision, sites.dispersion, pivots))
    return positive, (sites.slope, sites.centre, root / pivots[:, None])


def _decode(positive: PyTree, others: PyTree) -> tuple[Array, Sites]:
    (precision, dispersion, pivots), (slope, centre, unit) = jax.tree.map(jnp.exp, positive), others
    return pivots[:, None] * unit, Sites(precision, slope, centre, dispersion)


def empty_history(root: Array, sites: Sites) -> History:
    residual = sites.precision, sites.slope, sites.dispersion, root
    return History.empty(_encode(root, sites), residual, _DEPTH)


def extrapolate(
    model: GeneralisedModel,
    point: Point,
    at: Assessment,
    newton: Move,
    hold: Flag,
    history: History,
) -> Move:
    """Add a move of the sites to the `newton` step of the variances, or with `hold` to no step."""
    assert at.variance is not None
    old, new = cast(Sites, point.sites), cast(Sites, at.sites)
    held = point.root, 0, old.dispersion
    free = newton.point.root, newton.distance, new.dispersion
    root, far, message = select(hold, held, free)
    sites, target = old.about(new.centre), replace(new, dispersion=message)
    precision = jnp.maximum(sites.precision, target.precision)
    units = model.site_units(point.root, precision, at.variance, message)

    def change(root: Array, there: Sites) -> PyTree:
        """The move to another point, as a pytree whose length is about the change in q."""
        there = there.about(sites.centre)
        moved = jax.tree.map(lambda a, b, unit: (b - a) * unit, sites, there, units)
        relative = kernels.matmul(root - point.root, lapack.invert_upper(point.root))
        dof = model.blocks.dof * (jnp.arange(len(root)) >= model.blocks.first)
        return moved.precision, moved.slope, moved.dispersion, relative * jnp.sqrt(dof + 1)

    residual = change(root, target)
    effects = 1 + (model.likelihood.weights * sites.precision * at.variance).sum()
    distance = jnp.maximum(jnp.sqrt(inner(residual, residual) / effects), far)

    # A row with a wide η overreacts to its own precision, which therefore moves less far.
    steepness = target.precision / jnp.maximum(jnp.abs(target.slope), target.precision)
    share = 1 / (1 + at.variance * steepness**2 / 2)
    damped = sites.precision * jnp.exp(share * jnp.log(target.precision / sites.precision))
    update = _encode(root, replace(target, precision=damped))

    history = history.add(update, residual)
    positive, others = history.mixed()
    positive = jax.tree.map(lambda a, b: a.clip(b - _REACH, b + _REACH), positive, update[0])
    mixed = _decode(positive, others)
    # Mixing seeks any point where the residual vanishes, and may head downhill to find one.
    uphill = inner(change(*mixed), residual) > 0
    chosen = Point(*select(uphill, mixed, _decode(*update)))
    return Move(chosen, distance, sites, target, history.cleared(~uphill))
