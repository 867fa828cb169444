"""The Gaussian mixed model as a factor graph, fitted by variational message passing."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from streamvi.errors import InputError
from streamvi.inference import arrays, loop, priors
from streamvi.inference.ascent import starting_root
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.implicit import differentiable
from streamvi.inference.mfvb import fit_arrays
from streamvi.inference.nonconjugate import family_arrays
from streamvi.inference.passing import graph
from streamvi.inference.passing.family_fragment import FamilyLikelihood
from streamvi.inference.passing.gaussian_fragments import GaussianLikelihood, GaussianPenalization
from streamvi.inference.passing.graph import Fragment
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian
from streamvi.inference.passing.wishart_fragments import (
    InverseGWishartPrior,
    IteratedInverseGWishart,
)
from streamvi.inference.posterior import (
    Posterior,
    assemble,
    blocks_of,
    group_effects,
    precision_root,
)
from streamvi.inference.priors import Prior
from streamvi.inference.sweep import Model
from streamvi.inference.variance import unwhiten
from streamvi.nested import inverse, kernels, lapack, rows
from streamvi.nested.blocks import LevelBlocks
from streamvi.nested.groups import Groups
from streamvi.nested.kernels import matmul
from streamvi.nested.passes import top_loadings
from streamvi.nested.qr import triangle
from streamvi.runtime import at, jnp, program

Graph = tuple[list[Fragment], dict[str, Any]]


def vmp(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Posterior:
    """Fit the model of `streamvi.mfvb`, with the same arguments, by variational message passing.

    It reaches the same fixed point, by plain sweeps; `max_iter` is 20,000 by default. Messages are
    cross-products, so centre predictors that lie far from zero. For other families than the
    Gaussian, both functions pass the same non-conjugate messages, with acceleration.
    """
    arguments = y, X, Z, groups, prior, family, offset, weights, tol, max_iter
    posterior = fit_arrays(_vmp, *arguments, accelerate=family != "gaussian")
    loop.warn_unless_converged(posterior.status, posterior.iterations, posterior.distance)
    return posterior


@program
def _vmp(
    y: Array,
    X: Array,
    Z: Any,
    groups: Groups,
    prior: Prior,
    tol: Array,
    _accelerate: bool,
    weights: Any,
    *,
    max_iter: int,
) -> Posterior:
    groups._require_nested()
    solve = functools.partial(fit_model, groups=groups, tol=tol, max_iter=max_iter)
    return differentiable(solve, arrays.build_model(y, X, Z, groups, prior, weights), groups)


def mixed_model(
    y: ArrayLike,
    X: ArrayLike,
    Z: Sequence[ArrayLike],
    groups: Groups,
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    start: Posterior | None = None,
) -> Graph:
    """The fragments that `streamvi.vmp` runs, the likelihood first, and a start for every node.

    The nodes are "effects", "noise" and "covariance 0", "covariance 1" and so on, outermost first
    ("covariance 0.0" and "covariance 0.1" for blocks of one level). Each variance has an
    auxiliary node, such as "noise auxiliary". With `start`, a fit of this model, the nodes begin at
    its variances. "noise" is 1/θ in the negative binomial family, and absent in the others.
    """
    if not isinstance(start, Posterior | None):
        raise InputError(f"start must be a streamvi.Posterior, not {type(start).__name__}.")
    if family == "gaussian":
        y, X, Z, weights = rows.checked(y, X, Z, groups, weights, offset).gaussian
        return _mixed_model(y, X, Z, groups, priors.checked(prior, X.shape[1]), weights, start)
    rest: Any = {"family": family, "offset": offset, "weights": weights}
    fragment = FamilyLikelihood.from_rows(y, X, Z, groups, **rest)
    return _family_model(fragment, groups, priors.checked(prior, fragment._X.shape[1]), start)


@program
def _mixed_model(
    y: Array, X: Array, Z: Any, groups: Groups, prior: Prior, weights: Any, start: Posterior | None
) -> Graph:
    model = arrays.build_model(y, X, Z, groups, prior, weights)
    root = starting_root(model, False)
    fragments, q = _graph(model, groups, root if start is None else _root_of(start, model))
    return fragments, graph.step(fragments, q, ["effects"])


@program
def _family_model(fragment: FamilyLikelihood, groups: Groups, prior: Prior, start: Any) -> Graph:
    problem, first = family_arrays.build(
        fragment._likelihood, fragment._X, fragment._Z, groups, prior
    )
    model = problem.stored(first.sites)
    root = first.root if start is None else _root_of(start, model)
    (guess, penalization, *others), q = _graph(model, groups, root)
    message = guess._products + penalization.messages(q)["effects"]  # type: ignore[attr-defined]
    return [fragment, penalization, *others], q | {"effects": message.density(groups)}


def _root_of(start: Posterior, model: Model) -> Array:
    levels = (tuple(len(b.scale) for b in blocks_of(level)) for level in start.covariances)
    sizes = ((1,) * (start.noise is not None), *levels)
    if sizes != model.blocks.sizes:
        raise InputError(f"start has blocks of sizes {sizes}, not {model.blocks.sizes}.")
    return precision_root(start, model.blocks).astype(model.beta_rows.dtype)


def _names(model: Model) -> list[tuple[str, ...]]:
    return [
        tuple(f"covariance {level}" + f".{k}" * (len(sizes) > 1) for k in range(len(sizes)))
        for level, sizes in enumerate(model.blocks.sizes[1:])
    ]


def _likelihood(model: Model, groups: Groups) -> GaussianLikelihood:
    """Sum the innermost groups' cross-products up the tree."""
    widths = model.blocks.widths[::-1]
    products = model.data.cross_products(sum(widths))
    (leaves,) = inverse.in_label_order([products.grouped], groups._places[-1:])
    edges, lineage = np.cumsum(widths), groups._lineages()[-1]
    levels = []
    for k, level in enumerate(jnp.split(leaves, edges[:-1], axis=1)[::-1]):
        if k < len(lineage):
            level = kernels.segment_sum(level, lineage[k], groups.sizes[k])
        *Z, X = jnp.split(level[..., :-1], edges, axis=2)
        levels.append(LevelBlocks(level[..., -1], Z[::-1][k], X, tuple(Z[::-1][:k])))
    message = GaussianMessage(products.fixed[:-1, -1], products.fixed[:-1, :-1], tuple(levels))
    log_weights = 2 * jnp.asarray(model.log_jacobian, leaves.dtype)
    return GaussianLikelihood(message, products.fixed[-1, -1], model.blocks.count[0], log_weights)


