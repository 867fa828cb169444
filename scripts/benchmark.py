"""Time streamvi beside its peers, and print Markdown tables. Run it on an otherwise idle machine.

Every measurement runs in a new process with no compilation cache. Only converged fits are timed.
Peak memory is that of the whole process, table and imports included.
"""

import argparse
import compileall
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from importlib import metadata
from operator import itemgetter
from pathlib import Path
from typing import Any

import workloads

HERE = Path(__file__).resolve().parent
PEERS = ["mixedlm-rs", "mixedlm", "gpboost", "lme4"]
GAUSSIAN_PEERS = ["mixedlm-rs", "mixedlm", "lme4"]
SMALL = {
    "sleepstudy": "Reaction ~ Days + (1 + Days | Subject)",
    "egsingle": "math ~ year + (1 + year | schoolid/childid)",
}
RACE = ["workload", "fitter", "first call", "second call", "later calls", "sweeps", "peak memory"]
RACE += ["second against ours", "later against ours"]
ENVIRONMENT = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}


def table(title: str, header: Sequence[str]) -> None:
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def measure(
    fitter: str, data: Any, formula: str, calls: int, limit: float, family: str = "gaussian"
) -> dict[str, Any]:
    """Fit in a new process. Gives `seconds` for each call that ended, or a `failure`."""
    with tempfile.TemporaryDirectory() as folder:
        if fitter == "lme4":
            if not shutil.which("Rscript"):
                return {"failure": "R is not installed"}
            data.to_csv(path := f"{folder}/data.csv", index=False)
            command = ["Rscript", str(HERE / "timed_fit.R")]
        else:
            data.to_parquet(path := f"{folder}/data.parquet")
            command = [sys.executable, str(HERE / "timed_fit.py"), fitter]
        command += [path, formula, str(calls), family]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT
        ) as process:
            assert process.stdout is not None
            process.stdout.readline()  # the table is loaded, and the clock starts
            failure = "crashed"
            try:
                process.wait(limit)
            except subprocess.TimeoutExpired:
                process.kill()
                failure = f"over {limit:g} s"
            records = [json.loads(line) for line in process.stdout if line.startswith("{")]
    if not records or "failure" in records[-1]:
        return records[-1] if records else {"failure": failure}
    return records[-1] | {key: [r.get(key) for r in records] for key in ("seconds", "arrow")}


def warm(result: dict[str, Any]) -> float:
    """The median of the calls after the first, or the first if no other ended in time."""
    return float(statistics.median(result["seconds"][1:] or result["seconds"]))


def typical(rounds: Sequence[dict[str, Any]]) -> list[float]:
    """Over the rounds, the medians of the first call, the second, and the later ones."""
    calls = [[*result["seconds"][:2], warm(result)] for result in rounds]
    return [statistics.median(times) for times in zip(*calls, strict=False)]


def race(
    name: str,
    workload: workloads.Workload,
    peers: Sequence[str],
    options: argparse.Namespace,
    family: str = "gaussian",
) -> None:
    fitters = ["streamvi", *(peer for peer in peers if peer in options.peers)]
    results: dict[str, list[dict[str, Any]]] = {fitter: [] for fitter in fitters}
    # The close contenders take turns, so that a drift in the machine's speed reaches both.
    for turn in range(options.rounds):
        for fitter, rounds in results.items():
            if (quick := fitter in ("streamvi", "mixedlm-rs")) or not turn:
                calls = options.repeats + 1 if quick else 2
                rounds.append(measure(fitter, *workload, calls, options.limit, family))
    for fitter, rounds in results.items():
        if failures := [result["failure"] for result in rounds if "failure" in result]:
            row(name, fitter, failures[0], *[""] * 6)
            continue
        times, last = typical(rounds), rounds[-1]
        ours = typical(results["streamvi"])
        shown = [f"{seconds:.3g} s" for seconds in times[: len(last["seconds"])]] + ["", ""]
        ratios = (f"{times[1] / ours[1]:.1f}×", f"{times[-1] / ours[-1]:.1f}×")
        row(name, fitter, *shown[:3], last.get("sweeps", ""), f"{last['peak']:.0f} MB", *ratios)


def against_peers(options: argparse.Namespace) -> None:
    table("Whole fits", RACE)
    for name in options.workloads:
        race(name, workloads.WORKLOADS[name](), GAUSSIAN_PEERS, options)


def binary(options: argparse.Namespace) -> None:
    table("A binary response", RACE)
    race("binary", workloads.binary(), ["mixedlm", "gpboost", "lme4"], options, "binomial")


def crossed(options: argparse.Namespace) -> None:
    table("Crossed factors", RACE)
    if shutil.which("Rscript"):
        race("InstEval", workloads.insteval(), ["mixedlm", "lme4"], options)
    else:
        row("InstEval", "", "R is not installed, and lme4 has the data", *[""] * 6)


