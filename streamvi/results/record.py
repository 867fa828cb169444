"""The record of a fit. It is plain data, and every result is a function of it."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple, TypeVar, cast

from jaxtyping import Float

from streamvi.data.design import Design
from streamvi.data.levels import group_sizes
from streamvi.errors import InputError
from streamvi.inference.conditional import CrossedMoments
from streamvi.inference.gibbs import Chains
from streamvi.inference.intervals.draws import VarianceDraws
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sweeps import LinearModel
from streamvi.linalg.blocks import Blocks
from streamvi.runtime import Array

Result = TypeVar("Result")
Solution = FixedPoint | Chains


class Moments(NamedTuple):
    """The standardised posterior moments that predictions use, where all levels are nested."""

    effects: Blocks
    variances: Float[Array, "size size"]
    """The means of σ² and of each level's Σ, as the blocks of one matrix."""


class Record(Design):
    """A design and its solution, both standardised."""

    model: LinearModel
    """In a family that is not conjugate, the Gaussian model of the final sites."""
    method: str
    solution: Solution
    draws: VarianceDraws | None = None
    """For calibrated or exact intervals, weighted draws of the variances about the fixed point."""
    automatic: bool = False
    """Whether the kind of intervals was left to the default."""
    notes: tuple[str, ...] = ()
    moments: Moments | None = None
    crossed_moments: CrossedMoments | None = None
    """A saved file holds one of these two, so that a loaded fit predicts at once."""
    elbo_error: float = 0.0
    """The standard error of the ELBO, if it is an estimate."""
    whole_sizes: dict[str, int] | None = None
    """If this process holds only its share of the groups, how many each level has in all."""
    memo: dict[Callable, object] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, model: LinearModel, method: str, solution: Solution) -> "Record":
        fields = {**vars(design), "model": model, "notes": design.counts.notes}
        return cls(**fields, method=method, solution=solution)


def n_groups(record: Record) -> dict[str, int]:
    return record.whole_sizes or group_sizes(record.levels)


def require_whole(record: Record, purpose: str) -> None:
    if record.whole_sizes:
        raise InputError(
            f"This process holds only its share of the groups, so the fit cannot be {purpose}. Fit "
            "it without gather=False, or write the table of random_effects from each process."
        )


def remembered(result: Callable[[Record], Result]) -> Callable[[Record], Result]:
    """Compute a result once for each record."""

    @functools.wraps(result)
    def lookup(record: Record) -> Result:
        if result not in record.memo:
            record.memo[result] = result(record)
        return cast(Result, record.memo[result])

    return lookup


class Fitted:
    """The base of `streamvi.Fit`, which keeps the record out of its users' way."""

    def __init__(self, record: Record):
        self._record = record


def record_of(fit: Fitted) -> Record:
    return fit._record
