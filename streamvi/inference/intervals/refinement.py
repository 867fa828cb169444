"""Sites that give each group its true posterior moments, and so the true likelihood's gradient.

A mean-field site is the regression of a row's score on its linear predictor, under the Gaussian q.
Here the same regression is taken under the group's own posterior, by `adaptive` quadrature. By
Stein's identity the Gaussian model of those sites has that posterior's mean, and with one effect a
group also its variance. Everything that follows can therefore treat it like any Gaussian model.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from streamvi import progress
from streamvi.inference import conditional, newton
from streamvi.inference.ascent import SITES_RADIUS, Result
from streamvi.inference.extrapolation import History, Move, empty_history, move_sites, select
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.intervals import adaptive
from streamvi.inference.intervals.adaptive import Bins, Plan
from streamvi.inference.intervals.curvature import Curvature, of_sweep
from streamvi.inference.intervals.draws import Expansion
from streamvi.inference.intervals.response import LinearResponse, power
from streamvi.inference.loop import iterate
from streamvi.inference.samples import GroupSample
from streamvi.inference.sites import MANY_ROWS, Likelihood, Sites, are_many, usable
from streamvi.inference.sweeps import LinearModel, Point, Sweep, factor_for, sweep
from streamvi.inference.variance import rebase
from streamvi.likelihoods.parameters import Theta
from streamvi.likelihoods.quadrature import gauss_hermite
from streamvi.linalg import kernels
from streamvi.linalg.inverse import in_label_order
from streamvi.linalg.passes import beta_loadings
from streamvi.runtime import (
    Array,
    Module,
    at,
    devices,
    disk,
    field,
    jnp,
    map_parts,
    processes,
    program,
    sum_rows,
)

_STEP = 0.1  # the relative change in a variance, over which the sites' response is measured
_MOST_STEPS = 60
_SHORT = 0.02  # a relative change in q
_FAINT = 200  # draws, in a message
_SMALL = 1000  # a weighted count, whose log likelihood single precision holds to about 0.001
_RESPONSIVE = 0.25  # the share of the curvature that the sites' response must reach to count fully


class Quadrature(Module):
    """A model whose rows are integrated by a plan."""

    model: GeneralisedModel
    plans: tuple[Plan, ...]
    """One for each of the model's spans of rows."""
    blurs: int = field(static=True)
    """The number of nodes for the rest of a row's variance, which is from β and other levels."""
    complete: bool = field(static=True)
    """Whether the plans have every row."""
    single: bool = field(static=True)
    """Whether single precision will do. On many rows of small counts it halves the time."""


@program
def _row_loadings(model: GeneralisedModel, working: LinearModel, root: Array) -> PyTree:
    factor = factor_for(working, root)
    return model.linear_predictor(factor, beta_loadings(factor), loadings=True)[1:]


def planned(
    model: GeneralisedModel, sites: Sites, working: LinearModel, root: Array, for_draws: bool
) -> Quadrature:
    """The quadrature that suits a Gaussian q. If it is `for_draws`, outer levels get no nodes."""
    groups, levels = devices.on_host(model.groups), slice(-1, None) if for_draws else slice(None)
    n, depth, moments = groups.n_rows, groups.depth, _row_loadings(model, working, root)
    widths, sizes = (a[:depth][levels][::-1] for a in (model.blocks.widths, groups.sizes))
    everything = devices.on_host((model.slots, *moments, sites.precision, model.likelihood))
    steep = float(model.likelihood.family.steepness(model.blocks.theta(root)))

    def parts() -> Iterator[PyTree]:
        for span in model.spans:
            slots, *rest = disk.within(slice(span.start, min(span.stop, n)), everything)
            yield span.stop - span.start, groups.nested_codes(slots)[levels][::-1], *rest

    rough, wholes, largest = [np.zeros(size) for size in sizes], processes.total(sizes), 0.0
    for _, codes, _, loadings, precision, rows in parts():
        own = np.split(steep * loadings, np.cumsum(widths, dtype=int))
        precision = precision / steep**2
        rough = [
            total + adaptive.roughness(part, rows.weights * precision, level, len(total), whole)
            for total, part, level, whole in zip(rough, own, codes, wholes, strict=False)
        ]
        counts = rows.family.y.max(), rows.family.trials.max()
        largest = max(largest, rows.weights.max() * max(counts))
    if for_draws and model.blocks.first:
        # Each draw of θ changes the groups' spread, which a grid can follow.
        rough = [level.clip(1e-9) for level in rough]
    rests, wholly = [], []

    def plan_of(length: int, codes: list, variance: Array, loadings: Array, *_: PyTree) -> Plan:
        plan = adaptive.plan(rough, codes, widths, length, merge=not (for_draws or model.cuts))
        if plan.bins:
            rests.append(steep**2 * np.sum(variance - _covered(plan.bins[0], loadings)) / n)
        wholly.append(plan.places[: len(variance)].min() >= 0)
        return plan

    plans = (disk.moved if model.cuts else list)(itertools.starmap(plan_of, parts()))
    rest, complete = sum(rests), all(wholly)
    single = n > MANY_ROWS and not model.blocks.first and largest < _SMALL
    return Quadrature(
        model, tuple(plans), 1 + int(rest > 2e-3) + int(rest > 0.3), complete, bool(single)
    )


