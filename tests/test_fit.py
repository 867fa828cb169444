import json
import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import streamvi as sv
from streamvi.inference.intervals import coordinates
from streamvi.inference.sweeps import factor_for, log_kernel
from streamvi.results.record import record_of
from streamvi.runtime import host
from tests.dense_mfvb import dense_mfvb
from tests.helpers import (
    DATA,
    assert_matches_dense,
    assert_never_falls,
    assert_same_fit,
    public,
    table,
)

LME4 = json.loads((DATA / "lme4_fits.json").read_text())
CORRELATED = [fit for fit in LME4 if any(row["term2"] for row in fit["variance"])]
SLEEP = "Reaction ~ Days + (1 + Days | Subject)"


@pytest.mark.parametrize("lme4", LME4, ids=lambda fit: fit["formula"])
def test_agrees_with_lme4(lme4):
    fit = sv.fit(lme4["formula"], DATA / lme4["data"], family=lme4["family"])
    summary = fit.summary().rename(lambda name: re.sub(r"\[T\.(.*)\]", r"\1", name))
    assert fit.converged
    assert fit.n_rows == lme4["rows"]
    assert sorted(fit.n_groups.values()) == sorted(lme4["groups"].values())
    for term in lme4["fixed"]:
        name = term["term"].replace("(Intercept)", "Intercept")
        assert abs(summary["mean"][name] - term["estimate"]) < 0.2 * term["se"]
    for row in (row for row in lme4["variance"] if row["sd_or_cor"]):
        group = ":".join(row["group"].removesuffix(".1").split(":")[::-1])
        terms = ",".join(term.strip("()") for term in (row["term"], row["term2"]) if term)
        name = f"{'cor' if row['term2'] else 'sd'}({terms}|{group})" if terms else "sigma"
        assert summary.lower[name] < row["sd_or_cor"] < summary.upper[name]
    assert_never_falls(fit.elbo_history)


@pytest.mark.parametrize("lme4", CORRELATED, ids=lambda fit: fit["formula"])
def test_the_likelihood_of_a_formula_peaks_at_lme4s_correlations(lme4):
    """Without the priors, the fit's likelihood is REML's, so its maximum must be lme4's."""
    record = record_of(sv.fit(lme4["formula"], DATA / lme4["data"]))
    model, free = record.model, record.model.blocks.same_block

    def deviance(point):
        root = np.linalg.inv(coordinates.to_factors(point[:, None], free)[0][..., 0])
        return -2 * log_kernel(model, root, factor_for(model, root))

    with host():
        best = minimize(
            deviance, record.draws.points @ record.draws.weights, method="SLSQP", tol=1e-9
        )
        T = (
            record.units.of_variances(model.blocks)
            @ coordinates.to_factors(best.x[:, None], free)[0][..., 0]
        )
    sd = np.linalg.norm(T, axis=1)
    ours = (T @ T.T / sd / sd[:, None])[np.triu(free, 1)][::-1]
    assert_allclose(ours, [row["sd_or_cor"] for row in lme4["variance"] if row["term2"]], atol=2e-3)


def test_a_users_prior_is_in_the_datas_units():
    data = table().assign(x=lambda d: 10 * d.x + 20, y=lambda d: 7 * d.y + 100)
    mean, cov = np.array([90.0, 1]), np.array([[400.0, -3], [-3, 2]])
    levels = {"h:g": sv.HuangWand(scale=[9, 0.5]), "h": sv.HalfT(df=3, scale=20)}
    prior = sv.Prior(beta_mean=mean, beta_cov=cov, noise=sv.HalfT(scale=4), levels=levels)
    fit = sv.fit("y ~ x + (x | h:g) + (1 | h)", data, prior=prior, weights="w", tol=1e-11)
    root = np.sqrt(data.w.to_numpy())
    X, codes = np.column_stack([root, root * data.x]), (data.h.to_numpy(), data.g.to_numpy())
    terms, levels = [(X[:, :1], codes[0]), (X, codes[1])], [(3, [20]), (2, [9, 0.5])]
    dense = dense_mfvb(root * data.y.to_numpy(), X, terms, mean, cov, (1, 4), levels)
    dense["elbo"] += np.log(root).sum()
    assert_matches_dense(fit.posterior, dense, codes)


def test_default_priors_are_set_on_the_standardised_scale():
    data = public("sleepstudy")
    fit = sv.fit(SLEEP, data, tol=1e-11)
    y, x = data.Reaction.to_numpy(), data.Days.to_numpy()
    X = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])
    terms = [(X, np.unique(data.Subject, return_inverse=True)[1])]
    standard = (y - y.mean()) / y.std()
    dense = dense_mfvb(
        standard, X, terms, np.zeros(2), 1e10 * np.eye(2), (1, 2.5), [(2, [2.5] * 2)]
    )
    back = y.std() * np.array([[1, -x.mean() / x.std()], [0, 1 / x.std()]])
    post = fit.posterior
    assert_allclose(post.beta.mean, back @ dense["beta_mean"] + [y.mean(), 0], rtol=1e-7)
    assert_allclose(post.covariances[0].scale, back @ dense["levels"][0].Lambda @ back.T, rtol=1e-7)
    assert_allclose(post.effects[0].mean, dense["u_mean"][0] @ back.T, atol=1e-7)
    assert_allclose(fit.elbo, dense["elbo"][-1] - len(y) * np.log(y.std()), rtol=0, atol=1e-7)


