"""Where to move the sites next: damp each row's update, and mix it with the updates before.

Anderson's method guesses a fixed point as the mix of recent updates that has the least residual.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import jax
from jaxtyping import Float, Int, PyTree

from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.sites import Sites, are_many
from streamvi.inference.sweeps import Point
from streamvi.linalg import kernels, lapack
from streamvi.runtime import Array, Flag, Module, at, by_spans, disk, fused, jnp, lax, processes

_DEPTH, _SHALLOW = 5, 3  # steps that are mixed. Each holds five numbers a row.
_MOMENTUM, _NEAR = 0.018, 0.05  # of unmixed sites, and the distance within which they have it
_REACH = 2.0  # the most that mixing may change a log precision


def _each(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """Map a function over pytrees, entry by entry. What is on disk stays there."""
    return jax.tree.map(functools.partial(by_spans, function), *trees)


def _summed(function: Callable[..., Array], *trees: PyTree) -> Array:
    """Add up a function of the leaves of pytrees, or of their spans if they are on disk."""
    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    return kernels.add(function(*part) for own in leaves for part in disk.spans(*own))


def inner(first: PyTree, second: PyTree) -> Float[Array, ""]:
    """The inner product of two pytrees."""
    return _summed(lambda a, b: (a * b).sum(), first, second)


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
        stacks = _each(lambda a: jnp.zeros((depth, *a.shape), a.dtype), (update, residual))
        gram = jnp.zeros((depth, depth), jnp.result_type(*jax.tree.leaves(residual)))
        return cls(stacks[0], stacks[1], gram, jnp.zeros((), jnp.int32))

    def add(self, update: PyTree, residual: PyTree) -> "History":
        place = self.count % len(self.gram)
        insert = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        updates = _each(insert, self.updates, update)
        residuals = _each(insert, self.residuals, residual)

        def with_each(stack: Array, a: Array) -> Array:
            return kernels.einsum("kn,n->k", stack.reshape(len(stack), -1), a.ravel())

        products = processes.total(_summed(with_each, residuals, residual))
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
            shape = depth, *[1] * (stack.ndim - 1)
            known = jnp.where(used.reshape(shape), stack, 0)
            return kernels.sum_products(weights.reshape(shape), known)

        return _each(mix, self.updates)


class Move(NamedTuple):
    point: Point
    distance: Float[Array, ""]
    """The estimated distance to the fixed point, from the point that was assessed."""
    target: Sites | None = None
    """The plain update of that point's sites."""
    history: History | None = None


def select(flag: Flag, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _encode(root: Array, sites: Sites) -> PyTree:
    """Coordinates in which any mix of points is a point, and the path to the answer is straight."""
    pivots = kernels.diagonal(root)
    positive = _each(jnp.log, (sites.precision, sites.message, pivots))
    return positive, (sites.slope, sites.centre, root / pivots[:, None])


def _decode(positive: PyTree, others: PyTree) -> tuple[Array, Sites]:
    (precision, message, pivots), (slope, centre, unit) = _each(jnp.exp, positive), others
    return pivots[:, None] * unit, Sites(precision, slope, centre, message)


def empty_history(root: Array, sites: Sites) -> History:
    depth = _SHALLOW if are_many(sites.slope) else _DEPTH
    return History.empty(_encode(root, sites), (*sites.moving, root), depth)


def _change(old: Sites, new: Sites, units: Sites) -> PyTree:
    """The move between sites with the same centres, whose length is about the change in q."""
    return _each(lambda a, b, unit: (b - a) * unit, old.moving, new.moving, units.moving)


def move_sites(
    model: GeneralisedModel,
    point: Point,
    target: Sites,
    variance: Array,
    newton: Move,
    past: History | Point,
) -> Move:
    """Add a move of the sites towards their `target` to the `newton` step of the variances.

    Given only the point before this one, it needs a fraction of the memory of a whole history.
    A row's mean and variance answer each other in turn, so their errors alternate in sign. Going a
    little farther from the sites before these ones halves the errors.
    """
    if isinstance(past, History):
        return _mixed_move(model, point, target, variance, newton, past)

    def some(old: Sites, new: Sites, before: Sites, variance: Array, weights: Array) -> PyTree:
        old, before = old.about(new.centre), before.about(new.centre)
        units = new.units(jnp.maximum(old.precision, new.precision), variance, weights, point.root)
        change = _change(old, new, units)
        sums = jnp.stack([inner(change, change), (weights * old.precision * variance).sum()])
        precision, slope = (
            a + momentum * (a - b) for a, b in zip(new.moving[:2], before.moving[:2], strict=True)
        )
        return sums[:, None], jnp.maximum(precision, new.precision / 2), slope

    momentum = jnp.where(newton.distance < _NEAR, _MOMENTUM, 0)
    every = (cast(Sites, sites).of_rows for sites in (point.sites, target, past.sites))
    sums, precision, slope = fused(some, *every, variance, model.likelihood.weights)
    squares, effects = processes.total(sums.sum(1))
    if (old := cast(Sites, point.sites).message) is not None and target.message is not None:
        squares = squares + (((target.message - old) * target.message_units(point.root)) ** 2).sum()
    distance = jnp.maximum(jnp.sqrt(squares / (1 + effects)), newton.distance)
    onward = replace(target, precision=precision, slope=slope)
    return Move(Point(newton.point.root, onward), distance, onward)


def _mixed_move(
    model: GeneralisedModel,
    point: Point,
    target: Sites,
    variance: Array,
    newton: Move,
    history: History,
) -> Move:
    """The same move, damped and mixed with the history."""
    root, weights = newton.point.root, model.likelihood.weights

    def recentred(own: Sites) -> Sites:
        return replace(by_spans(Sites.about, own.of_rows, target.centre), message=own.message)

    def some(old: Sites, new: Sites, variance: Array, weights: Array) -> PyTree:
        units = new.units(jnp.maximum(old.precision, new.precision), variance, weights, point.root)
        # A row with a wide η overreacts to its own precision, which therefore moves less far.
        steepness = new.precision / jnp.maximum(jnp.abs(new.slope), new.precision)
        share = 1 / (1 + variance * steepness**2 / 2)
        damped = old.precision * jnp.exp(share * jnp.log(new.precision / old.precision))
        return units, damped, (weights * old.precision * variance).sum(keepdims=True)

    sites = recentred(cast(Sites, point.sites))
    units, damped, effects = by_spans(some, sites.of_rows, target.of_rows, variance, weights)
    if target.message is not None:
        units = replace(units, message=target.message_units(point.root))

    def change(root: Array, there: Sites) -> PyTree:
        relative = kernels.matmul(root - point.root, lapack.invert_upper(point.root))
        dof = model.blocks.dof * (jnp.arange(len(root)) >= model.blocks.first)
        return *_change(sites, there, units), relative * jnp.sqrt(dof + 1)

    residual = change(root, target)
    squares, effects = processes.total((inner(residual, residual), effects.sum()))
    distance = jnp.maximum(jnp.sqrt(squares / (1 + effects)), newton.distance)
    update = _encode(root, replace(target, precision=damped))

    history = history.add(update, residual)
    positive, others = history.mixed()
    positive = _each(lambda a, b: a.clip(b - _REACH, b + _REACH), positive, update[0])
    mixed = _decode(positive, others)
    # Mixing seeks any point where the residual vanishes, and may head downhill to find one.
    uphill = processes.total(inner(change(mixed[0], recentred(mixed[1])), residual)) > 0
    chosen = Point(*select(uphill, mixed, _decode(*update)))
    return Move(chosen, distance, target, history.cleared(~uphill))