def _covered(bins: Bins, loadings: Float[Array, "_ _"]) -> Array:
    """The part of each row's variance that comes from the levels that have nodes."""
    chosen = np.concatenate([np.full(effects, nodes > 1) for nodes, effects in bins.rules])
    return (loadings[: len(chosen)] ** 2 * chosen[:, None]).sum(0)


def _bin_sites(blurs: int, single: bool, theta: Theta, everything: PyTree, bins: Bins) -> PyTree:
    """For one bin's rows: the precision, the slope at the old mean, and those in each log θ. Also
    returns the third moments of its groups' noise."""
    dtype = np.float32 if single else everything[-1].dtype
    taken = jax.tree.map(lambda a: kernels.take(a, bins.rows).astype(dtype), everything)
    likelihood, old, variance, loadings = taken
    rest = jnp.sqrt((variance - _covered(bins, loadings)).clip(0))
    # A row that its group's effects do not reach still needs a little spread to regress on.
    loadings = at(loadings)[0].set(jnp.where(jnp.abs(loadings[0]) > 1e-5, loadings[0], 1e-5))
    deviation = bins.deviations(loadings)
    eta, family = deviation + (old.centre + likelihood.offset), likelihood.family

    def blurred() -> PyTree:
        if blurs == 1:
            return family.kernel(eta, theta)
        nodes, shares = (a.astype(dtype) for a in gauss_hermite(blurs))
        kernel = (family.kernel(eta + node * rest, theta) for node in nodes)
        return jax.tree.map(lambda *a: kernels.add(map(jnp.multiply, shares, a)), *kernel)

    values, scores, *by_theta = blurred()
    beyond = values - deviation * (old.slope - old.precision / 2 * deviation)
    probability = bins.integrate(beyond * (likelihood.weights * bins.filled))[1]
    flat = probability.reshape(-1, len(rest))

    def mean(*factors: Array) -> Array:
        return kernels.sum_products(
            functools.reduce(jnp.multiply, factors).reshape(flat.shape), flat
        )

    centre = mean(deviation)
    deviation = deviation - centre
    precision = -mean(scores, deviation) / mean(deviation, deviation).clip(
        float(jnp.finfo(dtype).tiny) ** 0.65
    )
    slope = mean(scores) + precision * centre
    return (precision, slope, *map(mean, by_theta)), bins.third_moments(probability)


def _integrated(
    quadrature: Quadrature,
    plan: Plan,
    theta: Theta,
    likelihood: Likelihood,
    old: Sites,
    moments: PyTree,
) -> tuple[tuple[Array, Array], Array, PyTree]:
    """For a plan's rows: precisions and slopes, the slope in each log θ, and third moments."""
    (mean, variance, loadings), places, family = moments, plan.places, likelihood.family
    everything = likelihood, old.about(mean), variance, loadings
    one_bin = functools.partial(_bin_sites, quadrature.blurs, quadrature.single, theta, everything)
    by_bin = [map_parts(one_bin, bins) for bins in plan.bins]

    def in_order(*parts: Array) -> Array:
        every = jnp.concatenate([part.ravel() for part in parts])
        return kernels.take(every, places.clip(0)).astype(mean.dtype)

    rows = jax.tree.map(in_order, *(rows for rows, _ in by_bin)) if by_bin else None
    if rows is None or not quadrature.complete:
        _, slope, precision, *by_theta = family.expected(*likelihood.moments(mean, variance), theta)
        others = precision, slope, *by_theta
        rows = select(places >= 0, rows or others, others)
    precision, slope, *by_theta = rows
    slopes = map(jnp.add, by_theta, family.constants(theta)[1:] if theta else ())
    gradient = jnp.concatenate([mean[:0], *(likelihood.total(a)[None] for a in slopes)])
    precision = usable(precision, slope) if family.concave else precision
    return (precision, slope), gradient, [third for _, third in by_bin]


