"""The Gaussian mixed model as a factor graph, fitted by variational message passing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from jaxtyping import ArrayLike

from streamvi.inference import arrays, ends, loop
from streamvi.inference.arrays import ModelArrays
from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.implicit import at_fixed_point
from streamvi.inference.mfvb import mfvb
from streamvi.inference.passing import graph
from streamvi.inference.passing.fragments import (
    FamilyLikelihood,
    GaussianLikelihood,
    GaussianPenalization,
    InverseGWishartPrior,
    IteratedInverseGWishart,
    require_fragment,
)
from streamvi.inference.passing.graph import Fragment
from streamvi.inference.passing.messages import GaussianMessage, SparseGaussian, factor_of
from streamvi.inference.posterior import FixedPoint, Posterior, assemble
from streamvi.inference.priors import Prior
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks, rebase, unwhiten
from streamvi.linalg import inverse, kernels, lapack
from streamvi.linalg.blocks import LevelBlocks
from streamvi.linalg.columns import by_level
from streamvi.linalg.groups import GroupIndex, Groups, groups_of
from streamvi.linalg.kernels import block_diag, matmul
from streamvi.linalg.passes import beta_loadings
from streamvi.linalg.qr import triangle
from streamvi.runtime import Array, Scalar, at, jnp, lax, program

Graph = tuple[list[Fragment], dict[str, Any]]


def vmp(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None = None,
    Z: Sequence[ArrayLike] | None = None,
    groups: Groups | None = None,
    prior: Prior | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    start: Posterior | None = None,
) -> Posterior:
    """Fit the model of `streamvi.mfvb`, with the same arguments, by variational message passing.

    It reaches the same fixed point, by plain sweeps; `max_iter` is 20,000 by default. Messages are
    cross-products, so centre predictors that lie far from zero. For any other model than the
    paper's, both functions pass the same non-conjugate messages, with acceleration.
    """
    inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, family, True, link)
    if not inputs.plain:
        options: dict[str, Any] = {"link": link, "offset": offset, "weights": weights, "tol": tol}
        return mfvb(
            y, X, Z, groups, prior, family=family, **options, max_iter=max_iter, start=start
        )
    inputs.arrays.groups.require_nested()
    limit, most = loop.limits(tol, max_iter, False, inputs.arrays.y.dtype)
    posterior = _vmp(inputs, ends.checked_start(start), limit, max_iter=most)
    ends.warn_unless_right(posterior)
    return posterior


@program
def _vmp(
    inputs: arrays.Inputs, start: Posterior | None, tol: Scalar, *, max_iter: int
) -> Posterior:
    model, groups = arrays.linear_model(inputs), inputs.arrays.groups
    fixed = lax.stop_gradient(model)
    posterior = fit_model(
        fixed, groups, tol, max_iter, ends.first_point(fixed, inputs, start, False).root
    )
    posterior = at_fixed_point(model, groups, posterior, None, tol)
    return ends.finished(posterior, inputs, model, inputs.filled(), tol, by_qr=False)


def mixed_model(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None = None,
    Z: Sequence[ArrayLike] | None = None,
    groups: Groups | None = None,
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
    its variances. "noise" is 1/θ in another family that has a dispersion θ, or else absent.
    """
    inputs = arrays.checked(y, X, Z, groups, prior, weights, offset, family)
    if not inputs.plain:
        require_fragment(inputs)
    return _mixed_model(inputs, ends.checked_start(start))


@program
def _mixed_model(inputs: arrays.Inputs, start: Posterior | None) -> Graph:
    model, (_, X, Z, groups, *_) = arrays.build_model(inputs), inputs.arrays
    first = model.first_point(False)
    root = first.root if start is None else ends.root_of(start, model.blocks)
    fragments, q = _graph(model.linearised(first), groups, root)
    if first.sites:
        fragments[0] = FamilyLikelihood(inputs.likelihood(), X, Z)
    return fragments, q


def _nodes(blocks: VarianceBlocks) -> list[dict[str, slice]]:
    """For the noise and then each level: the name of each block's node, and its rows."""
    noise, *levels = blocks.spans()
    return [dict(zip(["noise"], noise, strict=False))] + [
        {f"covariance {level}" + f".{k}" * (len(spans) > 1): span for k, span in enumerate(spans)}
        for level, spans in enumerate(levels)
    ]


