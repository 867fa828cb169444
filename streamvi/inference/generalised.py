"""A mixed model in a family that is not conjugate. Its sites make a Gaussian model to sweep."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from streamvi.inference.distributions import InverseChiSquared
from streamvi.inference.samples import GroupSample
from streamvi.inference.sites import Likelihood, Sites, expected_message, shared_out
from streamvi.inference.sweeps import Assessment, LinearModel, Point, sweep
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods.parameters import Theta
from streamvi.linalg import kernels
from streamvi.linalg.columns import by_level
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.inverse import predictor_by_slot
from streamvi.linalg.passes import Factor
from streamvi.linalg.predictor import RowTerms
from streamvi.linalg.reduction import reduce_differentiably, reduce_groups
from streamvi.linalg.top.cells import CrossedRows
from streamvi.linalg.top.choice import top_solver
from streamvi.linalg.top.krylov import Probes
from streamvi.runtime import (
    Array,
    Flag,
    Module,
    Scalar,
    devices,
    disk,
    field,
    fused,
    jnp,
    processes,
    sum_rows,
)

_SPREAD = 0.6  # the standard deviation that each effect gives to the linear predictor at the start


class GeneralisedModel(Module):
    """The rows are needed in every sweep. The methods mean what those of `LinearModel` do."""

    columns: Float[Array, "stored rows"]
    column_map: Float[Array, "stored+1 columns"] | None
    """The matrix from those columns and a response to [Z_L ... Z_1 X y], unless they are that."""
    crossed: tuple[Float[Array, "_ rows"], ...]
    """The columns of each crossed factor."""
    groups: GroupIndex
    slots: Int[Array, " rows"]
    """The innermost slot of each row."""
    likelihood: Likelihood
    beta_rows: Float[Array, "p p+1"]
    blocks: VarianceBlocks
    n_random: int = field(static=True)
    """How many of the stored columns span those of every nested Z."""
    cuts: tuple[int, ...] = field(static=True, default=())
    """If the rows are on disk, where they can be cut into parts that hold whole groups."""
    earlier: Float[Array, "2 own"] | None = None
    """After an update, the message to each 1/θ from the rows before."""
    mesh: Mesh | None = field(static=True, default=None)
    """The devices among which the rows have been `placed`, if there are several."""

    @property
    def spans(self) -> list[slice]:
        """Parts of the rows that are short enough to hold in memory."""
        return disk.between(self.cuts, len(self.slots))

    def _by_level(self, columns: Array) -> tuple[list[Array], Array]:
        """Each nested level's Z, and X, for some rows of the stored columns."""
        matrix = self.column_map
        columns = columns if matrix is None else kernels.matmul(matrix[:-1, :-1].T, columns)
        return by_level(columns, self.blocks.widths[: self.groups.depth])

    def of_sample(self, sample: GroupSample) -> "GeneralisedModel":
        """The model of a sample's rows alone."""
        likelihood, used = jax.tree.map(sample.take, self.likelihood), sample.used
        if likelihood.earlier is not None:
            likelihood = replace(likelihood, earlier=np.where(used, likelihood.earlier, np.nan))
        slots = sample.groups.layout.row_slots(len(sample.rows))
        return replace(
            self,
            columns=sample.take(self.columns),
            groups=sample.groups,
            slots=np.resize(slots, len(used)).astype(np.int32),
            likelihood=replace(likelihood, weights=likelihood.weights * used),
            blocks=sample.blocks(self.blocks),
            cuts=(),
            earlier=None if self.earlier is None else sample.shares[0] * self.earlier,
        )

    def placed(self) -> "GeneralisedModel":
        """A model that is on the host, sent to its devices. Each gets its share of the rows."""
        mesh = None if processes.are_sharing() else self.groups.layout.mesh
        rows = {key: getattr(self, key) for key in ("columns", "crossed", "slots", "likelihood")}
        return devices.resident(replace(self, mesh=mesh, **devices.place(mesh, rows, axis=-1)))

    @property
    def probes(self) -> Probes | None:
        return self.groups.cells.probes if self.groups.cells else None

    def with_probes(self, probes: Probes | None) -> "GeneralisedModel":
        cells = self.groups.cells and replace(self.groups.cells, probes=probes)
        return replace(self, groups=replace(self.groups, cells=cells))

    def first_point(self, accelerate: Flag) -> Point:
        """Each effect starts with a moderate spread."""

        def weighted(rows: Likelihood, stored: Array, *crossed: Array) -> Array:
            weights, every = rows.weights * rows.family.trials, self._by_level(stored)[0]
            return jnp.concatenate([weights[None], *(z * z * weights for z in (*every, *crossed))])

        sums = sum_rows(weighted, self.likelihood, self.columns, *self.crossed)
        by_level = jnp.split(sums, np.cumsum([1, *self.blocks.widths]).tolist())[1:-1]
        squares = self.blocks.by_variance(by_level) / sums[0]
        unit = self.likelihood.unit()
        pivots = jnp.sqrt(jnp.where(squares > 0, squares, 1)) / (_SPREAD * unit)
        root = jnp.diag(jnp.concatenate([self.likelihood.first_theta(unit) ** 0.5, pivots]))
        return Point(root, self.likelihood.first_sites(unit))

    def linearised(self, point: Point | None = None, differentiable: bool = False) -> LinearModel:
        """The weighted Gaussian model of the sites' working response."""
        assert point is not None
        sites = cast(Sites, point.sites)

        def weighted(own: Sites, rows: Likelihood, stored: Array, *crossed: Array) -> list[Array]:
            used, response = rows.weights > 0, own.response
            root = jnp.sqrt(jnp.where(used, rows.weights * own.precision, 1)) * used
            if rows.earlier is not None:
                new = jnp.isnan(rows.earlier)
                root, response = jnp.where(new, root, 1), jnp.where(new, response, rows.earlier)
            return [a * root for a in (jnp.concatenate([stored, response[None]]), *crossed)]

        given = sites.of_rows, self.likelihood, self.columns, *self.crossed
        (columns, *W), blocks, squares = fused(weighted, *given), self.blocks, None
        if sites.message is not None:
            count, squares = sites.message + (0 if self.earlier is None else self.earlier)
            blocks = replace(blocks, count=jnp.concatenate([count, blocks.count[len(count) :]]))
        layout = self.groups.layout
        reduce = reduce_differentiably if differentiable else reduce_groups
        rows = replace(reduce(columns, layout, self.n_random), column_map=self.column_map)
        solver = top_solver(columns, W, self.groups.cells, self.n_random)
        return LinearModel(rows, layout.tree, solver, self.beta_rows, blocks, squares=squares)

    def assess(self, point: Point, working: LinearModel) -> Assessment:
        """Sweep the working model, and return to the rows for their new sites."""
        swept, factor = sweep(working, point.root)
        mean, variance = self.linear_predictor(factor, swept.beta)
        blocks, message = working.blocks, cast(Sites, point.sites).message
        elbo, dispersion = swept.elbo + working.constant(), None
        scales = [swept.scale[k, k] / own for k, own in enumerate(blocks.theta(point.root))]
        further = tuple(blocks.dof[k] / scales[k] for k in range(blocks.dispersed, blocks.first))
        if message is not None and blocks.dispersed:
            dispersion = InverseChiSquared(blocks.xi[0], scales[0])
            elbo = elbo - expected_message(message[:, 0], dispersion)
        if further:
            elbo = elbo + blocks.log_further_prior(further) + self.of_earlier(further)
        sites, (expected, terms) = self.likelihood.sites(
            mean, variance, dispersion, further, self.mesh
        )
        sites, slack = self.with_usable(sites, variance, self.likelihood.family.latent)
        size = jnp.abs(swept.elbo) + working.dimension + terms
        rounding = 16 * jnp.finfo(mean.dtype).eps * size + swept.elbo_error
        return Assessment(swept, elbo + expected, rounding, variance, sites, slack)

    def of_earlier(self, theta: Theta) -> Scalar:
        """The log of the `earlier` message to the last few θ, which have these values."""
        if self.earlier is None:
            return 0.0
        (count, squares), own = self.earlier[:, -len(theta) :], jnp.stack(theta)
        return (count * jnp.log(own) - squares * own).sum() / 2

    def with_usable(
        self, sites: Sites, variance: Array, done: bool = False
    ) -> tuple[Sites, Scalar]:
        """The sites with any negative precisions `shared_out` within the innermost groups, unless
        that is `done` or needless. Also returns what that may cost."""
        if done or self.likelihood.family.concave:
            return sites, 0.0
        tree, costs = self.groups.layout.tree, []
        rows = sites.of_rows, self.likelihood.weights, variance, self.slots

        def part(span: slice) -> Array:
            own, weights, variance, slots = disk.within(span, rows)
            slots = slots if self.groups.depth else 0 * slots
            found = shared_out(own, weights * variance, slots, len(tree.counts[0]) * tree.slots[-1])
            costs.append(found[1])
            return found[0]

        precision = disk.joined(map(part, self.spans), len(self.slots))
        return replace(sites, precision=precision), processes.total(kernels.add(costs))

    def linear_predictor(
        self, factor: Factor, beta: Array, loadings: bool = False
    ) -> tuple[Array, ...]:
        """Each row's mean and variance, less its offset, and if asked its loadings as well."""
        predictor = predictor_by_slot(factor, beta, tree := self.groups.layout.tree)
        columns, slots, crossed = self.rows

        def moments(*rows: PyTree) -> tuple[Array, ...]:
            return predictor.with_loadings(self.terms(*rows))[: 2 + (loadings or bool(crossed))]

        mean, variance, *own = fused(moments, columns, slots, crossed)
        if crossed:
            variance = factor.crossed.with_row_variance(variance, tree, own[0], slots, crossed)
        return mean, variance, *own[:loadings]

    @property
    def rows(self) -> tuple[Array, Array, list[CrossedRows]]:
        """The columns, the slots and the crossed factors, which all have the rows as last axes."""
        cells = self.groups.cells.rows.cells if self.groups.cells else ()
        return self.columns, self.slots, list(map(CrossedRows.of, cells, self.crossed))

    def terms(self, columns: Array, slots: Array, crossed: Sequence[CrossedRows]) -> RowTerms:
        """What a `predictor_by_slot` needs of some of the `rows`."""
        Z, X = self._by_level(columns)
        nested = [(jnp.concatenate(Z), slots)] if Z else []
        return dict(enumerate([(X, None), *nested, *(own[:2] for own in crossed)]))

    def constant(self) -> Scalar:
        return self.likelihood.constant()

    def final_elbo(self, point: Point, working: LinearModel, factor: Factor) -> Array:
        return self.assess(point, working).elbo + self.constant()
