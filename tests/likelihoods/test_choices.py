"""How a model is named, what it refuses, its priors, and data that suit it badly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from streamvi.api import cli
from streamvi.likelihoods import families
from tests.kinds import gap
from tests.likelihoods.models import fitted, plain, rows

USUAL, LABELS = "y ~ x + (1 | g)", ["none", "mild", "bad", "awful"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("binomial(link = 'probit')", "binomial(link = probit)"),
        ("bernoulli", "binomial"),
        ('Gamma(link = "log")', "gamma"),
        ("beta_family()", "beta"),
        ("nbinom2", "negative_binomial"),
        ("t_family", "student_t"),
        ("student(df = 4)", "student_t(df = 4)"),
        ("cumulative(probit)", "ordinal(link = probit)"),
        ("zero_inflated_negbinomial", "zero_inflated_negative_binomial"),
    ],
)
def test_rs_spellings_work(theirs, ours):
    assert families.named(theirs).text == ours


def changed(name, value):
    return {"data": rows(name).assign(y=lambda d: d.y.mask(d.index == 6, value))}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gamma", changed("gamma", 0), r"above 0, but is 0 in row 7 .*Try family='gaussian' or"),
        ("beta", changed("beta", 1), "above 0 and below 1, but is 1 in row 7 .*Try family='gamma'"),
        ("beta", changed("beta", 0), "but is 0 in row 7 .*family='binomial'"),
        ("inflated Poisson", changed("inflated Poisson", -1), "not negative, but is -1 in row 7"),
        ("probit", changed("probit", 2), "0 or 1, but is 2 in row 7 .*'poisson'"),
        ("ordinal", {"data": rows("gamma")}, "from 2 to 30 categories, but this has 720. Try"),
        ("ordinal", {"data": rows("ordinal").assign(y=3)}, "from 2 to 30 categories"),
        ("ordinal", {"terms": "0 + x + (1 | g)"}, "needs its intercept"),
        (
            "ordinal",
            {"link": "cloglog"},
            "link of the family 'ordinal' must be 'logit' or 'probit'",
        ),
        ("gamma", {"link": "inverse"}, "link of the family 'gamma' must be 'log'"),
        ("gamma", {"family": "Gamma"}, "inverse link by default. For the log link, use 'gamma'"),
        ("gamma", {"family": "quasipoisson"}, "Use 'negative_binomial'"),
        ("gamma", {"df": 3}, "'gamma' has no option df"),
        ("gamma", {"sigma": 1.0}, "'gamma' has no option sigma"),
        ("gamma", {"sigma": "~ f"}, "formula for sigma needs the Gaussian family, not 'gamma'"),
        ("gamma", {"terms": "x + ar(t, g)"}, r"ar\(\) needs the Gaussian family, not 'gamma'"),
        ("gamma", {"method": "gibbs", "intervals": None}, "needs the Gaussian family"),
        ("t, df given", {"df": -1}, "df must be a positive number"),
        ("known", {"sigma": 0}, "sigma must be a positive number"),
        ("known", {"prior": sv.Prior(noise=sv.HalfT())}, "no noise variance"),
        ("sigma", {"sigma": "f"}, "a number, or a formula such as"),
        ("sigma", {"sigma": "~ 0 + f"}, "needs its intercept"),
        ("sigma", {"sigma": "~ (1 | g)"}, "only fixed effects"),
        ("sigma", {"sigma": "~ factor(g)"}, "makes 40 columns, and the limit is 30"),
        ("sigma", {"sigma": "~ sex"}, "no column 'sex'"),
        ("ar", {"method": "gibbs", "intervals": None}, "Gibbs sampling cannot fit ar"),
        (
            "ar",
            {"data": rows("ar").iloc[[*range(50), 3]]},
            "twice in one series .* row 4 .* row 51",
        ),
        ("ar", {"data": [rows("ar"), rows("ar")[:1]], "stream": True}, "twice in one .* with g = "),
        ("ar", {"terms": "x + (1 | c)"}, "lie in several groups of 'c'"),
        ("ar", {"terms": "ar(x, g)"}, "add one term ar"),
        ("known", {"terms": "ar(t, g, 2)"}, "only have the order 1"),
        ("known", {"terms": "ar(f, g)"}, "The time f must be numeric"),
        ("known", {"terms": "ar(t, x)"}, "a series that has two rows"),
        ("t", {"prior": sv.Prior(parameters={"nu": sv.Normal(0, 1)})}, "'nu' that the model lacks"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(name, options, message):
    with pytest.raises(sv.InputError, match=message):
        fitted(name, **options)


def test_ordered_text_is_the_same_as_its_numbers(tmp_path, capsys):
    data = rows("ordinal").assign(y=lambda d: np.take(LABELS, d.y - 1))
    for unordered in (data, data.astype({"y": "category"})):
        with pytest.raises(sv.InputError, match="text with no stated order.*ordered.y, levels ="):
            sv.fit(USUAL, unordered, family="ordinal")
    data.to_csv(path := tmp_path / "ratings.csv")
    listed = f"ordered(y, levels = c{tuple(LABELS)}){USUAL[1:]}"
    ordered = data.astype({"y": pd.CategoricalDtype(["unused", *LABELS], ordered=True)})
    for text, source, stream in (
        (USUAL, ordered, False),
        (USUAL, [ordered], True),
        (listed, path, True),
    ):
        fit = sv.fit(text, source, family="ordinal", intervals="calibrated", stream=stream)
        assert list(fit.summary().index[-3:]) == ["none|mild", "mild|bad", "bad|awful"]
        assert gap(fit.summary(), plain("ordinal").summary()) < 1e-3
    fit.save(saved := tmp_path / "model.svi")
    assert cli.main(["predict", str(saved), str(path), "--kind=probability", "--keep=g"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(",")[:2] for line in lines[1:5]] == [[str(data.g[0]), a] for a in LABELS]
    assert len(lines) == 1 + 4 * len(data)


def test_the_probabilities_of_the_categories_are_those_of_joint_draws():
    fit, new = plain("ordinal"), rows("ordinal")[:5].assign(x=[-2, 0, 2, 1, np.nan])
    found = fit.predict(new, kind="probability")
    assert list(found.index[3:5]) == [(0, 4), (1, 1)]
    assert found.loc[4].isna().all(axis=None)
    assert_allclose(found["mean"].unstack()[:4].sum(axis=1), 1)
    assert_allclose(found["mean"].unstack()[:4] @ np.arange(1, 5), fit.predict(new)["mean"][:4])
    draws = fit.to_arviz(draws=10_000).posterior
    for row in new[:4].itertuples():
        eta = row.x * draws["beta"].values[0] + draws["u_g"].sel(g=row.g).values[0]
        shares = np.diff(special.expit(draws["thresholds"].values[0] - eta), prepend=0, append=1)
        table = [shares.mean(0), shares.std(0), *np.quantile(shares, [0.025, 0.5, 0.975], 0)]
        assert (
            gap(found.loc[row.Index], pd.DataFrame(np.transpose(table), columns=found.columns))
            < 0.35
        )
    with pytest.raises(sv.InputError, match="is for the ordinal family, not 'gamma'"):
        plain("gamma").predict(kind="probability")


def test_two_categories_are_a_binary_model():
    data = rows("probit")
    ours = sv.fit(USUAL, data, family="ordinal", link="probit", intervals="calibrated").summary()
    binary = plain("probit").summary()
    assert gap(ours[:2], binary[1:]) < 0.02
    assert ours["mean"]["0|1"] == pytest.approx(-binary["mean"]["Intercept"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "key", "default", "centre", "value"),
    [
        ("t", "df", r"log-F(2.3, 1) on log(df)", np.log(4), 4),
        ("ar", "rho", "uniform", -0.35, np.tanh(-0.35)),
        ("sigma", "log_sigma(z)", "log-F(0, 1.1", -0.25, -0.25),
        ("inflated Poisson", "zero_inflation", "uniform", -1, special.expit(-1)),
    ],
)
def test_priors_are_stated_and_can_be_set(name, key, default, centre, value):
    assert default in next(a for a in str(plain(name)).split("Priors")[1].splitlines() if key in a)
    fit = fitted(name, prior=sv.Prior(parameters={key: sv.Normal(centre, 0.002)}))
    assert fit.summary()["median"][key] == pytest.approx(value, rel=0.01)
    with pytest.warns(sv.FitWarning, match="conflicts with the data"):
        fitted(name, prior=sv.Prior(parameters={key: sv.Normal(centre + 2, 0.01)}))


def test_the_gaps_between_thresholds_have_priors():
    prior = sv.Prior(parameters={"gap(2)": sv.Normal(np.log(1.4), 0.002)})
    cuts = fitted("ordinal", prior=prior).summary()["mean"]
    assert cuts["2|3"] - cuts["1|2"] == pytest.approx(1.4, rel=0.002)


@pytest.mark.parametrize("size", [10, 1e3, 1e6])
@pytest.mark.parametrize("share", [0.05, 0.3])
def test_the_t_converges_past_outliers_on_one_side(share, size):
    data, rng = rows("known"), np.random.default_rng(0)
    wild = data.assign(y=data.y + size * (rng.uniform(size=len(data)) < share))
    fit = sv.fit(USUAL, wild, family="student_t", intervals="calibrated")
    assert fit.converged
    assert fit.iterations < 100
    assert_allclose(fit.summary()["median"][:3], plain("known").summary()["median"], atol=0.12)
    assert stats.pearsonr(fit.fitted(), data.eta)[0] > 0.9


@pytest.mark.parametrize("name", ["inflated Poisson", "inflated negative binomial"])
@pytest.mark.parametrize("zeros", [0, 0.7])
@pytest.mark.parametrize("wild", [0, 0.02])
def test_zero_inflation_converges_among_more_zeros_and_wild_counts(name, zeros, wild):
    data, (first, second) = rows(name), np.random.default_rng(0).uniform(size=(2, 720))
    y = data.y * (first > zeros) * (data.g % 10 > 0) + 500 * (second < wild)
    fit = fitted(name, data.assign(y=y))
    assert fit.converged
    assert fit.iterations < 100
    assert (np.diff(fit.elbo_history) > -1e-6).all()
    assert np.isfinite(fit.summary()).all(axis=None)
