"""Check binomial and count fits: against NUTS on public data, and for bias in small groups.

python check_families.py [--parts nuts bias] [--draws N] [--repeats N] [--save FILE]
"""

import argparse
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import streamvi as sv

DATA = Path(__file__).parents[1] / "examples" / "data"


def public_cases() -> dict[str, tuple]:
    """Each data set's table, formula and family, and the same model as arrays."""
    fits = {fit["data"]: fit for fit in json.loads((DATA / "lme4_fits.json").read_text())}
    use, cbpp, skin = (pd.read_csv(DATA / f"{n}.csv") for n in ("Contraception", "cbpp", "Mmmec"))
    deaths = skin.deaths, [skin.uvb], [skin.nation, skin.region], 1, np.log(skin.expected)
    children = [use.livch == level for level in ("1", "2", "3+")]
    predictors = [use.age, use.age**2, use.urban == "Y", *children]
    periods = [cbpp.period == k for k in (2, 3, 4)]
    arrays = {
        "Contraception": (use, use.use == "Y", predictors, [use.district], 1, 0),
        "cbpp": (cbpp, cbpp.incidence, periods, [cbpp.herd], cbpp["size"], 0),
        "Mmmec": (skin, *deaths),
    }
    cases = {
        name: (fits[f"{name}.csv"]["formula"], fits[f"{name}.csv"]["family"], *rest)
        for name, rest in arrays.items()
    }
    return cases | {
        "Mmmec, negative binomial": (cases["Mmmec"][0], "negative_binomial", skin, *deaths)
    }


def _prior(case: tuple) -> tuple[np.ndarray, sv.Prior]:
    """X, and a prior with no default parts."""
    _, family, _, y, columns, labels, *_ = case
    X = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    return X, sv.Prior(
        beta_mean=np.zeros(X.shape[1]),
        beta_cov=np.diag(100 / (X**2).mean(0)),
        noise=sv.HalfT(scale=2.5) if family == "negative_binomial" else None,
        levels=[sv.HuangWand(scale=[2.5])] * len(labels),
    )


def nuts_moments(case: tuple, draws: int) -> list[list[float]]:
    """NUTS's means and sds of the rows of `summary`, and then of every group's effect."""
    from nuts_model import nuts

    (X, prior), (_, family, _, y, _, labels, trials, offset) = _prior(case), case
    paths = (pd.MultiIndex.from_arrays(labels[: k + 1]) for k in range(len(labels)))
    codes = [pd.factorize(path, sort=True)[0] for path in paths]
    y, trials, offset = (np.asarray(a, float) for a in (y, trials, offset))
    with jax.enable_x64(True):
        Z = [X[:, :1]] * len(codes)
        chain = nuts(y, X, Z, codes, prior, draws, 500, family, trials, offset)
    sds = [np.sqrt(chain[f"Sigma{k}"][:, 0]) for k in range(len(codes))]
    theta = [chain["sigma"][:, None] ** -2] if "sigma" in chain else []
    effects = (chain[f"u{k}"][..., 0] for k in range(len(codes)))
    every = np.hstack([chain["beta"], *sds, *theta, *effects])
    return [[float(f"{value:.5g}") for value in row] for row in (every.mean(0), every.std(0))]


def against(case: tuple, moments: list[list[float]]) -> pd.DataFrame:
    """For each parameter, the gap between the means in NUTS's sds, and the ratio of the sds."""
    (formula, family, table, *_), (mean, sd) = case, np.array(moments)
    fit = sv.fit(formula, table, family=family, prior=_prior(case)[1])
    effects = [fit.random_effects(name).rename(lambda _: "effects") for name in fit.n_groups]
    ours = pd.concat([fit.summary(), *effects])
    return pd.DataFrame({"gap": (ours["mean"] - mean) / sd, "sd ratio": ours.sd / sd})


def bias(size: int, sd: float, repeats: int, rows: int = 4000) -> dict[str, float]:
    """Simulated binary rows in groups of one size, with a slope of one."""
    rng, g, found = np.random.default_rng(size), np.arange(rows) // size, []
    for _ in range(repeats):
        x = rng.normal(size=rows)
        y = rng.logistic(size=rows) < -0.5 + x + sd * rng.normal(size=rows)[g]
        summary = sv.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="binomial").summary()
        table, truth = summary.iloc[1:], np.array([1, sd])
        found.append([*(table["mean"] / truth - 1), *(table.lower < truth) & (truth < table.upper)])
    names = "slope bias", "sd bias", "slope coverage", "sd coverage"
    return {"rows a group": size, "sd": sd, **dict(zip(names, np.mean(found, 0), strict=True))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["nuts", "bias"], default=["nuts", "bias"])
    parser.add_argument("--draws", type=int, default=8000)
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--save", type=Path, help="write NUTS's moments here, as JSON")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sv.FitWarning)
    moments = {}
    for name, case in public_cases().items() if "nuts" in options.parts else ():
        moments[name] = nuts_moments(case, options.draws)
        table = against(case, moments[name])
        effects = table.loc[["effects"]]
        worst = effects.iloc[[effects.gap.abs().argmax()]].rename(lambda _: "worst group effect")
        print(name, pd.concat([table.drop("effects"), worst]).round(3), sep="\n", flush=True)
    if options.save:
        options.save.write_text(json.dumps(moments) + "\n")
    if "bias" in options.parts:
        rows = [bias(size, sd, options.repeats) for size in (2, 3, 5, 10, 20) for sd in (1, 2)]
        print(pd.DataFrame(rows).round(3).to_string(index=False))
