"""Crossed factors and shared variances on arrays, against dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, expm

import streamvi as sv
from streamvi.inference import newton
from streamvi.inference.posterior import blocks_of
from streamvi.inference.sweeps import sweep
from streamvi.linalg import lapack
from streamvi.linalg.top import cells, planning
from tests.dense_families import dense_family
from tests.dense_mfvb import dense_mfvb
from tests.helpers import assert_never_falls, linear_model

pytestmark = pytest.mark.usefixtures("x64")


def scales_of(post):
    noise = [post.noise.scale.reshape(1, 1)] if post.noise else []
    return noise + [block.scale for level in post.covariances for block in blocks_of(level)]


class Everything:
    """Simulated: curves for groups within groups, two sparse crossed factors, and a smooth."""

    def __init__(self, n=150):
        rng = np.random.default_rng(0)
        g, a, b = (rng.permutation(np.arange(n) % size) for size in (30, 45, 26))
        x, one, zero = rng.uniform(-1, 1, n), np.ones((n, 1)), np.zeros(n, int)
        self.X, spline = np.c_[one, x], sv.Spline(x, 4)(x)
        self.terms = [
            (self.X, g // 3), (one, g), (spline, g), (self.X, a), (one, b), (spline, zero)
        ]  # fmt: skip
        self.priors = [(2, [1, 2]), (3, [1]), (1, [0.5]), (2, [2, 1]), (2, [1]), (1, [3])]
        self.eta = self.X @ [0.5, 1] + sum(
            (z * rng.normal(0, 0.5, (n, z.shape[1]))[code]).sum(1) for z, code in self.terms
        )
        self.y, self.counts = self.eta + 0.5 * rng.normal(size=n), rng.poisson(np.exp(self.eta))
        self.weights = rng.uniform(0.5, 2, n)
        self.Z = self.X, np.c_[one, spline], self.X, one, spline
        self.groups = sv.Groups(g // 3, g, crossed=[a, b, zero])
        half = [sv.HalfT(df=3, scale=1), sv.HalfT(scale=0.5, shared=2)]
        self.levels = [sv.HuangWand(scale=[1, 2]), half, sv.HuangWand(scale=[2, 1])]
        self.levels += [sv.HuangWand(scale=1), sv.HalfT(scale=3, shared=2)]
        self.beta = np.array([0.2, -0.1]), np.array([[4.0, 1], [1, 2]])

    def prior(self, **more):
        return sv.Prior(beta_mean=self.beta[0], beta_cov=self.beta[1], levels=self.levels, **more)

    def fit(self, **changes):
        given = {"y": self.y, "X": self.X, "Z": self.Z, "groups": self.groups, "tol": 1e-11}
        given |= {"weights": self.weights, "prior": self.prior(noise=sv.HalfT(scale=2))}
        return sv.mfvb(**given | changes)

    @functools.cached_property
    def dense(self):
        root = np.sqrt(self.weights)[:, None]
        terms = [(z * root, code) for z, code in self.terms]
        found = dense_mfvb(
            self.y * root[:, 0], self.X * root, terms, *self.beta, (1, 2), self.priors
        )
        return found | {"elbo": found["elbo"] + np.log(root).sum()}

    def positions(self):
        """Where each level's effects lie in the dense vector."""
        sizes = [(code.max() + 1, z.shape[1]) for z, code in self.terms]
        starts = 2 + np.cumsum([0, *map(np.prod, sizes)])
        at = [
            a + np.arange(np.prod(size)).reshape(size)
            for a, size in zip(starts, sizes, strict=False)
        ]
        return [at[0], np.hstack(at[1:3]), *at[3:]]

    def assert_matches(self, post, dense, tol):
        mean = np.concatenate([dense["beta_mean"], *map(np.ravel, dense["u_mean"])])
        cov = dense["cov"]
        at, close = self.positions(), functools.partial(assert_allclose, rtol=tol, atol=tol)
        assert post.converged
        close(post.elbo, dense["elbo"][-1])
        close(post.beta.mean, mean[:2])
        close(post.beta.cov, cov[:2, :2])
        for u, own in zip(post.effects, at, strict=True):
            close(u.mean, mean[own])
            close(u.cov, cov[own[:, :, None], own[:, None]])
            close(u.cov_beta, cov[own, :2])
        close(post.effects[1].cov_ancestors[0], cov[at[1][:, :, None], at[0].repeat(3, 0)[:, None]])
        variances = filter(None, [dense["noise"], *dense["levels"]])
        for ours, theirs in zip(scales_of(post), variances, strict=True):
            close(ours, theirs.Lambda)
        assert_never_falls(post.elbo_history)


