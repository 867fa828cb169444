"""Contrasts, comparison, export, pictures and the scikit-learn estimator."""

import io
import re
import sys
import time
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import streamvi as sv
from streamvi import progress
from streamvi.results import report
from streamvi.sklearn import MixedRegressor
from tests.helpers import public, slow, table

D = table()
FORMULA = "y ~ x + f + (1 | h) + (x | g)"


@pytest.fixture(scope="module")
def fit():
    return sv.fit(FORMULA, D)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("intervals", ["mean-field", "calibrated", "exact"])
def test_a_contrast_is_the_coefficient_of_another_coding(intervals):
    fit, other = (
        sv.fit(f"y ~ {f} + (1 | g)", D, intervals=intervals, draws=1024)
        for f in ("f", "relevel(f, 'c')")
    )
    found = fit.contrast({"b - c": {"f[T.b]": 1, "f[T.c]": -1}, "c": {"Intercept": 1, "f[T.c]": 1}})
    assert list(found.index) == ["b - c", "c"]
    assert_allclose(found, other.summary().iloc[[2, 0]], rtol=1e-5)
    assert_allclose(fit.contrast(np.eye(3), level=0.5), fit.summary(0.5)[:3])
    frame = pd.DataFrame({"f[T.c]": [-1], "f[T.b]": [1]})
    for weights in (frame, frame.iloc[0], [0, 1, -1]):
        assert_allclose(fit.contrast(weights), found[:1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"f[b]": 1}, "Did you mean 'f.T.b.'"),
        ([1, 2], "4 numbers"),
        ("x", "a dict"),
        ({"x": 0}, "not all zero"),
        ({}, "not all zero"),
    ],
)
def test_bad_contrasts_are_named(fit, weights, message):
    with pytest.raises(sv.InputError, match=message):
        fit.contrast(weights)


def test_the_intraclass_correlation_is_near_lme4s():
    for intervals in ("calibrated", "mean-field"):
        icc = sv.fit("normexam ~ 1 + (1 | school)", public("Exam"), intervals=intervals).icc()
        # lme4 gives the variances 0.1716 and 0.8478.
        assert abs(icc["median"]["school"] - 0.1716 / (0.1716 + 0.8478)) < 0.2 * icc.sd["school"]


@pytest.mark.slow
def test_comparison_prefers_the_true_model_and_warns_of_diffuse_priors(fit):
    flat = sv.fit("y ~ x + f + (1 | h) + (1 | g)", D, intervals="exact", draws=512)
    found = sv.compare({"flat": flat, "slopes": fit})
    assert list(found.index) == ["slopes", "flat"]
    gap = flat.loo() - fit.loo()
    expected = flat.loo().sum(), 12 * flat.loo().std(), gap.sum(), 12 * gap.std()
    assert_allclose(found.loc["flat"], [*expected, flat.elbo, flat.log_evidence])
    assert found.difference["flat"] < -3 * found.difference_se["flat"]
    with pytest.warns(sv.FitWarning, match="prior is diffuse"):
        sv.compare([fit, sv.fit("y ~ x + (1 | g)", D)])
    for others in (D[1:], D[::-1], D.assign(y=D.y * 2)):
        with pytest.raises(sv.InputError, match="same response in the same rows"):
            sv.compare([fit, sv.fit("y ~ x + (1 | g)", others)])
    with pytest.raises(sv.InputError, match="at least two"):
        sv.compare(fit)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "options",
    [{}, slow({"intervals": "mean-field"}), slow({"method": "gibbs", "keep_effects": True})],
    ids=str,
)
@pytest.mark.slow
def test_arviz_reads_our_draws_by_name(options):
    import arviz

    data = D.assign(h="school " + D.h.astype(str), g=D.g % 4)
    fit = sv.fit("y ~ x + (1 | h) + (x | h:g)", data, **options)
    exported, summary = fit.to_arviz(draws=4000), fit.summary()
    draws, effects = exported.posterior, fit.random_effects("g").set_index(["h", "g", "term"])
    for ours, theirs in (
        (summary.loc["x"], draws["beta"].sel(coefficient="x")),
        (summary.loc["sigma"], draws["sigma"]),
        (summary.loc["sd(x|h:g)"], draws["sd_h:g"].sel({"h:g_term": "x"})),
        (summary.loc["cor(Intercept,x|h:g)"], draws["cor_h:g"].sel({"h:g_pair": "Intercept,x"})),
        (
            effects.loc["school 2", 1, "x"],
            draws["u_h:g"].sel({"h:g": "school 2:1", "h:g_term": "x"}),
        ),
    ):
        assert_allclose([theirs.mean(), theirs.std()], ours[["mean", "sd"]], atol=0.08 * ours.sd)
    # The draws are joint: their sum is far better determined than either.
    total = draws["beta"].sel(coefficient="Intercept") + draws["u_h"].sel(
        h="school 2", h_term="Intercept"
    )
    expected = fit.predict({"x": [0], "h": ["school 2"]}, through="h").sd[0]
    assert_allclose(total.std(), expected, rtol=0.06)
    assert "beta[x]" in arviz.summary(exported, var_names=["beta"], kind="stats").index
    assert "u_h" not in fit.to_arviz(draws=4000, effects=False).posterior


