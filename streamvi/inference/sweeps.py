"""The Gaussian model and one sweep of it: the paper's Algorithms 1 and 5, at any depth."""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from streamvi.inference.sites import Sites
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg import kernels, lapack
from streamvi.linalg.columns import by_level
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import Factor, factorise, left_on_top
from streamvi.linalg.reduction import ReducedRows
from streamvi.linalg.top.krylov import Probes
from streamvi.linalg.top.solver import SumsOfSquares, TopSolver, Whitening
from streamvi.runtime import Array, Flag, Module, Scalar, devices, jnp, processes

_LOG_2PI = math.log(2 * math.pi)


class Point(Module):
    """All that determines q(β, u)."""

    root: Float[Array, "size size"]
    """The upper triangular root of E[1/σ²] and every E[Σ⁻¹]."""
    sites: Sites | None = None
    """The rows' messages, unless the family is conjugate."""


class Sweep(Module):
    """What a sweep leaves. It holds nothing for each group, so a loop can carry it cheaply."""

    root: Float[Array, "size size"]
    """The root of the precisions that the sweep started from."""
    beta: Float[Array, "p p+1"]
    """The loadings of β, which end with its mean."""
    scale: Float[Array, "size size"]
    """The whitened scales Λ of q(σ²) and every q(Σ)."""
    spread: Float[Array, "size size"]
    """The part of `scale` that comes from the covariance of q(β, u)."""
    moments: SumsOfSquares
    elbo: Float[Array, ""]
    """The ELBO less `constant()`. Unless the model is noisy, it lacks the rows' likelihood."""
    elbo_error: Scalar = 0.0
    """Its standard error, if it is an estimate."""


class Assessment(Module):
    """A sweep from a point, and what the likelihood makes of it."""

    sweep: Sweep
    elbo: Float[Array, ""]
    """The whole ELBO, less the model's `constant()`."""
    rounding: Float[Array, ""]
    """How far rounding, or estimation, may have moved that ELBO."""
    variance: Float[Array, " rows"] | None = None
    """Where there are sites, the variance of each row's linear predictor."""
    sites: Sites | None = None
    """The sites that q(β, u) calls for, about its means."""
    slack: Scalar = 0.0
    """If negative precisions had to be shared out, the most ELBO that the fixed point gives up."""


class Linked(Module):
    """What a model's derivatives lack, if its very rows change with its further parameters."""

    curvature: Float[Array, "k k"]
    tilts: Float[Array, "k width width"]


