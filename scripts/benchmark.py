"""Time streamvi beside its peers, and print Markdown tables. Run it on an otherwise idle machine.

Every measurement runs in a new process with no compilation cache. Only converged fits are timed.
"""

import argparse
import compileall
import functools
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from statistics import median
from typing import Any

import workloads

HERE = Path(__file__).resolve().parent
DATA = HERE.parent / "examples" / "data"
PEERS = ["glmm", "mixedlm-rs", "mixedlm"]
ENVIRONMENT = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
SINGLE = ", on one thread"  # ends the name of a fitter that is held to one
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
SETTLING = 80  # fits of one table, of which the last quarter are timed
_IN_GLMM = "probit", "cloglog", "gamma"
_R_LIMIT = 300  # seconds
_ALWAYS = {"curves": 2500, "ratings": 2_000_000}

Calls = list[dict[str, Any]]
"""What timed_fit.py printed for each call that ended."""


def table(title: str, header: Sequence[str]) -> None:
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def output(*command: Any) -> str:
    return subprocess.check_output(command, text=True, env=ENVIRONMENT)


def measure(
    fitter: str,
    workload: workloads.Workload,
    shares: Sequence[float],
    limit: float = 900,
    family: str = "gaussian",
) -> Calls:
    """In a new process, fit each share of the rows in turn, for at most `limit` seconds in all."""
    library = fitter.removesuffix(SINGLE)
    environment = ENVIRONMENT if library == fitter else ENVIRONMENT | _ONE_THREAD
    with tempfile.TemporaryDirectory() as folder:
        workload[0].to_parquet(path := f"{folder}/data.parquet")
        command = [sys.executable, HERE / "timed_fit.py", library, path, workload[1], family]
        with subprocess.Popen(
            [*command, *map(str, shares)], stdout=subprocess.PIPE, text=True, env=environment
        ) as process:
            assert process.stdout is not None
            process.stdout.readline()  # the table is loaded, and the clock starts
            try:
                process.wait(limit)
            except subprocess.TimeoutExpired:
                process.kill()
            calls = [json.loads(line) for line in process.stdout if line.startswith("{")]
    if len(ended := [call for call in calls if "seconds" in call]) < len(shares):
        reason = calls[-1]["failure"] if calls != ended else f"no end within {limit:g} s"
        print(f"{fitter} on {workload[1]}: {reason}", file=sys.stderr)
    return ended


def entrants(peers: Sequence[str]) -> list[str]:
    """Each peer enters twice, since some are far quicker on one thread than with their default."""
    return [peer + threads for peer in peers for threads in (SINGLE, "")]


def race(
    workload: workloads.Workload, options: argparse.Namespace, family: str = "gaussian"
) -> dict[str, list[float]]:
    """For each fitter that ended: the first fit's seconds and megabytes, and the next's seconds."""
    fitters = "streamvi", *entrants(options.peers)
    rounds: dict[str, list[list[float]]] = {fitter: [] for fitter in fitters}
    # The fitters take turns, so that a drift in the machine's speed reaches them all.
    for _ in range(options.rounds):
        limit = options.limit
        for fitter in list(rounds):
            calls = measure(
                fitter, workload, [1, 0.9], 900 if fitter == "streamvi" else limit, family
            )
            if len(calls) < 2:
                del rounds[fitter]
                continue
            rounds[fitter].append([calls[0]["seconds"], calls[0]["added"], calls[1]["seconds"]])
            if fitter != "streamvi":  # there is no need to wait for a far slower peer
                limit = min(limit, 10 + 2 * sum(call["seconds"] for call in calls))
        # A peer that takes twice as long as another has lost.
        best = min((found[0][0] for f, found in rounds.items() if f != "streamvi"), default=0)
        rounds = {
            f: found for f, found in rounds.items() if f == "streamvi" or found[0][0] < 2 * best
        }
    return {fitter: list(map(median, zip(*found, strict=True))) for fitter, found in rounds.items()}


FIRST = ["workload", "fastest peer", "streamvi", "the peer", "times as fast"]
FIRST += ["memory added", "the peer's", "next fit, times as fast"]


