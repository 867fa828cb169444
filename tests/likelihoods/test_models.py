"""Every family and structure of residuals, with every other feature."""

import io
import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from streamvi.api import cli
from streamvi.likelihoods import families
from streamvi.likelihoods.quadrature import gauss_hermite
from streamvi.runtime import host
from tests.kinds import assert_same_answers, gap
from tests.likelihoods.models import FAMILIES, MODELS, fitted, formula, log_density, plain, rows

every_model, every_family = (pytest.mark.parametrize("name", a) for a in (MODELS, FAMILIES))
# Compiling is slow, so these stand for the models whose code is a part of theirs.
KERNELS = (
    "known",
    "probit",
    "ordinal",
    "gamma",
    "beta",
    "t",
    "inflated negative binomial",
    "ar and sigma",
)
every_kernel = pytest.mark.parametrize("name", KERNELS)
RICH = "x + offset(o) + s(z, k = 5) + (1 | h/g) + (1 | c)"


def as_family(name):
    """The class, its true θ, and what it adds to SciPy's η."""
    model, values = MODELS[name], np.array(list(MODELS[name].own.values()))
    family = families.named(
        model.options.get("family", "gaussian"),
        **{k: v for k, v in model.options.items() if k != "family"},
    )
    if family.categories is not None:
        family = families.named(family.text, categories=(1.0, 2.0, 3.0, 4.0))
        return family, tuple(np.diff(values)), -values.mean()
    theta = {"sigma": lambda a: a**-2, "zero_inflation": lambda a: 1 / a - 1}
    return family, tuple(np.array(theta.get(k, float)(a)) for k, a in model.own.items()), 0


@every_family
@host()
def test_the_distribution_is_scipys(name):
    (kind, theta, shift), data, step = as_family(name), rows(name)[:60], 1e-5
    y, eta = data.y.to_numpy(float), 2 * data.eta.to_numpy()
    family, given = kind(y, 1 + 0 * y), MODELS[name].given(eta, *MODELS[name].own.values())

    def whole(eta, theta):
        return family.kernel_value(eta + shift, theta) + family.constant(theta)

    (value, slope, *slopes), (constant, *changes) = (
        family.kernel(eta + shift, theta),
        family.constants(theta),
    )
    assert_allclose([value + constant, whole(eta, theta)], [log_density(given, y)] * 2, atol=1e-9)
    assert_allclose(
        slope, (whole(eta + step, theta) - whole(eta - step, theta)) / (2 * step), atol=1e-6
    )
    for k, factors in enumerate(np.exp(step * np.eye(len(theta)))):
        change = whole(eta, tuple(theta * factors)) - whole(eta, tuple(theta / factors))
        assert_allclose(slopes[k] + changes[k], change / (2 * step), atol=1e-6)
    mean = family.mean(eta + shift, theta)
    assert_allclose([mean, family.variance(mean, theta)], [given.mean(), given.var()], rtol=1e-4)
    assert_allclose(family.cdf(eta + shift, theta), given.cdf(y), atol=1e-10)
    many, rng = kind(np.tile(y, 400), np.ones(400 * len(y))), np.random.default_rng(0)
    drawn = many.draw(rng, np.tile(eta + shift, 400), theta).reshape(400, -1)
    assert abs(((drawn <= y).mean(0) - given.cdf(y)).mean()) < 0.01


@pytest.mark.parametrize("name", list(FAMILIES)[1:])
@host()
def test_expectations_are_those_of_a_fine_grid(name):
    (kind, theta, shift), data = as_family(name), rows(name)[:40]
    y, mean, variance = data.y.to_numpy(float), data.eta.to_numpy(), np.geomspace(1e-3, 0.5, 40)
    family, (nodes, weights) = kind(y, 1 + 0 * y), gauss_hermite(150)
    given = MODELS[name].given(
        mean + variance**0.5 * nodes[45:-45, None], *MODELS[name].own.values()
    )
    with np.errstate(divide="ignore"):
        exact = weights[45:-45] @ log_density(given, y).clip(-200)
    found, bound = (
        a(mean + shift, variance, theta)[0] + family.constant(theta)
        for a in (family.expected, family.bound)
    )
    assert_allclose(found, exact, atol=1e-4)
    assert (bound <= exact + 1e-4).all()


