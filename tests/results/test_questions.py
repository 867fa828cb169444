"""An analyst's questions, beside R's answers (scripts/pin_questions.R) and the fit's own others."""

import functools
import io
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import streamvi as sv
from streamvi.api.cli import main
from tests import kinds
from tests.helpers import public
from tests.kinds import gap

R = json.loads((Path(__file__).parent / "questions.json").read_text())
COUNTS = "y ~ log(base) * trt + log(age) + (1 | subject)"
MODELS = {
    "gaussian": (
        "normexam ~ poly(standLRT, 2) * sex + intake + (1 + standLRT | school)",
        "Exam",
        "gaussian",
    ),
    "binary": (
        "use ~ age + I(age^2) + urban * livch + (1 | district)",
        "Contraception",
        "binomial",
    ),
    "counts": (COUNTS, "epil", "poisson"),
    "dispersed": (COUNTS, "epil", "negative_binomial"),
    "slopes": ("Reaction ~ Days + (1 + Days | Subject)", "sleepstudy", "gaussian"),
}


@functools.cache
def fitted(name, **options):
    formula, data, family = MODELS[name]
    return sv.fit(formula, public(data), family=family, **({"intervals": "calibrated"} | options))


def reloaded(fit, rows=True):
    fit.save(file := io.BytesIO(), rows=rows)
    return sv.load(io.BytesIO(file.getvalue()))


ASKED = {
    "intake": ("gaussian", "marginal_means", "intake", {}),
    "pairwise": ("gaussian", "marginal_means", "intake", {"contrast": "pairwise"}),
    "reference": ("gaussian", "marginal_means", "intake", {"contrast": "reference"}),
    "consecutive": ("gaussian", "marginal_means", "intake", {"contrast": "consecutive"}),
    "sex_at": (
        "gaussian",
        "marginal_means",
        "sex",
        {"by": "standLRT", "at": {"standLRT": [-1, 1.5]}},
    ),
    "livch_link": ("binary", "marginal_means", "livch", {"by": "urban", "scale": "link"}),
    "livch": ("binary", "marginal_means", "livch", {}),
    "trt": ("counts", "marginal_means", "trt", {}),
    "reading": ("gaussian", "slopes", "standLRT", {"by": "sex", "groups": "typical"}),
    "age": ("binary", "slopes", "age", {"groups": "typical"}),
    "children": ("binary", "slopes", "livch", {"groups": "typical"}),
    "base": ("counts", "slopes", "base", {"groups": "typical"}),
}


@pytest.mark.parametrize("name", ASKED)
def test_means_and_slopes_are_those_of_emmeans_and_marginaleffects(name):
    """The posterior is a little wider, since it allows for the variances."""
    (model, method, what, options), (estimates, errors) = ASKED[name], np.array(R[name])
    table = getattr(fitted(model), method)(what, **options)
    assert (np.abs(table["median"] - estimates) < 0.2 * errors).all()
    assert_allclose(table.sd / errors, 1.05, atol=0.12)


def test_simultaneous_intervals_are_tukeys():
    table = fitted("gaussian").marginal_means("intake", contrast="pairwise", simultaneous=True)
    assert table.index[0] == "bottom 25% - mid 50%"
    assert_allclose((table.upper - table.lower) / 2, R["tukey"], rtol=0.03)


def test_a_marginal_mean_is_a_contrast_and_is_indexed_by_level():
    table = fitted("slopes").marginal_means("Days", at={"Days": [7, 2]})
    assert table.index.tolist() == [7, 2]
    assert_allclose(table, fitted("slopes").contrast([[1, 7], [1, 2]]), rtol=1e-9)


@pytest.mark.parametrize("name", R["r2"])
def test_r2_is_that_of_performance(name):
    table = fitted(name).r2()
    assert table.index.tolist() == ["marginal", "conditional"]
    assert (np.abs(table["median"] - R["r2"][name]) < 0.75 * table.sd).all()