def test_users_text_stays_text():
    data = D.rename(columns={"x": "<b>x", "g": "<i>"}).replace({"f": {"b": "<script>&"}})
    data["<i>"] = data["<i>"].astype(str).replace({"0": "=1+1", "1": " @x"})
    fit, seen = sv.fit("y ~ `<b>x` + f + (1 | `<i>`)", data), {"tags": set(), "text": []}
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: seen["tags"].add(tag)
    parser.handle_data = seen["text"].append
    parser.feed(fit._repr_html_())
    assert seen["tags"] <= {"div", "h4", "table", "tr", "th", "td", "p"}
    assert {fit.formula, *fit.summary().index} <= set(seen["text"])
    text = report.table_as("csv", fit.random_effects())
    assert {"'=1+1", "' @x", "2"} <= set(pd.read_csv(io.StringIO(text))["<i>"])


def test_a_panel_shows_its_groups_rows_and_prediction(fit):
    (axes,) = fit.plot.groups(D, "x", labels=[5], level=0.9).axes
    (points, curve, population), own = axes.lines, D[D.g == 5]
    assert_allclose(points.get_xydata(), own[["x", "y"]])
    grid = pd.DataFrame({"x": curve.get_xdata(), "f": own.f.mode()[0], "h": 1, "g": 5})
    expected = fit.predict(grid, level=0.9)
    assert_allclose(curve.get_ydata(), expected["mean"])
    assert_allclose(population.get_ydata(), fit.predict(grid, groups="none")["mean"])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [expected.lower.min(), expected.upper.max()])
    assert len(fit.plot.groups(D, "x", group="h").axes) == 6
    for x, labels, message in (
        ("age", None, "name a predictor"),
        ("x", [99], "no fitted group 99"),
    ):
        with pytest.raises(sv.InputError, match=message):
            fit.plot.groups(D, x, labels=labels)


def test_interval_plots_show_the_tables(fit):
    def drawn(axes):
        ends = np.array(axes.collections[0].get_segments())[..., 0]
        return pd.DataFrame(ends, [label.get_text() for label in axes.get_yticklabels()])

    found = pd.concat(map(drawn, fit.plot.coefficients().axes))
    assert_allclose(found.loc[fit.summary().index], fit.summary()[["lower", "upper"]])
    slopes = fit.random_effects("g").query("term == 'x'").sort_values("median", ascending=False)
    found = drawn(fit.plot.effects("g").axes[1])
    assert list(found.index) == list(slopes.g.astype(str))
    assert_allclose(found, slopes[["lower", "upper"]])
    assert_allclose(fit.plot.elbo().axes[0].lines[0].get_ydata(), fit.elbo_history)
    points = fit.plot.residuals().axes[0].lines[0].get_xydata()
    left = fit.predict(kind="observation").sd ** 2 - 2 * fit.predict().sd ** 2
    assert_allclose(points.T, [fit.fitted(), fit.residuals() / np.sqrt(left)])


@pytest.mark.slow
def test_plots_of_very_many_groups_draw_few_marks_and_no_mathematics():
    rng = np.random.default_rng(0)
    g = np.arange(200_000) // 2
    x = rng.normal(size=len(g))
    data = pd.DataFrame(
        {"g": g, "$x^^$": x, "y": x + rng.normal(size=10**5)[g] + rng.normal(size=len(g))}
    )
    fit = sv.fit("y ~ `$x^^$` + (1 | g)", data, intervals="mean-field")
    for figure in (fit.plot(), fit.plot.groups(data, "$x^^$")):
        figure.savefig(file := io.BytesIO(), format="svg")
        assert len(file.getvalue()) < 10**6


