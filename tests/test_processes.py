"""Two real processes, on loopback, that each read only their own rows."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import ROOT, table

D = table().sort_values(["f", "x"])

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The second process dies during a last fit."""
    folder = tmp_path_factory.mktemp("job")
    # Neither part has every level of f, and most groups have rows in both.
    shares = {"uneven": (D[:30], D[30:]), "empty": (D[:0], D), "bad": (D, D.assign(y=np.inf))}
    for name, parts in shares.items():
        for rank, part in enumerate(parts):
            part.to_parquet(folder / f"{name}{rank}.parquet")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, ROOT / "tests" / "process_worker.py", str(port), str(rank), folder],
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(2)
    ]
    try:
        statuses = [worker.wait(300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    waited = time.time() - float((folder / "died").read_text())
    found = [json.loads((folder / f"found{rank}.json").read_text()) for rank in range(2)]
    return folder, found, statuses, waited


def test_both_get_the_fit_of_one_device(job):
    folder, found, *_ = job
    one = sv.fit("y ~ scale(x) + f + (1 + x | h/g)", D)
    for results in found:
        for name in ("uneven", "empty"):
            assert_allclose(results[name], one.summary(), atol=1e-6)
    assert_allclose(sv.load(folder / "model.svi").predict(D), one.predict(D), atol=1e-6)


def test_bad_input_in_one_is_an_error_in_both(job):
    first, second = (results["error"] for results in job[1])
    assert second == "Column 'y' is infinite in row 1 of bad1.parquet."
    assert first == f"In process 1: {second}"


def test_if_one_dies_the_other_fails_in_time(job):
    *_, (survivor, dead), waited = job
    assert dead == 9
    assert survivor != 0
    assert (
        waited < 10 + 10 + 20
    )  # the two timeouts that the workers set, and the margin in the docs


@pytest.mark.skipif(sys.platform != "linux", reason="sockets are read from /proc")
def test_every_socket_is_on_loopback(job):
    loopback = ("0100007F", "0000000000000000FFFF00000100007F")
    for results in job[1]:
        assert len(results["sockets"]) >= 3
        for own, other in results["sockets"]:
            assert own.split(":")[0] in loopback
            assert other.split(":")[0] in loopback or set(other) == set("0:")