@pytest.fixture(scope="module")
def data():
    return Everything()


@pytest.mark.slow
def test_matches_the_dense_fit_and_draws_jointly(data):
    layouts = [[c.dense for c in table.cells] for table in data.groups._index.cells.levels]
    assert layouts == [[True, True, True], [False, True, True]]
    assert_allclose(data.groups.codes[2:], [code for _, code in data.terms[3:]])
    post = data.fit()
    data.assert_matches(post, data.dense, 1e-7)
    assert post.iterations < 15

    draws, n = post.sample(jax.random.key(0), 20_000), 20_000
    order = np.concatenate([[0, 1], *map(np.ravel, data.positions())])
    every = np.hstack([draws.beta, *(u.reshape(n, -1) for u in draws.effects)])
    cov = data.dense["cov"][np.ix_(order, order)]
    assert np.abs((np.cov(every.T) - cov) / np.sqrt(np.outer(*[np.diag(cov)] * 2))).max() < 0.04


@pytest.mark.slow
def test_a_family_matches_the_dense_fit(data, monkeypatch):
    """Here every crossed factor is laid out sparsely, and vectors are taken one at a time."""
    monkeypatch.setattr(planning, "_DENSE", 0)
    monkeypatch.setattr(planning, "_CHUNK", 2**8)
    monkeypatch.setattr(cells, "_LARGE", 0)
    n, sparse = len(data.y), Everything()
    assert [c.dense for c in sparse.groups._index.cells.levels[0].cells] == [False, False, True]
    post = sparse.fit(y=data.counts, family="poisson", prior=data.prior(), tol=1e-9)
    rows = data.counts, np.ones(n), np.zeros(n), data.weights, data.X, data.terms
    data.assert_matches(post, dense_family("poisson", *rows, *data.beta, None, data.priors), 1e-5)


