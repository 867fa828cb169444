import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamvi as sv

pytestmark = pytest.mark.usefixtures("x64")
SCALE = np.array([[3, 1, -0.5], [1, 2, 0.2], [-0.5, 0.2, 1]])
KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_full_graph_is_scipys_inverse_wishart():
    ours, theirs = sv.InverseGWishart(14, SCALE), stats.invwishart(12, SCALE)
    points = theirs.rvs(20_000, random_state=0)
    assert_allclose(ours.log_prob(points[:5]), theirs.logpdf(points[:5].T))
    assert_allclose(ours.mean(), theirs.mean())
    assert_allclose(ours.variance(), theirs.var())
    assert_allclose(ours.mean_inverse(), stats.wishart(12, np.linalg.inv(SCALE)).mean())
    # X⁻¹ is Wishart: its determinant is a product of χ² variables, and the Jacobian is |X|⁴.
    log_det = np.linalg.slogdet(SCALE)[1] - sum(stats.chi2(k).expect(np.log) for k in (12, 11, 10))
    assert_allclose(ours.mean_log_det(), log_det)
    assert_allclose(ours.entropy(), stats.wishart(12, np.linalg.inv(SCALE)).entropy() + 4 * log_det)
    draws = np.asarray(ours.sample(KEY, 20_000))
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert stats.ks_2samp(draws[:, i, j], points[:, i, j]).pvalue > 1e-3
    assert ours.log_prob(-SCALE) == -np.inf


def test_the_diagonal_graph_is_independent_inverse_gammas():
    ours = sv.InverseGWishart(7, SCALE, diagonal=True)
    theirs = stats.invgamma(3.5, scale=np.diag(SCALE) / 2)
    assert_allclose(ours.log_prob(np.diag([1, 2, 3])), theirs.logpdf([1, 2, 3]).sum())
    assert_allclose(ours.mean(), np.diag(theirs.mean()))
    assert_allclose(ours.variance(), np.diag(theirs.var()))
    assert_allclose(ours.entropy(), theirs.entropy().sum())
    draws = np.asarray(ours.sample(KEY, 20_000))
    assert not draws[:, 0, 1].any()
    assert (
        stats.kstest(theirs.cdf(np.diagonal(draws, axis1=1, axis2=2)).ravel(), "uniform").pvalue
        > 1e-3
    )
    assert ours.log_prob(SCALE) == -np.inf


@pytest.mark.slow
def test_inverse_chi_squared_is_an_inverse_gamma():
    ours, theirs = sv.InverseChiSquared(5, 3), stats.invgamma(2.5, scale=1.5)
    assert_allclose(ours.log_prob(np.array([-1, 0.5, 2])), theirs.logpdf([-1, 0.5, 2]))
    assert_allclose(
        [ours.mean(), ours.variance(), ours.entropy()], [*theirs.stats(), theirs.entropy()]
    )
    assert_allclose(
        [ours.mean_inverse(), ours.mean_log()], [theirs.expect(f) for f in (np.reciprocal, np.log)]
    )
    assert stats.kstest(ours.sample(KEY, 20_000), theirs.cdf).pvalue > 1e-3
    assert sv.InverseChiSquared(1, 3).mean() == sv.InverseChiSquared(3, 3).variance() == np.inf
