"""A mixed model in a family that is not Gaussian, and the q that any sites give it."""

from collections.abc import Callable
from dataclasses import replace

from jaxtyping import Array, Float, Int

from streamvi.inference.distributions import InverseChiSquared
from streamvi.inference.nonconjugate.sites import Likelihood, Sites, expected_message
from streamvi.inference.sweep import Model, Sweep, sweep
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested import kernels, predictor
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.cells import Crossing
from streamvi.nested.crossed import cross
from streamvi.nested.layout import Layout
from streamvi.nested.reduction import Reduced, reduce_groups
from streamvi.nested.rows import by_level
from streamvi.runtime import Pytree, at, field, jnp


class Assessment(Pytree):
    """The q that some sites and variances give."""

    swept: Sweep
    elbo: Float[Array, ""]
    """Less `Likelihood.constant`."""
    rounding: Float[Array, ""]
    variance: Float[Array, " rows"]
    """That of each row's η."""
    sites: Sites
    """The messages that q calls for, about its means."""


class Generalised(Pytree):
    """Its rows are needed in every sweep."""

    columns: Float[AnyArray, "stored rows"]
    mix: Float[AnyArray, "stored+1 columns"]
    """From those and a response, to [Z_L ... Z_1 X y]."""
    layout: Layout
    crossing: Crossing | None
    slots: Int[AnyArray, " rows"]
    """The innermost slot of each row."""
    likelihood: Likelihood
    beta_rows: Float[AnyArray, "p p+1"]
    blocks: VarianceBlocks
    n_random: int = field(static=True)
    """How many of the stored columns span those of every Z."""

    def _by_level(self) -> tuple[list[Array], Array]:
        """Each level's Z, and X."""
        return by_level(kernels.matmul(self.mix[:-1, :-1].T, self.columns), self.blocks.widths)

    def stored(self, sites: Sites, reduce: Callable[..., Reduced] = reduce_groups) -> Model:
        """The Gaussian model of the sites, before its columns are mixed."""
        weights, blocks, squares = self.likelihood.weights, self.blocks, None
        root = jnp.sqrt(jnp.where(weights > 0, weights * sites.precision, 1)) * (weights > 0)
        rows = jnp.concatenate([self.columns, sites.response[None]]) * root
        if sites.dispersion is not None:
            count, squares = sites.dispersion
            blocks = replace(blocks, count=at(jnp.asarray(blocks.count))[0].set(count))
        data = reduce(rows, self.layout, self.n_random)
        if self.crossing is not None:
            W = [w * root for w in self._by_level()[0][len(self.crossing.levels) :]]
            data = replace(data, crossed=cross(rows, W, self.crossing, self.n_random))
        return Model(data, self.layout.tree, self.beta_rows, blocks, dispersion=squares)

    def assess(self, sites: Sites, model: Model, root: Array) -> Assessment:
        """Sweep the sites' `model` from `root`, and return to the rows."""
        swept, (Z, X) = sweep(model, root), self._by_level()
        estimate, rows = swept.estimate, (X, Z, self.slots, self.crossing)
        mean, variance = predictor.by_row(swept.factor, estimate.top, model.tree, *rows)
        bound, dispersion = estimate.bound + model.elbo_constant(), None
        if sites.dispersion is not None:
            scale = estimate.scale[0, 0] / root[0, 0] ** 2
            dispersion = InverseChiSquared(model.blocks.xi[0], scale)
            bound = bound - expected_message(sites.dispersion, dispersion)
        new, (expected, terms) = self.likelihood.sites(mean, variance, dispersion)
        size = jnp.abs(estimate.bound) + model.dimension + terms
        rounding = 16 * jnp.finfo(mean.dtype).eps * size
        return Assessment(swept, bound + expected, rounding, variance, new)

    def units(self, assessed: Assessment, precision: Array) -> Sites:
        """Factors that make changes of sites about the change in q, summed over the effects:
        relative for its variances, and in standard deviations for its means."""
        weights, message = self.likelihood.weights, assessed.sites.dispersion
        slope = jnp.sqrt(weights / (precision + jnp.finfo(precision.dtype).eps ** 0.75))
        if message is not None:
            theta = assessed.swept.estimate.root[0, 0] ** 2
            message = jnp.stack([1, theta]) / jnp.sqrt(1 + message[0] + message[1] * theta)
        return Sites(slope * jnp.sqrt(assessed.variance.clip(0) / 2), slope, 0 * slope, message)
