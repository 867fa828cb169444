"""Groups from traced codes, empty groups, rows of no weight, and starting from another fit."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import assert_matches_dense, ragged_codes, simulate, slow

pytestmark = pytest.mark.usefixtures("x64")


def responses(case, family):
    rng, eta = np.random.default_rng(1), case.y / 2
    counts = rng.poisson(np.exp(eta.clip(max=3)) * rng.gamma(3, 1 / 3, len(eta)))
    return {"gaussian": case.y, "binomial": rng.logistic(size=len(eta)) < eta}.get(family, counts)


def padded(case, y, rng, extra=15):
    """Shuffled, with rows of no weight whose codes are wild, and with every other group empty."""
    n, order = len(y), rng.permutation(len(y) + extra)
    sizes = tuple(2 * int(code.max()) + 3 for code in case.codes)
    codes = [
        np.r_[2 * a + 1, rng.integers(-2, m + 2, extra)]
        for a, m in zip(case.codes, sizes, strict=True)
    ]
    y, (X, *Z) = (
        np.r_[y, np.ones(extra)][order],
        (np.r_[a, 1e3 * a[:extra]][order] for a in (case.X, *case.Z)),
    )
    return y, X, tuple(Z), [code[order] for code in codes], sizes, 1.0 * (order < n)


def assert_same_but_for_empty_groups(ours, real, tol=1e-6):
    assert ours.converged
    for a, b in zip(
        *(jax.tree.leaves((q.beta, q.noise, q.covariances, q.elbo)) for q in (ours, real)),
        strict=True,
    ):
        assert_allclose(a, b, rtol=tol, atol=tol)
    for u, v, covariance in zip(ours.effects, real.effects, real.covariances, strict=True):
        assert_allclose(u.mean[1:-1:2], v.mean, atol=tol)
        assert_allclose(u.cov[1:-1:2], v.cov, atol=tol)
        assert_allclose(np.c_[u.mean[::2], u.cov_beta[::2].sum(2)], 0, atol=tol)
        assert_allclose(u.cov[::2] - np.linalg.inv(covariance.mean_inverse()), 0, atol=tol)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([(2,), (1, 2), (2, 1, 1)]))
def test_codes_in_any_order_give_the_dense_answer(seed, qs):
    rng = np.random.default_rng(seed)
    case = simulate(rng, ragged_codes(rng, len(qs)), qs)
    order, sizes = rng.permutation(len(case.y)), [int(a.max()) + 1 for a in case.codes]
    groups = sv.Groups.from_codes(*(code[order] for code in case.codes), sizes=sizes)
    Z = [z[order] for z in case.Z]
    post = sv.mfvb(case.y[order], case.X[order], Z, groups, case.prior, tol=1e-10)
    assert_matches_dense(post, case.dense(), case.codes, tol=1e-6)
    for ours, theirs in zip(groups.parents, sv.Groups(*case.codes).parents, strict=True):
        assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    ("fit", "family", "crossed"),
    [
        (sv.mfvb, "gaussian", 0),
        (sv.mfvb, "gaussian", 1),
        (sv.vmp, "gaussian", 0),
        (sv.mfvb, "binomial", 1),
        (sv.mfvb, "negative_binomial", 0),
    ],
)
def test_empty_groups_and_rows_of_no_weight_change_nothing(fit, family, crossed):
    rng = np.random.default_rng(0)
    codes = ragged_codes(rng, 2, roots=8)
    codes += (rng.integers(0, 6, len(codes[0])),) * crossed
    case = simulate(rng, codes, (1, 2, 1)[: len(codes)])
    y, options = 1.0 * responses(case, family), {"family": family, "tol": 1e-9}
    real = sv.mfvb(y, case.X, case.Z, sv.Groups(*codes[:2], crossed=codes[2:]), **options)
    y, X, Z, codes, sizes, weights = padded(case, y, rng)
    groups = sv.Groups.from_codes(*codes[:2], crossed=codes[2:], sizes=sizes)
    assert_same_but_for_empty_groups(fit(y, X, Z, groups, weights=weights, **options), real)


def test_a_labelled_group_with_no_weight_is_as_good_as_absent():
    rng = np.random.default_rng(0)
    case = simulate(rng, (np.arange(90) // 6,), (2,))
    kept = case.codes[0] % 2 == 1
    real = sv.mfvb(
        case.y[kept], case.X[kept], (case.Z[0][kept],), sv.Groups(case.codes[0][kept]), tol=1e-9
    )
    assert_same_but_for_empty_groups(
        sv.mfvb(*case.arguments[:4], weights=1.0 * kept, tol=1e-9), real
    )


@pytest.mark.parametrize("code", [-1, 4, 2**32 + 1, "another parent"])
def test_an_impossible_code_sets_the_status(code):
    y, one, inner = np.sin(np.arange(24)), np.ones((24, 1)), np.arange(24) // 6
    outer = inner // 2
    outer[0], inner[0] = (1, 0) if isinstance(code, str) else (0, code)
    arguments = y, one, (one, one), sv.Groups.from_codes(outer, inner, sizes=(2, 4))
    with pytest.warns(sv.ConvergenceWarning, match="outside its level's size, or a group has two"):
        post = sv.mfvb(*arguments)
    assert (post.status, post.converged) == (3, False)
    assert np.isnan(post.beta.mean).all()
    assert np.isnan(sv.log_marginal(*arguments, 1.0, (np.eye(1),) * 2))
    assert sv.mfvb(*arguments, weights=np.arange(24) > 0).converged


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([[0.0, 1.0]], {"sizes": (2,)}, "must be integers"),
        ([[0, 1], [0]], {"sizes": (2, 2)}, "one code a row"),
        ([[0, 1]], {"sizes": 2}, "one number for each of 1 levels"),
        ([[0, 1]], {"sizes": (0,)}, "size must be a whole number"),
        ([], {"sizes": ()}, "needs the codes"),
        ([[0, 1]], {"sizes": (2, 10**4), "crossed": [[0, 1]]}, "build Groups from labels"),
    ],
)
def test_bad_codes_are_named(levels, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.Groups.from_codes(*levels, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "crossed"), [("gaussian", 0), ("gaussian", 1), ("poisson", 0)])
def test_one_trace_serves_every_batch_and_its_gradient(family, crossed):
    rng, traces = np.random.default_rng(0), []

    @jax.jit
    @jax.value_and_grad
    def loss(X, y, codes, weights, start):
        traces.append(None)
        groups = sv.Groups.from_codes(codes[0], crossed=codes[1:], sizes=(50, 5)[: len(codes)])
        post = sv.mfvb(
            y,
            X,
            (X[:, :1],) * len(codes),
            groups,
            weights=weights,
            family=family,
            tol=1e-9,
            start=start,
        )
        return post.elbo + post.beta.mean[1]

    def of_real_rows(X, y, codes):
        groups = sv.Groups(codes[0], crossed=codes[1:])
        return sv.mfvb(y, X, (X[:, :1],) * len(codes), groups, family=family, tol=1e-10)

    start = None
    for n, count in (60, 50), (45, 9), (30, 20):
        codes = [rng.integers(0, size, 60) for size in (count, 5)[: 1 + crossed]]
        X = np.c_[np.ones(60), rng.normal(size=60)]
        y = 1.0 * rng.poisson(np.exp(rng.normal(size=50)[codes[0]] + X[:, 1] / 2))
        some, change = (y[:n], [code[:n] for code in codes]), rng.normal(size=(n, 2))
        here, above, below = (of_real_rows(X[:n] + h * change, *some) for h in (0, 1e-5, -1e-5))
        start = start or of_real_rows(X, y, [np.arange(60) % 7, np.arange(60) % 5][: 1 + crossed])
        X[n:], y[n:] = np.nan, np.nan
        value, gradient = loss(X, y, codes, 1.0 * (np.arange(60) < n), start)
        assert_allclose(value, here.elbo + here.beta.mean[1], rtol=1e-7)
        slope = (above.elbo + above.beta.mean[1] - below.elbo - below.beta.mean[1]) / 2e-5
        assert_allclose(np.vdot(gradient[:n], change), slope, rtol=1e-4)
        assert not gradient[n:].any()
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("fit", "family"),
    [
        (sv.mfvb, "gaussian"),
        slow(sv.vmp, "gaussian"),
        (sv.mfvb, "poisson"),
        slow(sv.mfvb, "negative_binomial"),
    ],
)
def test_a_start_saves_sweeps_and_changes_no_answer(fit, family):
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 1, roots=40), (2,))
    y, (X, Z, groups), options = (
        responses(case, family),
        case.arguments[1:4],
        {"family": family, "tol": 1e-8},
    )
    cold = fit(y, X, Z, groups, **options)
    near = fit(y, X, Z, groups, offset=1e-4 * rng.normal(size=len(y)), **options)
    far = fit(y[::-1], X, (30 * Z[0],), groups, **options)
    fewer = fit(y[:60], X[:60], (Z[0][:60],), sv.Groups(case.codes[0][:60]), **options)
    broken = jax.tree.map(lambda a: a * np.nan if a.dtype.kind == "f" else a, near)
    fits = [fit(y, X, Z, groups, start=start, **options) for start in (near, far, fewer, broken)]
    assert fits[0].iterations <= 0.7 * cold.iterations
    for post in fits:
        assert_allclose(post.elbo, cold.elbo, rtol=1e-10)
        assert_allclose(post.effects[0].mean, cold.effects[0].mean, atol=1e-6)


def test_a_start_of_another_model_is_refused():
    rng = np.random.default_rng(0)
    y, X, Z, groups, _ = simulate(rng, ragged_codes(rng, 1), (2,)).arguments
    with pytest.raises(sv.InputError, match="start has blocks of sizes"):
        sv.mfvb(y, X, (Z[0][:, :1],), groups, start=sv.mfvb(y, X, Z, groups))
    with pytest.raises(sv.InputError, match="start must be a streamvi.Posterior"):
        sv.mfvb(y, X, Z, groups, start=1.0)
