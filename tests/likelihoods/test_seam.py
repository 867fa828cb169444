"""A family is one file, which is all that these tests add to the package."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import streamvi as sv
from streamvi.api import cli
from streamvi.likelihoods import families
from streamvi.runtime import host
from tests.helpers import ragged_codes, simulate


@pytest.fixture(autouse=True)
def _more_families(monkeypatch):
    monkeypatch.setattr(
        families, "__path__", [*families.__path__, str(Path(__file__).parent / "more")]
    )
    yield
    for name in ("waiting_time", "normal_by_sites"):
        sys.modules.pop(f"{families.__name__}.{name}", None)


@pytest.fixture
def waits():
    rng, g = np.random.default_rng(0), np.arange(1200) // 20
    x = rng.normal(size=1200)
    mean = np.exp(1 + 0.5 * x + 0.4 * rng.normal(size=60)[g])
    return pd.DataFrame({"y": rng.gamma(3, mean / 3), "x": x, "g": g})


def test_a_continuous_family_is_fitted_predicted_and_saved(waits):
    fit = sv.fit("y ~ x + (1 | g)", waits, family="waiting_time")
    summary = fit.summary()
    assert list(summary.index) == ["Intercept", "x", "sd(Intercept|g)", "shape"]
    assert (np.abs(summary["mean"] - [1, 0.5, 0.4, 3]) < 3 * summary.sd).all()
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    assert "Waiting time (log)" in str(fit)

    shape, new = summary["mean"]["shape"], {"x": [0.0, 2], "g": [3, 99]}
    link, nodes = fit.predict(new, scale="link"), stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    for eta, found in zip(
        link.itertuples(), fit.predict(new, kind="observation").itertuples(), strict=True
    ):
        given = stats.gamma(shape, scale=np.exp(eta.mean + eta.sd * nodes) / shape)
        upper = optimize.brentq(lambda y, given=given: given.cdf(y).mean() - 0.975, 0, 1e3)
        assert_allclose([found.mean, found.upper], [given.mean().mean(), upper], rtol=2e-3)

    in_sample = stats.gamma(shape, scale=fit.fitted() / shape).logpdf(waits.y)
    assert 30 < (in_sample - fit.loo()).sum() < 70  # about the number of effects
    assert abs(fit.residuals(scaled=True).std() - 1) < 0.1
    assert len(fit.plot().axes) == 6


def test_its_support_is_checked_and_the_command_line_offers_it(waits, tmp_path, capsys):
    waits.assign(y=waits.y.mask(waits.index == 4, 0)).to_csv(path := tmp_path / "a.csv")
    assert cli.main(["fit", str(path), "y ~ x + (1 | g)", "--family=waiting_time"]) == 2
    assert "must be above 0, but is 0 in row 5" in capsys.readouterr().err


def test_the_gaussian_through_sites_is_the_conjugate_fit(x64):
    rng = np.random.default_rng(0)
    arguments = simulate(rng, ragged_codes(rng, 2), (1, 2)).arguments
    fits = (sv.mfvb(*arguments, family=name, tol=1e-10) for name in ("gaussian", "normal_by_sites"))
    parts = ([post.beta, post.effects, post.noise, post.covariances, post.elbo] for post in fits)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-8), *parts)


@pytest.mark.parametrize("theta", [0.1, 999.0, 1001.0, 1e9, 1e20])
def test_the_negative_binomial_keeps_its_digits_near_the_poisson(theta):
    y = np.arange(40.0)
    rising = np.cumsum(np.log(theta + y)) - np.log(theta + y)
    with host():
        found = families.named("negative_binomial")(y, 1 + 0 * y).constant((theta,))
    assert_allclose(found, rising - special.gammaln(y + 1), rtol=0, atol=1e-9)
