"""One of two processes of a fit. Usage: process_worker.py PORT RANK FOLDER"""

import functools
import json
import os
import sys
import time
from pathlib import Path

import jax
from jax._src.lib import _jax

import streamvi as sv

port, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
FORMULA = "y ~ scale(x) + f + (1 + x | h/g)"

# Gloo would listen on the address of the machine's name, and JAX has no option for that.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(
    f"127.0.0.1:{port}",
    num_processes=2,
    process_id=rank,
    coordinator_bind_address=f"127.0.0.1:{port}",
    cluster_detection_method="deactivate",
    heartbeat_timeout_seconds=10,
    shutdown_timeout_seconds=10,
)


def addresses():
    """Both ends of every internet socket of this process, as Linux writes them."""
    links = {os.path.realpath(path).rsplit("/")[-1] for path in Path("/proc/self/fd").iterdir()}
    tables = (
        path for name in ("tcp", "tcp6", "udp", "udp6") for path in Path("/proc/net").glob(name)
    )
    rows = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
    return [row[1:3] for row in rows if f"socket:[{row[9]}]" in links]


found = {}
for name in ("uneven", "empty"):
    fit = sv.fit(FORMULA, folder / f"{name}{rank}.parquet", device="all")
    found[name] = fit.summary().to_numpy().tolist()
try:
    sv.fit(FORMULA, folder / f"bad{rank}.parquet", device="all")
except sv.InputError as error:
    found["error"] = str(error)
if rank == 0:  # what follows a fit needs no other process
    fit.save(folder / "model.svi")
found["sockets"] = addresses() if sys.platform == "linux" else None
(folder / f"found{rank}.json").write_text(json.dumps(found))


def dying():
    yield folder / f"uneven{rank}.parquet"
    if rank == 1:
        (folder / "died").write_text(str(time.time()))
        os._exit(9)


sv.fit(FORMULA, dying(), device="all")