def _cross_products(model: LinearModel, groups: GroupIndex) -> tuple[GaussianMessage, Array]:
    """Sum the innermost groups' cross-products up the tree. Also returns the response's own."""
    widths = model.blocks.widths
    products, levels = model.rows.cross_products(sum(widths)), []
    leaves = inverse.in_label_order([products.grouped], groups.places[-1:])[0].transpose(1, 2, 0)
    for k, own in enumerate(by_level(leaves, widths)[0]):
        if k < groups.depth - 1:
            own = kernels.sum_by(own, groups.lineages()[-1][k], groups.sizes[k])
        Z, rest = by_level(own.swapaxes(0, 1), widths)
        levels.append(LevelBlocks(rest[-1].T, Z[k].T, rest[:-1].T, tuple(z.T for z in Z[:k])))
    fixed = products.fixed
    return GaussianMessage(fixed[:-1, -1], fixed[:-1, :-1], tuple(levels)), fixed[-1, -1]


def _graph(model: LinearModel, groups: GroupIndex, root: Array) -> Graph:
    """The fragments, with variance nodes whose expected precisions have this root."""
    blocks = model.blocks
    nodes = _nodes(model.blocks)
    products, squares = _cross_products(model, groups)
    log_weights = 2 * jnp.asarray(model.log_jacobian, root.dtype)
    repeated = tuple(
        tuple(name for name, span in level.items() for _ in range(blocks.copies[span.start]))
        for level in nodes[1:]
    )
    likelihood = GaussianLikelihood(products, squares, blocks.count[0], log_weights)
    fragments: list[Fragment] = [likelihood, GaussianPenalization(model.beta_rows, repeated)]
    start: dict[str, Any] = {"effects": SparseGaussian.at_zero(products, groups_of(groups))}
    for name, span in (node for level in nodes for node in level.items()):
        df, q, auxiliary = blocks.df[span.start], span.stop - span.start, f"{name} auxiliary"
        hyperprior = jnp.diag(1 / (df * blocks.scale[span] ** 2))
        precision = matmul(root[span, span].T, root[span, span])
        fixed = InverseGWishart(jnp.ones_like(df), hyperprior, diagonal=True)
        fragments.append(IteratedInverseGWishart(df + 2 * q - 2, name, auxiliary))
        fragments.append(InverseGWishartPrior(fixed, auxiliary))
        scale = unwhiten(root[span, span], jnp.diag(blocks.dof[span]))
        start[name] = InverseGWishart(blocks.xi[span.start], scale)
        scale = jnp.diag(jnp.diag(precision)) + hyperprior
        start[auxiliary] = InverseGWishart(df + q, scale, diagonal=True)
    penalty = cast(GaussianMessage, fragments[1].messages(start)["effects"])
    message = products * model.noise(root) ** -2 + penalty
    return fragments, start | {"effects": message.density(groups_of(groups))}


def fit_model(
    model: LinearModel, groups: GroupIndex, tol: Scalar, max_iter: int, root: Array | None = None
) -> Posterior:
    """Pass messages on the graph of a reduced model, from any `root` of its precisions."""
    (fragments, start), shift = _centred_graph(model, groups, root)
    return _posterior(*graph.run(fragments, start, tol, max_iter), model.blocks, groups, shift)


@program
def _centred_graph(
    model: LinearModel, groups: GroupIndex, root: Array | None
) -> tuple[Graph, Array]:
    """Measure β from a rough estimate, so that cross-products keep their digits. Returns it too."""
    p, pooled = len(model.beta_rows), model.rows.mapped(model.rows.pooled)
    rough = triangle(jnp.concatenate([pooled[:, -p - 1 :], model.beta_rows]))
    shift = lapack.solve_upper(rough[:p, :p], rough[:p, p:])[:, 0]
    matrix = at(jnp.eye(pooled.shape[1], dtype=rough.dtype))[-p - 1 : -1, -1].set(-shift)
    rows = replace(model.rows, products=None).transformed(matrix)
    model = replace(model, rows=rows, beta_rows=matmul(model.beta_rows, matrix[-p - 1 :, -p - 1 :]))
    return _graph(model, groups, model.first_point(False).root if root is None else root), shift


@program
def _posterior(
    q: graph.Densities,
    outcome: loop.Outcome,
    blocks: VarianceBlocks,
    groups: GroupIndex,
    shift: Array,
) -> Posterior:
    beta = beta_loadings(factor := factor_of(q["effects"]))
    levels = inverse.in_label_order(inverse.by_slot(factor, beta, groups.ordered_tree()))
    scale = block_diag(*(q[name].scale for level in _nodes(blocks) for name in level))
    root = rebase(jnp.eye(len(scale), dtype=scale.dtype), scale / blocks.dof)
    point = FixedPoint(root, at(beta)[:, -1].add(shift), scale, outcome)
    return assemble(point, blocks, levels, groups.lineages())
