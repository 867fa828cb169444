"""Check smooths on simulated curves: how much of the truth do 95% bands cover?

python check_smooths.py [--runs N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import streamvi as sv

CURVES = {
    "chirp": lambda x: np.sin(9 * x**2),
    "bump": lambda x: 2 * np.exp(-40 * (x - 0.4) ** 2),
    "gentle": lambda x: np.sin(2 * x),
}
GRID = np.linspace(0.01, 0.99, 50)


def covered(band: pd.DataFrame, truth: np.ndarray) -> float:
    return float(((band.lower < truth) & (truth < band.upper)).mean())


def population(curve: str, family: str, seed: int) -> float:
    """600 rows in 30 groups, each with its own intercept."""
    rng, g = np.random.default_rng(seed), np.arange(600) // 20
    x = rng.uniform(size=600)
    eta = CURVES[curve](x) + rng.normal(0, 0.3, 30)[g]
    y = {
        "gaussian": eta + rng.normal(0, 0.5, 600),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": rng.uniform(size=600) < special.expit(eta),
    }[family]
    fit = sv.fit("y ~ s(x) + (1 | g)", {"y": y, "x": x, "g": g}, family=family)
    return covered(fit.predict({"x": GRID}, groups="none", scale="link"), CURVES[curve](GRID))


def groups(seed: int) -> float:
    """30 groups of 20 rows, each with a sinusoid of its own."""
    rng, g = np.random.default_rng(seed), np.arange(600) // 20
    a, b, c = rng.normal(0, 0.4, (3, 30))

    def truth(x: np.ndarray, g: np.ndarray) -> np.ndarray:
        return CURVES["chirp"](x) + a[g] + b[g] * np.sin(5 * x) + c[g] * np.cos(5 * x)

    x = rng.uniform(size=600)
    data = {"y": truth(x, g) + rng.normal(0, 0.3, 600), "x": x, "g": g}
    new = {"x": np.tile(GRID, 30), "g": np.arange(30).repeat(len(GRID))}
    return covered(sv.fit("y ~ s(x) + (s(x) | g)", data).predict(new), truth(**new))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sv.FitWarning)
    seeds = range(options.runs)
    for family in ("gaussian", "poisson", "binomial"):
        shares = {c: np.mean([population(c, family, seed) for seed in seeds]) for c in CURVES}
        print(family, *(f"{curve} {share:.1%}" for curve, share in shares.items()), flush=True)
    print(f"group curves {np.mean(list(map(groups, seeds))):.1%}")
