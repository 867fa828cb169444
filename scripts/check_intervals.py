"""Measure how far the intervals can be trusted, and print Markdown tables.

`coverage` repeats simulated designs. `mcmc` sets the intervals beside long Gibbs runs on real data.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from benchmark import HERE, row, table

import streamvi as sv

DATA = {
    "sleepstudy": "Reaction ~ Days + (1 + Days | Subject)",
    "Exam": "normexam ~ standLRT + (1 + standLRT | school)",
    "egsingle": "math ~ year + (1 + year | schoolid/childid)",
    "Pastes": "strength ~ 1 + (1 | batch/cask)",
    "Dyestuff2": "Yield ~ 1 + (1 | Batch)",
}
KINDS = ["exact", "calibrated", "mean-field"]


@dataclass(frozen=True)
class Design:
    """y = 1 + 2x, plus an intercept and a slope for each group of each level, plus unit noise."""

    branching: tuple[int, ...]
    """Outermost groups, then children a group, and last rows a group."""
    levels: dict[str, tuple[float, float, float]]
    """The standard deviations of the intercepts and the slopes, and their correlation."""

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, list[np.ndarray]]:
        n = np.prod(self.branching)
        x, effects, labels = rng.normal(size=n), [], {}
        y = 1 + 2 * x + rng.normal(size=n)
        for (name, (a, b, r)), m in zip(
            self.levels.items(), np.cumprod(self.branching), strict=False
        ):
            labels[name] = g = np.arange(n) // (n // m)
            u = rng.multivariate_normal([0, 0], [[a * a, r * a * b], [r * a * b, b * b]], m)
            y += u[g, 0] + u[g, 1] * x
            effects.append(u.ravel())
        return pd.DataFrame({"y": y, "x": x, **labels}), effects

    def covered(self, seed: int, intervals: str) -> pd.Series:
        data, effects = self.simulate(np.random.default_rng(seed))
        fit = sv.fit(f"y ~ x + (x | {'/'.join(self.levels)})", data, intervals=intervals, seed=seed)
        assert fit.converged
        hits = inside(fit.summary(), [1, 2, *sum(self.levels.values(), ()), 1]).astype(float)
        for name, u in zip(self.levels, effects, strict=True):
            hits[f"effects of {name}"] = inside(fit.random_effects(name), u).mean()
        return hits


DESIGNS = {
    "400 groups of 3 rows": Design((400, 3), {"g": (0.8, 0.6, 0.3)}),
    "40 groups of 6 groups of 4 rows": Design(
        (40, 6, 4), {"h": (0.7, 0.4, -0.3), "g": (0.8, 0.6, 0.3)}
    ),
    "6 groups of 10 rows": Design((6, 10), {"g": (0.8, 0.6, 0.3)}),
    "50 groups of 5 rows, with little variance": Design((50, 5), {"g": (0.3, 0.1, 0.3)}),
}


def inside(summary: pd.DataFrame, truth: object) -> pd.Series:
    return (summary.lower <= truth) & (truth <= summary.upper)


def coverage(options: argparse.Namespace) -> None:
    for title, design in DESIGNS.items():
        table(f"{title}: {options.runs:,} runs", ["parameter", *KINDS[1:]])
        shares = [
            sum(design.covered(seed, kind) for seed in range(options.runs)) / options.runs
            for kind in KINDS[1:]
        ]
        for name, *values in pd.concat(shares, axis=1).itertuples():
            row(name.replace("|", r"\|"), *(f"{value:.1%}" for value in values))


def mcmc(options: argparse.Namespace) -> None:
    title = f"Farthest end from that of 4 chains of {options.draws:,} draws, in posterior sd"
    table(title, ["data", *KINDS, "k-hat", "least tail ESS of the chains"])
    for name, formula in DATA.items():
        data = pd.read_csv(HERE.parent / "examples" / "data" / f"{name}.csv")
        chains = sv.fit(formula, data, method="gibbs", draws=options.draws, warmup=5000)
        fits, truth = [sv.fit(formula, data, intervals=kind) for kind in KINDS], chains.summary()
        gaps = ((fit.summary() - truth)[["lower", "upper"]].abs().max(axis=1) for fit in fits)
        distances = (f"{(gap / truth.sd).max():.3f}" for gap in gaps)
        row(name, *distances, f"{fits[0].k_hat:.2f}", f"{chains.diagnostics().ess_tail.min():,.0f}")


def main() -> None:
    parts = {"coverage": coverage, "mcmc": mcmc}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=int, default=1000, help="data sets for each design")
    parser.add_argument("--draws", type=int, default=200_000, help="in each Gibbs chain")
    options = parser.parse_args()
    warnings.simplefilter("error", sv.ConvergenceWarning)
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
