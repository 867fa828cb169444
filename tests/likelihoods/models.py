"""Simulated data for every family and structure of residuals, with SciPy's distributions."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special, stats

import streamvi as sv


@dataclass
class Finite:
    """A distribution on 0, 1, 2 and so on, from a function that gives its probabilities."""

    pmf: Callable
    size: int

    def _table(self):
        return np.array([self.pmf(k) for k in range(self.size)])

    def logpmf(self, y):
        return np.log(self.pmf(y))

    def cdf(self, y):
        return (self._table() * (np.arange(self.size)[:, None] <= y)).sum(0)

    def mean(self, power=1):
        return np.arange(self.size) ** power @ self._table()

    def var(self):
        return self.mean(2) - self.mean() ** 2

    def rvs(self, random_state):
        table = self._table().cumsum(0)
        return (table < random_state.uniform(size=table.shape[1])).sum(0)


def ordinal(cdf):
    def given(eta, *cuts):
        edges = np.array([-np.inf, -np.inf, *cuts, np.inf])
        return Finite(lambda y: cdf(edges[np.int_(y) + 1] - eta) - cdf(edges[np.int_(y)] - eta), 5)

    return given


def inflated(counts):
    def given(eta, *own):
        rest = counts(eta, *own[:-1])
        return Finite(lambda y: own[-1] * (y == 0) + (1 - own[-1]) * rest.pmf(y), 400)

    return given


def poisson(eta):
    return stats.poisson(np.exp(eta))


def negative_binomial(eta, theta):
    return stats.nbinom(theta, theta / (theta + np.exp(eta)))


def beta(eta, phi):
    return stats.beta(phi * special.expit(eta), phi * special.expit(-eta))


@dataclass
class Model:
    options: dict
    given: Callable | None = None
    """The distribution of independent rows, from η and the values of `own`."""
    own: dict = field(default_factory=dict)
    """The true values of the last rows of the summary."""
    term: str = ""


CUTS = {"1|2": -1.0, "2|3": 0.3, "3|4": 1.2}
LOG_SIGMA = {"log_sigma(Intercept)": -0.7, "log_sigma(f[T.b])": 0.5, "log_sigma(z)": -0.2}
FAMILIES = {
    "known": Model({"sigma": 0.5}, lambda eta: stats.norm(eta, 0.5)),
    "probit": Model(
        {"family": "binomial", "link": "probit"}, lambda eta: stats.bernoulli(special.ndtr(eta))
    ),
    "cloglog": Model(
        {"family": "binomial", "link": "cloglog"},
        lambda eta: stats.bernoulli(-np.expm1(-np.exp(eta))),
    ),
    "ordinal": Model({"family": "ordinal"}, ordinal(special.expit), CUTS),
    "ordinal probit": Model({"family": "ordinal", "link": "probit"}, ordinal(special.ndtr), CUTS),
    "gamma": Model(
        {"family": "gamma"}, lambda eta, a: stats.gamma(a, scale=np.exp(eta) / a), {"shape": 4.0}
    ),
    "beta": Model({"family": "beta"}, beta, {"phi": 12.0}),
    "t": Model(
        {"family": "student_t"}, lambda eta, s, df: stats.t(df, eta, s), {"sigma": 0.5, "df": 5.0}
    ),
    "t, df given": Model(
        {"family": "student_t", "df": 5}, lambda eta, s: stats.t(5, eta, s), {"sigma": 0.5}
    ),
    "inflated Poisson": Model(
        {"family": "zero_inflated_poisson"}, inflated(poisson), {"zero_inflation": 0.25}
    ),
    "inflated negative binomial": Model(
        {"family": "zero_inflated_negative_binomial"},
        inflated(negative_binomial),
        {"theta": 4.0, "zero_inflation": 0.25},
    ),
}
MODELS = FAMILIES | {
    "ar": Model({}, None, {"sigma": 0.5, "rho": -0.4}, " + ar(t, g)"),
    "uneven ar": Model({}, None, {"sigma": 0.5, "rho": 0.6}, " + ar(when, g)"),
    "sigma": Model({"sigma": "~ f + z"}, None, LOG_SIGMA),
    "ar and sigma": Model({"sigma": "~ f + z"}, None, LOG_SIGMA | {"rho": 0.5}, " + ar(t, g)"),
}


def residual_covariance(name, data, own):
    """That of a Gaussian model's rows, as a dense matrix."""
    own = dict(own)
    logs = (
        own.get(key, 0) * a for key, a in zip(LOG_SIGMA, [1, data.f == "b", data.z], strict=True)
    )
    sd = (own.get("sigma", 1) * np.exp(sum(logs)) / np.sqrt(data.get("precision", 1))).to_numpy()
    time, g = data["when" if "when" in MODELS[name].term else "t"].to_numpy(), data.g.to_numpy()
    return np.outer(sd, sd) * own.get("rho", 0) ** np.abs(time[:, None] - time) * (g[:, None] == g)


@functools.cache
def rows(name, rich=False):
    """720 shuffled rows: 40 groups `g` within 10 `h`, at times with gaps.

    If `rich`, there are also effects of `h`, of a crossed `c`, a curve in `z` and an offset `o`.
    """
    rng, model, n = np.random.default_rng(1), MODELS[name], 720
    g, t = divmod(rng.permutation(n + 160)[:n], 22)
    x, z, c, u = (
        rng.normal(size=n),
        rng.uniform(0, 3, n),
        rng.integers(0, 8, n),
        rng.normal(size=(3, 40)),
    )
    data = pd.DataFrame({"x": x, "z": z, "g": g, "h": g // 4, "c": c, "t": t, "o": 0.3 * np.cos(t)})
    data = data.assign(f=rng.choice(["a", "b"], n), when=t + rng.uniform(0, 0.8, n), w=1 + c % 2)
    eta = 0.8 * ("inflated" in name) + 0.4 * x + 0.5 * u[0, g]
    eta = eta + rich * (
        0.3 * u[1, g // 4] + 0.3 * u[2, c] + 0.5 * np.sin(1.3 * z) + data.o.to_numpy()
    )
    if model.given:
        return data.assign(y=model.given(eta, *model.own.values()).rvs(random_state=rng), eta=eta)
    root = np.linalg.cholesky(residual_covariance(name, data, model.own))
    return data.assign(y=eta + root @ rng.normal(size=n), eta=eta)


def formula(name, terms="x + (1 | g)"):
    return f"y ~ {terms}{MODELS[name].term}"


def fitted(name, data=None, terms="x + (1 | g)", **options):
    options = {"intervals": "calibrated"} | MODELS[name].options | options
    return sv.fit(formula(name, terms), rows(name) if data is None else data, **options)


plain = functools.cache(fitted)


def log_density(distribution, y):
    return getattr(distribution, "logpdf" if hasattr(distribution, "logpdf") else "logpmf")(y)