def test_coefficients_are_lme4s_and_allow_for_the_covariance_with_beta():
    table, subjects = fitted("slopes").coefficients(), public("sleepstudy").Subject.unique()
    assert (np.abs(table["mean"] - R["coef"]) < 0.35 * table.sd).all()
    at_zero = fitted("slopes").predict({"Days": 0, "Subject": subjects})
    assert_allclose(table[::2][["mean", "sd"]], at_zero[["mean", "sd"]], rtol=1e-8)
    by_subject = fitted("slopes").slopes("Days", by="Subject")
    assert gap(by_subject, table[1::2]) < 0.12


def test_averaging_over_groups_is_the_integral_over_their_effects():
    fit, at = fitted("binary", intervals="mean-field"), {"age": 0, "livch": "1"}
    typical, averaged = (
        fit.marginal_means("urban", at=at, groups=a) for a in ("typical", "averaged")
    )
    assert (typical.columns.name, averaged.columns.name) == (
        "a typical group",
        "averaged over groups",
    )
    link = fit.marginal_means("urban", at=at, scale="link")
    z, sd = (
        special.ndtri((np.arange(4000) + 0.5) / 4000),
        fit.posterior.covariances[0].mean_inverse()[0, 0] ** -0.5,
    )
    for table, spread in ((typical, link.sd), (averaged, np.hypot(link.sd, sd))):
        expected = special.expit(link[["mean"]].to_numpy() + np.outer(spread, z)).mean(1)
        assert_allclose(table["mean"], expected, atol=2e-4)


def test_the_rows_of_an_unseen_group_share_its_effect():
    fit, cells = (
        fitted("slopes"),
        pd.DataFrame({"Days": [3, 3, 3, 3, 8], "Subject": [1, 1, 2, 3, 308]}),
    )
    table = fit.average(cells.assign(part=["one", "one", "two", "two", "seen"]), by="part")
    rows, population = fit.predict(cells), fit.predict(cells[:1], groups="none").sd[0]
    assert table.sd["one"] == pytest.approx(rows.sd[0], rel=0.04)
    assert table.sd["two"] == pytest.approx(np.hypot(rows.sd[0], population) / 2**0.5, rel=0.04)
    assert table.loc["seen", "mean"] == pytest.approx(rows["mean"][4], rel=1e-9)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_every_kind_of_model_answers_as_its_predictions_do(kind):
    fit, cells = kinds.plain(kind), kinds.rows()[:6].assign(cell=range(6), n=[1, 2, 3, 4, 0, 5])
    rows, each = fit.predict(cells), fit.average(cells, by="cell")
    assert (np.abs(each["mean"] - rows["mean"]) < 0.05 * rows.sd).all()
    assert_allclose(each.sd, rows.sd, rtol=0.06)
    whole = reloaded(fit, rows=False).average(cells, weights="n")
    assert whole["mean"].item() == pytest.approx(
        np.average(each["mean"], weights=cells.n), rel=2e-3
    )
    up, down = (fit.predict(cells.assign(x=cells.x + h))["mean"].mean() for h in (0.01, -0.01))
    assert fit.slopes("x", data=cells)["mean"].item() == pytest.approx((up - down) / 0.02, rel=0.01)
    draws, new = fit.simulate(cells, draws=2000), fit.predict(cells, kind="observation")
    assert (np.abs(draws.mean(0) - new["mean"]) < 0.08 * new.sd).all()
    assert_allclose(draws.std(0), new.sd, rtol=0.1)
    assert 0 < fit.r2()["mean"]["marginal"] < fit.r2()["mean"]["conditional"] < 1
    assert fit.coefficients("g").shape == fit.random_effects("g").shape


