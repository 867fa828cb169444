"""Measure how often the default intervals of other models than the paper's cover the truth.

python check_families.py [--runs N] [--designs K ...] [--models NAME ...]

All the data are simulated. pin_nuts.py makes the comparison on public data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import workloads
from benchmark import row, table
from scipy import special

import streamvi as sv

DESIGNS = [("binary", size, sd) for size in (2, 3, 5, 20) for sd in (0.5, 2, 4)]
DESIGNS += [(kind, 12, 3) for kind in ("poisson", "negative_binomial", "binomial")]


def covered(kind: str, size: int, sd: float, seed: int) -> dict[str, float]:
    """600 binary rows with a slope, or 20 groups of counts, some of which hold only zeros."""
    rng, g = np.random.default_rng(seed), np.arange(600 if kind == "binary" else 20 * size) // size
    x, u = rng.normal(size=len(g)), sd * rng.normal(size=g[-1] + 1)
    truth = {"Intercept": 1.0, "sd(Intercept|g)": sd}
    if kind == "binary":
        truth |= {"Intercept": -0.5, "x": 1.0}
    eta = truth["Intercept"] + truth.get("x", 0) * x + u[g]
    if kind == "binary":
        formula, y = "y ~ x + (1 | g)", rng.logistic(size=len(g)) < eta
    elif kind == "binomial":
        formula, y = "cbind(y, 10 - y) ~ 1 + (1 | g)", rng.binomial(10, special.expit(eta))
    else:
        truth |= {} if kind == "poisson" else {"theta": 3.0}
        spread = 1 if kind == "poisson" else rng.gamma(3, 1 / 3, len(g))
        formula, y = "y ~ 1 + (1 | g)", rng.poisson(np.exp(eta) * spread)
    fit = sv.fit(
        formula, {"y": y, "x": x, "g": g}, family=kind.replace("binary", "binomial"), seed=seed
    )
    summary = fit.summary().loc[list(truth)]
    hits = dict(inside(summary, list(truth.values())))
    hits["effects"] = inside(fit.random_effects(), u).mean()
    hits["predictions"] = inside(fit.predict(scale="link"), eta).mean()
    return hits | {"turned exact": fit.intervals == "exact", "warned": bool(fit.warnings)}


def covered_in_model(name: str, seed: int) -> dict[str, float]:
    """One of workloads.MODELS, with 50 groups of 8 rows."""
    (data, formula), (options, own) = workloads.model(name, 50, 8, seed), workloads.MODELS[name]
    fit = sv.fit(formula, data, **options, seed=seed)
    truth = {"Intercept": "inflated" in name, "x": 0.4, "sd(Intercept|g)": 0.7} | own
    hits = dict(inside(summary := fit.summary(), summary.index.map(truth).astype(float)))
    hits["effects"] = inside(fit.random_effects(), data.u.to_numpy()[::8]).mean()
    hits["predictions"] = inside(fit.predict(scale="link"), data.eta).mean()
    return hits | {"turned exact": fit.intervals == "exact", "warned": bool(fit.warnings)}


def inside(summary: pd.DataFrame, truth: object) -> pd.Series:
    return (summary.lower <= truth) & (truth <= summary.upper)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="data sets for each design")
    parser.add_argument("--designs", type=int, nargs="*", default=range(len(DESIGNS)))
    parser.add_argument("--models", nargs="*", choices=workloads.MODELS, default=workloads.MODELS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sv.FitWarning)
    names = [
        "Intercept",
        "x",
        "theta",
        "sd(Intercept|g)",
        "effects",
        "predictions",
        "turned exact",
        "warned",
    ]
    table(
        "Percentages of data sets",
        ["response", "rows a group", "true sd", *names[:3], "sd", *names[4:]],
    )
    for k in options.designs:
        runs = [covered(*DESIGNS[k], seed=1000 * k + run) for run in range(options.runs)]
        shares = 100 * pd.DataFrame(runs, dtype=float).mean()
        row(*DESIGNS[k], *(f"{shares[name]:.1f}" if name in shares else "" for name in names))
    names.remove("theta")
    table("Percentages of data sets", ["model", *names[:2], "sd", *names[3:], "own parameters"])
    for name in options.models:
        runs = [covered_in_model(name, seed) for seed in range(options.runs)]
        shares = (100 * pd.DataFrame(runs, dtype=float).mean()).map("{:.1f}".format)
        own = ", ".join(shares[list(workloads.MODELS[name][1])])
        row(name, *(shares.get(key, "") for key in names), own)


if __name__ == "__main__":
    main()