@every_model
def test_it_finds_the_truth_with_nesting_crossing_a_smooth_and_an_offset(name):
    fit, truth = fitted(name, data := rows(name, rich=True), RICH), {"x": 0.4} | MODELS[name].own
    summary, shift = fit.summary(), "ordinal" in name
    assert fit.converged
    assert list(summary.index[len(summary) - len(truth) + 1 :]) == list(truth)[1:]
    eta = fit.predict(scale="link")
    # The curve's line takes from an ordinal model's thresholds what it would from an intercept.
    level = shift * (eta["mean"] - data.eta).mean()
    errors = summary["median"][list(truth)] - [a + level * (key != "x") for key, a in truth.items()]
    assert (errors.abs() < 3 * summary.sd[list(truth)]).all()
    # Many rows share each effect, so this is far noisier than the coverage of 720 data sets.
    assert ((eta.lower < data.eta + level) & (data.eta + level < eta.upper)).mean() > 0.8


@pytest.mark.parametrize("name", list(FAMILIES)[1:])
def test_a_weight_repeats_its_row(name):
    data = rows(name)[:300]
    weighted, repeated = (
        fitted(name, data, weights="w"),
        fitted(name, data.loc[data.index.repeat(data.w)]),
    )
    assert gap(weighted.summary(), repeated.summary()) < 0.02
    assert weighted.elbo == pytest.approx(repeated.elbo, abs=0.01)


@every_model
def test_saving_and_streaming_change_nothing(name):
    fit, data = plain(name), rows(name)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same_answers(loaded, fit, 1e-9, data)
    assert str(loaded) == str(fit)
    assert_allclose(loaded.loo(), fit.loo())
    streamed = fitted(name, (data[k : k + 250] for k in (0, 250, 500)), stream=True)
    streamed.save(file := io.BytesIO())
    assert streamed.elbo == pytest.approx(fit.elbo, abs=1e-5)
    later = data.assign(t=data.t + 12, when=data.when + 12)
    assert_same_answers(sv.load(io.BytesIO(file.getvalue())), fit, 0.01, later)


@every_model
def test_an_update_is_near_the_whole_fit(name):
    """Its default priors are scaled to the first rows. Without those rows, sites stand for them."""
    data, whole = rows(name), plain(name)
    updated = fitted(name, data[:500]).update(data[500:])
    assert_same_answers(updated, whole, 0.15, data)
    assert updated.elbo == pytest.approx(whole.elbo, abs=0.5)
    again = fitted(name, data[:500], stream=True).update(data[500:])
    errors = abs(again.summary()["median"] - whole.summary()["median"]) / whole.summary().sd
    # The old rows' messages to the family's own parameters ignore how those are correlated.
    assert (errors < np.where(errors.index.isin(list(MODELS[name].own)), 1.2, 0.3)).all()
    assert again.elbo == pytest.approx(whole.elbo, abs=4)


@every_model
def test_simulations_have_the_predicted_distribution(name):
    fit, data = plain(name), rows(name)[:12]
    new = data.assign(
        t=data.t + 15, when=data.when + 15, g=data.g.mask(data.index < 3, data.g + 99)
    )
    draws, predicted = (
        fit.simulate(new, draws=4000),
        fit.predict(new, kind="observation", level=0.8),
    )
    assert (abs(draws.mean(0) - predicted["mean"]) < 0.07 * predicted.sd).all()
    assert_allclose(draws.std(0), predicted.sd, rtol=0.15)
    for end, share in ("lower", 0.1), ("upper", 0.9):
        assert ((draws <= predicted[end].to_numpy()).mean(0) > share - 0.025).all()
        assert ((draws < predicted[end].to_numpy()).mean(0) < share + 0.025).all()


@every_model
def test_the_questions_agree_with_the_predictions(name):
    fit, data = plain(name), rows(name)
    for scale in ("response", "link"):
        cells, predicted = (
            fit.average(data[:4], by="x", scale=scale),
            fit.predict(data[:4].sort_values("x"), scale=scale),
        )
        assert gap(cells, predicted) < 0.35
    slope, ends = fit.slopes("x"), (fit.predict(data.assign(x=data.x + h)) for h in (0.01, -0.01))
    assert (next(ends) - next(ends))["mean"].mean() / 0.02 == pytest.approx(
        slope["mean"].item(), rel=0.01
    )
    assert gap(fit.slopes("x", scale="link"), fit.summary().loc[["x"]]) < 0.1
    means = fit.marginal_means("x", at={"x": [0, 1]}, groups="averaged")
    population = fit.predict(data[:2].assign(x=[0, 1]), groups="new")
    assert_allclose(means["mean"], population["mean"], atol=0.1 * means.sd.min())
    shares = fit.r2()["median"]
    assert 0 < shares["marginal"] < shares["conditional"] < 1
    assert len(fit.coefficients()) == 40
    assert list(MODELS[name].own) == [a for a in MODELS[name].own if a in sv.regression_table(fit)]


