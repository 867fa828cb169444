"""Compile streamvi's programs for some cards, and report on them. compile_for_cards.py starts it.

It fails if a program does not compile, or holds more memory than the docs allow.
"""

import argparse
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from kernels import census

import streamvi as sv
from streamvi.linalg import layout
from streamvi.runtime import programs

CARDS = Path(__file__).parent / "cards"
MOST_BYTES_A_ROW = 400
Program = tuple[str, Callable, tuple]


def simulated(n: int, m: int) -> pd.DataFrame:
    """n shuffled rows in m groups, which lie in a twentieth as many, and cross 30 and 8,000."""
    rng = np.random.default_rng(0)
    g, x, u = rng.permutation(n) % m, rng.normal(size=n), rng.normal(size=(2, m))
    eta, labels = 0.7 * u[0, g] + 0.4 * u[1, g] * x, {"g": g, "h": g // 20}
    labels |= {"few": rng.integers(0, 30, n), "many": rng.permutation(n) % 8000}
    responses = {"y": eta + rng.normal(size=n), "yes": 1 * (eta > rng.logistic(size=n))}
    responses["count"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return pd.DataFrame({"x": x} | responses | labels)


def run_by(task: str, work: Callable[[], object]) -> Iterator[Program]:
    """The programs that some work runs, with a GPU's blocks. Each is taken at its first call."""
    found: dict[str, tuple] = {}

    def noted(self: Any, *arguments: Any, to_come: float = 0, **static: Any) -> Any:
        function = getattr(arguments[0], "func", self)  # a loop goes by the name of its step
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        found.setdefault(name, (functools.partial(self.__wrapped__, **static), arguments))
        return run(self, *arguments, **static)

    run = programs.program.run
    with mock.patch.object(programs.program, "run", noted):
        work()
    return ((f"{task}: {name}", *program) for name, program in found.items())


def of_tables() -> Iterator[Program]:
    large, small, fits = simulated(2**20, 2**18), simulated(2**15, 2**13 + 1), []

    def fit(formula: str, data: pd.DataFrame, **options: Any) -> Callable[[], None]:
        return lambda: fits.append(sv.fit(formula, data, **options))

    def results() -> None:
        fits[-1].random_effects("g"), fits[-1].predict(small[:9]), fits[-1].save(io.BytesIO())

    yield from run_by("Gaussian fit", fit("y ~ x + (x | g)", large))
    yield from run_by("Gaussian results", results)
    yield from run_by(
        "streamed", fit("y ~ x + (x | h/g)", small, stream=True, intervals="exact", draws=100)
    )
    options = {"family": "binomial", "intervals": "exact", "draws": 100}
    yield from run_by("binomial", fit("yes ~ x + (x | g)", simulated(2**13, 2**8), **options))
    yield from run_by(
        "dense", fit("y ~ s(x, k = 8) + (x | h) + (1 | few)", small, intervals="calibrated")
    )
    yield from run_by("dense results", lambda: fits[-1].predict(small[:9]))


def of_arrays() -> Iterator[Program]:
    """Each under a caller's own `jit`."""
    large, small = simulated(2**21, 2**15), simulated(2**15, 2**13 + 1)
    for family, y in {"binomial": "yes", "negative_binomial": "count"}.items():
        yield (
            f"bounded: mfvb, {family}",
            sv.mfvb,
            (sv.design(f"{y} ~ x + (x | g)", large, family=family),),
        )
    nested, key = sv.design("y ~ x + (x | h/g)", small), jax.random.key_data(jax.random.key(0))
    counts = sv.design("count ~ x + (1 | g)", small, family="poisson")

    def loss(y: jax.Array, d: Any) -> jax.Array:
        posterior = sv.mfvb(y, d.X, d.Z, d.groups, family=d.family)
        return posterior.elbo + posterior.predict(d.X, d.Z, d.groups.codes).variance.sum()

    def drawn(d: Any, key: jax.Array) -> object:
        return sv.gibbs(d, key=(key := jax.random.wrap_key_data(key))), sv.mfvb(d).sample(key, 10)

    def marginal(sigma: jax.Array, d: Any) -> jax.Array:
        return sv.log_marginal(d, sigma=sigma, covariances=(np.eye(2),) * 2)

    single = jax.tree.map(lambda a: a.astype("f4") if a.dtype == float else a, nested)
    yield "gradient of mfvb and predict, float32", jax.grad(loss), (single.y, single)
    yield "gradient of mfvb, Poisson", jax.grad(loss), (counts.y, counts)
    yield "mfvb, iterative", sv.mfvb, (sv.design("y ~ x + (1 | g) + (1 | many)", small),)
    timed = small.assign(t=small.groupby("g").cumcount())
    yield "mfvb, ar", sv.mfvb, (sv.design("y ~ x + ar(t, g) + (1 | g)", timed),)
    yield "mfvb, Student's t", sv.mfvb, (sv.design("y ~ x + (1 | g)", small, family="student_t"),)
    yield "vmp", sv.vmp, (nested,)
    yield "gibbs and sample", drawn, (nested, key)
    yield "gradient of log_marginal", jax.grad(marginal), (np.ones(()), nested)
    yield (
        "solve_least_squares",
        lambda d: sv.sparse.solve_least_squares(d.y, d.X, d.Z, d.groups),
        (nested,),
    )


def compiled(device: Any, function: Callable, arguments: tuple) -> tuple[int, str]:
    """The bytes that a program holds on the device, with its inputs, and its text."""
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ["card"]), jax.P())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), np.asarray(a).dtype, sharding=sharding),
        arguments,
    )
    with jax.default_device(device):
        program = jax.jit(function).lower(*shapes).compile()
    memory = program.memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(memory, f"{part}_size_in_bytes") for part in parts), program.as_text()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = sorted(path.stem for path in CARDS.iterdir())
    parser.add_argument("--cards", nargs="+", choices=names, default=names)
    parser.add_argument("--only", default="", help="a word in the names of the programs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # which finds the compiler
    warnings.simplefilter("ignore", sv.FitWarning)
    programs.choice.set("at once")
    with mock.patch.object(layout, "block_size", return_value=2**20):
        every = [program for program in (*of_tables(), *of_arrays()) if options.only in program[0]]
    print(f"JAX {jax.__version__}. A loop of unknown length counts once.")
    print(
        "| card | program | MB held | kernels | scatters | waits | MB moved |\n"
        + "| --- " * 7
        + "|"
    )
    for card in options.cards:
        text, held = (CARDS / f"{card}.txtpb").read_text(), {}
        topology = topologies.get_topology_desc("", "cuda", target_config=text, topology="1x1x1")
        for name, function, arguments in every:
            held[name], text = compiled(topology.devices[0], function, arguments)
            counts = census(text)
            figures = [counts[key] for key in ("kernels", "scatters", "waits")]
            cells = card, name, f"{held[name] / 1e6:.1f}", *figures, f"{counts['bytes'] / 1e6:.0f}"
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            assert "callback" not in text, "it calls the host"
            if name.startswith("bounded"):
                assert held[name] <= MOST_BYTES_A_ROW * len(arguments[0].y), "it holds too much"
        fit, results = (
            max((size for name, size in held.items() if name.startswith(task)), default=0)
            for task in ("Gaussian fit", "Gaussian results")
        )
        assert results <= fit or not fit, "the results hold more than the fit"


if __name__ == "__main__":
    main()
