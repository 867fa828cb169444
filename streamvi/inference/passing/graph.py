"""A small factor graph: any list of fragments, passing messages until nothing changes."""

import abc
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from streamvi.errors import InputError
from streamvi.inference import loop
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, WishartMessage
from streamvi.linalg import lapack
from streamvi.linalg.columns import floating
from streamvi.linalg.kernels import matmul
from streamvi.runtime import Array, Scalar, at_once, jnp

Densities = Mapping[str, Any]
"""The q-density of each node, by name: a `SparseGaussian` or an `InverseGWishart`."""
Density = SparseGaussian | InverseGWishart
Messages = dict[str, GaussianMessage | WishartMessage]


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
    ranks = {name: getattr(check_node(name, node), "diagonal", -1) for name, node in q.items()}
    reach = [set((_sent if at_once() else _sent_shapes)(fragment, q)) for fragment in fragments]
    for node in order or sorted(q, key=lambda name: (ranks[name], name)):
        pairs = zip(fragments, reach, strict=True)
        sent = [_sent(fragment, q)[node] for fragment, nodes in pairs if node in nodes]
        if not sent:
            raise InputError(f"No fragment sends a message to the node {node!r}.")
        total = functools.reduce(operator.add, sent)
        if isinstance(q[node], SparseGaussian):
            q[node] = total.density(q[node].groups)
        else:
            q[node] = total.density(diagonal=q[node].diagonal)
    return q


def check_node(name: str, density: object) -> Density:
    if not isinstance(density, SparseGaussian | InverseGWishart):
        raise InputError(f"The node {name!r} must be a SparseGaussian or an InverseGWishart.")
    return density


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
) -> tuple[PyTree, None, Array, Array]:
    """A step of the loop. The distance left is extrapolated from the last two changes."""
    old, last = state
    q = step(fragments, old)
    change = jnp.stack([_change(old[node], q[node]) for node in q]).max()
    distance = jnp.where(change < last, change / (1 - change / last), jnp.inf)
    return (q, change), None, elbo(fragments, q), jnp.where(change == 0, 0, distance)


def run(
    fragments: Sequence[Fragment], start: Densities, tol: Scalar, max_iter: int
) -> tuple[dict[str, Any], loop.Outcome]:
    """Sweep until the densities stop changing."""
    state = dict(start), jnp.zeros((), _dtype(start))
    (q, _), _, outcome = loop.iterate(Partial(_sweep, fragments), state, tol, max_iter, usual=50)
    return q, outcome


def _dtype(q: Densities) -> np.dtype:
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
    limit, max_iter = loop.limits(tol, max_iter, False, dtype)
    variances = {n: q for n, q in start.items() if isinstance(check_node(n, q), InverseGWishart)}
    start = {**start, **jax.tree.map(lambda a: jnp.asarray(a, dtype), variances)}
    q, outcome = _run(tuple(fragments), start, jnp.asarray(limit), max_iter)
    loop.warn_unless_converged(outcome)
    return GraphResult(**vars(outcome), q=q)


_run = eqx.filter_jit(run)