def test_a_missing_extra_says_how_to_install_it(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[plot]"')):
        fit.plot()


def test_the_estimator_works_in_pipelines_and_cross_validation():
    X, model = D[["x", "g"]], MixedRegressor("~ x + (x | g)", intervals="mean-field")
    expected = sv.fit("y ~ x + (x | g)", D, weights="w", intervals="mean-field").predict()
    found = clone(model).fit(X, D.y, sample_weight=D.w).predict(X, return_std=True)
    assert_allclose(np.transpose(found), expected[["mean", "sd"]])

    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    named = make_pipeline(scaler.set_output(transform="pandas"), model)
    plain = make_pipeline(StandardScaler(), clone(model).set_params(formula="y ~ x0 + (x0 | x1)"))
    folds, options = GroupKFold(3), {"groups": D.g, "error_score": "raise"}
    new_groups = cross_val_score(named, X, D.y, cv=folds, **options)
    assert_allclose(
        cross_val_score(plain, X.to_numpy(), D.y, cv=folds, **options), new_groups, rtol=1e-5
    )
    known_groups = cross_val_score(model, X, D.y, cv=KFold(3, shuffle=True, random_state=0))
    assert known_groups.min() > 0.8 > new_groups.max()
    with pytest.raises(sv.InputError, match="Transform y instead"):
        MixedRegressor("log(y) ~ x + (1 | g)").fit(X, D.y)
    with pytest.raises(ValueError, match="X has 3 features, but MixedRegressor is expecting 2"):
        plain[-1].fit(X.to_numpy(), D.y).predict(D[["x", "g", "z"]].to_numpy())


def test_the_estimator_takes_the_options_of_the_likelihood():
    for options in {"sigma": "~ k"}, {"family": "student_t", "df": 4}:
        model = MixedRegressor("~ x + (1 | g)", intervals="mean-field", **options)
        expected = sv.fit("y ~ x + (1 | g)", D, intervals="mean-field", **options).summary()
        assert_allclose(model.fit(D.drop(columns="y"), D.y).fit_.summary(), expected)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.dok_array])
def test_the_estimator_takes_a_sparse_array_as_the_dense_one(form):
    X, model = D[["x", "z"]].to_numpy(), MixedRegressor("~ x0 + x1", intervals="mean-field")
    expected = clone(model).fit(X, D.y).predict(X)
    assert_allclose(model.fit(form(X), D.y).predict(form(X)), expected)
    assert model.n_features_in_ == 2


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_passes_scikit_learns_checks():
    results = check_estimator(MixedRegressor("~ ."), on_fail=None)
    failed = {a["check_name"]: str(a["exception"]) for a in results if a["status"] == "failed"}
    # Weights are precisions and not repeats, and a response with no noise is refused.
    assert all("weight_equivalence" in name or "no noise" in why for name, why in failed.items()), (
        failed
    )
    assert len(failed) < 6 < 40 < len(results)


def test_a_plot_keeps_what_a_notebooks_backend_sets_as_it_loads(fit, monkeypatch):
    def loading(*arguments, figure=plt.figure, **options):
        plt.rcParams["interactive"] = True
        return figure(*arguments, **options)

    monkeypatch.setattr(plt, "figure", loading)
    with plt.rc_context():
        fit.plot.effects("h")
        assert plt.rcParams["interactive"]
        assert plt.rcParams["text.parse_math"]


@pytest.mark.parametrize(
    ("terminal", "wanted"), [(True, None), (False, None), (True, False), (False, True)]
)
def test_progress_goes_to_a_terminals_standard_error(terminal, wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(
        progress, "report", lambda text, report=progress.report: (report(text), time.sleep(0.3))
    )
    sv.fit("y ~ x + (1 | g)", D, progress=wanted)
    out, err = capsys.readouterr()
    assert out == ""
    if terminal if wanted is None else wanted:
        assert re.search(r"streamvi: fitting \(\d+ s\).*\r +\r$", err)
    else:
        assert err == ""


def test_leaving_a_row_out_of_a_crossed_fit_is_like_fitting_without_it():
    formula, data = "diameter ~ 1 + (1 | plate) + (1 | sample)", public("Penicillin")
    densities = sv.fit(formula, data).loo()
    assert densities.notna().all()
    for row in (0, 77):
        new = sv.fit(formula, data.drop(row)).predict(data.loc[[row]], kind="observation")
        wanted = stats.norm.logpdf(data.diameter[row], new["mean"], new.sd)
        assert_allclose(densities[row], wanted, atol=0.05)
