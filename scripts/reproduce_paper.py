"""Repeat the studies of Nolan, Menictas and Wand (2020), and print Markdown tables.

All data are simulated. Times leave out compilation. Run it on an otherwise idle machine.
"""

import argparse
import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import workloads
from benchmark import row, table
from scipy import linalg, sparse

import streamvi as sv
from streamvi.inference.arrays import checked, linear_model
from streamvi.inference.sweeps import sweep
from streamvi.inference.variance import rebase
from streamvi.results import marginals

AT = np.array([0.025, 0.5, 0.975])
BETA, SIGMA, NOISE = np.array([0.58, 1.98]), np.array([[2.58, 0.22], [0.22, 1.73]]), 0.1


def diffuse(p: int, q: int, beta_variance: float = 1e10, scale: float = 1e5) -> sv.Prior:
    return sv.Prior(
        beta_mean=np.zeros(p),
        beta_cov=beta_variance * np.eye(p),
        noise=sv.HalfT(scale=scale),
        levels=[sv.HuangWand(scale=np.full(q, scale))],
    )


def arrays(data: Any, formula: str) -> tuple[Any, ...]:
    *columns, labels = workloads.as_arrays(data, formula)
    return *columns, sv.Groups(*labels)


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median time after a first call, and the result."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:]), result


def plain(*arguments: Any, **options: Any) -> sv.Posterior:
    return sv.mfvb(*arguments, accelerate=False, **options)


def fifty_sweeps(model: tuple[Any, ...]) -> float:
    """The time to reduce the rows and take exactly 50 plain sweeps.

    `sv.mfvb` would stop sooner, on reaching rounding error, so this drives its loop body itself.
    """

    @jax.jit
    def program(*model: Any) -> Any:
        reduced = linear_model(checked(*model, diffuse(2, 2)))

        def body(root: Any, _: None) -> Any:
            swept = sweep(reduced, root)[0]
            return rebase(root, swept.scale / reduced.blocks.dof), swept.elbo

        start = reduced.first_point(False).root
        return jax.lax.scan(body, start, length=50)

    seconds, (_, elbo) = timed(functools.partial(program, *jax.device_put(model)), 5)
    assert abs(elbo[-1] - elbo[-2]) < 1e-6, "50 sweeps did not converge"
    return seconds