class LinearModel(Module):
    """A Gaussian mixed model whose rows have been reduced."""

    rows: ReducedRows
    tree: Tree
    solver: TopSolver
    beta_rows: Float[Array, "p p+1"]
    """The prior of β, as upper triangular rows of a least-squares problem."""
    blocks: VarianceBlocks
    log_jacobian: Scalar = 0.0
    """What scaling the rows by their weights, and any known σ, add to the log likelihood."""
    squares: Float[Array, " own"] | None = None
    """The sums of squares of the likelihood's own variances, apart from any σ² of the rows."""
    others: Float[Array, "rows p+1"] | None = None
    """Rows on [X y] that stand for groups which only other processes hold."""
    linked: Linked | None = None

    @property
    def noisy(self) -> bool:
        """Whether the rows have a variance σ² to learn. Otherwise their variance is one."""
        return self.blocks.first > (0 if self.squares is None else len(self.squares))

    def noise(self, root: Array) -> Scalar:
        """The rows' standard deviation."""
        return 1 / root[0, 0] if self.noisy else 1.0

    @property
    def dimension(self) -> Array:
        """The number of fixed and random effects."""
        return len(self.beta_rows) + self.blocks.count[self.blocks.first :].sum()

    @property
    def work(self) -> int:
        """About how many numbers a pass over the groups works on."""
        held = int(processes.total(self.rows.grouped.size + self.solver.work))
        return held + self.beta_rows.size + len(self.beta_rows) ** 3 // 500

    def log_constant(self, flat_beta: bool = False) -> Scalar:
        """The part of log p(y | σ², Σ) that `log_kernel` leaves out."""
        beta = len(self.beta_rows) * _LOG_2PI / 2 if flat_beta else self.log_beta_root()
        return beta + self.log_jacobian - (self.blocks.count[0] * _LOG_2PI / 2 if self.noisy else 0)

    def log_beta_root(self) -> Array:
        return jnp.log(jnp.abs(jnp.diagonal(self.beta_rows))).sum()

    def alone(self, root: Array) -> "LinearModel":
        """A shared model for use by this process alone. The others' groups become what they tell
        of the top block, which is exact at the given variances of the nested levels."""
        solver = self.solver.alone(_nested_factor(self, root)[0], self.rows)
        nested = self.blocks.by_effect(root)[: len(self.blocks.widths) - len(solver.shapes)]
        penalties = [U * self.noise(root) for U in nested]
        every = processes.stacked(own := left_on_top(self.rows, self.tree, penalties))
        others = np.delete(every.reshape(-1, *own.shape), jax.process_index(), 0)
        return replace(self, solver=solver, others=others.reshape(-1, len(own)))

    def given(self, root: Array, differentiable: bool = False) -> "LinearModel":
        """The Gaussian model given any further parameters, of which this one has none."""
        return self

    # The methods below are those that every `ascent.Model` has.

    def placed(self) -> "LinearModel":
        """A model that is on the host, sent to its devices. Each gets only its own blocks."""
        grouped, tree = devices.place(self.tree.mesh, (self.rows.grouped, self.tree))
        return devices.resident(replace(self, rows=replace(self.rows, grouped=grouped), tree=tree))

    @property
    def probes(self) -> Probes | None:
        """Those of the top solver, if it estimates traces."""
        return self.solver.probes

    def with_probes(self, probes: Probes | None) -> "LinearModel":
        return replace(self, solver=self.solver.with_probes(probes))

    def first_point(self, accelerate: Flag) -> Point:
        """Let the noise, and each random effect, explain what the fixed effects leave."""
        blocks, pooled = self.blocks, self.rows.mapped(self.rows.pooled)
        unexplained = jnp.abs(lapack.qr(pooled[:, -self.beta_rows.shape[1] :])[-1, -1])
        crossed = self.solver.column_squares()
        nested = by_level((pooled**2).sum(0), blocks.widths[: len(blocks.widths) - len(crossed)])[0]
        own = blocks.count[: blocks.first]
        sizes = jnp.sqrt(jnp.concatenate([own, blocks.by_variance(nested + crossed)]))
        guess = jnp.where((sizes > 0) & (unexplained > 0), sizes / unexplained, 1 / blocks.scale)
        # Fisher scoring sees only the ratios of the variances, and can raise them all in one step
        # but cannot lower them. So it starts low. Plain sweeps are slow to leave a small variance.
        return Point(jnp.diag(guess * jnp.where(accelerate, 5, 1)))

    def linearised(self, point: Point | None = None, differentiable: bool = False) -> "LinearModel":
        """The Gaussian model that stands in for this one, which here is the model itself."""
        return self

    def assess(self, point: Point, working: "LinearModel") -> Assessment:
        """Sweep the `working` model, which is this one linearised at the point."""
        swept, factor = sweep(working, point.root)
        elbo = (
            swept.elbo if self.noisy else swept.elbo - rows_squares(self, swept.moments, factor) / 2
        )
        rounding = 8 * jnp.finfo(elbo.dtype).eps * jnp.abs(elbo) + swept.elbo_error
        return Assessment(swept, elbo, rounding)

    def constant(self) -> Scalar:
        """The part of the ELBO that no iteration changes."""
        entropy = self.dimension + (self.dimension - len(self.beta_rows)) * _LOG_2PI
        return entropy / 2 + self.log_beta_root() + self.log_jacobian + self.blocks.elbo_constant()

    def final_elbo(self, point: Point, working: "LinearModel", factor: Factor) -> Array:
        """The ELBO at a fixed point that has this factor. Here that needs no sweep."""
        likelihood = log_kernel(self, point.root, factor) + self.log_constant()
        return likelihood + self.blocks.elbo_beyond_likelihood(point.root)


