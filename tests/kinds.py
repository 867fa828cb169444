"""One small model of each kind, on simulated data, for the tests that features work together."""

import functools

import numpy as np
import pandas as pd

import streamvi as sv

KINDS = {
    "Gaussian, nested": ("y ~ x + (1 | h) + (1 + x | h:g)", "gaussian"),
    "other families": ("count ~ x + (1 | g)", "negative_binomial"),
    "group curves": ("y ~ x + z + (s(z, k = 4) | g)", "gaussian"),
    "smooths": ("y ~ x + s(z, k = 5) + (1 | g)", "gaussian"),
    "crossed factors": ("y ~ x + (1 | g) + (1 | c)", "gaussian"),
    "`ar`": ("y ~ x + ar(t, g) + (1 | g)", "gaussian"),
}


@functools.cache
def rows(n=2400, seed=0):
    """80 groups `g` within 40 `h`, crossed with 12 `c`. Each half has the same values of z."""
    rng = np.random.default_rng(seed)
    g, c, x = rng.integers(0, 80, n), rng.integers(0, 12, n), rng.normal(size=n)
    z, u = np.tile(np.linspace(0, 3, 30), n // 30), rng.normal(size=(5, 80))
    eta = 0.5 * x + 0.5 * np.sin(2 * z) + 0.6 * u[0, g] + 0.3 * u[1, g] * x + 0.5 * u[2, g // 2]
    eta += 0.4 * u[3, c] + 0.3 * u[4, g] * np.cos(2 * z) + 0.2 * u[4, g - 1] * (z - 1.5)
    responses = {
        "y": eta + 0.5 * rng.normal(size=n),
        "count": rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, n)),
        "yes": np.where(eta > rng.logistic(size=n), "yes", "no"),
    }
    data = pd.DataFrame(responses | {"x": x, "z": z, "g": g, "h": g // 2, "c": c})
    return data.assign(t=data.groupby("g").cumcount())


def fitted(kind, data=None, **options):
    formula, family = KINDS[kind]
    return sv.fit(formula, rows() if data is None else data, family=family, **options)


plain = functools.cache(fitted)


def gap(table, reference):
    """The largest difference between two tables of estimates, in posterior sds."""
    columns = ["mean", "sd", "lower", "median", "upper"]
    differences = table[columns].to_numpy() - reference[columns].to_numpy()
    return np.abs(differences / reference[["sd"]].to_numpy()).max()


def assert_same_answers(fit, reference, within=1e-4, data=None):
    """The same summary, effects and predictions, to so many posterior sds."""
    some = (rows() if data is None else data)[::97]
    assert (fit.n_rows, fit.n_groups) == (reference.n_rows, reference.n_groups)
    assert gap(fit.summary(), reference.summary()) < within
    assert gap(fit.predict(some), reference.predict(some)) < within
    for level in reference.n_groups:
        assert gap(fit.random_effects(level), reference.random_effects(level)) < within
