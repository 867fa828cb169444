"""Run NumPyro's NUTS on public data under streamvi's default priors, and pin what it finds.

python pin_nuts.py [--draws N] [NAME ...]

The cases are in tests/nuts/cases.csv, and each gets a table beside that. streamvi supplies only
the columns and the priors. The likelihood, the sampler and the quantiles are NumPyro's and NumPy's.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from nuts_model import Response, nuts

import streamvi as sv
from streamvi.data.encoding import Rows
from streamvi.linalg.columns import by_level
from streamvi.results import parameters, predictor
from streamvi.results.record import Record, record_of
from streamvi.runtime import host

ROOT = Path(__file__).parents[1]
PINS = ROOT / "tests" / "nuts"
SOME = 12  # of each level's effects, and of the rows


def spaced(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, SOME).astype(int))


def response_of(
    record: Record, rows: Rows, standardised: np.ndarray
) -> tuple[np.ndarray, Response]:
    family, blocks, given = record.family, record.model.blocks, record.training.likelihood
    further = [
        (df, df * s**2) for df, s in np.array([blocks.df, blocks.scale]).T[blocks.is_further]
    ]
    series = rows.series and (
        rows.series.previous,
        rows.series.elapsed * blocks.further[-1].power,
        blocks.further[-1].scale == "atanh",
    )
    y, trials, offset = standardised, rows.weight, 0.0
    if not family.has_units():
        y, trials, offset = given.family.y, given.family.trials, rows.offset
    noise = bool(family.sigma), record.units.sigma.T @ rows.matrix, series
    y = np.searchsorted(family.categories, y) if family.categories else y
    return y, Response(family.name, family.link, trials, offset, further, *noise)


def own_parameters(
    record: Record, chain: dict[str, np.ndarray], intercept: np.ndarray
) -> list[np.ndarray]:
    """The last rows of the summary."""
    variances = [(chain["sigma"] * record.units.noise) ** 2] if "sigma" in chain else []
    variances += [chain[f"v{k}"] for k in range(len(record.model.blocks.further))]
    if record.family.categories:
        cuts = np.cumsum([0 * intercept, *(1 / v for v in variances)], 0)
        return list(cuts - cuts.mean(0) - intercept)
    with host():
        return parameters.values(record, variances)


def sample(fit: sv.Fit, draws: int) -> Iterator[tuple[str, object, np.ndarray]]:
    """Draws in the data's units: of the summary, of some effects and of some linear predictors."""
    record = record_of(fit)
    with host():
        rows = predictor.training_rows(record)
    blocks, units, ordinal = record.model.blocks, record.units, fit.family == "ordinal"
    Z, rest = by_level(record.column_map.T @ rows.matrix, blocks.widths)
    X, Z, root = rest[:-1].T, [z.T for z in Z], np.linalg.inv(record.model.beta_rows[:, :-1])
    prior = sv.Prior(
        beta_mean=np.zeros(len(root)),
        beta_cov=root @ root.T,
        noise=sv.HalfT(df=blocks.df[0], scale=blocks.scale[0]),
        levels=[sv.HuangWand(df=blocks.df[k][0], scale=blocks.scale[k]) for k in blocks.levels[1:]],
    )
    y, response = response_of(record, rows, rest[-1])
    with jax.enable_x64(True):
        chain = nuts(y, X, Z, rows.codes, prior, draws, 1000, response)

    values = list((chain["beta"] @ units.beta.T + units.beta_shift).T)
    eta = chain["beta"] @ X[chosen := spaced(len(X))].T
    for k, (T, name) in enumerate(zip(units.levels, fit.n_groups, strict=True)):
        covariance, u = T @ chain[f"Sigma{k}"] @ T.T, chain[f"u{k}"]
        sd = np.sqrt(np.diagonal(covariance, 0, 1, 2))
        pairs = itertools.combinations(range(len(T)), 2)
        values += [*sd.T, *(covariance[:, i, j] / sd[:, i] / sd[:, j] for i, j in pairs)]
        eta += (u[:, rows.codes[k][chosen]] * Z[k][chosen]).sum(2)
        effects = (u @ T.T).reshape(draws, -1).T
        yield from ((name, index, effects[index]) for index in spaced(len(effects)))
    hidden = ordinal * values[0][:, None]
    values = values[ordinal:] + own_parameters(record, chain, values[0])
    yield from zip(itertools.repeat("summary"), fit.summary().index, values, strict=False)
    eta = eta * units.noise + units.beta_shift.sum() + rows.offset[chosen] - hidden
    yield from zip(itertools.repeat("rows"), chosen, eta.T, strict=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=20_000)
    options, cases = parser.parse_args(), pd.read_csv(PINS / "cases.csv", index_col="name")
    warnings.simplefilter("ignore", sv.FitWarning)
    for name in options.names or cases.index:
        case = dict(cases.loc[name].dropna())
        path = ROOT / "examples" / "data" / f"{case.pop('data')}.csv"
        fit, found = sv.fit(data=path, **case, intervals="mean-field"), []
        for part, key, draws in sample(fit, options.draws):
            size = effective_sample_size(draws.argsort().argsort()[None] * 1.0).round()
            found.append([part, key, draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975]), size])
        table = pd.DataFrame(found, columns="part key sd lower median upper ess".split())
        table.to_csv(PINS / f"{name}.csv", index=False, float_format="%.6g")
        print(name, f"least effective size {table.ess.min():,.0f}", flush=True)


if __name__ == "__main__":
    main()
