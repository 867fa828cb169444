"""One of two processes of a fit. Usage: python -m tests.process_worker PORT RANK FOLDER JOB"""

import contextlib
import functools
import json
import os
import pickle
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax._src.lib import _jax

import streamvi as sv
from streamvi.api import shares as shares_of_fits
from streamvi.data.files import readers
from streamvi.data.streams import sorting, spool
from streamvi.inference import sites
from streamvi.runtime import processes
from tests.kinds import KINDS, fitted, rows
from tests.linked import LINKED, linked_rows

port, rank, folder, job = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4]
FORMULA = "y ~ scale(x) + f + (1 + x | h/g)"
SMOOTH = "y ~ bs(x, 4) + (s(x, k = 5) | h)"

# Gloo would listen on the address of the machine's name, and JAX has no option for that.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2 if job == "linked" else 1)
pickle.loads = None  # so that reading one is an error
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


def kinds():
    """Each process saves its fit of each kind of model. Most groups have rows in both."""
    for number, kind in enumerate(KINDS):
        own = rows()[:700] if rank else rows()[700:]
        fitted(kind, own, device="all").save(folder / f"{number}-{rank}.svi")


def shares():
    own = rows()[rank::2]
    options = {"family": "binomial", "device": "all"}
    share = sv.fit("yes ~ x + (1 | h/g)", own, gather=False, **options)
    share.random_effects("g").to_parquet(folder / "effects" / f"{rank}.parquet")
    found = {"groups": share.n_groups, "summary": share.summary().to_numpy().tolist()}
    with pytest.raises(sv.InputError, match="holds only its share"):
        share.save(folder / "share.svi")
    with pytest.warns(sv.FitWarning, match="not this process's"):
        share.predict(rows())
    with pytest.raises(sv.InputError, match="gather=False needs"):
        sv.fit("yes ~ x + (1 | c)", own, gather=False, **options)
    exact = sv.fit("yes ~ x + (1 | g)", own, intervals="exact", draws=1024, **options)
    exact.save(folder / f"exact{rank}.svi")
    # One process reads numbers where the other reads text.
    sv.fit("y ~ x + (1 | g)", folder / f"mixed{rank}.csv", device="all").save(
        folder / f"mixed{rank}.svi"
    )
    # As with many rows, and only in the process that has the more.
    spool.IN_MEMORY, sorting.SPAN, sites.MANY_ROWS = 1200, 400, 1200
    sv.fit("yes ~ x + (1 | g)", own, **options).save(folder / f"many{rank}.svi")
    spool.IN_MEMORY, readers.BATCH = 10, 256
    fitted("crossed factors", own, device="all").save(folder / f"uncombined{rank}.svi")
    with processes.sharing(True):  # a long array is added up in parts
        long = np.arange(2**17 + 1.0)
        assert (processes.total(long * (1 + rank)) == 3 * long).all()
    # Only the process that comes to hold this series can see that it has a time twice.
    twice = rows() if rank else rows().query("g == 7 and t == 3")
    with pytest.raises(sv.InputError, match="t is 3 twice in one series .* with g = 7"):
        sv.fit("y ~ ar(t, g) + (1 | g)", twice, device="all")
    with pytest.raises(sv.InputError, match="lie in several groups of 'c'"):
        sv.fit("y ~ ar(t, g) + (1 | c)", own, device="all")
    # One row takes a group out of its parent. The other process has no rows at all.
    stray = rows().assign(h=rows().h + (rows().index == 9))[: rank * len(rows())]
    sv.fit("y ~ (1 | h) + (1 | g)", stray, device="all").save(folder / f"stray{rank}.svi")
    sv.fit("y ~ (1 | g) + (1 | c)", folder / f"mixed{rank}.csv", device="all").save(
        folder / f"mixed-crossed{rank}.svi"
    )
    (folder / f"share{rank}.json").write_text(json.dumps(found))


def dying():
    yield folder / f"uneven{rank}.parquet"
    if rank == 1:
        (folder / "died").write_text(str(time.time()))
        os._exit(9)


def mishaps():
    found = {}
    for name in ("uneven", "empty"):
        fit = sv.fit(FORMULA, folder / f"{name}{rank}.parquet", device="all")
        found[name] = fit.summary().to_numpy().tolist()
    found["smooth"] = sv.fit(SMOOTH, folder / f"empty{rank}.parquet", device="all").elbo
    try:
        sv.fit(FORMULA, folder / f"bad{rank}.parquet", device="all")
    except sv.InputError as error:
        found["error"] = str(error)
    if rank == 0:  # what follows a fit needs no other process
        fit.save(folder / "model.svi")
    found["sockets"] = addresses() if sys.platform == "linux" else None
    (folder / f"found{rank}.json").write_text(json.dumps(found))
    sv.fit(FORMULA, dying(), device="all")


def linked():
    """Each process saves its fit of the whole, and then writes what its own share can give."""
    for number, model in enumerate(LINKED.values()):
        own, stem = linked_rows()[:700] if rank else linked_rows()[700:], f"{number}-{rank}"
        with mock.patch.object(shares_of_fits, "gathered", wraps=shares_of_fits.gathered) as spy:
            (fit := model.fitted(own, device="all")).save(folder / f"{stem}.svi")
        assert spy.called == model.shared
        fit.predict(linked_rows()).to_parquet(folder / f"{stem}-whole.parquet")
        if not (model.shared and fit.n_groups):
            continue
        share = model.fitted(own, device="all", gather=False)
        assert share.n_groups == fit.n_groups
        for level in fit.n_groups:
            share.random_effects(level).to_parquet(folder / f"{stem}-{level}.parquet")
        held = linked_rows()[linked_rows().g.isin(share.random_effects("g").g)]
        share.predict(held).to_parquet(folder / f"{stem}-share.parquet")
        refusal = pytest.raises(sv.InputError, match="only its share of large crossed factors")
        with refusal if model.iterative else contextlib.nullcontext():
            assert share.simulate(held, draws=4).shape == (4, len(held))


{"kinds": kinds, "linked": linked, "shares": shares, "mishaps": mishaps}[job]()
