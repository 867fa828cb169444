"""Intervals in the other families, against the posterior on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from streamvi.inference import ascent, sites
from streamvi.inference.conditional import GaussianMixture
from streamvi.inference.intervals import adaptive, importance, refinement, weighing
from streamvi.runtime import host
from tests.dense_families import LOG_PMF
from tests.helpers import assert_never_falls, slow, table

AT = np.array([0.025, 0.5, 0.975])
ENDS = ["lower", "median", "upper"]


def with_zeros(seed, family="poisson"):
    """Simulated: 20 groups of 12 rows with an sd of 3, so that some groups hold only zeros."""
    rng, g = np.random.default_rng(seed), np.arange(240) // 12
    eta = 1 + 3 * rng.normal(size=20)[g]
    if family == "binomial":
        y = rng.binomial(10, special.expit(eta - 4))
    else:
        y = rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(3, 1 / 3, 240)))
    assert (np.bincount(g, y) == 0).any()
    formula = "cbind(y, 10 - y) ~ 1 + (1 | g)" if family == "binomial" else "y ~ 1 + (1 | g)"
    return formula, pd.DataFrame({"y": y, "g": g})


def quantiles(grid, mass):
    mass = mass / mass.sum()
    sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
    return [*np.interp(AT, mass.cumsum() - mass / 2, grid), sd]


def on_a_grid(data, family):
    """The intercept, the sd, the lowest group's predictor and the log evidence, by brute force."""
    beta, sd, fine = np.linspace(-12, 6, 91), np.geomspace(1, 16, 90), np.arange(60_000) / 1000 - 45
    by_group = data.y.to_numpy().reshape(20, 12, 1)
    logs = np.array([LOG_PMF[family](y, 10, fine, 1).sum(0) for y in by_group])
    peaks, lowest, joint, shares = logs.max(1), by_group.sum(1).argmin(), [], []
    # The likelihood of large counts is narrower than the cells that the prior needs.
    likelihoods = np.exp(logs - peaks[:, None]).reshape(20, -1, 20).mean(2)
    eta = fine.reshape(-1, 20).mean(1)
    for one in sd:
        prior = stats.norm.pdf(eta, beta[:, None], one) * 0.02
        groups = np.log(prior @ likelihoods.T + 1e-300)
        joint.append(
            groups.sum(1)
            + stats.norm.logpdf(beta, 0, 10)
            + np.log(2 * one * stats.t.pdf(one, 2, scale=2.5))
        )
        shares.append(np.exp(joint[-1] - groups[:, lowest] - joint[-1].max()) @ prior)
    joint = np.array(joint)
    mass, predictor = (
        special.softmax(joint),
        special.softmax(joint.max(1)) @ shares * likelihoods[lowest],
    )
    evidence = special.logsumexp(joint) + peaks.sum() + np.log(0.2 * np.log(sd[1] / sd[0]))
    rows = quantiles(beta, mass.sum(0)), quantiles(sd, mass.sum(1)), quantiles(eta, predictor)
    return np.array(rows), evidence, 12 * lowest


@pytest.mark.parametrize(("family", "seed"), [("poisson", 3), ("binomial", 0)])
def test_groups_of_zeros_match_the_posterior_on_a_grid(family, seed):
    formula, data = with_zeros(seed, family)
    expected, evidence, row = on_a_grid(data, family)
    for kind, most in {None: 0.25, "exact": 0.1}.items():
        fit = sv.fit(formula, data, family=family, intervals=kind, draws=4096)
        found = np.vstack([fit.summary()[ENDS], fit.predict(scale="link")[ENDS][row : row + 1]])
        gaps = np.abs(found - expected[:, :3]) / expected[:, 3:]
        assert gaps[:2].max() < most
        assert gaps[2].max() < 0.4
    assert_allclose(fit.log_evidence, evidence, atol=0.01)
    assert fit.elbo < fit.log_evidence
    assert_allclose(fit.contrast([2.0]).iloc[0], 2 * fit.summary().iloc[0])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
@pytest.mark.parametrize("crossed", ["", " + (1 | item)"])
def test_groups_of_zeros_never_narrow_the_interval(family, crossed):
    formula, data = with_zeros(3, family)
    data["item"] = np.arange(240) % 30
    fits = [
        sv.fit(formula + crossed, data, family=family, intervals=k)
        for k in ("calibrated", "mean-field")
    ]
    ours, theirs = (fit.summary().loc["sd(Intercept|g)"] for fit in fits)
    assert theirs.upper - theirs.lower < ours.upper - ours.lower < 2 * (theirs.upper - theirs.lower)