@pytest.mark.parametrize(
    "options",
    [
        {"intervals": "exact", "draws": 2048},
        pytest.param({"intervals": "mean-field"}, marks=pytest.mark.slow),
        pytest.param({"method": "gibbs"}, marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_interval_gives_like_answers(options):
    ours, usual = kinds.fitted("smooths", **options), kinds.plain("smooths")
    for ask in (
        lambda fit: fit.coefficients(),
        lambda fit: fit.marginal_means("z", at={"z": [0.5, 2]}, contrast="pairwise"),
        lambda fit: fit.average(by="g"),
        lambda fit: fit.slopes("z"),
        lambda fit: fit.r2(),
    ):
        assert gap(ask(ours), ask(usual)) < 0.5
    assert ours.simulate(draws=3).shape == (3, len(kinds.rows()))


def test_a_model_with_no_groups_answers_too():
    data = public("Contraception")
    fit = sv.fit("use ~ urban", data, family="binomial")
    assert_allclose(
        fit.marginal_means("urban")["mean"], (data.use == "Y").groupby(data.urban).mean(), atol=1e-3
    )
    assert fit.simulate(draws=200).mean() == pytest.approx((data.use == "Y").mean(), abs=0.01)
    assert_allclose(*fit.r2().to_numpy())


def test_simulated_new_groups_have_the_populations_spread():
    fit, data = fitted("slopes"), public("sleepstudy")
    draws, wanted = (
        fit.simulate(groups="new", draws=2000, seed=3),
        fit.predict(kind="observation", groups="new"),
    )
    assert_allclose(draws.std(0), wanted.sd, rtol=0.1)
    assert np.corrcoef(draws[:, [8, 9, 19]].T)[0, 1:] == pytest.approx([0.85, 0.05], abs=0.1)
    assert_allclose(draws, fit.simulate(groups="new", draws=2000, seed=3))
    assert np.isnan(
        fit.simulate(data.assign(Days=data.Days.mask(data.index == 1)), draws=1)[0, :3]
    ).tolist() == [False, True, False]


def test_a_fit_without_rows_answers_or_asks_for_a_table():
    whole, data = fitted("counts"), public("epil")
    assert_allclose(reloaded(whole).slopes("base", by="trt"), whole.slopes("base", by="trt"))
    bare = sv.fit(COUNTS, data, family="poisson", intervals="calibrated", stream=True)
    for ask in (
        bare.average,
        lambda **a: bare.slopes("base", **a),
        lambda **a: bare.marginal_means("trt", **a),
    ):
        with pytest.raises(sv.InputError, match="did not keep.*data"):
            ask()
        assert len(ask(data=data))
    assert gap(bare.marginal_means("trt", data=data), whole.marginal_means("trt")) < 1e-6
    plain = reloaded(fitted("binary"), rows=False)
    assert gap(plain.marginal_means("urban"), fitted("binary").marginal_means("urban")) < 1e-6


def test_dates_truth_values_and_coded_factors_are_predictors_like_any():
    data = kinds.rows().assign(
        on=kinds.rows().x > 0, day=pd.Timestamp("2020-01-01") + pd.to_timedelta(kinds.rows().c, "D")
    )
    fit = reloaded(sv.fit("y ~ on + as.numeric(day) + factor(h %% 3) + (1 | g)", data))
    assert_allclose(fit.slopes("on")["mean"], fit.summary()["mean"].iloc[1])
    assert_allclose(fit.slopes("day")["mean"], fit.summary()["mean"].iloc[2])
    means = fit.marginal_means("on", at={"h": [0, 1, 2]}, contrast="reference")
    assert_allclose(means, fit.summary().iloc[[1]], rtol=1e-7)


@pytest.mark.slow
def test_a_million_cells_are_averaged_in_bounded_memory():
    rng, fit = np.random.default_rng(0), kinds.plain("other families")
    cells = pd.DataFrame({"x": rng.normal(size=10**6), "g": rng.integers(0, 80, 10**6)})
    tracemalloc.start()
    table, (_, peak) = fit.average(cells), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 300e6
    assert table["mean"].item() == pytest.approx(
        fit.predict(cells[:200_000])["mean"].mean(), rel=0.01
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.marginal_means("urbn"), "no predictor 'urbn'. Did you mean 'urban'"),
        (lambda fit: fit.marginal_means("district"), "names groups"),
        (lambda fit: fit.marginal_means("age", contrast="pairwise"), "give values in at"),
        (lambda fit: fit.marginal_means("urban", by="urban"), "both"),
        (lambda fit: fit.marginal_means("urban", at={"livch": "9"}), "did not see"),
        (lambda fit: fit.marginal_means("urban", at={"age": []}), "some values"),
        (lambda fit: fit.marginal_means("urban", contrast="all"), "contrast must be"),
        (lambda fit: fit.slopes("age", by="woman"), "did not keep the column 'woman'"),
        (lambda fit: fit.average(weights="age"), "give the table"),
        (lambda fit: fit.average(public("Contraception"), weights="age"), "negative"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(ask, message):
    with pytest.raises(sv.InputError, match=message):
        ask(fitted("binary"))


def test_cells_that_lack_a_value_are_not_dropped_silently():
    with pytest.warns(sv.FitWarning, match="1 for missing Days"):
        fitted("slopes").average({"Days": [1, None], "Subject": 308})


def test_a_prior_by_name_is_that_of_a_dense_fit(x64):
    data, named = public("sleepstudy"), {"Days": sv.Normal(8.0, 1.5)}
    fit = sv.fit(
        MODELS["slopes"][0], data, prior=sv.Prior(beta=named), intervals="mean-field", tol=1e-10
    )
    X, q = np.c_[np.ones(len(data)), data.Days], fit.posterior
    V = np.kron(np.eye(18), X[:10] @ np.linalg.inv(q.covariances[0].mean_inverse()) @ X[:10].T)
    W = X.T @ np.linalg.inv(V + np.eye(len(X)) / q.noise.mean_inverse())
    covariance = np.linalg.inv(W @ X + np.diag([0, 1.5**-2]))
    assert_allclose(q.beta.cov, covariance, rtol=1e-6)
    assert_allclose(q.beta.mean, covariance @ (W @ data.Reaction + [0, 8 / 1.5**2]), rtol=1e-6)
    assert "normal(8, 1.5)" in repr(fit)
    arrays = sv.mfvb(sv.design(MODELS["slopes"][0], data), prior=sv.Prior(beta=named))
    assert_allclose(arrays.beta.mean[1], q.beta.mean[1], rtol=0.01)
    with pytest.raises(sv.InputError, match="Did you mean 'Days'. It has: Intercept, Days"):
        sv.fit(MODELS["slopes"][0], data, prior=sv.Prior(beta={"days": named["Days"]}))
    for options in ({"beta": {"Days": 8.0}}, {"beta": named, "beta_cov": 1.0}):
        with pytest.raises(sv.InputError, match="beta"):
            sv.Prior(**options)


def test_the_command_line_gives_means_and_averages(tmp_path, capsys):
    (fit := fitted("binary")).save(model := str(tmp_path / "model.svi"))
    (data := public("Contraception")).to_csv(table := tmp_path / "cells.csv")
    means = fit.marginal_means(
        "livch", at={"age": [1.0], "livch": ["0", "3+"]}, contrast="pairwise"
    )
    for words, wanted in (
        (["means", model, "livch", "--at=age=1", "--at=livch=0,3+", "--contrast=pairwise"], means),
        (
            ["average", model, str(table), "--by=urban", "--weights=woman"],
            fit.average(data, by="urban", weights="woman"),
        ),
    ):
        assert main([*words, "--format=csv"]) == 0
        output = capsys.readouterr()
        assert_allclose(pd.read_csv(io.StringIO(output.out), index_col=0), wanted)
        assert wanted.columns.name in output.err
    assert main(["means", model, "livch", "--at=urban=maybe"]) == 2
    assert "some of N, Y" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("form", "escaped"),
    [
        ("text", "<b>_&|"),
        ("markdown", r"\<b\>\_\&\|"),
        ("html", "&lt;b&gt;_&amp;|"),
        ("latex", r"\textless{}b\textgreater{}\_\&\textbar{}"),
    ],
)
def test_a_regression_table_keeps_users_text_as_text(form, escaped):
    data = public("sleepstudy").rename(columns={"Days": "<b>_&|"})
    fits = sv.fit("Reaction ~ `<b>_&|` + (1 | Subject)", data), fitted("slopes")
    text = sv.regression_table({"<b>_&|": fits[0], "two\nlines": fits[1]}, format=form)
    assert text.count(escaped) == 2
    assert "two lines" in text
    assert text.index("Days") < text.index("sd(") < text.index("sigma") < text.index("Rows")
    assert text.count("10.467") == 1


def test_compare_takes_fits_one_after_another():
    flat = sv.fit("Reaction ~ Days + (1 | Subject)", public("sleepstudy"), intervals="calibrated")
    table = sv.compare(flat, fitted("slopes"))
    assert table.index[1] == flat.formula
    assert table.notna().all(axis=None)
    with pytest.raises(sv.InputError, match="at least two fits"):
        sv.compare(flat)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("name", ["slopes", "binary"])
def test_arviz_can_compare_and_check(name):
    import arviz as az

    found = fitted(name).to_arviz(
        draws=2000, log_likelihood=True, posterior_predictive=True, effects=False
    )
    if az.__version__.startswith("0."):
        elpd = az.loo(found).elpd_loo
        assert az.plot_ppc(found, num_pp_samples=5).lines
    else:
        elpd = az.loo(found).elpd
        assert az.plot_ppc_dist(found, num_samples=5).viz["figure"].item().axes[0].lines
    assert elpd == pytest.approx(fitted(name).loo().sum(), abs=2.5)
    assert len(az.compare({"a": found, "b": found})) == 2
    (new,), (seen,) = found.posterior_predictive.values(), found.observed_data.values()
    assert float(new.mean()) == pytest.approx(float(seen.mean()), rel=0.01)


@pytest.mark.slow
def test_labels_that_are_zoned_times_can_be_written_to_netcdf(tmp_path):
    data = kinds.rows().assign(
        day=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(kinds.rows().c, "D")
    )
    found = sv.fit("y ~ (1 | day)", data).to_arviz(draws=10)
    found.to_netcdf(tmp_path / "draws.nc")
    assert found.posterior["day"].values[0] == "2020-01-01 00:00:00+09:00"


@pytest.mark.slow
def test_coefficients_and_averages_are_those_of_nuts(x64):
    """The average is over two seen herds, and two cells of one unseen herd."""
    from scripts.nuts_model import Response, nuts

    data, level = public("cbpp"), sv.HuangWand(df=2.0, scale=np.ones(1))
    prior = sv.Prior(beta_mean=np.zeros(2), beta_cov=25 * np.eye(2), levels=(level,))
    fit = sv.fit(
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        data,
        family="binomial",
        prior=prior,
    )
    X, codes = np.c_[np.ones(len(data)), data.period], data.herd.to_numpy() - 1
    response = Response("binomial", "logit", data["size"].to_numpy())
    draws = nuts(data.incidence.to_numpy(), X, [X[:, :1]], [codes], prior, 12_000, 500, response)
    cells = pd.DataFrame({"period": [1, 4, 1, 2], "herd": [1, 7, 99, 99], "n": [3, 1, 2, 2]})
    new = np.random.default_rng(0).normal(0, draws["Sigma0"][:, 0, 0] ** 0.5)
    effects = np.c_[draws["u0"][:, [0, 6], 0], new, new]
    shares = (
        special.expit(draws["beta"] @ np.c_[np.ones(4), cells.period].T + effects)
        @ cells.n.to_numpy()
        / 8
    )
    own = draws["beta"][:, :1] + draws["u0"][..., 0]
    for table, values in (
        (fit.average(cells, weights="n"), shares[:, None]),
        (fit.coefficients(), own),
    ):
        ends = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        theirs = pd.DataFrame(
            np.c_[values.mean(0), values.std(0), ends.T], columns=table.columns[-5:]
        )
        assert gap(table, theirs) < 0.25
