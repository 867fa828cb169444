"""A small factor graph: any list of fragments, passing messages until nothing changes."""

import abc
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.inference import loop
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.nested import lapack
from streamvi.nested.kernels import matmul
from streamvi.nested.rows import floating
from streamvi.runtime import at_once, jnp

Densities = Mapping[str, Any]
"""The q-density of each node, by name: a `SparseGaussian` or an `InverseGWishart`."""


class Fragment(eqx.Module):
    """A factor of the model, with the messages that it sends to its nodes."""

    @abc.abstractmethod
    def messages(self, q: Densities) -> Mapping[str, GaussianMessage | WishartMessage]:
        """The message to each of the factor's nodes. Those not needed are compiled away."""

    @abc.abstractmethod
    def expected_log(self, q: Densities) -> Float[Array, ""]:
        """The factor's term of the ELBO: the expectation of its logarithm, or a bound on it."""


class GraphResult(loop.Outcome):
    """What `pass_messages` found. The other attributes are those of a `Posterior`."""

    q: dict[str, Any]


def step(
    fragments: Sequence[Fragment], q: Densities, order: Sequence[str] | None = None
) -> dict[str, Any]:
    """One sweep. Each node in `order` takes the sum of its messages as its natural parameters.

    So (β, u) is solved for once, however many fragments touch it. The default order is (β, u) and
    then the other nodes by name, those on a diagonal graph last.
    """
    q = dict(q)
    schedule = sorted(q, key=lambda name: (_rank(name, q[name]), name))
    reach = [set((_sent if at_once() else _sent_shapes)(fragment, q)) for fragment in fragments]
    for node in order or schedule:
        sent = [
            _sent(f, q)[node] for f, nodes in zip(fragments, reach, strict=True) if node in nodes
        ]
        if not sent:
            raise InputError(f"No fragment sends a message to the node {node!r}.")
        total = functools.reduce(operator.add, sent)
        if isinstance(q[node], SparseGaussian):
            q[node] = total.density(q[node].groups)
        else:
            q[node] = total.density(diagonal=q[node].diagonal)
    return q


def check_node(name: str, density: Any) -> Any:
    if not isinstance(density, SparseGaussian | InverseGWishart):
        raise InputError(f"The node {name!r} must be a SparseGaussian or an InverseGWishart.")
    return density


def _rank(name: str, density: Any) -> int:
    return 0 if isinstance(check_node(name, density), SparseGaussian) else 1 + density.diagonal


class _Nodes(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise InputError(f"A fragment uses the node {name!r}, which has no starting density.")


def _sent(fragment: Fragment, q: Densities) -> Mapping[str, Any]:
    nodes = _Nodes(q)
    messages = fragment.messages(nodes)
    for name, message in messages.items():
        gaussian = isinstance(nodes[name], SparseGaussian)
        if not isinstance(message, GaussianMessage if gaussian else WishartMessage) or (
            isinstance(message, WishartMessage)
            and jnp.shape(message.matrix) != jnp.shape(q[name].scale)
        ):
            raise InputError(
                f"{type(fragment).__name__} sends {name!r} a message of the wrong kind or shape."
            )
    return messages


_sent_shapes = functools.partial(eqx.filter_eval_shape, _sent)


def elbo(fragments: Sequence[Fragment], q: Densities) -> Float[Array, ""]:
    """The lower bound on the log evidence for these q-densities."""
    terms = [*(f.expected_log(q) for f in fragments), *(d.entropy() for d in q.values())]
    return functools.reduce(operator.add, terms)


def _change(old: Any, new: Any) -> Array:
    """How far a node moved: in relative terms for a variance, in standard deviations for a mean."""
    if isinstance(new, InverseGWishart):
        unit = lapack.invert_upper(lapack.cholesky(new.scale).T)
        return jnp.abs(matmul(matmul(unit.T, new.scale - old.scale), unit)).max()
    changes = [
        ((a.vector - b.vector) ** 2 / jnp.diagonal(b.own, axis1=-2, axis2=-1)).max(initial=0)
        for a, b in zip(
            (old.moments, *old.moments.levels), (new.moments, *new.moments.levels), strict=True
        )
    ]
    return jnp.sqrt(jnp.stack(changes).max())


def _sweep(
    fragments: Sequence[Fragment], state: tuple[dict[str, Any], Array], _: Array
) -> tuple[Any, None, Array, Array]:
    """A step of the loop. The distance left is extrapolated from the last two changes."""
    old, last = state
    q = step(fragments, old)
    change = jnp.stack([_change(old[node], q[node]) for node in q]).max()
    distance = jnp.where(change < last, change / (1 - change / last), jnp.inf)
    return (q, change), None, elbo(fragments, q), jnp.where(change == 0, 0, distance)


def run(
    fragments: Sequence[Fragment], start: Densities, tol: Array, max_iter: int
) -> tuple[dict[str, Any], loop.Trace]:
    """Sweep until the densities stop changing."""
    state = dict(start), jnp.zeros((), _dtype(start))
    (q, _), _, trace = loop.iterate(Partial(_sweep, fragments), state, tol, max_iter, usual=50)
    return q, trace


def _dtype(q: Densities) -> Any:
    return floating(filter(eqx.is_inexact_array, jax.tree.leaves(q)))


def pass_messages(
    fragments: Sequence[Fragment],
    start: Densities,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
) -> GraphResult:
    """Run variational message passing in a `lax.while_loop`, from a density for every node.

    `tol` and `max_iter` are as for `streamvi.vmp`. It warns if it does not converge.
    """
    if not fragments or not all(isinstance(fragment, Fragment) for fragment in fragments):
        raise InputError("fragments must be a list of Fragment objects.")
    dtype = _dtype(start)
    tol, max_iter = loop.limits(tol, max_iter, False, dtype)
    start = {
        name: q if _rank(name, q) == 0 else jax.tree.map(lambda a: jnp.asarray(a, dtype), q)
        for name, q in start.items()
    }
    q, trace = _run(tuple(fragments), start, jnp.asarray(tol), max_iter)
    loop.warn_unless_converged(trace.status, trace.iterations, trace.distance)
    return GraphResult(trace.history, trace.iterations, trace.distance, trace.status, q)


_run = eqx.filter_jit(run)
