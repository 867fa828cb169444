"""A mixed model in a family that is not conjugate. Its sites make a Gaussian model to sweep."""

import functools
from dataclasses import replace

from jaxtyping import Float, Int

from streamvi.inference.distributions import InverseChiSquared
from streamvi.inference.sites import Likelihood, Sites, expected_message
from streamvi.inference.sweeps import Assessment, LinearModel, Point, sweep
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import kernels
from streamvi.linalg.columns import by_level
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.inverse import predictor_by_slot
from streamvi.linalg.passes import Factor
from streamvi.linalg.reduction import reduce_differentiably, reduce_groups
from streamvi.linalg.top.dense import top_solver
from streamvi.runtime import Array, Flag, Module, Scalar, at, devices, field, jnp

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

    def _by_level(self) -> tuple[list[Array], Array]:
        """Each nested level's Z, and X."""
        matrix, columns = self.column_map, self.columns
        columns = columns if matrix is None else kernels.matmul(matrix[:-1, :-1].T, columns)
        return by_level(columns, self.blocks.widths[: self.groups.depth])

    def placed(self) -> "GeneralisedModel":
        return devices.resident(self)

    def first_point(self, accelerate: Flag) -> Point:
        """θ starts at one, and each effect with a moderate spread."""
        weights = self.likelihood.weights * self.likelihood.family.trials
        every = (*self._by_level()[0], *self.crossed)
        squares = self.blocks.by_variance([(z**2 * weights).sum(1) for z in every]) / weights.sum()
        pivots = jnp.sqrt(jnp.where(squares > 0, squares, 1)) / _SPREAD
        root = jnp.diag(jnp.concatenate([jnp.ones(self.blocks.first, pivots.dtype), pivots]))
        return Point(root, self.likelihood.first_sites())

    def linearised(self, sites: Sites | None, differentiable: bool = False) -> LinearModel:
        """The weighted Gaussian model of the sites' working response."""
        assert sites is not None
        weights, blocks, squares = self.likelihood.weights, self.blocks, None
        root = jnp.sqrt(jnp.where(weights > 0, weights * sites.precision, 1)) * (weights > 0)
        columns = jnp.concatenate([self.columns, sites.response[None]]) * root
        if sites.dispersion is not None:
            count, squares = sites.dispersion
            blocks = replace(blocks, count=at(jnp.asarray(blocks.count))[0].set(count))
        layout = self.groups.layout
        reduce = reduce_differentiably if differentiable else reduce_groups
        rows = replace(reduce(columns, layout, self.n_random), column_map=self.column_map)
        W = [w * root for w in self.crossed]
        solver = top_solver(columns, W, self.groups.cells, self.n_random)
        return LinearModel(rows, layout.tree, solver, self.beta_rows, blocks, dispersion=squares)

    def assess(self, point: Point, working: LinearModel) -> Assessment:
        """Sweep the working model, and return to the rows for their new sites."""
        swept, factor = sweep(working, point.root)
        mean, variance = self._linear_predictor(factor, swept.beta)
        elbo, dispersion = swept.elbo + working.constant(), None
        if point.sites is not None and point.sites.dispersion is not None:
            scale = swept.scale[0, 0] / point.root[0, 0] ** 2
            dispersion = InverseChiSquared(working.blocks.xi[0], scale)
            elbo = elbo - expected_message(point.sites.dispersion, dispersion)
        sites, (expected, terms) = self.likelihood.sites(mean, variance, dispersion)
        size = jnp.abs(swept.elbo) + working.dimension + terms
        rounding = 16 * jnp.finfo(mean.dtype).eps * size
        return Assessment(swept, elbo + expected, rounding, variance, sites)

    def _linear_predictor(self, factor: Factor, beta: Array) -> tuple[Array, Array]:
        (Z, X), cells, tree = self._by_level(), self.groups.cells, self.groups.layout.tree
        members = (c.members[0] for c in (cells.rows.cells if cells else ()))
        padded = (jnp.pad(codes, (0, len(self.slots) - len(codes))) for codes in members)
        nested = [(jnp.concatenate(Z), self.slots)] if Z else []
        rows = dict(enumerate([(X, None), *nested, *zip(self.crossed, padded, strict=True)]))
        through_top = functools.partial(factor.crossed.row_variance, cells, tree)
        return predictor_by_slot(factor, beta, tree)(rows, through_top)

    def constant(self) -> Scalar:
        return self.likelihood.constant()

    def final_elbo(self, point: Point, working: LinearModel, factor: Factor) -> Array:
        return self.assess(point, working).elbo + self.constant()

    def site_units(
        self, root: Array, precision: Array, variance: Array, message: Array | None
    ) -> Sites:
        """Factors that turn changes of the sites into about the change that they make in q.

        That change is relative for q's variances, and in standard deviations for its means.
        """
        weights = self.likelihood.weights
        slope = jnp.sqrt(weights / (precision + jnp.finfo(precision.dtype).eps ** 0.75))
        if message is not None:
            theta = root[0, 0] ** 2
            message = jnp.stack([1, theta]) / jnp.sqrt(1 + message[0] + message[1] * theta)
        return Sites(slope * jnp.sqrt(variance.clip(0) / 2), slope, 0 * slope, message)
