"""How the likelihood of the variances, and β given them, change about a fixed point.

A sweep of a Gaussian model gives all of it. Otherwise part of it is measured, by moving each
variance a little and letting everything else follow.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from jaxtyping import Float

from streamvi import progress
from streamvi.inference import newton
from streamvi.inference.ascent import Model, Result, ascend
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.loop import Outcome
from streamvi.inference.sites import Sites
from streamvi.inference.sweeps import LinearModel, Point, Sweep
from streamvi.runtime import Array

_STEP = 0.01  # the relative change in a variance
_FOLLOWED = 0.05  # the share of their response to that change that the sites may still lack
_SETTLED = 1e-5  # the distance from which differences can be taken


@dataclass(frozen=True)
class Curvature:
    """The derivatives of log p(y | σ², Σ), for the relative changes x of `newton.derivatives`."""

    gradient: Float[np.ndarray, " k"]
    expected: Float[np.ndarray, "k k"]
    observed: Float[np.ndarray, "k k"]
    volume: Float[np.ndarray, " k"]
    """The gradient of half the log determinant of the data's covariance."""
    tilts: Float[np.ndarray, "k width width"]
    """Each x multiplies the density of β by the exponential of half this form in its (ε, 1)."""


def of_sweep(model: LinearModel, swept: Sweep) -> Curvature:
    gradient, (expected, observed) = newton.likelihood_derivatives(model, swept)
    tilts = np.tensordot(newton.square_entries(model), swept.moments.forms, 1)
    tilts[0, :-1, :-1] += model.noisy * np.eye(len(swept.beta))
    volume = np.tensordot(model.blocks.basis, np.diag(model.blocks.count) - swept.spread) / 2
    return Curvature(np.asarray(gradient), expected, observed, volume, tilts)


def at_result(model: Model, base: Result, outcome: Outcome) -> Curvature:
    """The curvature where an ascent ended. Any sites follow the variances."""
    if isinstance(model, LinearModel):
        return of_sweep(model, base.sweep)
    progress.report("calibrating the intervals")
    root, basis, most = base.sweep.root, model.blocks.basis, len(outcome.elbo_history)
    placed, p = model.placed(), len(model.beta_rows)
    if outcome.distance > _SETTLED:
        base = _held(placed, base, root, _SETTLED / float(outcome.distance), most)
    found = replace(of_sweep(cast(LinearModel, base.working), base.sweep), gradient=_gradient(base))
    if base.sites and model.blocks.first:
        # 1/θ acts as the variance of an effect that each row has to itself.
        weights, shares = model.likelihood.weights, base.sites.precision / root[0, 0] ** 2
        found.expected[0, 0], found.volume[0] = weights @ shares**2 / 2, weights @ shares / 2

    slopes, tilts, beta = [], np.zeros_like(found.tilts), base.sweep.beta
    for direction, tilt in zip(basis, tilts, strict=True):
        values, vectors = np.linalg.eigh(direction)
        rotation, moved = np.linalg.qr(vectors * np.exp(-_STEP / 2 * values) @ vectors.T @ root)
        signs = np.sign(np.diagonal(moved))
        probe = _held(placed, base, signs[:, None] * moved, _FOLLOWED, most)
        turned = rotation * signs @ np.tensordot(_gradient(probe), basis, 1) @ (rotation * signs).T
        slopes.append(np.tensordot(basis, turned) - found.gradient)
        relative = np.linalg.solve(beta[:, :p], probe.sweep.beta - beta * (np.arange(p + 1) == p))
        tilt[:p, :p] = relative[:, :p] @ relative[:, :p].T - np.eye(p)
        tilt[:p, p] = tilt[p, :p] = relative[:, p]
    observed = -(slopes + np.transpose(slopes)) / (2 * _STEP)
    return replace(found, observed=observed, tilts=tilts / _STEP)


def _held(model: GeneralisedModel, base: Result, root: Array, tol: float, most: int) -> Result:
    """Let the sites settle from `base`, with the variances held at this root."""
    sites, blocks = cast(Sites, base.sites), cast(LinearModel, base.working).blocks
    if sites.dispersion is not None:
        squares = blocks.dof[0] / root[0, 0] ** 2 - blocks.auxiliary(root)[0]
        sites = replace(sites, dispersion=np.array([blocks.count[0], max(squares, 1e-70)]))
    return ascend(model, Point(root, sites), tol, True, most, hold=True)[0]


def _gradient(result: Result) -> np.ndarray:
    working = cast(LinearModel, result.working)
    gradient = np.array(newton.likelihood_derivatives(working, result.sweep)[0])
    if result.dispersion is not None:
        count, squares = result.dispersion
        gradient[0] = (squares * result.sweep.root[0, 0] ** 2 - count) / 2
    return gradient