def nested_rows(slopes):
    """Simulated: 40 groups of 2 groups of 3 binary rows."""
    rng, g = np.random.default_rng(1), np.arange(240) // 3
    x = rng.normal(size=240)
    eta = (
        x
        + 2 * rng.normal(size=80)[g]
        + 2 * (x * rng.normal(size=80)[g] if slopes else rng.normal(size=40)[g // 2])
    )
    return pd.DataFrame({"y": rng.logistic(size=240) < eta, "x": x, "g": g, "h": g // 2})


@pytest.mark.parametrize("slopes", [False, True])
def test_refined_sites_give_each_group_its_posterior_mean(slopes):
    """With β known, every group's mean must be that of a fine grid over its effects."""
    data, scales = nested_rows(slopes), sv.HuangWand(scale=[2, 2] if slopes else 2)
    prior = sv.Prior(beta_mean=[0, 1], beta_cov=1e-10, levels=[scales] * (2 - slopes))
    formula = "y ~ x + (x | g)" if slopes else "y ~ x + (1 | h/g)"
    record = sv.fit(formula, data, family="binomial", prior=prior, intervals="calibrated")._record
    about = record.draws.about
    with host():
        T = np.asarray(record.units.of_variances(about.model.blocks)) @ np.linalg.inv(about.root)
        mixture = GaussianMixture(about.model, record.groups, about.root[..., None])
        means, variances = mixture.marginals(record.units.levels)[0][..., 0].swapaxes(0, 1)
    noise = np.array(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2, indexing="ij")).reshape(2, -1)
    u, x, sign = T @ noise, data.x.to_numpy()[:, None], 2 * data.y.to_numpy()[:, None] - 1
    logs = (
        special.log_expit(sign * (x + u[0] + u[1] * (x if slopes else 1))).reshape(80, 3, -1).sum(1)
    )
    if slopes:
        mass, values = special.softmax(logs - (noise**2).sum(0) / 2, axis=1), u.T
    else:
        inner = special.logsumexp((logs - noise[1] ** 2 / 2).reshape(40, 2, 61, 61), axis=3).sum(1)
        mass, values = special.softmax(inner - noise[0, ::61] ** 2 / 2, axis=1), u[:1, ::61].T
    assert_allclose(means, mass @ values, atol=0.02)
    assert_allclose(variances, mass @ values**2 - (mass @ values) ** 2, rtol=0.06)


@pytest.mark.parametrize(
    ("nodes", "effects"), [(1, 2), (5, 1), (41, 1), (25, 2), (9, 3), (5, 4), (5, 9)]
)
def test_a_rule_has_the_moments_of_a_standard_normal(nodes, effects):
    points, logs = adaptive.rule(nodes, effects)
    assert len(points) <= 256
    assert_allclose(
        np.exp(logs) @ np.c_[np.ones(len(logs)), points], np.eye(effects + 1)[0], atol=1e-12
    )
    assert_allclose(points.T * np.exp(logs) @ points, np.eye(effects) * (nodes > 1), atol=1e-4)


def test_only_rough_groups_get_nodes_and_bins_hold_them_whole():
    rng = np.random.default_rng(0)
    codes, rough = rng.integers(0, 3000, 40_000), rng.choice([0, 0.5, 5], 3000)
    with host():
        plan = adaptive.plan([rough], [codes], [1], 41_000, merge=True)
    assert [bins.rules for bins in plan.bins] == [((5, 1),), ((15, 1),)]
    assert_allclose(plan.places >= 0, np.pad(rough[codes] > 0, (0, 1000)))
    every, used = np.concatenate([bins.rows.ravel() for bins in plan.bins]), plan.places >= 0
    assert_allclose(every[plan.places[used]], np.flatnonzero(used))
    for bins in plan.bins:
        local = (np.arange(len(bins.rows))[:, None] * bins.groups + bins.codes[0])[bins.filled]
        pairs = np.unique([local, codes[bins.rows[bins.filled]]], axis=1)
        assert len(set(pairs[0])) == len(set(pairs[1])) == pairs.shape[1] > 900


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
@pytest.mark.parametrize("sweeps", [3, 14])
@pytest.mark.slow
def test_the_shortcuts_for_many_rows_change_little(family, sweeps, monkeypatch):
    """They fit without mixing, take one step of refinement, and measure a sample's response."""
    rng, g = np.random.default_rng(0), np.arange(36_000) // 30
    x = rng.normal(size=len(g))
    eta = 0.5 * x + 0.7 * rng.normal(size=1200)[g]
    counts = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(g)))
    data = {
        "y": rng.logistic(size=len(g)) < eta if family == "binomial" else counts,
        "x": x,
        "g": g,
    }
    usual = sv.fit("y ~ x + (1 | g)", data, family=family)
    for module in (sites, refinement):
        monkeypatch.setattr(module, "MANY_ROWS", 1000)
    monkeypatch.setattr(ascent, "_FRUGAL", sweeps)
    quick = sv.fit("y ~ x + (1 | g)", data, family=family)
    assert_allclose(quick.posterior.effects[0].mean, usual.posterior.effects[0].mean, atol=2e-5)
    assert_allclose(quick.elbo, usual.elbo, atol=1e-6)
    assert_never_falls(quick.elbo_history)
    gaps = (quick.summary() - usual.summary()).abs().max(axis=1) / usual.summary().sd
    assert 0 < gaps.max() < 0.1


@pytest.mark.slow
def test_skewed_crossed_groups_beyond_the_reach_of_exact_sampling_get_a_warning():
    rng = np.random.default_rng(0)
    a, b = rng.permuted(np.tile(np.arange(1800) // 3, (2, 1)), axis=1)
    y = rng.logistic(size=1800) < 2 * rng.normal(size=600)[a] + 2 * rng.normal(size=600)[b]
    with pytest.warns(sv.FitWarning, match="intervals may be out by"):
        sv.fit("y ~ 1 + (1 | a) + (1 | b)", {"y": y, "a": a, "b": b}, family="binomial")


def unequal_groups():
    rng, g = np.random.default_rng(2), np.repeat(np.arange(6), [2, 2, 3, 3, 150, 400])
    return (
        "y ~ 1 + (1 | g)",
        {"y": 0.2 * rng.normal(size=6)[g] + rng.normal(size=len(g)), "g": g},
        None,
    )


def five_effects():
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    X = rng.normal(size=(4, 300))
    y = (np.vstack([np.ones(300), X]) * 0.4 * rng.normal(size=(5, 30))[:, g]).sum(0) + rng.normal(
        size=300
    )
    return (
        "y ~ a + (a + b + c + d | g)",
        {"y": y, "g": g, **dict(zip("abcd", X, strict=True))},
        None,
    )


def few_rows():
    return "y ~ x + (x | h)", table()[::11], None


def far_from_the_prior():
    data = table().assign(y=lambda d: d.y + 12)
    return "y ~ x + (1 | h)", data, sv.Prior(beta_cov=9.0)


@pytest.mark.filterwarnings("ignore:The prior of")
@pytest.mark.parametrize("case", [unequal_groups, slow(five_effects), few_rows, far_from_the_prior])
def test_a_gaussian_default_turns_exact_where_calibration_fails(case):
    formula, data, prior = case()
    default, calibrated = (
        sv.fit(formula, data, prior=prior, intervals=k) for k in (None, "calibrated")
    )
    exact = sv.fit(formula, data, prior=prior, intervals="exact", draws=2**15, seed=1).summary()
    ours, theirs = (
        ((fit.summary() - exact)[ENDS].abs().max(axis=1) / exact.sd).max()
        for fit in (default, calibrated)
    )
    assert (default.intervals, calibrated.intervals) == ("exact", "calibrated")
    assert ours < 0.25 < theirs
    assert any("may be out by" in note for note in calibrated.notes)


def test_a_default_that_cannot_afford_to_turn_exact_warns(monkeypatch):
    monkeypatch.setattr(weighing, "_EXACT_WORK", 1000)
    with pytest.warns(sv.FitWarning, match="may be out by .* intervals='exact'"):
        assert sv.fit(*unequal_groups()[:2]).intervals == "calibrated"


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_pareto_smoothing_is_arvizs(spread):
    from arviz_stats.base import array_stats

    logs = spread * np.random.default_rng(0).normal(size=2000)
    smoothed, k_hat = array_stats.psislw(-logs)
    weights, ours = importance.pareto_smoothed(logs)
    assert_allclose(ours, k_hat, atol=1e-6)
    assert_allclose(weights, special.softmax(smoothed), rtol=1e-5)
