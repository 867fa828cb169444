"""A formula with no random term, beside textbook answers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from tests.helpers import assert_same_fit, fit_in_memory_and_streamed, slow, table

D = table().assign(c=lambda d: d.age % 5, b=lambda d: d.y > 0)
X = np.column_stack([np.ones(len(D)), D.x])


@pytest.mark.parametrize(
    "options", [{}, {"intervals": "exact"}, slow({"method": "gibbs", "draws": 5000})]
)
def test_a_gaussian_fit_has_the_intervals_of_least_squares(options):
    beta, (squares,), *_ = np.linalg.lstsq(X, D.y)
    se = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / 142)
    found = sv.fit("y ~ x", D, **options).summary()
    assert list(found.index) == ["Intercept", "x", "sigma"]
    assert_allclose((found.upper[:2] - beta) / se, stats.t.ppf(0.975, 142), atol=0.05)


@pytest.mark.parametrize(
    ("response", "family", "log_likelihood"),
    [
        ("b", "binomial", lambda eta: stats.bernoulli.logpmf(D.b, special.expit(eta))),
        ("c", "poisson", lambda eta: stats.poisson.logpmf(D.c, np.exp(eta))),
    ],
)
def test_other_families_agree_with_a_grid(response, family, log_likelihood):
    prior = sv.Prior(beta_cov=4.0)
    axis = np.linspace(-2, 2, 161)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    logs = log_likelihood(grid @ X.T).sum(1) + stats.norm.logpdf(grid, 0, 2).sum(1)
    mean = (weights := special.softmax(logs)) @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    for intervals in (None, "exact"):
        fit = sv.fit(f"{response} ~ x", D, family=family, prior=prior, intervals=intervals)
        assert_allclose(fit.summary()[["mean", "sd"]].T / sd, [mean / sd, [1, 1]], atol=0.03)
        assert_allclose(pickle.loads(pickle.dumps(fit)).predict(D), fit.predict())
        assert "Groups:    none" in str(fit)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) + 2 * np.log(0.025), abs=0.01)


def test_it_can_be_compared_streamed_updated_and_saved():
    flat, streamed = fit_in_memory_and_streamed("y ~ x + f", lambda: D)
    assert_same_fit(flat, streamed)
    assert_allclose(pickle.loads(pickle.dumps(streamed)).predict(D), flat.predict(), rtol=1e-6)
    updated = sv.fit("y ~ x + f", D[::2]).update(D[1::2])
    assert_allclose(updated.summary()["mean"][:4], flat.summary()["mean"][:4], rtol=1e-6)
    ranking = sv.compare({"flat": flat, "grouped": sv.fit("y ~ x + f + (1 | g)", D)})
    assert list(ranking.index) == ["grouped", "flat"]
    assert flat.plot().axes
    for question in (flat.random_effects, flat.icc):
        with pytest.raises(sv.InputError, match="no groups"):
            question()
