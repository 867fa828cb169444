"""From a design to the record of a fit, by the method and the intervals that were asked for."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np
from numpy.typing import DTypeLike

from streamvi import progress
from streamvi.data.design import Design
from streamvi.errors import ConvergenceWarning, InputError, choose, warn, whole_number
from streamvi.inference import conditional, loop, newton
from streamvi.inference.ascent import Result, ascend_in_stages, in_float32, near_enough
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.gibbs import NEEDS_PLAIN_RESIDUALS, Schedule, sample_model
from streamvi.inference.intervals.curvature import of_sweep
from streamvi.inference.intervals.draws import Expansion, VarianceDraws
from streamvi.inference.intervals.evidence import Evidence
from streamvi.inference.intervals.refinement import refine
from streamvi.inference.intervals.weighing import EXACT_DRAWS, Weigher
from streamvi.inference.posterior import precision_root
from streamvi.inference.sites import MANY_ROWS
from streamvi.inference.sweeps import LinearModel, Point
from streamvi.likelihoods import families
from streamvi.linalg.top.krylov import Probes
from streamvi.results import convergence, priors, remarks
from streamvi.results.record import Record
from streamvi.runtime import devices, disk, host, processes
from streamvi.runtime.threads import own_cores

_LOOSE = 1e-3  # the tolerance of the probes, where no derivative is taken
_WIDE = 100  # fixed effects
_FIRST_PROBES = 8
_TOO_FEW_DIGITS = (
    "float32 has too few digits for this model, so the fit went on in float64. Its answer is "
    "right, but came no sooner. Leave out dtype."
)
_UNSOLVED = " Or the crossed factors are so weakly connected that conjugate gradients failed."


def described(
    family: str, link: str | None, sigma: float | str | None, df: float | None
) -> tuple[str, str | None]:
    """The family with its options, as one text, and any formula for sigma."""
    known, formula = (None, sigma) if isinstance(sigma, str) else (sigma, None)
    return families.named(family, link=link, sigma=known, df=df).text, formula


@dataclass(kw_only=True)
class Options:
    """The options that `streamvi.fit` describes, checked and with their defaults filled in."""

    family: str = "gaussian"
    method: str = "mfvb"
    intervals: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    accelerate: bool = True
    seed: int = 0
    chains: int = 4
    draws: int | None = None
    warmup: int = 500
    keep_effects: bool = False
    device: devices.Devices = None
    dtype: DTypeLike = "float64"
    progress: bool | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, "mfvb", "vmp", "gibbs")
        family, sampled = families.named(self.family), self.method == "gibbs"
        conjugate = family.conjugate
        if sampled and not conjugate:
            raise InputError(
                f"method='gibbs' needs the Gaussian family, not {family.name!r}. Use "
                "intervals='exact' instead."
            )
        if sampled and self.intervals is not None:
            raise InputError("The intervals of method='gibbs' come from its draws. Leave them out.")
        if sampled:
            draws = 1000 if self.draws is None else self.draws
            self.schedule = Schedule.checked(self.chains, draws, self.warmup, self.keep_effects)
        else:
            if self.intervals is not None:
                choose("intervals", self.intervals, "calibrated", "exact", "mean-field")
            if self.draws is not None:
                self.draws = whole_number(self.draws, "draws", least=100)
        # Other families pass the same messages by either method.
        self.by_messages = self.method == "vmp" and family.learns_sigma()
        self.single = _is_single(self.dtype)
        if self.single and (sampled or self.by_messages):
            raise InputError(f"method={self.method!r} computes in float64. Leave out dtype.")
        self.accelerate = bool(self.accelerate)
        accelerated = self.accelerate and not self.by_messages
        tol, most = loop.limits(self.tol, self.max_iter, accelerated, np.float64, conjugate)
        self.limits, self.seed = (float(tol), most), whole_number(self.seed, "seed", 0, 2**63 - 1)
        self.across_processes = devices.across_processes(self.device)
        self.device = None if self.device is None else devices.own(self.device)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Work from the host, with progress. Work that is not shared out uses the first device."""
        first = jax.default_device(self.device[0]) if self.device else contextlib.nullcontext()
        with progress.shown(self.progress), first, host():
            yield


def _is_single(dtype: DTypeLike) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        dtype = np.dtype(dtype).name
    choose("dtype", dtype, "float64", "float32")
    return dtype == "float32"


def solve(design: Design, options: Options) -> Record:
    """Solve, and warn of whatever the user should know."""
    dense = len(design.fixed) > _WIDE or (design.groups.cells and not design.model.probes)
    by_rows = design.model.probes or not isinstance(design.model, LinearModel)
    # Long passes over the rows use threads of their own, and only dense blocks need those of BLAS.
    shared = by_rows and not dense and design.counts.n_rows > MANY_ROWS
    with contextlib.ExitStack() as contexts:
        if shared:
            contexts.enter_context(own_cores())
        if disk.holds(design.model):
            contexts.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        contexts.callback(disk.release)
        record = _solve(design, options)
    # A stream's rows are of no further use, unless an update will need them.
    useless = record.training and record.training.index is None and not record.encoding.keeps_rows
    return replace(record, training=None) if useless else record


