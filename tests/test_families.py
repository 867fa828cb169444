"""Formulas with binomial and count responses."""

import functools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from streamvi.api import cli
from streamvi.results import posterior, separation
from tests.helpers import DATA, assert_never_falls, assert_same_fit, public

RIGHT = "~ x + offset(o) + (1 | g)"
RESPONSES = {"binomial": "cbind(yes, n - yes)", "poisson": "count", "negative_binomial": "spread"}


def rows(seed=0):
    """Simulated: 30 groups of 12 rows."""
    rng, g = np.random.default_rng(seed), np.arange(360) // 12
    x, o, n = rng.normal(size=360), rng.normal(0, 0.3, 360), rng.integers(1, 9, 360)
    eta = 0.5 * x + o + 0.7 * rng.normal(size=30)[g]
    columns = {
        "yes": rng.binomial(n, special.expit(eta)),
        "flag": rng.logistic(size=360) < eta,
        "count": rng.poisson(np.exp(1 + eta)),
        "spread": rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, 360)),
    }
    return pd.DataFrame(columns | {"x": x, "o": o, "n": n, "g": g})


@functools.cache
def fitted(family, **options):
    return sv.fit(f"{RESPONSES[family]} {RIGHT}", rows(), family=family, **options)


def binary(response, data, **options):
    return sv.fit(f"{response} {RIGHT}", data, family="binomial", **options)


def test_every_spelling_of_a_binary_response():
    data = rows().assign(one=lambda d: 1 * d.flag, word=lambda d: np.where(d.flag, "yes", "no"))
    fit, words = binary("one", data), binary("word", data)
    assert "probability that word is 'yes', and not 'no'" in words.notes[0]
    for other in (words, *(binary(y, data) for y in ("flag", "cbind(one, 1 - one)", "one > 0"))):
        assert_same_fit(other, fit)
    flipped = binary("word", data.assign(word=pd.Categorical(data.word, ["yes", "no"]), o=-data.o))
    assert_allclose(flipped.summary()["mean"]["x"], -fit.summary()["mean"]["x"], rtol=1e-4)


