"""Calibrated and exact intervals, against quadrature, dense algebra and Gibbs sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import streamvi as sv
from streamvi.inference import conditional
from streamvi.inference.intervals import coordinates, importance
from streamvi.inference.variance import VarianceBlocks
from streamvi.results import marginals
from streamvi.runtime import host
from tests.helpers import assert_same_fit, public, table

AT = np.array([0.025, 0.5, 0.975])


def mixture_row(means, variances, weights):
    def cdf(value):
        return weights @ special.ndtr((value - means) / np.sqrt(variances))

    mean = weights @ means
    quantiles = [optimize.brentq(lambda v, at=at: cdf(v) - at, -1e6, 1e6, xtol=1e-12) for at in AT]
    return [mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), *quantiles]


def by_quadrature(y, g):
    """Summaries of β, the sd, σ and the first effect, and the evidence, on a grid of dense fits."""
    axes = np.linspace(-9, 5, 421), np.linspace(0.5, 2.5, 151)
    sd, sigma = (np.exp(a).ravel() for a in np.meshgrid(*axes, indexing="ij"))
    logs, moments = [], []
    for a, b in zip(sd.reshape(421, -1), sigma.reshape(421, -1), strict=True):
        V = 100 + a[0] ** 2 * (g[:, None] == g) + b[:, None, None] ** 2 * np.eye(len(y))
        crossed = np.column_stack([y, np.full(len(y), 100), a[0] ** 2 * (g == g[0])])
        products = crossed.T @ np.linalg.solve(V, crossed)
        logs.append(-(np.linalg.slogdet(2 * np.pi * V)[1] + products[:, 0, 0]) / 2)
        moments.append([products[:, 0, 1:], [100, a[0] ** 2] - products[:, [1, 2], [1, 2]]])
    logs = np.ravel(logs) + np.log(4 * sd * sigma)
    logs += stats.t(2, scale=5).logpdf(sd) + stats.t(1, scale=10).logpdf(sigma)
    weights, (means, variances) = special.softmax(logs), np.concatenate(moments, axis=1)
    rows = [mixture_row(means[:, k], variances[:, k], weights) for k in (0, 1)]
    for axis, values in enumerate(axes):
        mass = weights.reshape(421, -1).sum(1 - axis)
        mean, quantiles = mass @ np.exp(values), np.interp(AT, mass.cumsum() - mass / 2, values)
        rows.insert(-1, [mean, np.sqrt(mass @ (np.exp(values) - mean) ** 2), *np.exp(quantiles)])
    cell = np.prod([a[1] - a[0] for a in axes])
    return np.array(rows), special.logsumexp(logs) + np.log(cell)


@pytest.mark.slow
def test_few_groups_with_no_variance_match_quadrature():
    data = public("Dyestuff2")
    prior = sv.Prior(beta_cov=100.0, noise=sv.HalfT(scale=10), levels=[sv.HuangWand(scale=5)])
    expected, evidence = by_quadrature(data.Yield.to_numpy(), pd.factorize(data.Batch)[0])
    distances = {}
    for kind in ("mean-field", "calibrated", "exact"):
        fit = sv.fit("Yield ~ 1 + (1 | Batch)", data, prior=prior, intervals=kind)
        found = np.vstack([fit.summary(), fit.random_effects()[marginals.COLUMNS][:1]])
        distances[kind] = (np.abs(found - expected) / expected[:, 1:2]).max()
    assert distances["exact"] < 0.03
    assert distances["calibrated"] < 0.1 < 1 < distances["mean-field"]
    assert_allclose(fit.log_evidence, evidence, atol=0.005)
    assert fit.elbo < fit.log_evidence
    assert fit.k_hat < 0.5


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_two_ragged_levels_match_gibbs():
    data, formula = table().sample(100, random_state=0), "y ~ x + z + (1 | h) + (x | g)"
    chains = sv.fit(formula, data, weights="w", method="gibbs", draws=20_000, keep_effects=True)
    for kind, most in {"exact": 0.1, "calibrated": 0.2}.items():
        fit = sv.fit(formula, data, weights="w", intervals=kind)
        for part in (sv.Fit.summary, *(lambda f, g=g: f.random_effects(g) for g in "hg")):
            gaps = (
                part(fit)[["lower", "median", "upper"]] - part(chains)[["lower", "median", "upper"]]
            )
            assert (gaps.abs().max(axis=1) / part(chains).sd).max() < most, kind


@host()
def test_the_response_has_the_derivatives_of_the_exact_likelihood_and_coefficients():
    data = table().sample(100, random_state=0)
    record = sv.fit("y ~ x + z + (1 | h) + (x | g)", data, weights="w")._record
    response = record.draws.about.response()
    free, contrasts = record.model.blocks.same_block, np.eye(3)
    centre = coordinates.from_factor(np.linalg.inv(record.solution.root), free)
    for direction in np.random.default_rng(0).normal(size=(3, len(centre))):
        points = centre[:, None] + 1e-3 * np.outer(direction, [-1, 0, 1])
        factors = coordinates.to_factors(points, free)[0]
        logs, beta = conditional.evidence(
            record.model, coordinates.invert_upper(factors), contrasts
        )
        for stencil in ([-1, 0, 1], [1, -2, 1]):
            assert_allclose(response.log_likelihood(factors) @ stencil, logs @ stencil, rtol=1e-3)
        ours = response.beta(factors, contrasts)
        assert_allclose(ours @ [-1, 0, 1], beta @ [-1, 0, 1], rtol=1e-3, atol=1e-10)


@host()
def test_the_prior_in_free_coordinates_is_huang_and_wands():
    """It integrates to one, with half-t standard deviations and uniform correlations."""
    df, scale = np.array([[1.0, 2, 2, 2], [3, 1, 2, 4]])
    blocks = VarianceBlocks(df, scale, None, ((1,), (3,)), (1,) * 4)

    def log_density(points):
        factors, log_jacobian = coordinates.to_factors(points, blocks.same_block)
        return blocks.log_prior(coordinates.invert_upper(factors)) + log_jacobian, points

    start = importance.Proposal(np.zeros(7), np.eye(7), np.zeros(7))
    sample = importance.adapt(log_density, start, importance.normal_points(7, 2**16, 0), 4)
    assert_allclose(np.exp(sample.log_ratios).mean(), 1, atol=0.01)
    S = coordinates.square(coordinates.to_factors(sample.points, blocks.same_block)[0])
    sd = np.sqrt(np.diagonal(S)).T
    halves = 2 * stats.t(blocks.df[:, None], scale=blocks.scale[:, None]).cdf(sd) - 1
    uniforms = [*halves, *((1 + S[i, j] / sd[i] / sd[j]) / 2 for i, j in [(1, 2), (1, 3), (2, 3)])]
    found = marginals.weighted(np.array(uniforms), sample.steady_weights(), AT)
    assert_allclose(found[:, 2:], np.tile(AT, (7, 1)), atol=0.01)


def test_quantiles_of_awkward_normal_mixtures():
    rng = np.random.default_rng(0)
    means = rng.standard_cauchy((20, 50)) * np.logspace(-3, 1, 20)[:, None]
    variances, weights = np.exp(4 * rng.normal(size=(20, 50))), rng.dirichlet(np.ones(50))
    found = marginals.mixture(means, variances, weights, AT)
    assert_allclose(
        found[:, :2], [mixture_row(*row, weights)[:2] for row in zip(means, variances, strict=True)]
    )
    z = (found[:, 2:, None] - means[:, None]) / np.sqrt(variances[:, None])
    assert_allclose(special.ndtr(z) @ weights, np.tile(AT, (20, 1)), atol=1e-4)


def test_a_slope_whose_variance_may_be_zero_gets_more_draws():
    rng, g = np.random.default_rng(1), np.arange(2000) // 10
    x, (a, b) = rng.normal(size=2000), rng.normal(size=(2, 200))
    data = {"y": x + a[g] + 0.16 * b[g] * x + rng.normal(size=2000), "x": x, "g": g}

    def ends(**options):
        return sv.fit("y ~ x + (x | g)", data, intervals="calibrated", **options).summary()

    sure = ends(draws=2**17, seed=9)
    usual, few = (
        max((ends(seed=k, draws=n) - sure).abs().div(sure.sd, axis=0).max().max() for k in range(3))
        for n in (None, 4096)
    )
    assert usual < 0.1 < few


@pytest.mark.parametrize("kind", ["calibrated", "exact"])
def test_a_seed_fixes_the_result_and_the_report_names_the_intervals(kind):
    fits = [sv.fit("y ~ x + (x | g)", table(), intervals=kind, seed=seed) for seed in (1, 1, 2)]
    assert fits[0].summary().equals(fits[1].summary())
    assert fits[0].random_effects().equals(fits[1].random_effects())
    assert not fits[0].summary().equals(fits[2].summary())
    assert_same_fit(fits[0], fits[2], rtol=0.05)
    assert fits[0].intervals == kind
    assert f"credible, {kind}" in str(fits[0])
    assert ("k-hat" in str(fits[0])) == (fits[0].log_evidence is not None) == (kind == "exact")


def test_poor_importance_sampling_is_warned_of():
    formula, data = "y ~ x + (x + z + age + w + f | h)", table()
    # So few draws leave k-hat itself uncertain, but one warning or the other always comes.
    with pytest.warns(sv.FitWarning):
        fits = [sv.fit(formula, data, intervals="exact", draws=200, seed=k) for k in range(4)]
    assert any(fit.k_hat > 0.7 for fit in fits)
    for fit in fits:
        assert ("unreliable: k-hat is" if fit.k_hat > 0.7 else "are rough") in fit.warnings[-1]
    with pytest.warns(sv.FitWarning, match="intervals are rough"):
        fit = sv.fit(formula, data, intervals="calibrated", draws=200)
    assert "rough" in str(fit)
    assert np.isfinite(fit.summary().to_numpy()).all()


def test_a_fit_that_did_not_converge_is_not_corrected():
    with pytest.warns(sv.ConvergenceWarning):
        assert sv.fit("y ~ x + (x | g)", table(), max_iter=1).intervals == "mean-field"