def _target(
    quadrature: Quadrature, point: Point, moments: PyTree, bend: Array
) -> tuple[Sites, PyTree]:
    """The sites that q calls for, which take θ to be known, and each plan's third moments."""
    model, gradients, thirds = quadrature.model, [], []
    theta = model.blocks.theta(point.root)
    everything = model.likelihood, cast(Sites, point.sites).of_rows, moments

    def part(plan: Plan, span: slice) -> tuple[Array, Array]:
        rows, gradient, third = _integrated(quadrature, plan, theta, *disk.within(span, everything))
        gradients.append(gradient)
        thirds.append(third)
        return rows

    precision, slope = disk.joined(map(part, quadrature.plans, model.spans), len(model.slots))
    message = None
    if theta:
        bend = jnp.maximum(bend, -2 * (gradient := processes.total(kernels.add(gradients))))
        message = 2 * jnp.stack([gradient + bend, bend / jnp.stack(theta)]).clip(1e-70)
    return model.with_usable(Sites(precision, slope, moments[0], message), moments[1])[0], thirds


def _step(
    quadrature: Quadrature, free: Array, bend: Array, state: tuple[Point, History | None], _: Array
) -> tuple[tuple[Point, History | None], PyTree, Array, Array]:
    """Move the sites, and if they are `free` the variances. There is no objective to report."""
    (point, history), model = state, quadrature.model
    working = model.linearised(point)
    swept, factor = sweep(working, point.root)
    moments = model.linear_predictor(factor, swept.beta, loadings=True)
    target, third = _target(quadrature, point, moments, bend)
    root, far = newton.propose(working, swept, SITES_RADIUS)
    towards = Move(Point(jnp.where(free, root, point.root)), jnp.where(free, far, 0))
    move = move_sites(model, point, target, moments[1], towards, history or Point(root, target))
    return (move.point, move.history), third, 0 * move.distance, move.distance


def _follow(
    advance: Partial, point: Point, tol: float, far: bool = False
) -> tuple[Point | None, PyTree]:
    """Let the sites settle, if they will. Many rows first try without the memory of mixing, unless
    they have `far` to go."""
    sites = cast(Sites, point.sites)
    for mixing in (False, True) if are_many(sites.slope) and not far else (True,):
        history = empty_history(point.root, sites) if mixing else None
        most = _MOST_STEPS if mixing else 6
        (end, _), third, outcome = iterate(advance, (point, history), tol, most, usual=3)
        if outcome.converged:
            return end, third
    return None, []


@program
def _linearised(model: GeneralisedModel, point: Point) -> tuple[LinearModel, Sweep]:
    working = model.linearised(point)
    return working, sweep(working, point.root)[0]


def _of_effects(
    moments: PyTree, quadrature: Quadrature, working: LinearModel, swept: Sweep
) -> np.ndarray | None:
    """Take the bins' third moments from the noise of the innermost groups to their effects."""
    if not processes.anywhere(jax.tree.leaves(moments)):
        return None
    groups = devices.on_host((model := quadrature.model).groups)
    by_slot = conditional.effects(working.placed(), swept.root, swept.beta[:, -1])[1]
    (own,) = in_label_order([by_slot[groups.depth - 1][1][0]], groups.places[-1:])
    third = np.zeros((*own.shape, own.shape[1]))
    for plan, span, found in zip(quadrature.plans, model.spans, moments, strict=True):
        leaves = groups.nested_codes(np.asarray(disk.within(span, model.slots)))[-1]
        for bins, values in zip(devices.on_host(plan.bins), found, strict=True):
            which, first = (np.diff(bins.codes[0], prepend=-1) * bins.filled).nonzero()
            third[leaves[bins.rows[which, first]]] = values[which, ..., bins.codes[0][which, first]]
    for _ in range(3):
        third = np.einsum("gia,gabc->gbci", own, third)
    return third


