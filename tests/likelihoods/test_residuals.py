"""Correlated residuals and unequal variances, against dense algebra and against nlme."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamvi as sv
from tests.kinds import assert_same_answers, gap
from tests.likelihoods.models import MODELS, fitted, formula, plain, residual_covariance, rows
from tests.nuts.test_public_data import case

IN_R = json.loads((Path(__file__).parent / "in_r.json").read_text())
STRUCTURES = [name for name, model in MODELS.items() if not model.given]
CROSSED = "x + offset(o) + (1 | h/g) + (1 | c)"


def same(labels):
    return np.equal.outer(*[labels.to_numpy()] * 2)


def weighted(name, n=240):
    return rows(name, rich=True)[:n].assign(precision=lambda d: 1 + d.z)


def at_mean(own, data, weights):
    """σ at the weighted means of its formula's columns, which is what the array functions take."""
    means = np.average([data.z * 0 + 1, data.f == "b", data.z], 1, weights)
    return own.get("sigma") or np.exp(means @ [a for key, a in own.items() if "log_sigma" in key])


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_marginal_likelihood_is_that_of_the_dense_covariance(name, x64):
    data, own = weighted(name), MODELS[name].own
    terms = formula(name, "x + offset(o) + s(z, k = 5) + (1 | h) + (1 + x | h:g) + (1 + x | c)")
    design = sv.design(terms, data, weights="precision", **MODELS[name].options)
    covariances = [np.eye(z.shape[1]) * 0.3 + 0.1 * (z.shape[1] == 2) for z in design.Z]
    whole = residual_covariance(name, data, own) + 4 * design.X @ design.X.T
    for z, codes, covariance in zip(design.Z, design.groups.codes, covariances, strict=True):
        whole += z @ covariance @ z.T * np.equal.outer(codes, codes)
    further = {key: a for key, a in own.items() if key not in ("sigma", "log_sigma(Intercept)")}
    options = {"covariances": covariances, "prior": sv.Prior(beta_cov=4.0), "parameters": further}
    found = sv.log_marginal(design, sigma=at_mean(own, data, data.precision), **options)
    assert_allclose(found, stats.multivariate_normal(data.o, whole).logpdf(data.y), rtol=1e-10)


@pytest.mark.parametrize(
    "name", ["sleepstudy-ar", "Ovary", "Orthodont-sigma", "bcg", "konstantopoulos2011"]
)
def test_the_restricted_likelihood_is_rs(name, x64):
    pins, design, sigma, further = IN_R[name], sv.design(**case(name)), None, {}
    if "Orthodont" in name:
        sigma = np.exp(np.dot(pins["own"], [1, (case(name)["data"].Sex == "Male").mean()]))
        further = {"log_sigma(Sex[T.Male])": pins["own"][1]}
    elif pins["own"]:
        sigma, further = pins["own"][0], {"rho": pins["own"][1]}
    covariances = [np.full((1, 1), sd**2) for sd in pins["groups"]]
    found = sv.log_marginal(
        design, sigma=sigma, covariances=covariances, flat_beta=True, parameters=further
    )
    assert_allclose(found, pins["reml"], atol=1e-6)


def dense(fit, name, data):
    """The covariance of the responses less their offsets, at a mean-field fit's variances."""
    q, own = fit.posterior, {key: float(a) for key, a in fit.posterior.parameters.items()}
    weights = data.precision[: fit.n_rows]
    own["sigma"] = float(q.noise.mean_inverse()) ** -0.5
    if "sigma" in name:
        own["sigma"] /= at_mean(
            {"log_sigma(Intercept)": 0} | own | {"sigma": None}, data[: fit.n_rows], weights
        )
    X = np.column_stack([np.ones(len(data)), data.x])
    whole = residual_covariance(name, data, own) + 1e5 * X @ X.T
    for level, covariance in zip(fit.n_groups, q.covariances, strict=True):
        whole += same(data[level[-1]]) / float(covariance.mean_inverse()[0, 0])
    return whole


@pytest.mark.parametrize(
    ("terms", "within"), [("x + offset(o) + (1 | h/g)", 1e-4), (CROSSED, 0.08)]
)
@pytest.mark.parametrize("name", STRUCTURES)
def test_loo_conditions_on_all_the_other_rows(name, terms, within, x64):
    """Where the neighbours' crossed groups differ, it takes draws."""
    fit = fitted(name, data := weighted(name), terms, weights="precision", intervals="mean-field")
    precision = np.linalg.inv(dense(fit, name, data))
    pivots = np.diagonal(precision)
    exact = stats.norm(0, pivots**-0.5).logpdf(precision @ (data.y - data.o) / pivots)
    assert_allclose(fit.loo(), exact, atol=within)
    assert fit.loo().sum() == pytest.approx(exact.sum(), abs=3 * within)