@every_family
def test_loo_is_the_density_under_the_fit_without_the_row(name):
    """The family's own parameters stay where all the rows put them."""
    data, (nodes, weights), found = rows(name), gauss_hermite(40), plain(name).loo()
    for row in (found.idxmin(), 0):
        without = fitted(name, data.drop(row))
        eta = without.predict(data.loc[[row]], scale="link").iloc[0]
        own = plain(name).summary()["median"][list(MODELS[name].own)]
        with np.errstate(divide="ignore"):
            logs = log_density(MODELS[name].given(eta["mean"] + eta.sd * nodes, *own), data.y[row])
        assert found[row] == pytest.approx(special.logsumexp(logs, b=weights), rel=0.03, abs=0.02)


@pytest.mark.slow
@every_model
def test_plots_and_arviz(name):
    import matplotlib.pyplot as plt

    fit, own = plain(name), MODELS[name].own
    labels = [label.get_text() for axes in fit.plot().axes for label in axes.get_yticklabels()]
    assert all(any(key in label for label in labels) for key in own)
    assert fit.plot.predictive_check(draws=20).axes
    assert fit.plot.predictions("x").axes
    assert fit.plot.groups(rows(name), "x", labels=[0, 1]).axes
    residuals = fit.plot.residuals().axes[0].lines[0].get_ydata()
    assert stats.kstest(residuals, "norm").statistic < 0.06
    plt.close("all")
    tree, summary = fit.to_arviz(log_likelihood=True, posterior_predictive=True), fit.summary()
    for key in own:
        draws = (
            tree.posterior["thresholds"].sel(threshold=key) if "|" in key else tree.posterior[key]
        )
        assert float(draws.median()) == pytest.approx(
            summary["median"][key], abs=0.2 * summary.sd[key]
        )
        assert float(draws.std()) == pytest.approx(summary.sd[key], rel=0.25)
    logs = tree.log_likelihood["y"].values[0]
    by_weights = np.log(len(logs)) - special.logsumexp(-logs, 0)
    # Holding the variances where all the rows put them gains about one for each.
    assert fit.loo().sum() - by_weights.sum() == pytest.approx(1 + len(own), abs=3)


@every_model
def test_the_command_line(name, tmp_path, capsys):
    rows(name).to_csv(path := tmp_path / "rows.csv")
    flags = [f"--{key}={value}" for key, value in MODELS[name].options.items()]
    words = [str(path), formula(name), *flags, "--intervals=calibrated", "--format=json"]
    assert cli.main(["fit", *words, "--no-cache"]) == 0
    printed, fit = json.loads(capsys.readouterr().out), plain(name)
    assert (printed["family"], printed["link"]) == (fit.family, fit.link)
    assert_allclose([row["sd"] for row in printed["summary"]], fit.summary().sd, rtol=1e-3)


@pytest.mark.parametrize("name", ["known", "ordinal", "t, df given", "ar and sigma"])
def test_many_responses(name):
    data = rows(name)[:240].assign(copy=lambda d: d.y, empty=np.nan)
    with pytest.warns(sv.FitWarning, match="1 of 3 responses failed"):
        table = sv.fit_many(formula(name)[2:], data, ["y", "empty", "copy"], **MODELS[name].options)
    alone = fitted(name, data, intervals=None).summary()
    assert list(table.loc["copy"].index) == list(alone.index)
    assert gap(table.loc["copy"], alone) < 1e-6


@pytest.mark.slow
@every_kernel
def test_jit_vmap_and_grad(name, x64):
    design = sv.design(formula(name), rows(name), **MODELS[name].options)

    def answer(scale):
        q = sv.mfvb(design, weights=scale ** design.X[:, 1], tol=1e-9)
        return q.beta.mean[1] + q.elbo / 100 + sum(q.parameters.values())

    values, changes = np.array(
        jax.jit(jax.vmap(jax.value_and_grad(answer)))(np.array([1, 1.001, 0.999]))
    )
    assert changes[0] == pytest.approx((values[1] - values[2]) / 2e-3, rel=2e-3)
    # The array functions scale their default priors a little differently.
    q = plain(name).posterior
    assert values[0] == pytest.approx(
        q.beta.mean[1] + q.elbo / 100 + sum(q.parameters.values()), rel=5e-3
    )


@pytest.mark.slow
@every_kernel
def test_several_devices_in_float32(name):
    assert_same_answers(fitted(name, device="all", dtype="float32"), plain(name), 0.05, rows(name))