def _steps(
    model: GeneralisedModel, point: Point, working: LinearModel
) -> tuple[Quadrature, Partial, Partial]:
    """The quadrature that suits a point, a step that moves the variances, and one that does not."""
    sites = cast(Sites, point.sites)
    quadrature = planned(model.placed(), sites, working, point.root, for_draws=False)
    # The curvature in log θ changes little, and only sets the length of a step.
    theta = np.array(model.blocks.theta(point.root))
    bend = theta if sites.message is None else sites.message[1] * theta / 2
    free, held = (
        Partial(_step, quadrature, np.asarray(flag), np.asarray(bend)) for flag in (True, False)
    )
    return quadrature, free, held


def refine(model: GeneralisedModel, fitted: Result) -> tuple[Expansion, Sites, float]:
    """Move from the mean-field fit to the mode of the variances, and find the curvature there.

    It also returns the sites, and about how many posterior sds the variances may be out. That is
    infinite if the sites failed to settle.
    """
    progress.report("calibrating the intervals")
    start, many = Point(fitted.sweep.root, fitted.sites), are_many(model.slots)
    quadrature, free, held = _steps(model, start, fitted.working)
    point: Point | None
    (moved, _), moments, first = iterate(free, (start, None), 0.0, 1, usual=1)
    point = moved
    # After a short step, linear response can go the rest of the way.
    if not (many and first.distance < _SHORT and not model.crossed):
        tol = min(2e-3, 0.05 * float(np.sqrt(2 / model.blocks.dof.max(initial=1))))
        # A bound leaves the family's own parameters far from their mode.
        far = model.likelihood.family.latent and bool(model.blocks.further)
        tol = _SHORT / 10 if many and not model.crossed else tol
        point, moments = _follow(free, moved if first.distance < 0.1 else start, tol, far)
    working, swept = _linearised(quadrature.model, point or start)
    curvature, sites = of_sweep(working, swept), cast(Sites, (point or start).sites)
    third = _of_effects(moments, quadrature, working, swept)
    if (dispersion := model.likelihood.family.dispersion) and dispersion.extra:
        # 1/θ acts as the variance of an effect that each row has to itself.
        powers = np.array([[2], [1]])
        sums = sum_rows(lambda w, a: w * a**powers, model.likelihood.weights, sites.precision)
        share = (
            1.0
            if model.earlier is None
            else cast(Array, sites.message)[0, 0] / working.blocks.count[0]
        )
        halves = sums / swept.root[0, 0] ** (2 * powers[:, 0]) / (2 * share)
        curvature.expected[0, 0], curvature.volume[0] = halves
    about, followed = Expansion(working, swept.root, swept.beta, curvature, third), None
    if point and many and not _faint(working):
        followed = _followed_in_sample(model, point, about)
    if point and not followed:
        followed = _followed(held, quadrature.model, point, about)
    if not followed:
        return about, sites, np.inf
    about = replace(about, curvature=_as_expected(followed, curvature.observed, working, swept))
    return about, sites, _crossed_bias(model, sites, swept.root)


def _faint(working: LinearModel) -> bool:
    """Whether a further parameter is so ill determined that a sample would tell nothing of it."""
    return bool((working.blocks.count[working.blocks.is_further] < _FAINT).any())


def _crossed_bias(model: GeneralisedModel, sites: Sites, root: Array) -> float:
    """About how many posterior sds too small a crossed factor's variance is, if its groups are
    skewed. Quadrature cannot reach them. The factor 0.15 is that of nested binary groups."""
    depth, found = model.groups.depth, [0.0]
    levels = model.rows[2], model.groups.sizes[depth:], model.blocks.by_effect(root)[depth:]
    for rows, size, U in zip(*devices.on_host(levels), strict=True):

        def powers(W: Array, weights: Array, precision: Array, U: Array = U) -> Array:
            w = np.abs(np.linalg.solve(U.T, W))
            return weights * precision * np.stack([w**2, w**3])

        if size > 1:
            given = devices.on_host((rows.columns, model.likelihood.weights, sites.precision))
            sums = kernels.sum_spans_by(powers, rows.members, int(size), *given)
            squares, cubes = processes.total(sums)
            left = 1 / (1 + squares)
            errors = np.sqrt(2 * ((1 - left) ** 2).sum(1) + 1)
            found.extend(0.15 * (cubes**2 * left**4).sum(1) / errors)
    return float(max(found))


