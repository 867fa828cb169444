"""The Gaussian mixed model as a factor graph, fitted by variational message passing."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from streamvi.inference import arrays, graph, loop, priors
from streamvi.inference.ascent import starting_root
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.gaussian_fragments import GaussianLikelihood, GaussianPenalization
from streamvi.inference.graph import Fragment
from streamvi.inference.messages import GaussianMessage, SparseGaussian
from streamvi.inference.posterior import Posterior, assemble, group_effects
from streamvi.inference.priors import Prior
from streamvi.inference.sweep import Model
from streamvi.inference.wishart_fragments import InverseGWishartPrior, IteratedInverseGWishart
from streamvi.nested import inverse, rows
from streamvi.nested.blocks import cross_products
from streamvi.nested.groups import Groups
from streamvi.nested.passes import top_loadings

Graph = tuple[list[Fragment], dict[str, Any]]


def vmp(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Posterior:
    """Fit the model of `streamvi.mfvb`, with the same arguments, by variational message passing.

    It reaches the same fixed point, by plain sweeps; `max_iter` is 20,000 by default. Messages are
    cross-products, so centre data that lie far from zero.
    """
    y, X, matrices, weights = rows.checked(y, X, Z, groups, weights)
    prior = priors.checked(prior, X.shape[1])
    tol, max_iter = loop.limits(tol, max_iter, False, y.dtype)
    posterior = _vmp(y, X, matrices, groups, prior, weights, tol, max_iter=max_iter)
    loop.warn_unless_converged(posterior.status, posterior.iterations, posterior.distance)
    return posterior


@functools.partial(jax.jit, static_argnames="max_iter")
def _vmp(
    y: Array,
    X: Array,
    Z: Any,
    groups: Groups,
    prior: Prior,
    weights: Any,
    tol: Array,
    max_iter: int,
) -> Posterior:
    model, log_jacobian = arrays.build_model(y, X, Z, groups, prior, weights)
    return fit_model(model, groups, tol, max_iter, log_jacobian)


def mixed_model(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Graph:
    """The fragments that `streamvi.vmp` runs, the likelihood first, and a start for every node.

    The nodes are "effects", "noise" and "covariance 0", "covariance 1" and so on, outermost first
    ("covariance 0.0" and "covariance 0.1" for blocks of one level). Each variance has an
    auxiliary node, such as "noise auxiliary".
    """
    y, X, matrices, weights = rows.checked(y, X, Z, groups, weights)
    return _mixed_model(y, X, matrices, groups, priors.checked(prior, X.shape[1]), weights)


@jax.jit
def _mixed_model(y: Array, X: Array, Z: Any, groups: Groups, prior: Prior, weights: Any) -> Graph:
    model, log_jacobian = arrays.build_model(y, X, Z, groups, prior, weights)
    return _graph(model, groups, log_jacobian)


def _names(model: Model) -> list[tuple[str, ...]]:
    return [
        tuple(f"covariance {level}" + f".{k}" * (len(sizes) > 1) for k in range(len(sizes)))
        for level, sizes in enumerate(model.blocks.sizes[1:])
    ]


def _likelihood(model: Model, groups: Groups, log_jacobian: Any) -> GaussianLikelihood:
    """Take the cross-products from the reduced rows, which are few."""
    data, widths = model.data, [sum(sizes) for sizes in model.blocks.sizes[:0:-1]]
    grouped = jnp.moveaxis(data.grouped, 2, -1)
    table = jnp.concatenate([grouped.reshape(-1, grouped.shape[-1]), data.shared])
    *Z, X, y = jnp.split(table, [*np.cumsum(widths), table.shape[1] - 1], axis=1)
    leaf = jnp.broadcast_to(groups._group_in_slot(-1)[:, None], grouped.shape[:-1])
    leaf = jnp.pad(leaf.ravel(), (0, len(data.shared)))
    codes = [*(index[leaf] for index in groups._lineages()[-1]), leaf]
    products = GaussianMessage.of(cross_products(y[:, 0], X, Z[::-1], codes, groups.sizes))
    log_weights = 2 * jnp.asarray(log_jacobian, y.dtype)
    return GaussianLikelihood(products, (y**2).sum(), model.blocks.count[0], log_weights)


def _graph(model: Model, groups: Groups, log_jacobian: Any) -> Graph:
    blocks, names = model.blocks, _names(model)
    likelihood = _likelihood(model, groups, log_jacobian)
    fragments: list[Fragment] = [likelihood, GaussianPenalization(model.beta_rows, tuple(names))]
    start: dict[str, Any] = {"effects": SparseGaussian.at_zero(likelihood.products, groups)}
    root = starting_root(model.data.pooled, blocks, False)
    spans = (span for spans in blocks.spans() for span in spans)
    for name, span in zip(["noise", *(n for level in names for n in level)], spans, strict=True):
        df, q, auxiliary = blocks.df[span.start], span.stop - span.start, f"{name} auxiliary"
        hyperprior = jnp.diag(1 / (df * blocks.scale[span] ** 2))
        precision = root[span, span] ** 2
        fragments += [
            IteratedInverseGWishart(df + 2 * q - 2, name, auxiliary),
            InverseGWishartPrior(
                InverseGWishart(jnp.ones_like(df), hyperprior, diagonal=True), auxiliary
            ),
        ]
        start[name] = InverseGWishart(
            blocks.xi[span.start], jnp.diag(blocks.dof[span] / jnp.diag(precision))
        )
        start[auxiliary] = InverseGWishart(df + q, precision + hyperprior, diagonal=True)
    return fragments, start


def fit_model(
    model: Model, groups: Groups, tol: Array, max_iter: int, log_jacobian: Any = 0.0
) -> Posterior:
    """Pass messages on the graph of a reduced model."""
    q, trace = graph.run(*_graph(model, groups, log_jacobian), tol, max_iter)
    factor = q["effects"]._factor
    top = top_loadings(factor)
    levels = inverse.in_label_order(inverse.by_slot(factor, top, groups._ordered_tree()), None)
    noise = InverseChiSquared(q["noise"].xi, q["noise"].scale[0, 0])
    covariances = [[q[name] for name in level] for level in _names(model)]
    return assemble(top, group_effects(levels, groups._lineages()), noise, covariances, trace)