def gradients(options: argparse.Namespace) -> None:
    table("Gradients", ["workload", "fit", "with respect to y", "to y, X and Z"])
    for name in options.workloads:
        command = [sys.executable, HERE / "timed_gradient.py", name, str(options.repeats)]
        fit, *others = json.loads(subprocess.check_output(command, env=ENVIRONMENT)).values()
        row(name, f"{fit:.3g} s", *(f"{seconds / fit:.1f}×" for seconds in others))


def process_time(code: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=ENVIRONMENT)
    return time.perf_counter() - start


def first_fit(options: argparse.Namespace) -> None:
    table("A new process", ["program", "time", "against the import"])
    programs = {"`import jax, pandas`": "import jax, pandas"}
    for name, formula in SMALL.items():
        path = str(HERE.parent / "examples" / "data" / f"{name}.csv")
        programs[f"import, read and fit {name}"] = (
            f"import pandas, streamvi; fit = streamvi.fit({formula!r}, pandas.read_csv({path!r}));"
            "fit.summary(); assert fit.converged"
        )
    rounds = [list(map(process_time, programs.values())) for _ in range(options.repeats)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, seconds in zip(programs, medians, strict=True):
        row(name, f"{seconds:.2f} s", f"{seconds / medians[0]:.2f}×")
    for name, shape in {
        "100 fixed columns": (100, 2, False),
        "10 effects a group": (10, 10, False),
        "100 fixed columns, two levels": (100, 2, True),
        "10 effects a group, two levels": (10, 10, True),
    }.items():
        first, second = measure("streamvi", *workloads.wide(*shape), 2, 600)["seconds"]
        row(
            f"compile for {name}",
            f"{first - second:.2f} s",
            f"{(first - second) / medians[0]:.2f}×",
        )


def scaling(options: argparse.Namespace) -> None:
    header = ["workload", "groups", "later calls", "growth", "memory of a fit", "growth"]
    table("Ten times the groups", header)
    sizes = {"paper": 32_400, "skewed": 100_000, "perinatal": 44_708, "districts": 500}
    for name, groups in (
        {name: sizes[name] for name in options.workloads} | {"curves": 2500}
    ).items():
        calls, turns = (2, 1) if name == "curves" else (options.repeats + 1, options.rounds)
        pair = [getattr(workloads, name)(m) for m in (groups, 10 * groups)]
        # The sizes take turns, as the fitters of a race do.
        rounds = [[measure("streamvi", *one, calls, 600) for one in pair] for _ in range(turns)]
        cells = []
        for read, form, unit in ((warm, ".3g", "s"), (itemgetter("added"), ".0f", "MB")):
            small, large = (statistics.median(map(read, r)) for r in zip(*rounds, strict=True))
            cells += [f"{small:{form}} to {large:{form}} {unit}", f"{large / small:.1f}×"]
        row(name, f"{groups:,} to {10 * groups:,}", *cells)


def streaming(options: argparse.Namespace) -> None:
    header = ["rows", "groups", "Arrow alone", "first call", "later calls", "against Arrow"]
    table("Shuffled rows, streamed from Parquet", ["workload", *header, "peak memory"])
    for name, make, groups in (
        ("districts", lambda: workloads.districts(residents=1000), "500 and 30,000"),
        ("many groups", workloads.many_groups, "5,000,000"),
    ):
        data, formula = make()
        data = data.sample(frac=1, random_state=0).reset_index(drop=True)
        result = measure("stream", data, formula, min(options.repeats, 3) + 1, 900)
        arrow, later = statistics.median(result["arrow"]), warm(result)
        times = (f"{seconds:.3g} s" for seconds in (arrow, result["seconds"][0], later))
        ratio, peak = f"{later / arrow:.1f}×", f"{result['peak']:.0f} MB"
        row(name, f"{len(data):,}", groups, *times, ratio, peak)


def split(options: argparse.Namespace) -> None:
    command = [sys.executable, HERE / "time_split.py", *options.workloads]
    subprocess.run(command, check=True, env=ENVIRONMENT)


def costs(options: argparse.Namespace) -> None:
    subprocess.run([sys.executable, HERE / "sweep_costs.py"], check=True, env=ENVIRONMENT)


def main() -> None:
    parts = {"peers": against_peers, "first": first_fit, "scaling": scaling, "gradients": gradients}
    parts |= {
        "binary": binary,
        "crossed": crossed,
        "stream": streaming,
        "split": split,
        "costs": costs,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--workloads", nargs="*", choices=workloads.WORKLOADS, default=workloads.WORKLOADS
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--limit", type=float, default=120, help="seconds for a fitter's calls")
    parser.add_argument("--repeats", type=int, default=7, help="calls after the first")
    parser.add_argument("--rounds", type=int, default=5, help="processes for each quick fit")
    options = parser.parse_args()

    for folder in (sysconfig.get_path("purelib"), HERE.parent / "streamvi"):
        compileall.compile_dir(folder, quiet=2, workers=0)
    code = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    installed = {d.name: d.version for d in metadata.distributions()}
    versions = ", ".join(
        f"{name} {installed[name]}" for name in ("jax", *PEERS) if name in installed
    )
    print(
        f"Device {device}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"
    )
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
