"""Fit one model in several processes, none of which holds all the rows or all the groups.

    python examples/hosts.py --processes 2 --effects FOLDER     on this machine
    srun python examples/hosts.py --effects FOLDER              under Slurm, one task a host

Each process simulates its own rows, of any of the groups, and writes the effects of the groups that
it comes to hold. `pandas.read_parquet(FOLDER)` reads them all.
"""

import argparse
import functools
import resource
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import streamvi as sv

BATCH, ITEMS = 100_000, 20_000


def own_batches(rows, groups):
    """Every process makes some of the batches. A group's effects follow from its label."""
    for start in range(0, rows, BATCH)[jax.process_index() :: jax.process_count()]:
        rng = np.random.default_rng(start)
        g, (x, noise) = rng.integers(0, groups, BATCH), rng.normal(size=(2, BATCH))
        item = rng.integers(0, ITEMS, BATCH)
        y = 1 + np.sin(7.0 * g) + (2 + 0.5 * np.sin(11.0 * g)) * x + 0.3 * np.sin(13.0 * item)
        yield pd.DataFrame({"y": y + noise, "x": x, "g": g, "item": item})


def fit(options):
    batches = own_batches(options.rows, options.groups)
    fit = sv.fit(options.formula, batches, stream=True, device="all", gather=False)
    if (rank := jax.process_index()) == 0:
        print(fit.summary().round(3), flush=True)
    if options.effects:
        options.effects.mkdir(exist_ok=True)
        fit.random_effects("g").to_parquet(options.effects / f"{rank}.parquet")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"Process {rank} needed {peak:.0f} MB.", flush=True)


def start_here(processes):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, *sys.argv, f"--port={port}"]
    workers = [subprocess.Popen([*command, f"--rank={rank}"]) for rank in range(processes)]
    sys.exit(max([abs(worker.wait()) for worker in workers]))


def join_here(options):
    """Listen on this machine's loopback alone, since JAX does not authenticate processes."""
    from jax._src.lib import _jax  # JAX has no option for the address of its CPU collectives

    address, collectives = f"127.0.0.1:{options.port}", _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        options.processes,
        options.rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, help="how many to start on this machine")
    parser.add_argument("--formula", default="y ~ x + (1 + x | g)", help="of y, x, g and item")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--groups", type=int, default=100_000)
    parser.add_argument("--effects", type=Path, help="a folder for the effects")
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.processes:
        jax.distributed.initialize(cluster_detection_method="slurm")
    elif options.rank is None:
        start_here(options.processes)
    else:
        join_here(options)
    fit(options)
