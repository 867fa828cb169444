"""A likelihood's own parameters in the data's units: any dispersion, and then the further ones.

Each is held as a variance, whose inverse is its θ.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from streamvi.data.design import Design
from streamvi.data.values import level_name
from streamvi.inference.intervals.coordinates import invert_upper, square
from streamvi.inference.intervals.importance import normal_points
from streamvi.inference.posterior import FixedPoint
from streamvi.likelihoods.parameters import Theta
from streamvi.results import posterior
from streamvi.results.record import Record, remembered
from streamvi.runtime import Array

_DRAWS = 2**12


def headings(design: Design) -> dict[str, str]:
    """Their names, each with its heading in a report."""
    family, further = design.family, design.family.further or design.model.blocks.further
    own = [(a.name, a.heading) for a in [family.dispersion] if a]
    own += [(a.name, a.heading) for a in further]
    if design.units.sigma.size:
        own[0] = "log_sigma(Intercept)", own[0][1]
    return {f"{a} ({b.lower()})" if a in design.fixed else a: b for a, b in own}


def values(design: Design, variances: Sequence[Array]) -> list[Array]:
    """The parameters that `headings` names, from their variances in the data's units."""
    dispersion, blocks = design.family.dispersion, design.model.blocks
    found = [a.value(b) for a, b in zip(blocks.further, variances[blocks.dispersed :], strict=True)]
    if not (dispersion and design.units.sigma.size):
        return [variances[0] ** dispersion.power, *found] if dispersion else found
    # σ itself is that of a row at the means of its formula's columns.
    origin = np.append(1, -design.encoding.shifts[1:]) @ design.units.sigma
    logs = (a * np.log(b) for a, b in zip([1, *origin], variances, strict=False))
    return [np.sum(list(logs), 0) / 2, *found]


def own(design: Design, variances: Float[Array, "size size *draws"]) -> list[Array]:
    """Their variances in the data's units, from standardised matrices of all the variances."""
    blocks = design.model.blocks
    units = [design.units.noise**2] * blocks.dispersed + [1.0] * len(blocks.further)
    return [unit * np.asarray(variances[k, k]) for k, unit in enumerate(units)]


def thetas(design: Design, variances: Float[Array, "size size *draws"]) -> Theta:
    return tuple(1 / variance for variance in own(design, variances))


def each(theta: Theta, n: int) -> list[Theta]:
    """The θ of each of n draws."""
    return [tuple(np.asarray(values)[k] for values in theta) for k in range(n)]


def draws(record: Record, n: int = _DRAWS) -> tuple[Float[Array, "size size draws"], np.ndarray]:
    """As `posterior.variance_draws`. Under mean field there are n, and only these variances."""
    if record.draws or not isinstance(point := record.solution, FixedPoint):
        return posterior.variance_draws(record)
    size, xi = record.model.blocks.first, np.asarray(record.model.blocks.xi)
    squares = 2 * special.gammaincinv(xi[:size, None] / 2, special.ndtr(normal_points(size, n, 0)))
    return np.asarray(point.scale)[:size, :size, None] / squares, np.full(n, 1 / n)


def representatives(record: Record, n: int) -> tuple[Theta, Float[np.ndarray, "p n"]]:
    """n equally likely values of θ, and how far each moves the mean of the standardised β."""
    if not record.draws:
        return thetas(record, draws(record, n)[0]), np.zeros((len(record.fixed), n))
    roots, means = record.draws.representatives(n)
    shifts = np.linalg.solve(record.units.beta, means - means.mean(1, keepdims=True))
    return thetas(record, square(invert_upper(roots))), shifts


@remembered
def usual_theta(record: Record) -> Theta:
    """One θ to stand for them all. That of each further parameter is its geometric mean."""
    theta, start = thetas(record, posterior.mean_variances(record)), record.model.blocks.dispersed
    if start == len(theta):
        return theta
    variances, weights = draws(record)
    return *theta[:start], *(np.exp(np.log(a) @ weights) for a in thetas(record, variances)[start:])


def threshold_names(design: Design) -> list[str]:
    labels = () if design.encoding.categories is None else design.encoding.categories
    return [f"{level_name(a)}|{level_name(b)}" for a, b in itertools.pairwise(labels)]


def in_thresholds(design: Design) -> Float[np.ndarray, " p"]:
    """The weights on the standardised β that give an ordinal model's intercept, or else zeros.

    Results show that as part of the thresholds, and so leave it out of the linear predictor.
    """
    return design.units.beta[0] if design.family.categories else np.zeros(len(design.fixed))