def naive_iteration(y: Any, X: Any, g: Any) -> float:
    """The time of the paper's naive update, which inverts the whole precision of (β, u)."""
    C = sparse.hstack([X, sparse.block_diag(np.split(X, np.flatnonzero(np.diff(g)) + 1))]).tocsr()
    products, size = (C.T @ C).toarray(), C.shape[1]
    penalty = linalg.block_diag(1e-10 * np.eye(2), *[np.linalg.inv(SIGMA)] * (size // 2 - 1))

    def update() -> float:
        cov = np.linalg.inv(products / NOISE + penalty)
        mean = cov @ (C.T @ y) / NOISE
        return ((y - C @ mean) ** 2).sum() + (products * cov).sum()

    return timed(update, 5)[0]


def naive(_: argparse.Namespace) -> None:
    header = ["m", "naive", "streamlined", "ratio", "the paper: naive", "streamlined", "ratio"]
    table("Naive against streamlined, for 50 iterations", header)
    paper = {
        200: (2.75, 0.035),
        400: (22.3, 0.07),
        600: (84.4, 0.108),
        800: (213, 0.143),
        1000: (427, 0.183),
    }
    for m, theirs in paper.items():
        data, formula = workloads.paper(m)
        model = arrays(data, formula)
        fast = fifty_sweeps(model)
        ours = 50 * naive_iteration(*model[:2], data.g), fast
        cells = ((f"{a:.3g} s", f"{b:.3g} s", f"{a / b:,.0f}") for a, b in (ours, theirs))
        row(f"{m:,}", *itertools.chain(*cells))


def scaling(_: argparse.Namespace) -> None:
    table("Scaling, for 50 plain iterations", ["m", "streamvi", "the paper"])
    for m, paper in {400: 0.0781, 1200: 0.24, 3600: 0.714, 10_800: 2.3, 32_400: 6.98}.items():
        row(f"{m:,}", f"{fifty_sweeps(arrays(*workloads.paper(m))):.3g} s", f"{paper} s")


def intervals(post: sv.Posterior) -> np.ndarray:
    """The 95% intervals of β, σ, the standard deviations and the first correlation."""
    block, noise = post.covariances[0], post.noise
    dof = float(block.xi) - 2 * len(block.scale) + 2
    rows = [
        *marginals.normal(post.beta.mean, np.diag(post.beta.cov), AT),
        marginals.standard_deviation(noise.xi, noise.scale, AT),
        *(marginals.standard_deviation(dof, scale, AT) for scale in np.diag(block.scale)),
        marginals.correlation(dof + 1, block.scale[:2, :2], AT),
    ]
    return np.array(rows)[:, [2, 4]]


def coverage(options: argparse.Namespace) -> None:
    table("Coverage of 95% intervals (the paper's in brackets)", ["m", *"β₀ β₁ σ σ₁ σ₂ ρ".split()])
    paper = {
        100: (96.2, 94.8, 95.1, 93.8, 94.3, 93.9),
        200: (95.0, 95.2, 94.0, 93.6, 94.3, 95.9),
        400: (95.6, 94.5, 95.3, 95.1, 93.9, 95.1),
        800: (94.7, 95.4, 95.1, 95.2, 95.5, 95.0),
        1600: (95.3, 93.5, 94.6, 95.3, 95.3, 93.8),
    }
    sd, prior = np.sqrt(np.diag(SIGMA)), diffuse(2, 2)
    truth = np.array([*BETA, NOISE**0.5, *sd, SIGMA[0, 1] / sd.prod()])
    for m, theirs in paper.items():
        # Zero weights cut each group to its own size, so every replication has one shape.
        rng, g, hits = np.random.default_rng(m), np.repeat(np.arange(m), 60), []
        groups = sv.Groups(g)
        for _ in range(options.replications):
            X = np.column_stack([np.ones(len(g)), rng.uniform(size=len(g))])
            u = rng.multivariate_normal(BETA, SIGMA, m, method="cholesky")
            y = (X * u[g]).sum(1) + rng.normal(0, NOISE**0.5, len(g))
            used = (np.arange(60) < rng.integers(30, 61, (m, 1))).ravel()
            post = jax.tree.map(np.asarray, sv.mfvb(y, X, (X,), groups, prior, weights=used))
            lower, upper = intervals(post).T
            hits.append((lower < truth) & (truth < upper))
        ours = 100 * np.mean(hits, axis=0)
        row(f"{m:,}", *(f"{a:.1f} ({b})" for a, b in zip(ours, theirs, strict=True)))


def _sampled(beta: Any, sigma: Any, Sigma: Any) -> np.ndarray:
    """Draws of the parameters of `intervals`, with shape (parameters, chains, draws)."""
    sd = np.sqrt(np.diagonal(Sigma, axis1=-2, axis2=-1))
    rho = Sigma[..., 0, 1] / sd[..., 0] / sd[..., 1]
    return np.array([*np.moveaxis(beta, -1, 0), sigma, *np.moveaxis(sd, -1, 0), rho])


def calibrated(formula: str, data: Any, prior: sv.Prior) -> np.ndarray:
    """The default intervals of `sv.fit`, in the order of `intervals`."""
    ends = sv.fit(formula, data, prior=prior).summary()[["lower", "upper"]].to_numpy()
    return ends[[*range(8), -1, 8, 9, 10, 11]]


def cell(lower: float, upper: float, size: float | None) -> str:
    """An interval, unless it comes from a chain whose effective size is too small to trust."""
    if size is not None and size < 100:
        return "not converged"
    return f"{lower:.3f} to {upper:.3f}" + ("" if size is None else f" ({size:,.0f})")


def perinatal(options: argparse.Namespace) -> None:
    from arviz_stats.base import array_stats
    from nuts_model import nuts

    names = "Intercept age age² x3 x4 x5 x6 x7 σ σ₁ σ₂ σ₃ ρ₁₂".split()
    (data, formula), prior = workloads.perinatal(), diffuse(8, 3, 100, 2.5)
    for m, draws in ((options.subset, options.draws * 20), (44_708, options.draws)):
        y, X, Z, groups = model = arrays(data[data.g < m], formula)
        seconds, post = timed(functools.partial(jax.jit(sv.mfvb), *model, prior))
        found = {"MFVB": (seconds, intervals(jax.tree.map(np.asarray, post)), None)}
        seconds, summary = timed(functools.partial(calibrated, formula, data[data.g < m], prior))
        found["calibrated"] = seconds, summary, None
        sampler = jax.jit(
            lambda *a, n=draws: sv.gibbs(
                *a, key=jax.random.key(0), chains=2, draws=n, warmup=n // 4
            )
        )
        compiled, start = sampler.lower(*model, prior).compile(), time.perf_counter()
        d = jax.tree.map(np.asarray, compiled(*model, prior).draws)
        runs = {
            f"Gibbs, 2 × {draws:,} draws": (
                time.perf_counter() - start,
                _sampled(d.beta, d.noise**0.5, d.covariances[0]),
            )
        }
        if m == options.subset:
            start = time.perf_counter()
            d = nuts(y, X, Z, [np.asarray(groups.codes[0])], prior, 1000, 500)
            runs["NUTS, 1,000 draws"] = (
                time.perf_counter() - start,
                _sampled(d["beta"], d["sigma"], d["Sigma0"])[:, None],
            )
        for name, (seconds, values) in runs.items():
            ends = np.quantile(values, AT[::2], axis=(1, 2)).T
            found[name] = seconds, ends, array_stats.ess(values, method="bulk")

        table(f"Perinatal, {m:,} groups: 95% intervals (and effective sizes)", ["", *found])
        row("time", *(f"{seconds:.3g} s" for seconds, *_ in found.values()))
        for k, name in enumerate(names):
            row(name, *(cell(*e[k], None if n is None else n[k]) for _, e, n in found.values()))


def sweep_time(model: tuple[Any, ...], fit: Any) -> float:
    """The time that each further sweep adds to a fit."""
    program = jax.jit(lambda tol, *model: fit(*model, tol=tol, max_iter=30))
    calls = (functools.partial(program, tol, *jax.device_put(model)) for tol in (1e30, 0.0))
    (short, few), (long, many) = map(timed, calls)
    return (long - short) / int(many.iterations - few.iterations)


def sweeps(_: argparse.Namespace) -> None:
    table("The cost of a sweep", ["workload", "MFVB", "VMP", "ratio"])
    for name, make in workloads.WORKLOADS.items():
        model = arrays(*make())
        costs = [sweep_time(model, fit) for fit in (plain, sv.vmp)]
        row(name, *(f"{1e3 * cost:.1f} ms" for cost in costs), f"{costs[1] / costs[0]:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (naive, scaling, coverage, sweeps, perinatal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--subset", type=int, default=1000, help="groups given to NUTS")
    parser.add_argument("--draws", type=int, default=1000, help="of Gibbs, on all the groups")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", sv.ConvergenceWarning)
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