def penalty_entries(blocks: VarianceBlocks) -> np.ndarray:
    """Which entries of a whitened `SumsOfSquares` sum to -2 log prior(β, u), less a constant."""
    traces = np.trace(blocks.basis[blocks.first :], 0, 1, 2)
    return np.insert(traces, 0, 1).astype(blocks.df.dtype)


def rows_squares(model: LinearModel, moments: SumsOfSquares, factor: Factor) -> Array:
    """The expected sum of the squared residuals of rows whose variance is one."""
    return model.dimension + factor.residual - (moments.mean * penalty_entries(model.blocks)).sum()


def _nested_factor(model: LinearModel, root: Array) -> tuple[Factor, list[Array]]:
    """The factor without any crossed effects, and the penalties on those effects."""
    # Scaling the penalties by σ, not the data by 1/σ, saves a pass over the groups.
    noise = model.noise(root)
    penalties = [U * noise for U in model.blocks.by_effect(root)]
    depth = len(penalties) - len(model.solver.shapes)
    top_rows = model.beta_rows * noise
    if model.others is not None:
        top_rows = jnp.concatenate([model.others, top_rows])
    factor = factorise(model.rows, model.tree, penalties[:depth], top_rows)
    return factor, penalties[depth:]


def factor_for(model: LinearModel, root: Float[Array, "size size"]) -> Factor:
    """The triangular factor of the precision of (β, u), given the variances. It is the pass up."""
    nested, penalties = _nested_factor(model, root)
    return model.solver.factorise(nested, model.rows, penalties)


def log_kernel(model: LinearModel, root: Float[Array, "size size"], factor: Factor) -> Array:
    """log p(y | σ², Σ), less the model's `log_constant`, from the factor for those variances."""
    logs, noise = model.blocks.count * jnp.log(kernels.diagonal(root)), model.noise(root)
    log_det = factor.log_det - 2 * model.dimension * jnp.log(noise)
    return (logs * ~model.blocks.is_further).sum() - (log_det + factor.residual / noise**2) / 2


def sweep(model: LinearModel, root: Float[Array, "size size"]) -> tuple[Sweep, Factor]:
    """Update q(β, u) for the given E[1/σ²] and E[Σ⁻¹], and then update the variances."""
    blocks, noise, nested = model.blocks, model.noise(root), _nested_factor(model, root)[0]
    wanted = Whitening(noise, blocks.by_effect(root), blocks.directions, model.beta_rows)
    factor, beta, moments = model.solver.sums_of_squares(nested, model.rows, model.tree, wanted)
    parts = moments.mean[:, 1:]
    if model.squares is not None:
        own = model.squares * kernels.diagonal(root)[int(model.noisy) : blocks.first] ** 2
        parts = jnp.concatenate([jnp.stack([0 * own, own]), parts], axis=1)
    if model.noisy:
        # The residuals' share is what the penalties leave of the whole quadratic form.
        whole = jnp.stack([model.dimension, factor.residual / noise**2])
        first = whole - (moments.mean * penalty_entries(blocks)).sum(1)
        parts = jnp.concatenate([first[:, None], parts], axis=1)
    spread, from_means = kernels.take(parts, blocks.direction_of) * blocks.basis.sum(0)

    scale, terms = blocks.update(root, spread + from_means)
    log_det = factor.log_det - 2 * model.dimension * jnp.log(noise)
    elbo = terms - (log_det + moments.mean[0, 0] + moments.mean[1, 0]) / 2
    return Sweep(root, beta, scale, spread, moments, elbo, factor.crossed.log_det_error / 2), factor
