import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamvi as sv
from streamvi.linalg.groups import groups_of
from tests.helpers import DATA, model_matrix, public, ragged_codes, simulate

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
