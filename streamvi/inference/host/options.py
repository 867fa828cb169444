"""The options that say how a formula is fitted, once they have been checked."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from streamvi import progress as display
from streamvi.errors import InputError, choose
from streamvi.inference import families, loop
from streamvi.runtime import devices, job, processes


@dataclass(frozen=True)
class Options:
    family: str
    method: str
    intervals: str | None
    tol: float
    max_iter: int
    accelerate: bool
    seed: int
    draws: int | None
    plan: Any
    """The Gibbs sampler's `Plan`, if that is the method."""
    device: Any
    progress: bool | None

    @classmethod
    def checked(
        cls,
        *,
        family: str = "gaussian",
        method: str = "mfvb",
        intervals: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        accelerate: bool = True,
        seed: int = 0,
        chains: int = 4,
        draws: int | None = None,
        warmup: int = 500,
        keep_effects: bool = False,
        device: Any = None,
        progress: bool | None = None,
    ) -> "Options":
        choose("method", method, "mfvb", "vmp", "gibbs")
        plan, gaussian = None, families.named(family) is None
        if not gaussian and (method == "gibbs" or intervals == "exact"):
            refused = "method='gibbs'" if method == "gibbs" else "intervals='exact'"
            raise InputError(f"{refused} needs the Gaussian family, not {family!r}.")
        if method == "gibbs":
            from streamvi.inference.gibbs import Plan

            if intervals is not None:
                raise InputError(
                    "The intervals of method='gibbs' come from its draws. Leave them out."
                )
            plan = Plan.checked(chains, 1000 if draws is None else draws, warmup, keep_effects)
        else:
            intervals = "calibrated" if intervals is None else intervals
            choose("intervals", intervals, "calibrated", "exact", "mean-field")
            draws = None if draws is None else loop.whole_number(draws, "draws", least=100)
        accelerated = accelerate and (method == "mfvb" or not gaussian)
        limit, most = loop.limits(tol, max_iter, accelerated, np.float64, family)
        seed = loop.whole_number(seed, "seed", 0, 2**63 - 1)
        mesh = devices.mesh_of(device)
        device = None if mesh is None else list(mesh.devices)
        return cls(
            family,
            method,
            intervals,
            float(limit),
            most,
            bool(accelerate),
            seed,
            draws,
            plan,
            device,
            progress,
        )

    @property
    def across_processes(self) -> bool:
        return len({one.process_index for one in self.device or ()}) > 1

    @property
    def gather(self) -> processes.Gather:
        return processes.together if self.across_processes else processes.alone

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """In float64, with progress, and with work that is not shared out on the first device."""
        own = [one for one in self.device or () if one.process_index == jax.process_index()]
        first = jax.default_device(own[0]) if own else contextlib.nullcontext()
        with display.shown(self.progress), jax.enable_x64(True), first, job():
            yield
