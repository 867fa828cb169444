"""Fits of standardised columns in a family that is not Gaussian, run from the host."""

from dataclasses import dataclass, replace

import numpy as np

from streamvi import progress
from streamvi.inference import newton
from streamvi.inference.host.curvature import Curvature
from streamvi.inference.host.solution import Solution, solution_at
from streamvi.inference.host.task import Task
from streamvi.inference.loop import Trace
from streamvi.inference.nonconjugate.generalised import Generalised
from streamvi.inference.nonconjugate.settling import Point, Result, first_point, settle
from streamvi.nested.groups import Groups
from streamvi.runtime import devices, drive

_FOLLOWED = 0.05  # the share of their response to a probe that the sites may still lack
_SETTLED = 1e-5  # the distance from which differences can be taken


@dataclass(frozen=True)
class Settled:
    """Sites at their fixed point. It holds the rows, so a fit does not keep it."""

    problem: Generalised
    result: Result
    trace: Trace

    @classmethod
    def of(cls, problem: Generalised, tol: float, max_iter: int, accelerate: bool) -> "Settled":
        start, problem = first_point(problem), devices.resident(problem)
        return cls(problem, *_settle(problem, start, tol, accelerate, False, max_iter))

    def solution(self, groups: Groups, pooled: np.ndarray) -> Solution:
        """Of the Gaussian model of the sites. `pooled` takes the place of its own."""
        model = self.result.model
        model = replace(model, data=replace(model.data, pooled=pooled, products=None))
        task = Task(model, np.asarray(self.problem.mix), groups, groups.n_rows)
        return solution_at(task, self.result.estimate, self.trace)

    def curvature(self) -> Curvature:
        """That of the ELBO, where the sites follow the variances."""
        base = self.result
        root, basis, first = base.estimate.root, base.model.blocks.basis, base.model.blocks.first
        if self.trace.distance > _SETTLED:
            base = self._held(base, root, _SETTLED / float(self.trace.distance))

        def probe(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            progress.report("calibrating the intervals")
            result = self._held(base, root, _FOLLOWED)
            return _gradient(result), result.estimate.top

        found = replace(Curvature.of(base.model, base.estimate), gradient=_gradient(base))
        if first:
            # 1/θ acts as the variance of an effect that each row has to itself.
            weights = np.asarray(self.problem.likelihood.weights)
            shares = base.sites.precision / root[0, 0] ** 2
            found.expected[0, 0], found.volume[0] = weights @ shares**2 / 2, weights @ shares / 2
        return found.measured(basis, root, base.estimate.top, probe)

    def _held(self, base: Result, root: np.ndarray, tol: float) -> Result:
        sites, blocks = base.sites, base.model.blocks
        if sites.dispersion is not None:
            squares = blocks.dof[0] / root[0, 0] ** 2 - blocks.auxiliary(root)[0]
            sites = replace(sites, dispersion=np.array([blocks.count[0], max(squares, 1e-70)]))
        start, most = Point(sites, root), len(self.trace.history)
        return _settle(self.problem, start, tol, True, True, most)[0]

    def overdispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom."""
        sites, model = self.result.sites, self.result.model
        weights = np.asarray(self.problem.likelihood.weights)
        left = weights.sum() - model.dimension + np.trace(self.result.estimate.spread)
        return float(weights @ (sites.slope**2 / sites.precision) / max(left, 1))


def _settle(
    problem: Generalised, start: Point, tol: float, accelerate: bool, hold: bool, max_iter: int
) -> tuple[Result, Trace]:
    return drive(settle, problem, start, tol, accelerate, hold, max_iter=max_iter)


def _gradient(result: Result) -> np.ndarray:
    model, estimate = result.model, result.estimate
    gradient = newton.likelihood_derivatives(model, estimate)[0]
    if result.dispersion is not None:
        gradient[0] = result.dispersion @ [-1, estimate.root[0, 0] ** 2] / 2
    return gradient