def first_row(name: str, results: dict[str, list[float]]) -> tuple[str, float, float]:
    """Print a race. Returns the fastest peer, our time and its time."""
    (seconds, added, second), peers = results["streamvi"], results.keys() - {"streamvi"}
    peer = min(peers, key=lambda peer: results[peer][0])
    theirs, their_added, _ = results[peer]
    times = f"{seconds:.2f} s", f"{theirs:.2f} s", f"{theirs / seconds:.1f}"
    next_ratio = min(results[peer][2] for peer in peers) / second
    row(name, peer, *times, f"{added:.0f} MB", f"{their_added:.0f} MB", f"{next_ratio:.1f}")
    return peer, seconds, theirs


def first(options: argparse.Namespace) -> None:
    table("The first fit", FIRST)
    races = {
        name: first_row(name, race(workloads.WORKLOADS[name](), options))
        for name in options.workloads
    }
    options.fastest = {name: [peer] for name, (peer, _, _) in races.items()}
    if options.chart:
        from benchmark_chart import draw

        draw(races, options.chart)


def other(options: argparse.Namespace) -> None:
    table("The first fit of other families", FIRST)
    for make in (workloads.binary, workloads.poisson, workloads.negative_binomial):
        family = make.__name__.replace("binary", "binomial")
        first_row(make.__name__, race(make(), options, family))


def models(options: argparse.Namespace) -> None:
    """R's packages are slow enough for one round. The other figures are medians."""
    header = [
        "model",
        "streamvi",
        "R's package",
        "its time",
        "times as fast",
        "glmm",
        "times as fast",
    ]
    table("The first fit of 200,000 rows", header)
    for name in options.models:
        data, formula = workloads.model(name)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := f"{folder}/data.csv", index=False)
            fitters = ["streamvi", "glmm"][: 1 + (name in _IN_GLMM)]
            script = sys.executable, HERE / "timed_model.py"
            rounds = [
                [float(output(*script, a, name, path, formula)) for a in fitters]
                for _ in range(options.rounds)
            ]
            ours, *glmm = map(median, zip(*rounds, strict=True))
            package, theirs = in_r(name, path)
        cells = [cell for a in (theirs, *glmm) for cell in (f"{a:.2f} s", f"{a / ours:.1f}")]
        if theirs == _R_LIMIT:
            cells[:2] = f"over {theirs} s", f"over {theirs / ours:.0f}"
        row(*[name, f"{ours:.2f} s", package, *cells, "", ""][: len(header)])


