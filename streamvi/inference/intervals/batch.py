"""Calibrated fits of many Gaussian responses that share one design, side by side under `vmap`."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from streamvi.inference import newton
from streamvi.inference.ascent import ascend
from streamvi.inference.intervals.coordinates import Points
from streamvi.inference.intervals.curvature import of_sweep
from streamvi.inference.intervals.importance import has_rough_tails
from streamvi.inference.intervals.response import LinearResponse, power
from streamvi.inference.intervals.weighing import laplace, with_prior
from streamvi.inference.priors import BETA_SD
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import lapack
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.projection import Projection
from streamvi.linalg.reduction import reduce_rows
from streamvi.linalg.top.choice import top_solver
from streamvi.runtime import Array, Module, QuickerAtOnce, at, field, jnp, program, vmap

_TOL = 2e-2  # calibration starts from the gradient, so it makes up the rest


class SharedDesign(QuickerAtOnce):
    """All of a standardised model but its response."""

    columns: Float[Array, "stored rows"]
    """Each is times the roots of the weights, so the first is those."""
    crossed: tuple[Float[Array, "_ rows"], ...]
    column_map: Float[Array, "stored+1 columns"]
    groups: GroupIndex
    projection: Projection
    """That on the `columns`, which serves every response that has all the rows."""
    contrasts: Float[Array, "p p"]
    """The combinations of β that are wanted."""
    n_random: int = field(static=True)
    priors: tuple[tuple[float, ...], ...] = field(static=True)
    """The arrays of the `blocks`, which must be known when a program is traced."""
    sizes: tuple[tuple[int, ...], ...] = field(static=True)
    copies: tuple[int, ...] = field(static=True)

    @property
    def blocks(self) -> VarianceBlocks:
        df, scale, count = np.array(self.priors)
        return VarianceBlocks(df, scale, count, self.sizes, self.copies)

    def model(self, y: Float[Array, " rows"], gaps: bool) -> LinearModel:
        """That of a standardised response. If it has `gaps`, they are NaN."""
        columns, crossed, blocks = self.columns, self.crossed, self.blocks
        if gaps:
            used = ~jnp.isnan(y)
            columns = columns * used
            crossed = tuple(w * used for w in crossed)
            y = jnp.where(used, y, 0)
            blocks = replace(
                blocks, count=at(jnp.asarray(blocks.count))[0].set((columns[0] > 0).sum())
            )
        y, (layout, cells) = y * self.columns[0], (self.groups.layout, self.groups.cells)
        matrix = jnp.concatenate([columns, y[None]]) if gaps or cells else columns
        rows = (
            reduce_rows(matrix, layout, self.n_random)
            if gaps
            else self.projection.reduced(y, layout)
        )
        rows, solver = (
            rows.transformed(self.column_map),
            top_solver(matrix, crossed, cells, self.n_random),
        )
        size = jnp.sqrt((rows.pooled[:, -1] ** 2).sum() / rows.pooled[0, 0] ** 2)
        beta_rows = np.eye(p := len(self.contrasts), p + 1) / (BETA_SD * size)
        return LinearModel(rows, self.groups.layout.tree, solver, beta_rows, blocks)


class Calibrated(Module):
    """One response's weighted draws, and what tells whether they can be trusted."""

    factors: Float[Array, "*responses size size draws"]
    """T such that the matrix of all the variances is TTᵀ."""
    weights: Float[Array, "*responses draws"]
    beta: Float[Array, "*responses 2 p draws"]
    """The means and variances of the contrasts, given each draw."""
    converged: Bool[Array, "*responses"]
    identified: Float[Array, "*responses"]
    """The least share of the information on the variances that is from the data."""
    widest: Float[Array, "*responses"]
    """The largest sd of any of the variances' coordinates, by the curvature."""
    rough: Bool[Array, "*responses"]
    """Whether the intervals' ends need more draws."""
    root: Float[Array, "*responses size size"]
    pooled: Float[Array, "*responses stored stored"]
    """The R of a QR decomposition of the stored columns, in the rows that were used."""


@program
def calibrate(
    design: SharedDesign,
    responses: Float[Array, "responses rows"],
    normals: list[Points],
    *,
    gaps: bool,
    max_iter: int,
) -> Calibrated:
    """Fit and weigh each response. Each set of `normals` but the last adapts the proposal."""
    blocks = design.blocks

    def one(y: Array) -> Calibrated:
        result, outcome = ascend(model := design.model(y, gaps), _TOL, True, max_iter)
        swept, curvature = result.sweep, of_sweep(model, result.sweep)
        response = LinearResponse.at(blocks, swept.root, swept.beta, curvature)
        proposal = laplace(blocks, response, curvature.observed)
        widest = jnp.sqrt((proposal.root**2).sum(1).max())
        for normal in normals:
            points, log_proposal = proposal.transform(normal)
            factors, _, log_prior = with_prior(blocks, points)
            logs = response.log_likelihood(factors) + log_prior - log_proposal
            logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
            weights = (mass := jnp.exp(logs - logs.max())) / mass.sum()
            proposal = proposal if normal is normals[-1] else proposal.refitted(points, weights)
        beta = jnp.where(weights > 0, response.beta(factors, design.contrasts), 1)
        whole = power(curvature.expected + newton.prior_derivatives(blocks, swept.root)[1][1], -0.5)
        share = lapack.eigh(whole @ curvature.expected @ whole)[1][0]
        return Calibrated(
            factors,
            weights,
            beta,
            outcome.converged,
            share,
            widest,
            has_rough_tails(points, weights),
            swept.root,
            model.rows.pooled[:-1, :-1],
        )

    return vmap(one)(responses)