def _solve(design: Design, options: Options) -> Record:
    progress.report("fitting")
    model, (tol, max_iter) = design.model, options.limits
    if options.method == "gibbs" and model.blocks.further:
        raise InputError(NEEDS_PLAIN_RESIDUALS)
    # What the host works on stays in float64.
    single = options.single and not (disk.holds(model) or processes.are_sharing())
    if model.probes:
        model = model.with_probes(Probes(_FIRST_PROBES, options.seed % 2**31, _LOOSE))
    if options.tol is None and (model.probes or single):
        tol = near_enough(model)
    if options.by_messages and isinstance(model, LinearModel):
        result, outcome = _pass_messages(design, tol, max_iter)
    else:
        start = in_float32(model, options.accelerate, max_iter) if single else None
        model, result, outcome = ascend_in_stages(model, tol, options.accelerate, max_iter, start)
        if single and options.tol is None and not (start and _stayed(start, result)):
            design = replace(design, warnings=(*design.warnings, _TOO_FEW_DIGITS))
    # The result's model may lie on the devices, and the record keeps the one on the host.
    design = replace(design, model=model)
    linear = model if isinstance(model, LinearModel) else result.working
    if not np.isfinite(outcome.elbo):
        raise InputError(loop.NOT_FINITE + _UNSOLVED * bool(design.model.probes))
    point = conditional.fixed_point(result.sweep, outcome)
    if linear.noisy and point.scale[0, 0] / linear.blocks.xi[0] < 1e-24:
        name = design.encoding.response
        raise InputError(f"The fixed and random effects fit {name} exactly, leaving no noise.")

    record, doubt = Record.of(design, linear, options.method, point), 0.0
    record = replace(record, elbo_error=float(result.sweep.elbo_error))
    if options.method == "gibbs":
        progress.report("sampling")
        key = jax.random.key(options.seed)
        chains = sample_model(linear.placed(), design.groups, point.root, key, options.schedule)
        record = replace(record, solution=chains)
    # A correction to the fixed point means nothing anywhere else.
    elif options.intervals != "mean-field" and outcome.converged:
        draws, doubt = _intervals(design, result, options)
        record = replace(record, draws=draws, automatic=not options.intervals)

    warnings = [*design.warnings, *remarks.extreme_responses(record, point)]
    notes = [
        *record.notes,
        *remarks.overdispersion(design, result),
        *remarks.weak_variances(record),
    ]
    if outcome.converged:
        alone = priors.from_data_alone(record, design.model, result)
        warnings += [*remarks.unidentified(record, *alone), *priors.conflicts(record, *alone)]
    warnings += [*remarks.poor_sampling(record), *remarks.rough_estimates(linear, result.sweep)]
    # Whoever asks for calibrated intervals has chosen to go without the exact ones.
    (notes if options.intervals else warnings).extend(remarks.doubtful_intervals(record, doubt))
    for message in warnings:
        warn(message)
    if complaint := convergence.complaint(record):
        warn(complaint, ConvergenceWarning)
        return replace(record, warnings=(complaint, *warnings))
    return replace(record, warnings=tuple(warnings), notes=tuple(notes))


def _stayed(start: Point, result: Result) -> bool:
    """Whether going on in float64 moved no variance by a twentieth of its posterior sd."""
    change = (result.sweep.root - start.root) @ np.linalg.inv(start.root)
    curvature = newton.derivatives(result.working, result.sweep)[1][1]
    step = 2 * (result.working.blocks.basis * change).sum((1, 2))
    # More probes move them too, which is no fault of float32.
    return bool(abs(step @ curvature @ step) < 0.05**2 or result.working.probes)


def _intervals(design: Design, result: Result, options: Options) -> tuple[VarianceDraws, float]:
    """Weighted draws of the variances, and how many posterior sds their intervals may be out."""
    model, swept, doubt = design.model, result.sweep, 0.0
    if isinstance(model, GeneralisedModel):
        about, sites, doubt = refine(model, result)
        evidence = functools.cache(functools.partial(Evidence.of, model, sites, about))
        weigher = Weigher(about, design.units.beta, options.seed, evidence)
    else:
        linear = model if isinstance(model, LinearModel) else result.working
        about = Expansion(linear, swept.root, swept.beta, of_sweep(linear, swept))
        weigher = Weigher(about, design.units.beta, options.seed, model=model)
    if options.intervals == "exact":
        n = options.draws or EXACT_DRAWS
        draws, doubt = weigher.exact(weigher.pilot(weigher.calibrated()[1], n).proposal, n), 0.0
    else:
        draws, doubt = weigher.checked(options.draws, doubt, switch=not options.intervals)
    return draws, doubt


def _pass_messages(design: Design, tol: float, max_iter: int) -> tuple[Result, loop.Outcome]:
    from streamvi.inference.passing.vmp import fit_model

    if design.groups.cells or not design.levels:
        what = "crossed factors or smooths" if design.levels else "a model with no random term"
        raise InputError(f"method='vmp' cannot fit {what}. Use 'mfvb'.")
    q = fit_model(model := design.model.linearised().placed(), design.groups, tol, max_iter)
    outcome = loop.Outcome(q.elbo_history, q.iterations, q.distance, q.status)
    return Result(conditional.one_sweep(model, precision_root(q)), model), outcome