def in_r(name: str, path: str) -> tuple[str, float]:
    """R's package for a model and its seconds, or the limit if it had not ended by then."""
    command = ["Rscript", HERE / "timed_model.R", name, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        package = process.stdout.readline().strip()  # the table is loaded, and the clock starts
        try:
            process.wait(_R_LIMIT)
        except subprocess.TimeoutExpired:
            process.kill()
            return package, _R_LIMIT
        return package, float(process.stdout.read())


def crossed(options: argparse.Namespace) -> None:
    table("The first fit of crossed factors", FIRST)
    cases = [
        (workloads.insteval, "glmm"),
        (workloads.flights, "glmm"),
        (workloads.ratings, "gpboost"),
    ]
    if options.data:
        cases += [
            (functools.partial(a, options.data), "gpboost")
            for a in (workloads.books, workloads.answers)
        ]
    for make, peer in cases:
        name = getattr(make, "func", make).__name__
        one = argparse.Namespace(**vars(options) | {"peers": [peer]})
        first_row(name, race(make(), one, "binomial" if name == "answers" else "gaussian"))


def settled(options: argparse.Namespace) -> None:
    """The peer is the fastest at a first fit, if that is known. Its time is of a second one."""
    header = ["workload", "the second fit", "once settled", "the peer", "one pass"]
    table("The same table again", [*header, "times as fast as the peer", "passes"])
    for name in options.workloads:
        workload, rounds = workloads.WORKLOADS[name](), []
        for _ in range(options.rounds):
            seconds = [call["seconds"] for call in measure("streamvi", workload, [1] * SETTLING)]
            peers = options.fastest.get(name, entrants(options.peers))
            again = (measure(peer, workload, [1, 1], options.limit)[1:] for peer in peers)
            theirs = min(call["seconds"] for calls in again for call in calls)
            one = median(call["seconds"] for call in measure("pass", workload, [1] * 9))
            rounds.append([seconds[1], median(seconds[-SETTLING // 4 :]), theirs, one])
        _, ours, theirs, one = times = list(map(median, zip(*rounds, strict=True)))
        row(name, *(f"{a:.3g} s" for a in times), f"{theirs / ours:.1f}", f"{ours / one:.0f}")


def small(options: argparse.Namespace) -> None:
    table("Small models", ["what", "streamvi", "beside", "its time", "ratio"])

    def compare(what: str, beside: str, rounds: Sequence[Sequence[float]]) -> None:
        ours, theirs = map(median, zip(*rounds, strict=True))
        row(what, f"{ours:.2f} s", beside, f"{theirs:.2f} s", f"{ours / theirs:.2f}")

    def dozen(*program: Any) -> list[float]:
        return list(map(float, output(*program, HERE / "small_models.csv", DATA).split()))

    def process(code: str) -> float:
        start = time.perf_counter()
        output(sys.executable, "-c", code)
        return time.perf_counter() - start

    if shutil.which("Rscript"):
        programs = (sys.executable, HERE / "timed_small.py"), ("Rscript", HERE / "timed_small.R")
        rounds = [[dozen(*program) for program in programs] for _ in range(options.rounds)]
        for what, reduce in {"all twelve": sum, "the median model": median}.items():
            compare(what, "lme4", [list(map(reduce, pair)) for pair in rounds])
    code = (
        f"import pandas, streamvi; data = pandas.read_csv({str(DATA / 'sleepstudy.csv')!r});"
        "fit = streamvi.fit('Reaction ~ Days + (1 + Days | Subject)', data);"
        "fit.summary(); assert fit.converged"
    )
    pairs = [[process(code), process("import jax, pandas")] for _ in range(2 * options.rounds)]
    compare("a new process that fits sleepstudy", "`import jax, pandas`", pairs)


def scaling(options: argparse.Namespace) -> None:
    table(
        "Ten times the size",
        ["workload", "groups, or rows of ratings", "time", "growth", "memory", "growth"],
    )
    sizes = {"paper": 32_400, "skewed": 100_000, "perinatal": 44_708, "districts": 500}
    for name, m in ({name: sizes[name] for name in options.workloads} | _ALWAYS).items():
        pair = [getattr(workloads, name)(groups) for groups in (m, 10 * m)]
        rounds = [[measure("streamvi", one, [1])[0] for one in pair] for _ in range(options.rounds)]
        cells = []
        for key, form, unit in (("seconds", ".2f", "s"), ("added", ".0f", "MB")):
            few, many = (median(call[key] for call in r) for r in zip(*rounds, strict=True))
            cells += [f"{few:{form}} to {many:{form}} {unit}", f"{many / few:.1f}"]
        row(name, f"{m:,} to {10 * m:,}", *cells)


def stream(options: argparse.Namespace) -> None:
    header = ["rows", "groups", "first fit", "Arrow alone", "ratio", "memory added"]
    table("Shuffled rows, streamed from Parquet", header)
    for make, groups in (
        (lambda: workloads.districts(residents=1000), "500 and 30,000"),
        (workloads.many_groups, "5,000,000"),
    ):
        data, formula = make()
        shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True), formula
        calls = [measure("stream", shuffled, [1])[0] for _ in range(options.rounds)]
        fit, arrow, added = (median(c[key] for c in calls) for key in ("seconds", "arrow", "added"))
        times = f"{fit:.1f} s", f"{arrow:.2f} s", f"{fit / arrow:.0f}"
        row(f"{len(data):,}", groups, *times, f"{added:.0f} MB")


def huge(options: argparse.Namespace) -> None:
    table(
        "Streamed, beside the fit in memory",
        ["data", "streamed", "its peak", "in memory", "its peak"],
    )
    for name, make, family in (
        ("binary, 20 million rows", lambda: workloads.binary(400_000), "binomial"),
        ("ratings, 2 million rows", workloads.ratings, "gaussian"),
        ("ratings, 20 million rows", lambda: workloads.ratings(20_000_000), "gaussian"),
        ("60 million in those groups", lambda: workloads.ratings(60_000_000, each=60), "gaussian"),
    ):
        data, formula = make()
        shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True), formula
        calls = (measure(way, shuffled, [1], family=family)[0] for way in ("stream", "streamvi"))
        row(name, *(a for c in calls for a in (f"{c['seconds']:.1f} s", f"{c['peak']:.0f} MB")))


def billion(options: argparse.Namespace) -> None:
    table("A billion rows from a generator", ["making them", "making and fitting them", "peak"])
    found = output(sys.executable, HERE / "timed_generator.py", str(10**9), str(10**6))
    row(*map(str.format, ("{:.0f} s", "{:.0f} s", "{:.0f} MB"), map(float, found.split())))


def hosts(options: argparse.Namespace) -> None:
    counts, example = (1, 2, 4), (sys.executable, HERE.parent / "examples" / "hosts.py")
    table("The largest peak of so many processes", ["model", "rows", "groups", *map(str, counts)])
    for terms, rows, groups, effects in (
        ("x + (1 + x | g)", 24, 8, False),
        ("s(x, k = 10) + (1 | g)", 24, 3, True),
        ("x + (1 | g) + (1 | item)", 24, 3, True),
    ):
        given = [f"--formula=y ~ {terms}", f"--rows={rows}000000", f"--groups={groups}000000"]
        with tempfile.TemporaryDirectory() as folder:
            given += [f"--effects={folder}"] * effects
            printed = [output(*example, *given, f"--processes={count}") for count in counts]
        peaks = (max(map(int, re.findall(r"needed (\d+) MB", own))) for own in printed)
        sizes = f"{rows} million", f"{groups} million"
        row(terms.replace("|", r"\|"), *sizes, *map("{} MB".format, peaks))


def gradients(options: argparse.Namespace) -> None:
    table("Gradients", ["workload", "fit", "with respect to y", "to y, X and Z"])
    for name in options.workloads:
        printed = output(sys.executable, HERE / "timed_gradient.py", name, str(options.rounds))
        fit, *others = json.loads(printed).values()
        row(name, f"{fit:.2f} s", *(f"{seconds / fit:.1f}" for seconds in others))


def pipelines(options: argparse.Namespace) -> None:
    table(
        "Many responses",
        ["random term", "the groups' sds", "streamvi", "a loop over glmm", "times as fast"],
    )
    for term, least in ("(1 | g)", 0.5), ("(1 | g)", 0), ("(1 + x | g)", 0.5):
        script = sys.executable, HERE / "timed_many.py"
        rounds = [
            [float(output(*script, a, term, str(least))) for a in ("streamvi", "glmm")]
            for _ in range(options.rounds)
        ]
        ours, theirs = map(median, zip(*rounds, strict=True))
        row(
            term.replace("|", r"\|"),
            f"{least} to 1.5",
            f"{ours:.1f} s",
            f"{theirs:.1f} s",
            f"{theirs / ours:.1f}",
        )
    table("A training step", ["the step", "its fit alone", "ratio", "traces"])
    step, fit, traces = map(float, output(sys.executable, HERE / "timed_step.py").split())
    row(f"{1000 * step:.1f} ms", f"{1000 * fit:.1f} ms", f"{step / fit:.1f}", f"{traces:.0f}")


def shapes(_: argparse.Namespace) -> None:
    table("Many shapes in one process", ["fits", "resident MB", "memory mappings"])
    for line in output(sys.executable, HERE / "many_shapes.py").splitlines():
        row(*line.split())


def main() -> None:
    every = [first, other, models, crossed, settled, small, scaling, stream, gradients, pipelines]
    every += [huge, billion, hosts, shapes]
    parts, named = {part.__name__: part for part in every}, workloads.WORKLOADS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workloads", nargs="*", choices=named, default=named)
    parser.add_argument("--models", nargs="+", choices=workloads.MODELS, default=workloads.MODELS)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--limit", type=float, default=120, help="seconds for a peer's two fits")
    parser.add_argument("--rounds", type=int, default=5, help="processes for each measurement")
    parser.add_argument("--data", type=Path, help="a folder with books.parquet and answers.parquet")
    parser.add_argument("--chart", metavar="FILE", help="where to draw the first fits")
    options = parser.parse_args(namespace=argparse.Namespace(fastest={}))

    for folder in (sysconfig.get_path("purelib"), HERE.parent / "streamvi"):
        compileall.compile_dir(folder, quiet=2, workers=0)
    device = output(sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)").strip()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *options.peers))
    print(
        f"Device {device}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"
    )
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