def _followed(
    held: Partial, model: GeneralisedModel, base: Point, about: Expansion, share: float = 1
) -> Curvature | None:
    """The expansion's curvature if the sites follow the variances, from a `share` of its groups.

    It moves each variance in turn, and compares sites that follow it with sites that do not.
    """
    (working, swept), p = _linearised(model, base), len(model.beta_rows)
    k, blocks = len(model.blocks.basis), model.blocks
    slopes, tilts = np.zeros((k, k)), np.zeros((k, p + 1, p + 1))
    for j, direction in enumerate(blocks.basis):
        # A likelihood's own parameters may be so correlated that they need central differences.
        central = j < blocks.first and bool(blocks.further)
        for step in np.expm1([_STEP, -_STEP]) if central else [_STEP]:
            root = rebase(base.root, np.eye(len(direction)) + step * direction)
            if not (probe := _follow(held, Point(root, base.sites), 0.03 * _STEP)[0]):
                return None
            pairs = _linearised(model, probe), (working, conditional.one_sweep(working, root))
            moving, fixed = (newton.likelihood_derivatives(*pair)[0] for pair in pairs)
            weight = np.sign(step) / (_STEP * (1 + central))
            slopes[j] = slopes[j] + weight * (moving - fixed)
            new, old = (np.linalg.solve(swept.beta[:, :p], there.beta[:, :p]) for _, there in pairs)
            shift = np.linalg.solve(about.beta[:, :p], (pairs[0][1].beta - pairs[1][1].beta)[:, p])
            tilt = np.block([[new @ new.T - old @ old.T, shift[:, None]], [shift, 0]])
            tilts[j] = tilts[j] + weight * tilt
    before = cast(Curvature, about.curvature)
    observed = before.observed - (slopes + slopes.T) / (2 * share)
    return replace(before, observed=observed, tilts=before.tilts + tilts)


def _followed_in_sample(
    model: GeneralisedModel, point: Point, about: Expansion
) -> Curvature | None:
    """The same from a sample of the outermost groups, unless that is too rough."""
    if not (sample := GroupSample.of(model.groups, most=1 / 2)):
        return None
    model, sites = model.of_sample(sample), cast(Sites, point.sites)
    message = None if sites.message is None else sample.shares[0] * sites.message
    start = Point(point.root, replace(jax.tree.map(sample.take, sites.of_rows), message=message))
    held = _steps(model, start, _linearised(model, start)[0])[2]
    base = _follow(held, start, 2e-3)[0]
    if not (followed := base and _followed(held, model, base, about, sample.shares[1])):
        return None
    inverse = power(cast(Curvature, about.curvature).observed, -0.5)
    # Where it cancels most of the curvature, an error in it would be most of what is left.
    return None if np.linalg.eigvalsh(inverse @ followed.observed @ inverse)[0] < 0.4 else followed


def _as_expected(
    curvature: Curvature, fixed: Array, working: LinearModel, swept: Sweep
) -> Curvature:
    """A Gaussian model overstates what such rows are expected to tell of the variances.

    So where the sites' response changes the curvature from its `fixed` value, give the strata as
    many degrees of freedom as are observed, and let each keep its share of the variance.
    """
    response = LinearResponse.at(working.blocks, swept.root, swept.beta, curvature)
    gap = response.to_strata.T @ response.excess @ response.to_strata
    inverse = power(curvature.expected, -0.5)
    values, vectors = np.linalg.eigh(inverse @ (curvature.observed - fixed) @ inverse)
    shares = np.abs(values / _RESPONSIVE).clip(max=1)
    where = vectors * np.sqrt(shares) @ vectors.T @ inverse
    responsive = vectors**2 @ shares
    values, vectors = np.linalg.eigh(where @ gap @ where.T)
    half = power(curvature.expected, 0.5) @ vectors
    expected = half * (1 + values).clip(0.05, 1.5) @ half.T
    # A further parameter is no variance, so it has no share.
    shared = ~working.blocks.is_further[np.triu(working.blocks.same_block).nonzero()[0]]
    volume = expected @ power(curvature.expected * np.outer(shared, shared), -1) @ curvature.volume
    return replace(curvature, expected=expected, volume=volume, responsive=responsive)
