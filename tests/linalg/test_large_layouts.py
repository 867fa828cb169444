"""The layouts and kernels that only large data choose."""

from contextlib import nullcontext
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import streamvi as sv
from scripts import workloads
from streamvi.inference import gibbs
from streamvi.linalg import contraction, kernels, layout, qr, staging
from streamvi.linalg.inverse import in_label_order
from streamvi.linalg.top import solver
from tests.helpers import (
    assert_matches_dense,
    assert_never_falls,
    linear_model,
    ragged_codes,
    simulate,
)


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(layout, "block_size", lambda mesh: 8)
    monkeypatch.setattr(layout, "_FEW_ROWS", 0)
    monkeypatch.setattr(solver, "_LARGE_FORM", 0)
    for module in (staging, kernels, qr):
        monkeypatch.setattr(module, "MANY_GROUPS", 1)
    for module in (kernels, qr):
        monkeypatch.setattr(module, "MANY_TILES", 1)
    monkeypatch.setattr(contraction, "_SMALL", 0)
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("x64", "small_is_large", "each_way")
@pytest.mark.parametrize("order", ["tall tiles", "merged tiles", "shuffled"])
def test_many_blocks_equal_the_dense_reference(order):
    rng = np.random.default_rng(5)
    codes = ragged_codes(rng, 2, roots=14, rows=10)
    rows = np.arange(len(codes[0]))
    if order == "merged tiles":
        rows = np.r_[rows[::2], rows[1::2], np.zeros(150, int)]
    if order == "shuffled":
        rows = rng.permutation(rows)
    # Labels in another order than their parents' must still find their slots.
    codes = [rng.permutation(code.max() + 1)[code[rows]] for code in codes]
    case = simulate(rng, codes, (1, 2))
    plan = case.arguments[3]._index.layout
    assert len(plan.tree.counts[0]) > 2
    assert (plan.tiles is None, plan.owner is None) == (order == "shuffled", order == "tall tiles")
    assert_matches_dense(sv.mfvb(*case.arguments, tol=1e-11), dense := case.dense(), case.codes)
    for ours, theirs in zip(case.arguments[3].codes, case.codes, strict=True):
        assert (ours == theirs).all()
    if order == "merged tiles":
        change, rest = rng.normal(size=len(case.y)), case.arguments[1:]
        gradient = jax.grad(lambda y: sv.mfvb(y, *rest, tol=1e-11).effects[1].mean[3, 1])(case.y)
        above, below = (
            replace(case, y=case.y + h * change).dense()["u_mean"][1][3, 1] for h in (1e-4, -1e-4)
        )
        assert_allclose(gradient @ change, (above - below) / 2e-4, rtol=1e-5)
    if order == "tall tiles":
        assert_matches_dense(sv.vmp(*case.arguments, tol=1e-10), dense, case.codes)
        # Given the fixed point's variances, Gibbs draws the effects from q.
        model = linear_model(*case.arguments)
        root = np.linalg.cholesky(block_diag(dense["noise"].M, *(v.M for v in dense["levels"]))).T
        keys = jax.random.split(jax.random.key(0), 2000)
        drawn = jax.lax.map(lambda key: gibbs.step(model, root, key)[1].effects[1], keys)
        (u,) = in_label_order([np.moveaxis(drawn, 0, 1)], case.arguments[3]._index.places[1:])
        sd = np.sqrt(np.diagonal(dense["u_cov"][1], axis1=1, axis2=2))
        assert_allclose((u.mean(1) - dense["u_mean"][1]) / sd, 0, atol=0.1)
        assert_allclose(u.std(1), sd, rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "groups"), [("paper", 9_000), ("skewed", 20_000), ("perinatal", 20_000)]
)
def test_workloads_satisfy_the_fixed_point_equations(name, groups):
    """One sweep by normal equations, in NumPy, leaves the fit where it is."""
    data, formula = workloads.WORKLOADS[name](groups)
    q = 3 if name == "perinatal" else 2
    prior = sv.Prior(beta_cov=100, noise=sv.HalfT(scale=2), levels=[sv.HuangWand(scale=2)])
    fit = sv.fit(formula, data, prior=prior)
    post = fit.posterior
    assert fit.iterations <= 12
    assert_never_falls(fit.elbo_history)

    g, y = data.g.to_numpy(), data.y.to_numpy()
    X = data.assign(Intercept=1.0)[fit.summary().index[: len(post.beta.mean)]].to_numpy()
    tau = post.noise.xi / post.noise.scale
    M = (post.covariances[0].xi - q + 1) * np.linalg.inv(post.covariances[0].scale)
    ZX, Zy = np.zeros((groups, q, X.shape[1])), np.zeros((groups, q, 1))
    np.add.at(ZX, g, tau * X[:, :q, None] * X[:, None])
    np.add.at(Zy, g, tau * (X[:, :q] * y[:, None])[..., None])
    G = np.linalg.inv(ZX[..., :q] + M)
    K = G @ ZX
    cov = np.linalg.inv(tau * X.T @ X + np.eye(X.shape[1]) / 100 - (ZX.mT @ K).sum(0))
    beta = cov @ (tau * X.T @ y - (K.mT @ Zy).sum(0)[:, 0])
    u, u_cov = (G @ Zy)[..., 0] - K @ beta, G + K @ cov @ K.mT
    assert_allclose(post.beta.mean, beta, rtol=1e-5)
    assert_allclose(post.effects[0].mean, u, atol=1e-5)
    assert_allclose(post.effects[0].cov, u_cov, atol=1e-5)
    scale = u.T @ u + u_cov.sum(0) + np.diag((2 + q) / (np.diag(M) + 1 / 8))
    assert_allclose(post.covariances[0].scale, scale, rtol=1e-5)
    squares = ((y - X @ beta - (X[:, :q] * u[g]).sum(1)) ** 2).sum()
    trace = len(beta) + u.size - np.trace(cov) / 100 - (M * u_cov).sum()
    assert_allclose(post.noise.scale, squares + trace / tau + 2 / (tau + 1 / 4), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sv.mfvb, sv.vmp])
def test_float32_is_near_float64_on_the_papers_workload(fit):
    data, formula = workloads.paper()
    y, X, Z, labels = workloads.as_arrays(data, formula)
    # Messages are cross-products, which lose twice the digits that a QR does.
    with pytest.warns(sv.FitWarning, match="3 right digits") if fit is sv.vmp else nullcontext():
        single = fit(y, X, Z, sv.Groups(*labels))
    double = sv.fit(formula, data).posterior
    assert single.converged
    assert single.elbo.dtype == np.float32
    for part in (
        lambda post: post.beta.mean,
        lambda post: post.noise.scale,
        lambda post: post.covariances[0].scale,
        lambda post: post.elbo,
    ):
        assert_allclose(part(single), part(double), rtol=1e-3)
    assert_allclose(np.diag(single.beta.cov), np.diag(double.beta.cov), rtol=1e-3)
    assert_allclose(single.effects[0].mean, double.effects[0].mean, atol=1e-3)
