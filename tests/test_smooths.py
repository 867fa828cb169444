"""Formulas with smooths, group curves and crossed factors."""

import functools
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import streamvi as sv
from streamvi.data.levels import grouping_name
from tests.dense_mfvb import dense_mfvb
from tests.helpers import assert_same_fit, model_matrix, public

FORMULA = "y ~ s(x, k = 6) + (1 | h) + (s(x, k = 4) | h:g) + (z | item)"
PENICILLIN = "diameter ~ 1 + (1 | plate) + (1 | sample)"


def rows(seed=0, n=480):
    """Simulated: 24 groups `g` in 6 `h`, crossed with 20 items."""
    rng, g = np.random.default_rng(seed), np.arange(n) % 24
    x, z, item = rng.uniform(2, 5, n), rng.normal(size=n), rng.permutation(np.arange(n) % 20)
    a, b, c = rng.normal(0, 0.4, (3, 24))[:, g]
    y = np.sin(3 * x) + rng.normal(size=6)[g // 4] + a + b * (x - 3.5) + c * np.cos(2 * x)
    y += (rng.normal(0, 0.5, (20, 2))[item] * np.c_[np.ones(n), z]).sum(1) + rng.normal(0, 0.4, n)
    columns = {"y": y, "x": x, "z": z, "g": g, "h": g // 4, "item": item}
    return pd.DataFrame(columns | {"f": rng.choice(["a", "b"], n), "w": rng.uniform(1, 2, n)})


@functools.cache
def fitted(**options):
    return sv.fit(FORMULA, rows(), **options)


def test_the_formula_is_the_dense_model_and_predicts_as_it_does():
    data, mean, cov = rows(), np.array([1.0, 0]), np.diag([9.0, 4])
    levels = {"h": sv.HalfT(scale=2), "s(x)": sv.HalfT(df=2, scale=5)}
    levels |= {
        "h:g": (sv.HuangWand(scale=[2, 1]), sv.HalfT(scale=1)),
        "item": sv.HuangWand(scale=1),
    }
    prior = sv.Prior(beta_mean=mean, beta_cov=cov, noise=sv.HalfT(scale=1), levels=levels)
    fit = sv.fit(FORMULA, data, prior=prior, intervals="mean-field", tol=1e-10)

    def terms(d):
        one, line = np.ones((len(d), 1)), np.c_[np.ones(len(d)), d.x]
        small, large = (sv.Spline(data.x, k)(d.x) for k in (4, 6))
        pairs = [(one, d.h), (line, d.g), (small, d.g), (np.c_[one, d.z], d.item), (large, 0 * d.g)]
        return line, [(z, code.to_numpy()) for z, code in pairs]

    priors = [(1, [2]), (2, [2, 1]), (1, [1]), (2, [1, 1]), (2, [5])]
    dense = dense_mfvb(data.y.to_numpy(), *terms(data), mean, cov, (1, 1), priors, tol=1e-9)
    assert_allclose(fit.elbo, dense["elbo"][-1], atol=1e-7)
    assert_allclose(fit.posterior.covariances[1][1].scale, dense["levels"][2].Lambda, rtol=1e-5)
    assert_allclose(fit.random_effects("item")["mean"], dense["u_mean"][3].ravel(), atol=1e-6)
    assert list(fit.summary().index[[6, 10]]) == ["sd(s(x)|h:g)", "sd(s(x))"]

    new = data.assign(item=data.item[::-1].to_numpy(), x=2 * data.x - 3.5)
    X, every = terms(new)
    wide = [(np.eye(g.max() + 1)[g][:, :, None] * z[:, None]).reshape(len(z), -1) for z, g in every]
    item = fit.posterior.covariances[2].mean()
    for options, table, used, extra in (
        ({}, new, [1, 1, 1, 1, 1], 0),
        ({"groups": "none"}, new[["x"]], [0, 0, 0, 0, 1], 0),
        ({"through": "h"}, new[["x", "h"]], [1, 0, 0, 0, 1], 0),
        ({"through": "item"}, new, [0, 0, 0, 1, 1], 0),
        ({}, new.assign(item=99), [1, 1, 1, 0, 1], (every[3][0] @ item * every[3][0]).sum(1)),
    ):
        C, found = np.hstack([X, *map(np.multiply, wide, used)]), fit.predict(table, **options)
        assert_allclose(found["mean"], C @ dense["mean"], atol=1e-5)
        assert_allclose(found.sd**2, (C @ dense["cov"] * C).sum(1) + extra, rtol=1e-5)


@pytest.mark.slow
def test_intervals_and_predictions_agree_with_sampling():
    fit, exact = fitted(), fitted(intervals="exact", draws=4096)
    ends = ["lower", "median", "upper"]
    assert (fit.summary() - exact.summary())[ends].div(exact.summary().sd, axis=0).abs().max(
        axis=None
    ) < 0.5
    draws = exact.to_arviz(draws=3000).posterior
    assert list(draws["sd_smooths"].coords["smooths_term"].values) == ["s(x)"]
    new = rows()[:1].assign(x=4.0, z=1.0, item=3)
    small, large = (sv.Spline(rows().x, k)([4.0])[0] for k in (4, 6))
    beta, h, g, item, smooth = (
        draws[n].values[0] for n in ("beta", "u_h", "u_h:g", "u_item", "u_smooths")
    )
    population = beta @ [1, 4] + smooth @ large
    whole = population + h[:, 0, 0] + g[:, 0] @ [1, 4, *small] + item[:, 3].sum(1)
    for sample, found in ((population, fit.predict(new, groups="none")), (whole, fit.predict(new))):
        assert abs(found["mean"][0] - sample.mean()) < 0.07 * sample.std()
        assert_allclose(found.sd[0], sample.std(), rtol=0.07)


@pytest.mark.slow
def test_gibbs_agrees_on_crossed_data():
    data = public("Penicillin")
    fit, chains = (sv.fit(PENICILLIN, data, **o) for o in ({}, {"method": "gibbs", "draws": 4000}))
    gaps = (fit.summary() - chains.summary()).div(chains.summary().sd, axis=0)
    assert gaps[["lower", "median", "upper"]].abs().max(axis=None) < 0.2
    assert_allclose(fit.random_effects("plate").sd, chains.random_effects("plate").sd, rtol=0.05)
    assert_same_fit(sv.fit(PENICILLIN, data.sample(frac=1, random_state=0), stream=True), fit)
    assert "plate 24, sample 6 (crossed)" in str(fit)
    assert fit.icc().equals(fit.icc(cumulative=False))


@pytest.mark.parametrize("sigma", [1e-2, 1e-3, 1e-4])
def test_crossed_data_with_little_noise_converge(sigma):
    data, rng = public("Penicillin"), np.random.default_rng(0)
    effects = (rng.normal(size=24)[pd.factorize(data[name])[0]] for name in ("plate", "sample"))
    fit = sv.fit(PENICILLIN, data.assign(diameter=sum(effects) + rng.normal(0, sigma, 144)))
    assert fit.iterations < 40
    assert fit.summary().lower["sigma"] < sigma < fit.summary().upper["sigma"]


@pytest.mark.slow
def test_bands_cover_a_simulated_curve():
    covered, grid = [], np.linspace(0.01, 0.99, 50)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=200)
        fit = sv.fit(
            "y ~ s(x)", {"x": x, "y": np.sin(9 * x**2) + rng.normal(0, 0.4, 200)}, draws=512
        )
        band, truth = fit.predict({"x": grid}), np.sin(9 * grid**2)
        covered.append(((band.lower < truth) & (truth < band.upper)).mean())
    assert 0.92 < np.mean(covered) < 0.98
    assert fit.n_groups == {}
    assert_frame_equal(reloaded(fit, False).predict({"x": grid}), band)
    assert len(fit.plot().axes) == 6


def reloaded(fit, rows):
    fit.save(file := io.BytesIO(), rows=rows)
    return sv.load(io.BytesIO(file.getvalue()))


@pytest.mark.slow
def test_saving_with_and_without_rows():
    fit = fitted()
    light, whole = reloaded(reloaded(fit, False), True), reloaded(fit, True)
    assert str(light) == str(fit)
    assert_frame_equal(light.predict(rows(1)), fit.predict(rows(1)), rtol=1e-9)
    assert_frame_equal(light.random_effects("g"), fit.random_effects("g"), rtol=1e-9)
    assert_allclose(whole.residuals(), rows().y - fit.predict(rows())["mean"], atol=1e-10)


@pytest.mark.slow
def test_a_curve_for_each_level_and_a_varying_coefficient():
    rng, data = np.random.default_rng(0), rows()
    truths = [np.sin, lambda x: np.cos(2 * x), lambda x: (x - 3.5) ** 2 / 3]
    eta = np.where(data.f == "a", truths[0](data.x), truths[1](data.x)) + data.z * truths[2](data.x)
    data["y"] = rng.poisson(np.exp(3 + eta))
    fit = sv.fit("y ~ s(x, by = f, k = 8) + s(x, by = z, k = 5)", data, family="poisson")
    names = ["sd(s(x):f[a])", "sd(s(x):f[b])", "sd(s(x):z)"]
    assert list(fit.summary().index[-3:]) == names
    for panel, truth, level in zip(fit.plot.smooths().axes, truths, (3, 3, 0), strict=True):
        grid, curve = panel.lines[0].get_data()
        assert np.abs(curve - level - truth(grid)).mean() < 0.05
    assert_allclose(reloaded(fit, True).loo(), fit.loo())


@pytest.mark.slow
def test_group_curves_can_be_plotted_and_updated():
    data, formula = rows(), "y ~ x + (s(x, k = 4) | g)"
    first = sv.fit(formula, data[:240])
    assert len(first.plot.groups(data, "x").axes) == 12
    both = first.update(data[240:])
    assert both.posterior.covariances[0][1].xi == 1 + 24 * 2
    assert both.random_effects().sd.mean() < first.random_effects().sd.mean()


def test_the_chain_with_the_most_effects_is_nested():
    for terms, order, depth in (
        ("(1 | item) + (1 | h/g)", ["h", "h:g", "item"], 2),
        ("(z | item) + (1 | g) + (1 | h)", ["item", "h", "g"], 1),
        ("(1 | item) + (1 | g) + (1 | g:item) + s(x)", ["g", "g:item", "item", "(smooths)"], 2),
    ):
        design = model_matrix(f"y ~ {terms}", rows(), None)
        assert (list(map(grouping_name, design.encoding.labels)), len(design.encoding.parents)) == (
            order,
            depth,
        )


def test_a_large_crossing_is_planned_sparsely():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=10**5), "a": np.arange(10**5) // 5, "b": np.arange(10**5) % 5000}
    tracemalloc.start()
    model_matrix("y ~ (1 | a) + (1 | b)", data, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 10**5


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x, z)", {}, "has one variable"),
        ("s(x, m = 2)", {}, "has one variable"),
        ("s(x, k = 3)", {}, "k must be a whole number from 4"),
        ("s(x):f", {}, "can only be added"),
        ("z - s(x) + (1 | g)", {}, "can only be added"),
        ("s(x) + s(x, k = 5)", {}, "there twice"),
        ("s(f)", {}, "needs numbers"),
        ("s(rank(x))", {}, "'rank' is not allowed"),
        ("s(g %% 2)", {}, "at least three distinct values"),
        ("s(x, by = factor(round(z * 9)))", {}, r"For many groups, write \(s\(x\) \| group\)"),
        ("(s(x, k = 50) | g)", {}, "limit is 40"),
        ("(1 | item) + (1 | g)", {"method": "vmp"}, "cannot fit crossed"),
        ("s(x)", {"prior": sv.Prior(levels={"s(z)": sv.HalfT()})}, r"Did you mean 's\(x\)'"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(f"y ~ {terms}", rows(), **options)