@pytest.mark.slow
def test_the_hessian_is_that_of_the_dense_likelihood(data):
    prior = data.prior(noise=sv.HalfT(scale=2))
    model = linear_model(data.y, data.X, data.Z, data.groups, prior)
    blocks, rng = model.blocks, np.random.default_rng(0)
    root = np.triu(rng.uniform(0.5, 1.5, blocks.same_block.shape)) * blocks.same_block
    found = jax.jit(lambda m: newton.likelihood_derivatives(m, sweep(m, root)[0]))(model)

    def log_likelihood(step):
        inverse = np.linalg.inv(root)
        Sigma = inverse @ expm(np.tensordot(step, blocks.basis, 1)) @ inverse.T
        V = Sigma[0, 0] * np.eye(len(data.y)) + data.X @ data.beta[1] @ data.X.T
        for (z, code), rows in zip(data.terms, sum(blocks.spans(), [])[1:], strict=True):
            own = np.kron(np.eye(z.shape[1] // (rows.stop - rows.start)), Sigma[rows, rows])
            V += (code[:, None] == code) * (z @ own @ z.T)
        r = data.y - data.X @ data.beta[0]
        return -(np.linalg.slogdet(V)[1] + r @ np.linalg.solve(V, r)) / 2

    F, steps = log_likelihood, 1e-3 * np.eye(len(blocks.basis))
    assert_allclose(found[0], [(F(a) - F(-a)) / 2e-3 for a in steps], atol=1e-4)
    second = [[F(a + b) - F(a - b) - F(b - a) + F(-a - b) for a in steps] for b in steps]
    assert_allclose(-found[1][1], np.array(second) / 4e-6, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_gradients_match_differences(data, family):
    (_, g), (_, a), (spline, zero) = (data.terms[k] for k in (1, 3, 5))
    groups, along = sv.Groups(g, crossed=[a, zero]), np.random.default_rng(1).normal(size=(150, 2))
    y, one = data.y if family == "gaussian" else data.counts, data.X[:, :1]

    def loss(t):
        Z = one, one + t[0] * along[:, :1], spline + t[1] * along
        prior = sv.Prior(levels=[None, None, sv.HalfT(scale=jnp.exp(t[2]), shared=2)])
        post = sv.mfvb(
            y, data.X, Z, groups, prior, family=family, offset=t[3] * along[:, 1], tol=1e-10
        )
        parts = (
            post.beta.mean,
            post.effects[0].cov,
            post.effects[2].mean,
            post.covariances,
            post.elbo,
        )
        return sum(jnp.log1p(part**2).sum() for part in jax.tree.leaves(parts))

    differences = [(loss(step) - loss(-step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(loss))(np.zeros(4)), differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_message_passing_shares_a_variance_and_refuses_crossing(data):
    g, levels = data.terms[1][1], [[sv.HuangWand(), sv.HalfT(shared=2)]]
    given = data.y, data.X, [np.c_[data.X, data.terms[2][0]]], sv.Groups(g), sv.Prior(levels=levels)
    ours, theirs = sv.vmp(*given, tol=1e-8), sv.mfvb(*given)
    assert_allclose(block_diag(*scales_of(ours)), block_diag(*scales_of(theirs)), rtol=1e-5)
    assert_allclose(ours.elbo, theirs.elbo, rtol=1e-10)
    for refused in (sv.vmp, sv.sparse.solve_least_squares):
        with pytest.raises(sv.InputError, match="needs nested groups alone"):
            refused(data.y, data.X, data.Z, data.groups)
    with pytest.raises(sv.InputError, match=r"Z\[2\] is crossed and has 6,001 columns"):
        data.fit(Z=(*data.Z[:2], np.ones((150, 6001)), *data.Z[3:]))


def test_a_large_matrix_is_inverted_in_halves():
    R = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, 811)), "r")
    assert_allclose(jax.jit(lapack.inverse_from_root)(R) @ R.T @ R, np.eye(811), atol=1e-12)


def test_a_splines_columns_penalise_its_curvature():
    x = 1e4 + 3 * np.random.default_rng(0).beta(1, 3, 500)
    spline, grid = sv.Spline(x, 9), np.linspace(x.min(), x.max(), 4001)
    Z, bends = spline(x), np.diff(spline(grid), 2, axis=0)
    assert_allclose(bends.T @ bends / (bends[:, 0] ** 2).sum(), np.eye(7), atol=5e-3)
    assert_allclose(np.c_[np.ones(500), x - x.mean()].T @ Z, 0, atol=1e-8)
    assert_allclose((Z**2).sum(1).mean(), 1)

    knots = np.pad(np.quantile(x, np.linspace(0, 1, 7)), 3, "edge")
    B, C = BSpline.design_matrix(x, knots, 3).toarray(), np.c_[np.ones(500), x - x.mean(), Z]
    assert_allclose(C @ np.linalg.lstsq(C, B)[0], B, atol=1e-9)
    for end, side in ((x.min(), -1), (x.max(), 1)):
        inside, at, *beyond = spline(end + side * np.array([-1e-6, 0, 1, 5]))
        assert_allclose(beyond, at + np.c_[[1, 5]] * (at - inside) * 1e6, rtol=1e-3, atol=1e-4)