def _graph(model: Model, groups: Groups, root: Array) -> Graph:
    """The fragments, and variance nodes whose expected precisions have this root."""
    blocks, names = model.blocks, _names(model)
    likelihood = _likelihood(model, groups)
    repeated = tuple(
        tuple(
            name
            for name, span in zip(*level, strict=True)
            for _ in range(blocks.copies[span.start])
        )
        for level in zip(names, list(blocks.spans())[1:], strict=True)
    )
    fragments: list[Fragment] = [likelihood, GaussianPenalization(model.beta_rows, repeated)]
    start: dict[str, Any] = {"effects": SparseGaussian.at_zero(likelihood._products, groups)}
    spans = (span for spans in blocks.spans() for span in spans)
    nodes = ["noise"] * blocks.first + [name for level in names for name in level]
    for name, span in zip(nodes, spans, strict=True):
        df, q, auxiliary = blocks.df[span.start], span.stop - span.start, f"{name} auxiliary"
        hyperprior = jnp.diag(1 / (df * blocks.scale[span] ** 2))
        precision = matmul(root[span, span].T, root[span, span])
        prior = [
            IteratedInverseGWishart(df + 2 * q - 2, name, auxiliary),
            InverseGWishartPrior(
                InverseGWishart(jnp.ones_like(df), hyperprior, diagonal=True), auxiliary
            ),
        ]
        fragments.extend(prior)
        scale = unwhiten(root[span, span], jnp.diag(blocks.dof[span]))
        start[name] = InverseGWishart(blocks.xi[span.start], scale)
        start[auxiliary] = InverseGWishart(
            df + q, jnp.diag(jnp.diag(precision)) + hyperprior, diagonal=True
        )
    return fragments, start


def _centred(model: Model) -> tuple[Model, Array]:
    """Measure β from a rough estimate, so that cross-products keep their digits. Returns it too."""
    p, pooled = len(model.beta_rows), model.data.pooled
    rows = triangle(jnp.concatenate([pooled[:, -p - 1 :], model.beta_rows]))
    shift = lapack.solve_upper(rows[:p, :p], rows[:p, p:])[:, 0]
    mix = at(jnp.eye(pooled.shape[1], dtype=rows.dtype))[-p - 1 : -1, -1].set(-shift)
    data = replace(model.data, products=None).mix(mix)
    beta_rows = matmul(model.beta_rows, mix[-p - 1 :, -p - 1 :])
    return replace(model, data=data, beta_rows=beta_rows), shift


def fit_model(model: Model, groups: Groups, tol: Array, max_iter: int) -> Posterior:
    """Pass messages on the graph of a reduced model."""
    (fragments, start), shift = _first_graph(model, groups)
    q, trace = graph.run(fragments, start, tol, max_iter)
    return _posterior(q, shift, trace, names=tuple(_names(model)))


@program
def _first_graph(model: Model, groups: Groups) -> tuple[Graph, Array]:
    """The graph of the centred model, and the shift in β."""
    model, shift = _centred(model)
    return _graph(model, groups, starting_root(model, False)), shift


@program
def _posterior(
    q: dict[str, Any], shift: Array, trace: loop.Trace, *, names: tuple[tuple[str, ...], ...]
) -> Posterior:
    factor, groups = q["effects"]._factor, q["effects"].groups
    top = top_loadings(factor)
    levels = inverse.in_label_order(inverse.by_slot(factor, top, groups._ordered_tree()))
    noise = InverseChiSquared(q["noise"].xi, q["noise"].scale[0, 0])
    covariances = [[q[name] for name in level] for level in names]
    top = at(top)[:, -1].add(shift)
    return assemble(top, group_effects(levels, groups._lineages()), noise, covariances, trace)