def test_counts_of_trials_equal_their_single_trials():
    data = rows()
    assert_same_fit(binary("yes / n", data, weights="n"), fitted("binomial"))
    long = pd.concat([data.assign(y=1, w=data.yes), data.assign(y=0, w=data.n - data.yes)])
    assert_same_fit(binary("y", long, weights="w"), fitted("binomial"), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
def test_the_formula_is_the_array_model_in_any_units(family, x64):
    data, fit = rows(), fitted(family)
    y = np.c_[data.yes, data.n - data.yes] if family == "binomial" else data[RESPONSES[family]]
    trials = data.n if family == "binomial" else None
    X = np.c_[np.ones(360), data.x - np.average(data.x, weights=trials)]
    post = sv.mfvb(y, X, (X[:, :1],), sv.Groups(data.g), family=family, offset=data.o)
    assert_allclose(fit.elbo, post.elbo, atol=1e-7)
    assert_allclose(fit.posterior.effects[0].mean, post.effects[0].mean, atol=1e-5)
    moved = sv.fit(fit.formula, data.assign(x=1e4 * data.x + 1e7), family=family, method="vmp")
    assert_allclose(moved.fitted(), fit.fitted(), rtol=1e-5)
    assert fit.family == family
    assert list(fit.summary().index[3:]) == ["theta"] * (family == "negative_binomial")


@pytest.mark.parametrize("family", RESPONSES)
def test_predictions_match_simulation(family):
    fit, rng = fitted(family), np.random.default_rng(0)
    new = pd.DataFrame({"x": [0.0, 2, np.nan, 6], "o": [0, 1, 0, 2.0], "g": [3, 99, 3, 5], "n": 40})
    link = fit.predict(new, scale="link")
    assert link.iloc[2].isna().all()
    beta = fit.summary()["mean"]
    assert_allclose(link["mean"][1], beta.Intercept + 2 * beta.x + 1, rtol=1e-9)

    new, link = new.dropna(), link.dropna()
    eta = rng.normal(link["mean"], link.sd, (400_000, 3))
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    theta = 1 / posterior.mean_variances(fit._record)[0, 0]
    if family == "binomial":
        seen = rng.binomial(40, mean) / 40
    else:
        seen = rng.poisson(
            mean * (1 if family == "poisson" else rng.gamma(theta, 1 / theta, eta.shape))
        )
    step, weights = (1 / 40, "n") if family == "binomial" else (1, None)
    means, observations = fit.predict(new), fit.predict(new, kind="observation", weights=weights)
    for table, draws in ((means, mean), (observations, seen)):
        assert_allclose(table["mean"], draws.mean(0), rtol=0.01)
        assert_allclose(table.sd, draws.std(0), rtol=0.03)
    assert_allclose(
        observations.iloc[:, 2:].T, np.quantile(seen, [0.025, 0.5, 0.975], 0), 0.02, step
    )
    # The predictor's own quantiles are skewed. tests/nuts checks those.
    inverse_link = special.expit if family == "binomial" else np.exp
    assert_allclose(means.iloc[:, 2:], inverse_link(link.iloc[:, 2:]), rtol=1e-12)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("intervals", ["calibrated", "exact", "mean-field"])
def test_results_and_saving(family, intervals, tmp_path):
    fit, data = fitted(family, intervals=intervals, draws=512), rows()
    y = data.yes / data.n if family == "binomial" else data[RESPONSES[family]]
    assert_allclose(fit.fitted() + fit.residuals(), y, atol=1e-12)
    assert_allclose(fit.fitted(), fit.predict(data)["mean"])
    assert 0.85 < fit.residuals(scaled=True).std() < 1.1
    assert family.replace("_", " ") in str(fit).lower()
    assert "sigma" not in str(fit)
    fit.save(tmp_path / "fit.svi")
    loaded = sv.load(tmp_path / "fit.svi")
    assert str(loaded) == str(fit)
    for result in (
        lambda f: f.predict(kind="observation"),
        lambda f: f.random_effects().iloc[:, 2:],
        lambda f: f.contrast([1, 1]),
        lambda f: f.loo(),
        lambda f: f.predict(scale="link"),
    ):
        assert_allclose(result(loaded), result(fit), rtol=1e-8)


@pytest.mark.slow
def test_plots_and_draws():
    fit = fitted("negative_binomial")
    figure = fit.plot()
    normal, residuals = figure.axes[5].lines[0].get_data()
    assert np.abs(residuals - normal)[20:-20].max() < 0.3
    assert len(fitted("binomial").plot.groups(rows(), "x").axes) == 12
    draws = fit.to_arviz(draws=2000).posterior
    assert_allclose(float(draws["theta"].median()), fit.summary()["median"]["theta"], rtol=0.03)
    assert "sigma" not in fitted("poisson").to_arviz(draws=10).posterior


def test_leaving_out_is_near_refitting_and_finds_the_family():
    data, fit = rows(), fitted("poisson")
    for row in (0, fit.loo().argmin()):
        weights = 1.0 - (data.index == row) * (1 - 1e-12)
        without = sv.fit(fit.formula, data, family="poisson", weights=weights)
        mean, sd = without.predict(scale="link").iloc[row, :2]
        rates = np.exp(mean + sd * stats.norm.ppf(np.linspace(0, 1, 20_001)[1:-1]))
        assert_allclose(
            fit.loo()[row], np.log(stats.poisson.pmf(data["count"][row], rates).mean()), rtol=0.03
        )
    wrong = sv.fit(f"spread {RIGHT}", data, family="poisson")
    assert "Try family='negative_binomial'" in wrong.notes[0]
    assert not fit.notes
    assert sv.compare({"wrong": wrong, "right": fitted("negative_binomial")}).index[0] == "right"


def test_the_intraclass_correlation_is_on_the_latent_scale():
    sd = fitted("binomial").summary()["median"].iloc[2]
    assert_allclose(fitted("binomial").icc()["median"], sd**2 / (sd**2 + np.pi**2 / 3), rtol=1e-3)
    with pytest.raises(sv.InputError, match="no one intraclass correlation"):
        fitted("poisson").icc()


def millions(d):
    return np.random.default_rng(0).poisson(np.exp(15 + 0.5 * d.x + d.o + np.sin(d.g)))


@pytest.mark.parametrize(
    ("family", "change", "warning"),
    [
        ("binomial", {"y": lambda d: d.x > 0.2}, "separation: .*x can predict"),
        ("binomial", {"y": lambda d: d.flag & (d.g > 1), "x": lambda d: 1 * (d.g < 2)}, ": x can"),
        ("binomial", {"y": lambda d: d.g % 2}, None),
        ("binomial", {"y": lambda d: d.flag & (d.g > 3)}, None),
        ("poisson", {"x": lambda d: 1 * (d.x > 1), "y": lambda d: d.n * (1 - d.x)}, ": x can"),
        ("poisson", {"y": lambda d: 0 * d.g}, "separation: Intercept"),
        ("poisson", {"y": lambda d: d["count"] * (d.g > 19)}, None),
        ("poisson", {"y": millions}, None),
        ("poisson", {"y": lambda d: millions(d) * (d.g > 4)}, None),
        ("negative_binomial", {"y": millions}, None),
        ("negative_binomial", {"y": lambda d: d.spread + 5e6 * (d.index == 7)}, None),
        ("negative_binomial", {"y": lambda d: d["count"]}, None),
    ],
)  # fmt: skip
@pytest.mark.slow
def test_hard_data_give_a_finite_fit(family, change, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sv.FitWarning)
        fit = sv.fit(f"y {RIGHT}", rows().assign(**change), family=family)
    assert fit.converged
    assert np.isfinite(fit.summary()).all(axis=None)
    assert np.isfinite(fit.predict(scale="link")).all(axis=None)
    assert_never_falls(fit.elbo_history)
    assert bool(caught) == bool(warning), fit.warnings
    assert not warning or pd.Series(fit.warnings).str.contains(warning).any(), fit.warnings


@pytest.mark.filterwarnings("ignore:The prior of Intercept")
def test_a_model_may_have_no_fixed_effects():
    fit = sv.fit("count ~ 0 + offset(o) + (1 | g)", rows(), family="poisson")
    prior = sv.Prior(beta_cov=1e-10)
    pinned = sv.fit("count ~ offset(o) + (1 | g)", rows(), family="poisson", prior=prior)
    assert_allclose(fit.summary(), pinned.summary()[1:], rtol=0.02)


def test_a_level_whose_rows_have_no_trials_is_dropped():
    data = rows().assign(f=np.arange(360) % 3)
    data.loc[data.f == 2, ["yes", "n"]] = 0
    formula = "cbind(yes, n - yes) ~ factor(f) + (1 | g)"
    with pytest.warns(sv.FitWarning, match="Dropped from the fixed effects"):
        fit = sv.fit(formula, data, family="binomial")
    without = sv.fit(formula, data[data.f < 2], family="binomial")
    assert_allclose(fit.summary(), without.summary(), atol=1e-3)


def test_a_rare_level_of_zeros_converges_and_is_named():
    data = rows().assign(x=lambda d: 1.0 * (d.index == 5), y=lambda d: d["count"] * (1 - d.x))
    with pytest.warns(sv.FitWarning, match="separation: x can"):
        fit = sv.fit(f"y {RIGHT}", data, family="poisson", weights=1 + 1000 * (1 - data.x))
    assert fit.converged
    assert -50 < fit.summary()["mean"]["x"] < -10


def test_very_small_binary_groups_get_a_warning_under_mean_field():
    with pytest.warns(sv.FitWarning, match="very small for a binary response, with a median of 2"):
        binary("flag", rows().assign(g=np.arange(360) // 2), intervals="mean-field")


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("I(count - (x > 2.2) * 50)", {"family": "poisson"}, r"negative, but is -\d+ in row \d+"),
        ("x", {"family": "negative_binomial"}, r"whole number.* in row 1 \(index 0\)"),
        ("count", {"family": "binomial"}, "0 or 1.*cbind"),
        ("cbind(yes, 1 - yes)", {"family": "binomial"}, "1 - yes must be a whole number"),
        ("factor(n)", {"family": "binomial"}, "two levels, but has 8: '1', '2'"),
        ("yes / 9", {"family": "binomial", "weights": "n"}, "times its weight must be a whole"),
        ("cbind(yes, n)", {}, "needs family='binomial'"),
        ("cbind(yes, n)", {"family": "poisson"}, "needs family='binomial'"),
        ("cbind(yes, n, n)", {"family": "binomial"}, "cbind.successes, failures."),
        ("count", {"family": "poisson", "method": "gibbs"}, "needs the Gaussian family"),
        ("count", {"family": "poisson", "prior": sv.Prior(noise=sv.HalfT())}, "no noise"),
    ],
)  # fmt: skip
def test_refusals(response, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(f"{response} {RIGHT}", rows(), **options)


def test_refusals_of_a_fit():
    def observe(family, **options):
        return fitted(family).predict(rows(), kind="observation", **options)

    for call, message in (
        (lambda: observe("poisson", scale="link"), "no link scale"),
        (lambda: observe("poisson", weights="n"), "offset"),
        (lambda: observe("binomial"), "numbers of trials"),
        (lambda: observe("binomial", weights=[0.5] * 360), "trials must be a whole"),
    ):
        with pytest.raises(sv.InputError, match=message):
            call()


def test_unless_asked_to_stream_it_keeps_the_rows_of_batches():
    data, whole = rows(), fitted("poisson")
    fit = sv.fit(whole.formula, iter([data[:99], data[99:]]), family="poisson")
    assert_allclose(fit.fitted(), whole.fitted())


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))  # so that it leaves ours alone
    path, model = str(DATA / "cbpp.csv"), str(tmp_path / "fit.svi")
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    assert not cli.main(
        ["fit", path, formula, "--family=binomial", "--format=json", "--save", model]
    )
    assert json.loads(capsys.readouterr().out)["family"] == "binomial"
    assert not cli.main(["predict", model, path, "--scale=link", "--format=json"])
    expected = sv.fit(formula, public("cbpp"), family="binomial").predict(scale="link")
    assert_allclose(pd.DataFrame(json.loads(capsys.readouterr().out)), expected)


def test_newtons_proof_of_overlap_agrees_with_the_linear_program(monkeypatch):
    rng, cases = np.random.default_rng(0), []
    for _ in range(150):
        X = np.c_[np.ones(12), rng.normal(size=(12, 2))]
        ends = np.sign(X[:, 1] + rng.normal(size=12)) * (rng.uniform(size=12) > 0.1)
        proved = separation._balanced((X * ends[:, None])[ends != 0], X[ends == 0])
        cases.append((X, ends, proved))
    monkeypatch.setattr(separation, "_balanced", lambda *_: False)
    pairs = [(proved, separation.endless_direction(X, ends) is None) for X, ends, proved in cases]
    assert (True, False) not in pairs
    assert pairs.count((False, False)) > 10
    assert pairs.count((False, True)) < pairs.count((True, True)) / 10
