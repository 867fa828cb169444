import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamvi as sv
from streamvi.linalg.groups import groups_of
from streamvi.linalg.top import planning
from tests.helpers import DATA, model_matrix, public, ragged_codes, simulate, table

pytestmark = pytest.mark.usefixtures("x64")

FITS = json.loads((DATA / "lme4_fits.json").read_text(encoding="utf-8"))


def dense(case, y, sigma, covariances, weights):
    V = case.X @ case.beta_cov @ case.X.T + np.diag(sigma**2 / weights)
    for z, code, covariance in zip(case.Z, case.codes, covariances, strict=True):
        V += (z @ covariance @ z.T) * (code[:, None] == code)
    return stats.multivariate_normal(case.X @ case.beta_mean, V).logpdf(y)


@pytest.mark.slow
def test_values_and_gradients_match_the_dense_gaussian_even_for_singular_covariances():
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 3), (1, 2, 2))
    _, X, Z, groups, prior = case.arguments

    @jax.jit
    @jax.value_and_grad
    def ours(point):
        y, sigma, covariances, weights = point
        return sv.log_marginal(y, X, Z, groups, sigma, covariances, prior, weights=weights)

    full, line = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[1.0, -2.0], [-2.0, 4.0]])
    for covariances in [(np.eye(1), full, full / 3), (np.zeros((1, 1)), line, np.diag([0, 0.5]))]:
        point = case.y, 0.8, covariances, rng.uniform(0.5, 2, len(case.y))
        change = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), point)
        change = (*change[:2], tuple(a + a.T for a in change[2]), change[3])
        value, gradient = ours(point)
        assert_allclose(value, dense(case, *point), rtol=1e-11)
        above, below = (
            dense(case, *jax.tree.map(lambda a, b, h=h: a + h * b, point, change))
            for h in (1e-6, -1e-6)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change)))
        assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    "reference",
    [fit for fit in FITS if fit["family"] == "gaussian" and fit["data"] != "Penicillin.csv"],
    ids=lambda fit: fit["formula"],
)
def test_a_flat_prior_gives_lme4s_reml_criterion(reference):
    design = model_matrix(reference["formula"], public(reference["data"][:-4]), None)
    values = design.matrix[:, : design.counts.n_rows] + design.encoding.shifts[:, None]

    def matrix(columns):
        return values[[design.outline.stored.index(column) for column in columns]].T

    found = {
        (frozenset(v["group"].removesuffix(".1").split(":")), v["term"], v["term2"]): v["sd_or_cor"]
        for v in reference["variance"]
    }
    Z, covariances = [], []
    for grouping in design.encoding.labels:
        columns, level = design.outline.effects(grouping), frozenset(grouping)
        terms = [column.name.replace("Intercept", "(Intercept)") for column in columns]
        sd = np.array([found[level, term, None] for term in terms])
        upper = np.array([[found.get((level, a, b), 0) for b in terms] for a in terms])
        Z.append(matrix(columns))
        covariances.append((np.eye(len(sd)) + upper + upper.T) * np.outer(sd, sd))
    likelihood = sv.MarginalLikelihood(
        values[-1],
        matrix(design.outline.fixed),
        Z,
        groups_of(design.groups),
        flat_beta=True,
    )
    criterion = -2 * likelihood(found[frozenset(["Residual"]), None, None], covariances)
    assert_allclose(criterion, reference["reml_criterion"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("sigma", "covariances", "message"),
    [
        (0.0, [np.eye(2)], "sigma must be finite and positive"),
        (1.0, np.eye(2), "a tuple of one matrix for each of 1 levels"),
        (1.0, [np.ones(2)], r"covariances\[0\] has shape \(2,\)"),
        (1.0, [[[1, 2], [2, 1]]], "positive semidefinite"),
        (1.0, [[[1, 0.5], [0, 1]]], "symmetric"),
    ],
)
def test_mistakes_are_named(sigma, covariances, message):
    rng = np.random.default_rng(0)
    *arrays, prior = simulate(rng, ragged_codes(rng, 1), (2,)).arguments
    with pytest.raises(sv.InputError, match=message):
        sv.log_marginal(*arrays, sigma, covariances, prior)
    with pytest.raises(sv.InputError, match="contradicts"):
        sv.MarginalLikelihood(*arrays, prior, flat_beta=True)


@pytest.mark.parametrize("dense_solver", [True, False])
def test_crossed_factors_and_smooths_match_the_dense_gaussian(dense_solver, monkeypatch):
    monkeypatch.setattr(planning, "is_dense_cheaper", lambda *_: dense_solver)
    data = table().assign(m=lambda d: d.age % 7)
    d = sv.design("y ~ s(x, k = 6) + (1 | g) + (z | m)", data, weights="w")
    full, smooth = np.array([[1.0, 0.3], [0.3, 0.5]]), 0.4 * np.eye(4)
    for covariances in [(np.eye(1), full, smooth), (np.eye(1), np.ones((2, 2)), 0 * smooth)]:
        V = 9 * d.X @ d.X.T + np.diag(0.8**2 / d.weights)
        for z, code, covariance in zip(
            d.Z, map(np.asarray, d.groups.codes), covariances, strict=True
        ):
            V += (z @ covariance @ z.T) * (code[:, None] == code)
        for given in covariances, (*covariances[:2], covariances[2][:1, :1]):
            ours = sv.log_marginal(d, sigma=0.8, covariances=given, prior=sv.Prior(beta_cov=9.0))
            assert_allclose(
                ours,
                stats.multivariate_normal(cov=V).logpdf(d.y),
                rtol=1e-8 if dense_solver else 1e-3,
            )


def counts(family):
    rng, g = np.random.default_rng(0), np.arange(160) // 20
    X, c = np.c_[np.ones(160), rng.normal(size=160)], np.arange(160) % 3
    eta = X @ [0.5, 0.5] + rng.normal(size=8)[g]
    y = rng.logistic(size=160) < eta if family == "binomial" else rng.poisson(np.exp(eta))
    return 1.0 * y, X, g, c, 0.3 if family == "negative_binomial" else None


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_in_other_families_it_is_a_close_lower_bound(family):
    """With β known, each group's integral has one dimension."""
    (y, X, g, _, sigma), u = counts(family), np.linspace(-8, 8, 4001)[:, None]
    mean = np.exp(X @ [0.5, 0.5] + u)
    logs = {
        "binomial": lambda: stats.bernoulli.logpmf(y, mean / (1 + mean)),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.logpmf(y, sigma**-2, 1 / (1 + sigma**2 * mean)),
    }[family]()
    by_group = logs @ np.eye(8)[g] + stats.norm(0, 1.2).logpdf(u) + np.log(u[1] - u[0])
    prior = sv.Prior(beta_mean=0.5, beta_cov=1e-10)
    ours = sv.log_marginal(
        y, X, (X[:, :1],), sv.Groups(g), sigma, (np.eye(1) * 1.2**2,), prior, family=family
    )
    assert 0 < special.logsumexp(by_group, 0).sum() - ours < 0.06
    with pytest.raises(sv.InputError, match="sigma must be None if"):
        sv.log_marginal(
            y, X, (X[:, :1],), sv.Groups(g), None if sigma else 1.0, (np.eye(1),), family=family
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_gradients_with_crossed_factors_match_differences(family):
    y, X, g, c, _ = counts(family)
    groups, change = sv.Groups(g, crossed=[c]), np.sin(X)

    def value(t):
        covariances = t[0] * np.eye(2) + t[1], t[2] * np.eye(1)
        return sv.log_marginal(
            y, X + t[4] * change, (X, X[:, :1]), groups, t[3], covariances, family=family
        )

    t = np.array([0.5, 0.2, 0.3, 0.4, 0.0])
    differences = [(value(t + h) - value(t - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(value))(t), differences, rtol=1e-5)
