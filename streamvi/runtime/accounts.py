"""Accounts of the time spent running at once, which say when compiling a program would pay."""

import contextlib
import contextvars
import functools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

# These are rough, from the benchmark workloads. They decide only how a program runs.
_COMPILING = 0.1  # seconds, for each array that a program takes
_STEPPING = 25e-9  # seconds that one step of a loop takes at once, for each number that it takes
_SAVING = 0.6  # the share of a program's time that compiling saves
_LOOP = 5  # the most times as much work as it has done that a loop of jobs is taken to have left


@dataclass
class Job:
    """One request of a user's, such as a fit."""

    seconds: float = 0.0
    """The time that programs have taken for it."""


_job: contextvars.ContextVar[Job | None] = contextvars.ContextVar("job", default=None)


@contextlib.contextmanager
def job() -> Iterator[Job]:
    """Count the programs that run within as parts of one request, not as repeats of each other."""
    _reuse_freed_memory()
    current = _job.get() or Job()
    token = _job.set(current)
    try:
        yield current
    finally:
        _job.reset(token)


@functools.cache
def _reuse_freed_memory() -> None:
    """Free one block of nearly 32 MB, without touching it.

    glibc gives a freed block back to the system, unless it has seen a larger one freed. NumPy's
    temporary arrays would then fault in afresh, which can take two fifths of the time of a fit.
    """
    np.empty(31 * 2**20, np.uint8)


@dataclass
class Account:
    """The seconds that one program has spent running at once, on arguments of one shape."""

    cost: float
    """An estimate of the time to compile it."""
    last: float
    """The time of the last call, or an estimate of it before there is one."""
    job: Job
    current: float = 0.0
    """The time for that job."""
    earlier: float = 0.0
    """The time for all the jobs before it."""
    earlier_jobs: int = 0

    @classmethod
    def opened(cls, arrays: Sequence[object], job: Job) -> "Account":
        numbers = sum(getattr(array, "size", 1) for array in arrays)
        return cls(_COMPILING * len(arrays), _STEPPING * numbers, job)

    def worth_compiling(self, job: Job, to_come: float) -> bool:
        """Whether the time that compiling would save is more than its cost.

        Work goes on for `to_come` times the last call, or else for as long again as it has so far.
        The more jobs have asked for it, the more they are taken to be a loop with much to come.
        """
        if job is not self.job:
            self.job, self.earlier_jobs = job, self.earlier_jobs + 1
            self.current, self.earlier = 0.0, self.earlier + self.current
        in_loop = min(self.earlier_jobs - 1, _LOOP) * self.earlier
        return _SAVING * (max(self.current, to_come * self.last) + in_loop) >= self.cost

    @contextlib.contextmanager
    def charged(self, job: Job) -> Iterator[None]:
        """Charge the time spent within, less that of any inner programs."""
        start, before = time.perf_counter(), job.seconds
        yield
        elapsed = time.perf_counter() - start
        own, job.seconds = elapsed - (job.seconds - before), before + elapsed
        self.current += own
        # A call that is far slower than the last may only have met an import or a busy machine.
        self.last = min(own, 30 * self.last)
