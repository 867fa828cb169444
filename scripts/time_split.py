"""Print where the time of a compiled fit goes, for each workload. Used by benchmark.py."""

import collections
import functools
import statistics
import sys
import time
from typing import Any

import workloads

import streamvi as sv
from streamvi import fitting
from streamvi.inference.host import solution
from streamvi.results import solving
from streamvi.tables import design
from streamvi.tables.formula import read_formula

SPENT: collections.Counter = collections.Counter()


def watch(module: Any, name: str) -> None:
    function = getattr(module, name)

    @functools.wraps(function)
    def timed(*arguments: Any, **options: Any) -> Any:
        start, result = time.perf_counter(), function(*arguments, **options)
        SPENT[name] += time.perf_counter() - start
        return result

    setattr(module, name, timed)


def split(data: Any, formula: str) -> list[float]:
    """The seconds of each stage, of the whole, and of summing each of the model's columns once."""
    SPENT.clear()
    start, fit = time.perf_counter(), sv.fit(formula, data)
    fit.summary()
    whole = time.perf_counter() - start
    assert fit.converged
    columns = [data[name].to_numpy() for name in read_formula(formula).columns]
    start = time.perf_counter()
    for column in columns:
        column.sum()
    plain = time.perf_counter() - start
    stages = [
        SPENT["build_design"] - SPENT["nest"],
        SPENT["nest"],
        SPENT["_reduced"],
        SPENT["by_mfvb"],
    ]
    return [*stages, whole - sum(stages), whole, plain]


if __name__ == "__main__":
    for place in (
        (fitting, "build_design"),
        (design, "nest"),
        (solving, "_reduced"),
        (solution, "by_mfvb"),
    ):
        watch(*place)
    print("\n### Where the time goes, in milliseconds\n")
    stages = "table to arrays | layout | row reduction | sweeps | summary"
    print(
        f"| workload | {stages} | whole | one plain pass | whole against it |\n"
        + "| --- " * 9
        + "|"
    )
    for name in sys.argv[1:]:
        workload = workloads.WORKLOADS[name]()
        calls = [split(*workload) for _ in range(8)][1:]
        medians = [1000 * statistics.median(times) for times in zip(*calls, strict=True)]
        cells = " | ".join(f"{ms:.3g}" for ms in medians)
        print(f"| {name} | {cells} | {medians[-2] / medians[-1]:.0f}× |", flush=True)