def test_a_prior_may_give_only_some_parts():
    data = public("sleepstudy")
    default = sv.fit(SLEEP, data)
    assert_same_fit(sv.fit(SLEEP, data, prior=sv.Prior(beta_mean=[300, 0])), default)
    assert_same_fit(sv.fit(SLEEP, data, prior=sv.Prior(levels=[sv.HuangWand(df=2)])), default)
    with pytest.warns(sv.FitWarning, match="prior of Days"):
        tight = sv.fit(SLEEP, data, prior=sv.Prior(beta_cov=[1e8, 1e-8])).summary()
    assert abs(tight["mean"]["Days"]) < 1e-6
    with pytest.raises(sv.InputError, match="Did you mean 'Subject'"):
        sv.fit(SLEEP, data, prior=sv.Prior(levels={"subject": sv.HuangWand()}))


def test_one_prior_is_shared_out_among_uncorrelated_terms():
    formula, data = "Reaction ~ Days + (1 + Days || Subject)", public("sleepstudy")
    shared = sv.Prior(levels=[sv.HuangWand(scale=[5, 1])])
    apart = sv.Prior(levels=[(sv.HalfT(df=2, scale=5), sv.HalfT(df=2, scale=1))])
    assert_same_fit(sv.fit(formula, data, prior=shared), sv.fit(formula, data, prior=apart))


def test_the_fit_does_not_depend_on_origins():
    data = public("sleepstudy")
    base, moved = sv.fit(SLEEP, data), sv.fit(SLEEP, data.assign(Days=data.Days + 2000))
    rows = ["Days", "sd(Days|Subject)", "sigma"]
    assert_allclose(moved.summary().loc[rows], base.summary().loc[rows], rtol=1e-7)
    assert_allclose(moved.elbo, base.elbo, rtol=1e-10)


def test_plain_ascent_reaches_the_same_fit():
    data = public("sleepstudy")
    plain, fast = sv.fit(SLEEP, data, accelerate=False), sv.fit(SLEEP, data)
    assert plain.iterations > 2 * fast.iterations
    assert_same_fit(plain, fast, rtol=1e-5)


def test_not_converging_is_loud():
    with pytest.warns(sv.ConvergenceWarning, match="did not converge"):
        fit = sv.fit(SLEEP, public("sleepstudy"), max_iter=2)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)
    assert len(fit.elbo_history) == 2


def test_results_are_float64_numpy_and_jax_is_left_alone():
    fit = sv.fit(SLEEP, public("sleepstudy"))
    assert not jax.config.jax_enable_x64
    for leaf in jax.tree.leaves(fit.posterior):
        assert isinstance(leaf, np.ndarray | np.generic)
        assert leaf.dtype in (np.float64, np.int32)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


def test_no_fixed_effects_and_many_columns():
    data = table()
    assert list(sv.fit("y ~ 0 + (1 | g)", data).summary().index) == ["sd(Intercept|g)", "sigma"]
    assert len(sv.fit("y ~ factor(age) + (1 | g)", data).summary()) == data.age.nunique() + 2


@pytest.mark.parametrize(
    "option", [{"family": "weibull"}, {"method": "em"}, {"intervals": "wide"}, {"max_iter": 1.5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(sv.InputError, match=next(iter(option))):
        sv.fit(SLEEP, public("sleepstudy"), **option)


def test_labelled_priors_are_matched_by_name():
    def fit(mean, cov, scale):
        prior = sv.Prior(beta_mean=mean, beta_cov=cov, levels=[sv.HuangWand(scale=scale)])
        return sv.fit("Reaction ~ Days + (Days | Subject)", public("sleepstudy"), prior=prior)

    def backward(*values):
        return pd.Series(values[::-1], ["Days", "Intercept"])

    expected = fit([250, 5], [400, 9], [30, 10])
    cov = pd.DataFrame({"Intercept": backward(400, 0), "Days": backward(0, 9)})
    for given in (backward(400, 9), cov):
        assert_same_fit(fit(backward(250, 5), given, backward(30, 10)), expected)
    with pytest.raises(
        sv.InputError, match="labels Days, Icpt, but the effects are Intercept, Days"
    ):
        fit(pd.Series({"Days": 5, "Icpt": 250}), [400, 9], 30)
    with pytest.warns(sv.FitWarning, match="taken by position"):
        assert_same_fit(fit(pd.Series({"a": 250, "b": 5}), [400, 9], [30, 10]), expected)
