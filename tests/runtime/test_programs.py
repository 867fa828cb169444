"""When programs are compiled, what is kept of them, and how long ones are watched and stopped."""

import gc
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi import progress
from streamvi.runtime import at, jnp, program, programs, vmap
from streamvi.runtime.programs import job, stretches
from tests.helpers import DATA, ROOT, assert_same_fit, running, table

pytestmark = pytest.mark.usefixtures("x64")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, or sends signals")

X = np.array([3.0, 1.0, 2.0])


@program
def double(x):
    return 2 * x


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.sort(x), [1, 2, 3]),
        (lambda x: vmap(jnp.sinh)(x) * 0 + vmap(jnp.arctan)(x), np.arctan(X)),
        (lambda x: at(x)[np.array([0, 7])].get(mode="fill", fill_value=9), [3, 9]),
        (lambda x: x[np.array([7])], [2]),  # JAX clamps an index that is out of range
        (lambda x: x.at[0].set(5), [5, 1, 2]),
    ],
)
def test_an_unknown_operation_falls_back_on_jax(function, expected, compilations, caplog):
    unknown = program(function)
    assert_allclose([unknown(X), unknown(X)], [expected] * 2)
    assert (len(compilations), len(caplog.records)) == (1, 1)
    caplog.clear()


def test_a_program_cannot_change_its_arguments(caplog):
    def add_one(x):
        x += 1
        return x

    assert_allclose(program(add_one)(given := X.copy()), X + 1)
    assert_allclose(given, X)
    caplog.clear()


def test_float32_and_transformations_are_compiled(compilations):
    assert double(X.astype(np.float32)).dtype == np.float32
    assert compilations == ["double"]
    assert "jit" in str(jax.make_jaxpr(double)(X))
    assert_allclose(jax.grad(lambda x: double(x).sum())(X), 2)


def test_an_accelerator_always_compiles(compilations, monkeypatch):
    monkeypatch.setattr(programs.devices, "platform", lambda mesh=None: "gpu")
    double(X)
    assert compilations == ["double"]


def test_one_job_compiles_only_if_enough_work_is_to_come(compilations, steady_clock):
    with job():
        double.run(X)
        double.run(X, to_come=50)  # one slow call proves nothing
        for _ in range(5):
            double.run(X, to_come=5)
        assert not compilations
        double.run(X, to_come=50)
    assert compilations == ["double"]


def test_one_pause_among_quick_calls_does_not_start_the_compiler(compilations, monkeypatch):
    now, pauses = [0.0], iter([1e-4] * 5 + [0.05] + [1e-4] * 2)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    @program
    def waits(x):
        now[0] += next(pauses)
        return x

    with job():
        for _ in range(8):
            waits.run(X, to_come=100)
    assert not compilations


def test_a_bootstrap_reaches_compiled_speed_by_itself(compilations, monkeypatch, steady_clock):
    monkeypatch.setattr(programs, "_COMPILING", 0.02)
    data, rng, formula = table(), np.random.default_rng(0), "y ~ x + (1 | g)"
    first, counts = sv.fit(formula, data), []
    for _ in range(20):
        chosen = rng.integers(24, size=24)
        rows = (6 * chosen[:, None] + np.arange(6)).ravel()
        sv.fit(formula, data.iloc[rows].assign(g=data.g.to_numpy()), intervals="mean-field")
        counts.append(len(compilations))
    assert counts[0] == 0
    assert sorted(compilations) == ["_advance", "reduce_rows"]
    assert_same_fit(sv.fit(formula, data), first, 1e-9)


@on_linux
@pytest.mark.slow
def test_compiled_programs_are_let_go(compilations, monkeypatch):
    def mappings(sizes):
        for n in sizes:
            exponential.run(np.ones(n, np.float32))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    exponential = program(lambda x: jnp.exp(x).sum())
    monkeypatch.setattr(programs, "_compiled", programs._Recent(4))
    before = mappings(range(2, 12))
    # Each program that was kept would hold at least three.
    assert mappings(range(12, 72)) - before < 60
    assert len(compilations) == 70


@on_linux
@pytest.mark.slow
def test_a_thousand_shapes_leave_memory_bounded():
    command = [sys.executable, "scripts/many_shapes.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    (_, memory, mappings), *_, (fits, more_memory, more_mappings) = (
        map(int, line.split()) for line in printed.splitlines()
    )
    assert fits == 1000
    assert more_memory - memory < 50
    assert more_mappings - mappings < 200


def test_a_loop_pauses_four_times_a_second(steady_clock):
    assert list(stretches(10**4)) == [1, 26, 651, 10**4]


@pytest.mark.parametrize("way", ["at once", pytest.param("compiled", marks=pytest.mark.slow)])
def test_progress_gives_the_sweeps_and_the_distance_left(way, monkeypatch, compilations):
    monkeypatch.setattr(progress, "detail", (said := []).append)
    monkeypatch.setattr("streamvi.inference.loop.stretches", lambda most: range(2, most, 2))
    with running(way):
        fit = sv.fit("y ~ x + (x | g)", table(), accelerate=False)
    found = [re.fullmatch(r"sweep (\d+), (\S+) left, to reach 1e-06", line) for line in said]
    assert [int(match[1]) for match in found] == list(range(2, fit.iterations, 2))
    assert float(found[0][2]) > 1e-3 > 1e-5 > float(found[-1][2])


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("sign", [b"sweep", b"draw"])
def test_ctrl_c_stops_a_fit_that_would_take_hours(sign):
    endless = {
        b"sweep": ["--method", "vmp", "--tol", "0", "--max-iter", "10000000"],
        b"draw": ["--method", "gibbs", "--warmup", "10000000"],
    }
    formula = "math ~ year + (year + grade + retained | schoolid/childid)"
    command = [sys.executable, "-m", "streamvi", "fit", DATA / "egsingle.csv", formula]
    command += ["--progress", "--no-cache", *endless[sign]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=ROOT) as process:
        try:
            shown, deadline = b"", time.monotonic() + 120
            while sign not in shown and process.poll() is None:
                assert time.monotonic() < deadline, shown[-200:]
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
