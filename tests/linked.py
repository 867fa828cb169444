"""Models whose groups or rows are linked, which two processes must share out."""

import contextlib
import functools
from typing import NamedTuple
from unittest import mock

import numpy as np

import streamvi as sv
from streamvi.data.files import readers
from streamvi.data.streams import sorting, spool
from streamvi.inference import samples, sites
from streamvi.linalg.top import planning
from streamvi.runtime import control, disk
from tests.kinds import rows


@functools.cache
def linked_rows():
    """Some groups of `d` lie within one `g`, so only one process has their rows. `few` holds whole
    groups of `g`, and `when` is a continuous time."""
    data, rng = rows(), np.random.default_rng(1)
    d = np.where(rng.random(len(data)) < 0.1, 50 + data.g % 20, rng.integers(0, 50, len(data)))
    d = np.where((d >= 50) & (data.g >= 20), d % 50, d)
    shift = 0.4 * rng.normal(size=70)[d]
    when = data.t + 0.8 * rng.random(len(data))
    return data.assign(d=[f"d{k}" for k in d], y=data.y + shift, few=data.g % 5, when=when)


class Model(NamedTuple):
    formula: str
    options: dict = {}  # noqa: RUF012
    iterative: bool = False
    on_disk: bool = False
    sampled: bool = False
    shared: bool = True
    within: float = 0.01
    """Posterior sds. Where there are random draws or probes, fits differ as two seeds do."""

    def fitted(self, data, **options):
        with contextlib.ExitStack() as patches:
            changes = [(planning, "is_dense_cheaper", lambda *_: not self.iterative)]
            if self.on_disk:
                changes += [(spool, "IN_MEMORY", 10), (readers, "BATCH", 256), (disk, "SPAN", 500)]
                changes += [(sorting, "SPAN", 400), (control, "_FUSED", 300)]
            if self.sampled:
                changes += [
                    (sites, "MANY_ROWS", 900),
                    (samples, "_ROWS", 100),
                    (samples, "_GROUPS", 6),
                ]
            for change in changes:
                patches.enter_context(mock.patch.object(*change))
            return sv.fit(
                self.formula, data, **{"intervals": "calibrated"} | self.options | options
            )


BINARY, COUNTS = {"family": "binomial"}, {"family": "negative_binomial"}
THREE = "x + (1 | h) + (1 + x | g) + (1 | c) + (1 | d)"
LINKED = {
    "levels that only the data nest": Model(f"y ~ {THREE}"),
    "iterative": Model(f"y ~ {THREE}", iterative=True, within=0.1),
    "iterative, mean field": Model(
        "y ~ x + (1 | g) + (1 | d)", {"intervals": "mean-field"}, iterative=True
    ),
    "iterative, binary, on disk": Model(
        "yes ~ x + (1 | g) + (1 | d)", BINARY, iterative=True, on_disk=True, within=0.1
    ),
    "crossed counts with a smooth": Model("count ~ x + s(z, k = 5) + (1 | g) + (1 | c)", COUNTS),
    "crossed, exact": Model(
        "yes ~ x + (1 | g) + (1 | c)", BINARY | {"intervals": "exact", "draws": 4096}, within=0.25
    ),
    "a binary smooth, on disk": Model("yes ~ x + s(z, k = 5) + (1 | g)", BINARY, on_disk=True),
    "a smooth alone": Model("y ~ x + s(z, k = 5)"),
    "quantiles": Model("y ~ ns(x, 3) + I(z > median(z)) + s(when, k = 5) + (1 | g)"),
    "no groups": Model("yes ~ x", BINARY),
    "series alone": Model("y ~ x + ar(t, g)", on_disk=True),
    "series in continuous time": Model(
        "y ~ x + s(z, k = 5) + ar(when, g) + (1 | h) + (1 | g) + (1 | c)", on_disk=True
    ),
    "sigma": Model("y ~ x + (1 | g) + (1 | c)", {"sigma": "~ z"}, on_disk=True),
    "a start from a sample": Model("y ~ x + ar(t, g) + (1 | g)", sampled=True),
    "too few outermost groups": Model("y ~ x + (1 | few) + (1 | g) + (1 | c)", shared=False),
}
