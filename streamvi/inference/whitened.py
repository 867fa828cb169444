"""A Gaussian model whose residuals have a structure. Given its parameters, the rows are whitened.

That leaves an ordinary `LinearModel`, whose likelihood is exact. Its derivatives in those few
parameters come from differences, so that one Newton step moves them and the variances together.
"""

import itertools
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Float, PyTree

from streamvi.inference import newton
from streamvi.inference.samples import GroupSample
from streamvi.inference.sites import message_at
from streamvi.inference.sweeps import Assessment, LinearModel, Linked, Point, log_kernel, sweep
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods.residuals import Residuals
from streamvi.linalg import kernels, lapack
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.passes import Factor
from streamvi.linalg.reduction import reduce_differentiably, reduce_groups, reduce_rows
from streamvi.linalg.top.choice import differenced_solver, top_solver
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import (
    Array,
    Flag,
    Module,
    Scalar,
    by_spans,
    devices,
    field,
    jnp,
    lax,
    processes,
    program,
    sum_rows,
)

_COARSE = 0.02  # the step of a difference, where the likelihood is an estimate


class WhitenedModel(Module):
    """The rows are needed in every sweep. The methods mean what those of `LinearModel` do."""

    columns: Float[Array, "stored rows"]
    """They end with the response, and are times the roots of the weights."""
    column_map: Float[Array, "stored columns"] | None
    crossed: tuple[Float[Array, "_ rows"], ...]
    groups: GroupIndex
    residuals: Residuals
    beta_rows: Float[Array, "p p+1"]
    blocks: VarianceBlocks
    n_random: int = field(static=True)
    log_jacobian: Scalar = 0.0

    @property
    def work(self) -> int:
        sizes = self.groups.sizes[self.groups.depth :]
        top = sum(len(w) * size for w, size in zip(self.crossed, sizes, strict=True))
        return int(processes.total(self.columns.size)) * (1 + len(self.crossed)) + top**3 // 500

    def given(self, root: Array, differentiable: bool = False, pooled: bool = False) -> LinearModel:
        """The model of the whitened rows. Its further parameters have had no message."""
        blocks, previous, q = self.blocks, self.residuals.previous, self.n_random
        own, earlier = self.residuals.whitening(blocks.theta(root)[blocks.dispersed :])
        cells, layout = self.groups.cells, self.groups.layout

        def differenced(columns: Array, own: Array, earlier: Array, previous: Array) -> Array:
            return columns * own - earlier * kernels.take(self.columns, previous)

        if earlier is None or previous is None:
            columns, *W = (by_spans(jnp.multiply, a, own) for a in (self.columns, *self.crossed))
            solver = top_solver(columns, W, cells, q)
        else:
            columns = by_spans(differenced, self.columns, own, earlier, previous)
            solver = differenced_solver(columns, self.crossed, cells, q, own, earlier, previous)
        reduce = (
            reduce_differentiably if differentiable else reduce_rows if pooled else reduce_groups
        )
        rows = replace(reduce(columns, layout, q), column_map=self.column_map)
        jacobian = self.log_jacobian + sum_rows(jnp.log, own)
        blocks = replace(blocks, count=blocks.count * ~blocks.is_further)
        none = jnp.zeros(len(blocks.further), own.dtype)
        return LinearModel(rows, layout.tree, solver, self.beta_rows, blocks, jacobian, none)

    def of_sample(self, sample: GroupSample) -> "WhitenedModel":
        """The model of a sample's rows alone. Its groups hold whole series."""
        residuals, used = jax.tree.map(sample.take, self.residuals), sample.used
        residuals = replace(residuals, covariates=residuals.covariates * used)
        if residuals.previous is not None:
            previous = np.where(
                used, sample.rows.searchsorted(residuals.previous), np.arange(len(used))
            )
            residuals = replace(residuals, previous=previous, gaps=residuals.gaps * used)
        columns, blocks = sample.take(self.columns) * used, sample.blocks(self.blocks)
        return replace(
            self, columns=columns, groups=sample.groups, residuals=residuals, blocks=blocks
        )

    def placed(self) -> "WhitenedModel":
        return devices.resident(self)

    @property
    def probes(self) -> Probes | None:
        return self.groups.cells.probes if self.groups.cells else None

    def with_probes(self, probes: Probes | None) -> "WhitenedModel":
        cells = self.groups.cells and replace(self.groups.cells, probes=probes)
        return replace(self, groups=replace(self.groups, cells=cells))

    def first_point(self, accelerate: Flag) -> Point:
        blocks, starts = self.blocks, np.ones(len(self.blocks.copies), self.columns.dtype)
        starts[blocks.is_further] = [np.exp(-a.rate * a.start / 2) for a in blocks.further]
        usual = _first_root(self, np.diag(starts))
        return Point(jnp.where(blocks.is_further, np.diag(starts), usual))

    def linearised(self, point: Point | None = None, differentiable: bool = False) -> LinearModel:
        """The whitened model at a point, with the gradient and the Hessian of this one."""
        root, blocks = cast(Point, point).root, self.blocks
        m, size, own = len(blocks.further), len(root), slice(d := blocks.dispersed, blocks.first)
        h = _COARSE if self.probes else float(jnp.finfo(root.dtype).eps) ** 0.25
        pairs, axes = list(itertools.combinations(range(m), 2)), np.eye(m, size, d)
        steps = np.vstack([axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])

        def measured(model: LinearModel, root: Array) -> PyTree:
            swept, factor = sweep(model, root)
            value = log_kernel(model, root, factor) + model.log_jacobian
            return value, newton.likelihood_derivatives(model, swept)[0], swept.beta

        def near(factors: Array) -> PyTree:
            return measured(self.given(moved := root * factors, differentiable), moved)

        # A step raises the logarithm of a variance, as the x of `newton.derivatives` do.
        value, _, beta = measured(model := self.given(root, differentiable), root)
        values, gradients, betas = lax.map(near, np.exp(-h * steps / 2).astype(root.dtype))
        up, down, both = jnp.split(values - value, [m, 2 * m])
        slope, bend = (up - down) / (2 * h), -(up + down) / h**2
        theta = kernels.diagonal(root)[own] ** 2
        count, squares = message_at(theta, -slope, bend)

        k, among = len(blocks.basis), jnp.diag(bend - squares * theta / 2)
        for mixed, (i, j) in zip(both, pairs, strict=True):
            corners = np.outer(axes[i, own], axes[j, own]).astype(root.dtype)
            among = among + (up[i] + up[j] - mixed) / h**2 * (corners + corners.T)
        lift = np.eye(k, m, -d, root.dtype)
        across = (gradients[m : 2 * m] - gradients[:m]).T / (2 * h) * (1 - lift.sum(1)[:, None])
        half = kernels.matmul(across + kernels.matmul(lift, among) / 2, lift.T)
        tilts = _tilts(beta, (betas[:m] - betas[m : 2 * m]) / (2 * h))
        counts = jnp.concatenate([blocks.count[:d], count, blocks.count[blocks.first :]])
        return replace(
            model,
            blocks=replace(blocks, count=counts),
            squares=squares,
            linked=Linked(half + half.T, jnp.pad(tilts, ((d, k - m - d), (0, 0), (0, 0)))),
        )

    def assess(self, point: Point, working: LinearModel) -> Assessment:
        """The ELBO is that of the point itself, since the sweep's update of σ² would change what
        is best for the further parameters."""
        swept, factor = sweep(working, point.root)
        elbo = working.final_elbo(point, working, factor)
        size = jnp.abs(elbo) + jnp.abs(swept.elbo) + working.blocks.dof.sum()
        return Assessment(swept, elbo, 32 * jnp.finfo(elbo.dtype).eps * size + swept.elbo_error)

    def constant(self) -> Scalar:
        return 0.0

    def final_elbo(self, point: Point, working: LinearModel, factor: Factor) -> Array:
        return working.final_elbo(point, working, factor)


@program
def _first_root(model: WhitenedModel, root: Array) -> Array:
    """Where a plain fit of the whitened rows would start. The rows may be on several devices."""
    return model.given(root, pooled=True).first_point(False).root


def _tilts(beta: Float[Array, "p p+1"], changes: Float[Array, "m p p+1"]) -> Array:
    """The `Curvature.tilts` of some changes in the loadings of β."""
    relative = kernels.matmul(lapack.invert_upper(beta[:, :-1]), changes)
    rows = jnp.pad(relative, ((0, 0), (0, 1), (0, 0)))
    return rows + rows.swapaxes(1, 2)