@pytest.mark.parametrize("terms", ["x + offset(o) + (1 | h/g)", CROSSED])
@pytest.mark.parametrize("name", [name for name in STRUCTURES if "ar" in name])
def test_later_times_are_predicted_given_the_earlier_residuals(name, terms, x64):
    data = rows(name, rich=True).assign(precision=lambda d: 1 + d.z).sort_values("t")
    old, new = data[data.t < 19], data[data.t >= 19]
    fit = fitted(name, old, terms, weights="precision", intervals="mean-field")
    whole, n = dense(fit, name, data), len(old)
    gain = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    mean, sd = (
        new.o + gain @ (old.y - old.o),
        np.diagonal(whole[n:, n:] - gain @ whole[:n, n:]) ** 0.5,
    )
    found = fit.predict(new, kind="observation")
    assert (abs(found["mean"] - mean) < 0.02 * sd).all()
    assert_allclose(found.sd, sd, rtol=0.03)
    assert_allclose(fit.predict(new)["mean"], found["mean"])
    assert (abs(fit.predict(new, through="h:g")["mean"] - mean) > 0.3 * sd).any()
    # The fit's own times, and earlier ones, have no forecast.
    assert_allclose(fit.predict(old)["mean"], fit.fitted())


def test_simulations_follow_the_autoregression():
    fit, data = plain("ar"), rows("ar")
    noise = fit.simulate(data, draws=300) - fit.fitted().to_numpy()
    pairs = data.reset_index().merge(data.assign(t=data.t + 1).reset_index(), on=["g", "t"])
    found = np.corrcoef(noise[:, pairs.index_x].ravel(), noise[:, pairs.index_y].ravel())[0, 1]
    # The uncertainty of each group's effect adds a little to the correlation.
    assert found - fit.summary()["mean"]["rho"] == pytest.approx(0.04, abs=0.03)


def test_dates_and_the_order_of_the_rows_change_nothing():
    data = rows("ar").sort_values(["g", "t"])
    data = data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D"), g=data.g.map("p{:02}".format)
    )
    fit = sv.fit("y ~ x + ar(time = day, gr = g, p = 1) + (1 | g)", data, intervals="calibrated")
    assert gap(fit.summary(), plain("ar").summary()) < 1e-4


def test_a_unit_of_time_only_raises_rho_to_a_power():
    days, weeks = (
        sv.fit(f"y ~ x + ar({time}, g) + (1 | g)", rows("uneven ar")).summary()
        for time in ("when", "when / 7")
    )
    assert gap(weeks[:-1], days[:-1]) < 1e-4
    assert_allclose(weeks.loc["rho"][2:], days.loc["rho"][2:] ** 7, rtol=1e-4)


def test_series_need_no_random_term_and_a_finer_level_is_crossed():
    data = rows("ar").assign(late=lambda d: d.t > 10, e=lambda d: d.y - d.eta)
    for terms, some in (
        ("ar(t, g)", data),
        ("ar(I(22 * g + t))", data),
        ("ar(t, g) + (1 | g/late)", data),
    ):
        summary = sv.fit(f"e ~ x + {terms}", some, intervals="calibrated").summary()
        assert summary.lower["rho"] < -0.4 < summary.upper["rho"]


def test_known_variances_can_be_correlated_and_sampled():
    data = rows("ar").assign(precision=4.0)
    known = sv.fit(formula("ar"), data, sigma=1.0, weights="precision")
    assert list(known.summary().index[-2:]) == ["sd(Intercept|g)", "rho"]
    assert_same_answers(known, sv.fit(formula("ar"), data, sigma=0.5), 1e-4, data)
    assert known.summary().lower["rho"] < -0.4 < known.summary().upper["rho"]


@pytest.mark.slow
def test_gibbs_takes_known_variances():
    sampled = sv.fit(**case("konstantopoulos2011"), method="gibbs", chains=2, draws=4000)
    sampled.save(file := io.BytesIO())
    loaded = sv.load(io.BytesIO(file.getvalue())).summary()
    assert gap(loaded, sv.fit(**case("konstantopoulos2011")).summary()) < 0.3


def test_a_fit_saved_without_its_rows_says_what_it_cannot_do():
    plain("ar").save(file := io.BytesIO(), rows=False)
    loaded, later = sv.load(io.BytesIO(file.getvalue())), rows("ar").assign(t=30)
    with pytest.warns(sv.FitWarning, match="without their last residuals"):
        assert_allclose(loaded.predict(later)["mean"], plain("ar").fitted())
    with pytest.raises(sv.InputError, match="saved without its rows"):
        loaded.update(later)
