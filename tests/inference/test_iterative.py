"""The iterative top solver, beside the dense one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import streamvi as sv
from streamvi.linalg.top import krylov, planning
from streamvi.runtime import host
from tests.helpers import running, slow


def ratings(n=5000, seed=0):
    """Simulated: 600 readers in 12 towns, crossed with 150 books and with 5 shops."""
    rng = np.random.default_rng(seed)
    reader, book, shop = (rng.integers(0, size, n) for size in (600, 150, 5))
    x, t = rng.normal(size=n), rng.uniform(size=n)
    a, b = rng.normal(0, [0.6, 0.3], (2, 600, 2))
    eta = 0.3 * x + np.sin(5 * t) + a[reader, 0] + b[book, 0] + (a[reader, 1] + b[book, 1]) * x
    eta += rng.normal(0, 0.4, 12)[reader % 12] + rng.normal(0, 0.4, 5)[shop]
    data = pd.DataFrame(
        {"x": x, "t": t, "reader": reader, "town": reader % 12, "book": book, "shop": shop}
    )
    return data.assign(
        y=eta + rng.normal(size=n),
        w=rng.uniform(0.5, 2, n),
        liked=rng.logistic(size=n) < eta,
        count=rng.poisson(np.exp(eta / 2) * rng.gamma(4, 1 / 4, n)),
        day=rng.integers(0, 90, n),
    )


def workers(movers):
    """Simulated: 1,500 workers for 4 years in 150 firms. Only a share of them ever move."""
    rng = np.random.default_rng(1)
    worker, year = np.divmod(np.arange(6000), 4)
    first, second = rng.integers(0, 150, (2, 1500))
    firm = np.where(
        (rng.uniform(size=1500) < movers)[worker] & (year > 1), second[worker], first[worker]
    )
    firm[0] = 1 + firm[1]  # so that workers are not nested in firms
    y = rng.normal(0, 0.8, 1500)[worker] + rng.normal(0, 0.5, 151)[firm] + rng.normal(0, 0.3, 6000)
    return pd.DataFrame({"y": y, "worker": worker, "firm": firm})


D = ratings()
BASIC = "y ~ x + (1 | reader) + (1 | book)"


@pytest.fixture
def solver(monkeypatch):
    return lambda name: monkeypatch.setattr(
        planning, "is_dense_cheaper", lambda *_: name == "dense"
    )


def results(fit, data):
    shuffled = data[:400].assign(
        **{name: np.roll(data[name][:400], 7) for name in list(fit.n_groups)[-1:]}
    )
    effects = (fit.random_effects(name).iloc[:, -5:] for name in fit.n_groups)
    return [
        fit.summary(),
        *effects,
        *(fit.predict(new, scale="link") for new in (data[:400], shuffled)),
    ]


def assert_agree(ours, theirs):
    """Means and sds, and the summary's intervals too, within 0.05 posterior sd."""
    for k, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        gaps = (a - b).abs().div(b.sd, axis=0)
        assert gaps[["mean", "sd"] if k else ["lower", "median", "upper"]].max(axis=None) < 0.05, (
            k,
            gaps.max(),
        )


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (BASIC, D, {}),
        slow("y ~ x + (x | reader) + (x | book)", D, {"weights": "w"}),
        slow(
            "y ~ x + s(t, k = 8) + (1 | town/reader) + (1 | book) + (1 | shop) + (1 | day)", D, {}
        ),
        slow(BASIC, D, {"intervals": "mean-field", "stream": True}),
        slow(
            "liked ~ x + (1 | reader) + (1 | book)",
            D,
            {"family": "binomial", "intervals": "calibrated"},
        ),
        slow(
            "count ~ x + (1 | reader) + (1 | book)",
            D,
            {"family": "negative_binomial", "intervals": "calibrated"},
        ),
        slow("y ~ (1 | worker) + (1 | firm)", workers(0.1), {}),
        ("y ~ (1 | worker) + (1 | firm)", workers(0), {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_solvers_and_any_seed_agree(formula, data, options, solver):
    solver("dense")
    exact = sv.fit(formula, data, **options)
    solver("iterative")
    fit, other = (sv.fit(formula, data, seed=seed, **options) for seed in (0, 1))
    assert (exact.elbo_error, fit.converged) == (0, True)
    assert 0 < abs(fit.elbo - exact.elbo) < 4 * fit.elbo_error + 1e-3
    assert_agree(found := results(fit, data), results(exact, data))
    assert fit.elbo != other.elbo
    assert_agree(results(other, data), found)


@pytest.mark.slow
def test_a_fit_says_that_its_elbo_is_estimated_and_loads_without_its_solves(
    solver, tmp_path, monkeypatch
):
    solver("iterative")
    fit, twin = sv.fit(BASIC, D), sv.fit(BASIC, D, seed=1)
    pd.testing.assert_frame_equal(fit.summary(), sv.fit(BASIC, D).summary())
    assert "(estimated, with standard error" in str(fit)
    with pytest.warns(sv.FitWarning, match="less than the error of their estimates"):
        assert (sv.compare({"a": fit, "b": twin}).elbo_error > 0).all()
    fit.save(tmp_path / "fit.svi", rows=False)
    loaded = sv.load(tmp_path / "fit.svi"), pickle.loads(pickle.dumps(fit))
    solves, iterate = [], krylov._iterate
    monkeypatch.setattr(krylov, "_iterate", lambda *given: solves.append(1) or iterate(*given))
    for again in loaded:
        assert_allclose(again.predict(D[:50]), fit.predict(D[:50]), rtol=1e-6)
        assert again.elbo_error == fit.elbo_error
    assert len(solves) <= 3
    assert_allclose(
        loaded[0].random_effects("book")["sd"], fit.random_effects("book")["sd"], rtol=1e-6
    )


def test_the_order_of_the_cells_changes_neither_a_fit_nor_its_file(solver, monkeypatch):
    solver("iterative")
    formula, data = "y ~ x + (1 | town/reader) + (1 | book)", D[:1500]
    whole = sv.fit(formula, data, intervals="mean-field")
    saved = pickle.dumps(whole)
    monkeypatch.setattr(planning, "_BAND", 7)
    for fit in (sv.fit(formula, data, intervals="mean-field"), pickle.loads(saved)):
        assert_allclose(fit.summary(), whole.summary(), rtol=1e-6)
        assert_allclose(fit.predict(data[:50]), whole.predict(data[:50]), rtol=1e-6)


def test_a_failure_of_conjugate_gradients_is_named(solver, monkeypatch):
    solver("iterative")
    monkeypatch.setattr(krylov, "MOST_STEPS", 2)
    with pytest.raises(sv.InputError, match="weakly connected"):
        sv.fit(BASIC, D)


def test_many_crossed_effects_need_no_option():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, [[12_000], [9_000]], (2, 80_000))
    y = rng.normal(0, 0.6, 12_000)[a] + rng.normal(0, 0.4, 9_000)[b] + rng.normal(size=len(a))
    found = sv.fit("y ~ (1 | a) + (1 | b)", {"y": y, "a": a, "b": b}).summary()
    assert (np.abs(found["mean"] - [0, 0.6, 0.4, 1]) < 3.5 * found.sd).all()


@host()
def test_solves_logarithms_and_roots_match_dense_algebra():
    rng = np.random.default_rng(0)
    Q, B = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.normal(size=(60, 11))
    A = Q * np.geomspace(1e-3, 2.5, 60) @ Q.T
    solved, logs = krylov.solve_with_log(A.__matmul__, B, 1e-10)
    assert_allclose(solved, np.linalg.solve(A, B), atol=1e-6)
    assert logs == pytest.approx(np.trace(B.T @ linalg.logm(A) @ B), rel=1e-6)
    assert_allclose(linalg.sqrtm(A) @ krylov.inverse_root(A.__matmul__, B, 1e-10), B, atol=1e-3)


def test_numpy_and_jax_make_the_same_unrelated_signs():
    probes = krylov.Probes(seed=3)
    with host():
        signs = probes.signs(20_000, 40).astype(float)
    assert_allclose(jax.jit(lambda probes: probes.signs(20_000, 40))(probes), signs)
    both = np.c_[signs[1:], signs[:-1], np.ones(19_999)]
    assert np.abs(both.T @ both / len(both) - np.eye(81)).max() < 0.035


def arrays(n=700):
    some = D[:n].assign(reader=D.reader % 90, book=D.book % 60)
    X, one = np.c_[np.ones(n), some.x], np.ones((n, 1))
    return some, X, one, sv.Groups(some.reader, crossed=[some.book, some.shop])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_compiled_fits_and_their_draws_match_the_dense_ones(solver):
    def fit(name, way):
        solver(name)
        some, X, one, groups = arrays()
        with running(way):
            return sv.mfvb(some.y, X, (one, X, one), groups)

    exact, compiled, at_once = (
        fit("dense", "at once"),
        fit("iterative", "compiled"),
        fit("iterative", "at once"),
    )
    assert_allclose(compiled.elbo, at_once.elbo, rtol=1e-9)
    assert 0 < abs(compiled.elbo - exact.elbo) < 4 * compiled.elbo_error
    ours, theirs = (
        np.corrcoef(
            np.hstack([u.reshape(4000, -1) for u in q.sample(jax.random.key(0), 4000).effects]).T
        )
        for q in (compiled, exact)
    )
    assert np.abs(theirs - np.eye(len(theirs))).max() > 0.35
    assert np.abs(ours - theirs).max() < 0.1


@pytest.mark.slow
def test_single_precision_gives_the_same_fit(solver):
    solver("iterative")
    some, X, one, groups = arrays()
    single = sv.mfvb(some.y, X, (one, one, one), groups)
    with jax.enable_x64(True):
        double = sv.mfvb(some.y, X, (one, one, one), groups)
    assert single.converged
    assert single.beta.mean.dtype == np.float32
    for ours, theirs in zip(single.effects, double.effects, strict=True):
        sd = np.sqrt(np.asarray(theirs.cov)[:, 0])
        assert_allclose(np.asarray(ours.mean) / sd, np.asarray(theirs.mean) / sd, atol=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_gradients_match_differences(solver):
    solver("iterative")
    some, X, one, groups = arrays(300)
    along = np.random.default_rng(1).normal(size=(300, 2))

    def outputs(t):
        prior = sv.Prior(levels=[None, sv.HalfT(scale=jnp.exp(t[2])), None])
        post = sv.mfvb(
            some.y.to_numpy() + t[0] * along[:, 0],
            X,
            (one, one + t[1] * along[:, 1:], one),
            groups,
            prior,
            tol=1e-9,
        )
        parts = (
            post.beta.mean,
            post.beta.cov,
            post.effects[0].cov,
            post.effects[1].mean,
            post.covariances,
        )
        return jnp.stack(
            [sum(jnp.log1p(part**2).sum() for part in jax.tree.leaves(parts)), post.elbo]
        )

    differences = np.transpose(
        [(outputs(step) - outputs(-step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    )
    found = jax.jit(jax.jacrev(outputs))(np.zeros(3))
    assert_allclose(found[0], differences[0], rtol=1e-4, atol=1e-5)
    # The ELBO's derivative and its value are two estimates, from the same probes.
    assert_allclose(found[1], differences[1], rtol=0.01, atol=0.05)


@pytest.mark.slow
def test_gibbs_sampling_agrees_with_the_calibrated_fit(solver):
    solver("iterative")
    data = D[:900].assign(reader=D.reader % 90, book=D.book % 60)
    sampled = sv.fit(BASIC, data, method="gibbs", chains=2, draws=600, warmup=50).summary()
    fitted = sv.fit(BASIC, data).summary()
    assert ((sampled - fitted)[["mean", "sd"]].abs().div(fitted.sd, axis=0) < 0.25).all(axis=None)
