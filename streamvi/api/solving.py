"""From a design to the record of a fit, by the method and the intervals that were asked for."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from streamvi import progress
from streamvi.data.design import Design
from streamvi.errors import ConvergenceWarning, InputError, choose, warn, whole_number
from streamvi.inference import conditional, loop
from streamvi.inference.ascent import Result, ascend
from streamvi.inference.gibbs import Plan, sample_model
from streamvi.inference.intervals import curvature
from streamvi.inference.intervals.draws import weigh
from streamvi.inference.posterior import precision_root
from streamvi.likelihoods import families
from streamvi.results import convergence, remarks
from streamvi.results.record import Record
from streamvi.runtime import Scalar, devices, host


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
    progress: bool | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, "mfvb", "vmp", "gibbs")
        conjugate, sampled = families.named(self.family).conjugate, self.method == "gibbs"
        if not conjugate and (sampled or self.intervals == "exact"):
            refused = "method='gibbs'" if sampled else "intervals='exact'"
            raise InputError(f"{refused} needs the Gaussian family, not {self.family!r}.")
        if sampled and self.intervals is not None:
            raise InputError("The intervals of method='gibbs' come from its draws. Leave them out.")
        if sampled:
            draws = 1000 if self.draws is None else self.draws
            self.plan = Plan.checked(self.chains, draws, self.warmup, self.keep_effects)
        else:
            self.intervals = "calibrated" if self.intervals is None else self.intervals
            choose("intervals", self.intervals, "calibrated", "exact", "mean-field")
            if self.draws is not None:
                self.draws = whole_number(self.draws, "draws", least=100)
        # Other families pass the same messages by either method.
        self.by_messages = self.method == "vmp" and conjugate
        self.accelerate = bool(self.accelerate)
        accelerated = self.accelerate and not self.by_messages
        tol, most = loop.limits(self.tol, self.max_iter, accelerated, np.float64, conjugate)
        self.limits, self.seed = (float(tol), most), whole_number(self.seed, "seed", 0, 2**63 - 1)
        mesh = devices.mesh_of(self.device)
        self._devices = [] if mesh is None else list(mesh.devices)
        self.device = self._devices or None
        self.across_processes = devices.across_processes(self.device)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Work from the host, with progress. Work that is not shared out uses the first device."""
        own = [one for one in self._devices if one.process_index == jax.process_index()]
        first = jax.default_device(own[0]) if own else contextlib.nullcontext()
        with progress.shown(self.progress), first, host():
            yield


def solve(design: Design, options: Options) -> Record:
    """Solve, and warn of whatever the user should know."""
    design = replace(design, warnings=(*design.warnings, *remarks.confounded(design)))
    record = (_sampled if options.method == "gibbs" else _variational)(design, options)
    for message in record.warnings:
        warn(message)
    if complaint := convergence.complaint(record):
        warn(complaint, ConvergenceWarning)
        return replace(record, warnings=(complaint, *record.warnings), notes=design.counts.notes)
    return record


def _variational(design: Design, options: Options) -> Record:
    progress.report("fitting")
    model, (tol, max_iter) = design.model, options.limits
    if options.by_messages:
        result, outcome = _pass_messages(design, tol, max_iter)
    else:
        start = model.first_point(options.accelerate)
        result, outcome = ascend(model.placed(), start, tol, options.accelerate, max_iter)
    if not np.isfinite(outcome.elbo):
        raise InputError(loop.NOT_FINITE)
    point = conditional.fixed_point(result.sweep, outcome)
    linear = result.working or model.linearised(None)
    if linear.noisy:
        _refuse_exact_fit(design, point.scale[0, 0] / linear.blocks.xi[0])

    warnings, draws = (*design.warnings, *remarks.extreme_responses(design, point)), None
    notes = (*design.counts.notes, *remarks.overdispersion(design, result))
    notes += tuple(remarks.weak_variances(design, point, result))
    # A correction to the fixed point means nothing anywhere else.
    if options.intervals != "mean-field" and outcome.converged:
        bend, exact = curvature.at_result(model, result, outcome), options.intervals == "exact"
        draws = weigh(linear, point, bend, design.units.beta, exact, options.seed, options.draws)
        warnings += tuple(remarks.doubtful_intervals(draws))
    record = Record.of(design, linear, options.method, point)
    return replace(record, draws=draws, warnings=warnings, notes=notes)


def _pass_messages(design: Design, tol: float, max_iter: int) -> tuple[Result, loop.Outcome]:
    from streamvi.inference.passing.vmp import fit_model

    if design.groups.cells:
        raise InputError("method='vmp' cannot fit crossed factors or smooths. Use 'mfvb'.")
    q = fit_model(model := design.model.linearised(None).placed(), design.groups, tol, max_iter)
    outcome = loop.Outcome(q.elbo_history, q.iterations, q.distance, q.status)
    return Result(conditional.one_sweep(model, precision_root(q))), outcome


def _sampled(design: Design, options: Options) -> Record:
    progress.report("sampling")
    model = design.model.linearised(None)
    chains = sample_model(model.placed(), design.groups, jax.random.key(options.seed), options.plan)
    _refuse_exact_fit(design, np.asarray(chains.draws.noise).mean())
    return Record.of(design, model, "gibbs", chains)


def _refuse_exact_fit(design: Design, variance: Scalar) -> None:
    if not np.isfinite(variance):
        raise InputError(loop.NOT_FINITE)
    if variance < 1e-24:
        name = design.encoding.response
        raise InputError(f"The fixed and random effects fit {name} exactly, leaving no noise.")
