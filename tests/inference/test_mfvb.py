import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamvi as sv
from tests.dense_mfvb import dense_mfvb
from tests.helpers import (
    assert_matches_dense,
    assert_never_falls,
    public,
    ragged_codes,
    simulate,
    slow,
)

pytestmark = pytest.mark.usefixtures("x64")
TIGHT = {"tol": 1e-11, "max_iter": 20_000}


def standard(seed=0):
    """Cases of one shape, so that they share a compiled program."""
    return simulate(np.random.default_rng(seed), ragged_codes(np.random.default_rng(0), 2), (2, 2))


@pytest.mark.parametrize(
    ("qs", "p"),
    [
        ((2,), 3),
        ((2, 3), 2),
        ((1, 2, 1), 0),
        slow((2, 1, 1, 2), 2),
        slow((6, 5), 14),
    ],
)
def test_equals_the_dense_reference(qs, p):
    rng = np.random.default_rng(len(qs))
    case = simulate(rng, ragged_codes(rng, len(qs)), qs, p)
    dense = case.dense()
    fast, plain = (sv.mfvb(*case.arguments, accelerate=a, **TIGHT) for a in (True, False))
    for post in (fast, plain):
        assert_matches_dense(post, dense, case.codes)
        assert_never_falls(post.elbo_history)
    assert fast.iterations < min(plain.iterations, 30)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32),
    skew=st.floats(0, 1),
    flat_slope=st.booleans(),
    unit=st.sampled_from([0.3, 1.0, 30.0]),
)
def test_any_grouping_equals_the_dense_reference(seed, skew, flat_slope, unit):
    rng, leaves = np.random.default_rng(seed), 14
    shares = np.arange(1.0, leaves + 1) ** -skew
    inner = rng.permutation(np.r_[0:leaves, rng.choice(leaves, 36, p=shares / shares.sum())])
    outer = rng.permutation(np.r_[0:4, rng.integers(0, 4, leaves - 4)])[inner]
    case = simulate(rng, (outer, inner), (1, 2))
    case.y *= unit
    if flat_slope:
        case.Z[1][:, 1] = rng.normal(size=leaves)[inner]
    post = sv.mfvb(*case.arguments, **TIGHT)
    # Data far outside their prior can have several fixed points. Ours must still be one of them.
    start = [(v.xi - 1) * np.linalg.inv(v.scale) for v in post.covariances[1:]]
    start = [np.atleast_2d(v.xi / v.scale) for v in (post.noise, post.covariances[0])] + start
    assert_matches_dense(post, case.dense(start=start if unit > 1 else ()), case.codes)
    assert_never_falls(post.elbo_history)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_default_stops_within_1e_5_of_the_fixed_point(seed, accelerate):
    case = standard(seed)
    case.y += 3 * np.random.default_rng(seed).normal(size=len(case.y))  # slows plain sweeps
    post, dense = sv.mfvb(*case.arguments, accelerate=accelerate, max_iter=20_000), case.dense()
    assert post.converged
    assert_allclose(post.noise.scale, dense["noise"].Lambda[0, 0], rtol=1e-5)
    for ours, theirs in zip(post.covariances, dense["levels"], strict=True):
        assert_allclose(np.linalg.solve(theirs.Lambda, ours.scale), np.eye(2), atol=1e-5)
    assert_allclose(post.beta.mean, dense["beta_mean"], rtol=1e-5)


def test_a_tolerance_below_rounding_still_ends():
    post = sv.mfvb(*standard().arguments, tol=0.0, max_iter=20_000)
    assert post.converged
    assert post.iterations < 30
    assert post.distance < 1e-12


def test_not_converging_is_loud_and_leaves_a_coherent_result():
    with pytest.warns(sv.ConvergenceWarning, match="did not converge in 3 sweeps"):
        post = sv.mfvb(*standard().arguments, max_iter=3)
    assert (post.converged, post.status, post.iterations) == (False, 1, 3)
    assert_never_falls(post.elbo_history)
    assert post.elbo < standard().dense()["elbo"][-1]


def test_weights_scale_rows_and_zero_drops_them():
    case = standard()
    weights = np.random.default_rng(1).uniform(0.2, 5, len(case.y))
    weights[np.flatnonzero(np.diff(case.codes[1]) == 0)[::4]] = 0
    post = sv.mfvb(*case.arguments, weights=weights, **TIGHT)
    used, root = weights > 0, np.sqrt(weights)[:, None]
    scaled = dataclasses.replace(
        case,
        y=(case.y * root[:, 0])[used],
        X=(case.X * root)[used],
        Z=[(z * root)[used] for z in case.Z],
        codes=[code[used] for code in case.codes],
    )
    dense = scaled.dense()
    dense["elbo"] += np.log(weights[used]).sum() / 2
    assert_matches_dense(post, dense, scaled.codes)


def test_independent_blocks_on_one_level():
    rng = np.random.default_rng(3)
    case = simulate(rng, ragged_codes(rng, 1, roots=12), (3,))
    (Z,), (g,) = case.Z, case.codes
    blocks = (sv.HalfT(df=3, scale=2), sv.HuangWand(scale=[1, 4]))
    prior = sv.Prior(beta_cov=9, noise=sv.HalfT(scale=1), levels=[blocks])
    post = sv.mfvb(case.y, case.X, [Z], sv.Groups(g), prior, **TIGHT)
    terms, levels = [(Z[:, :1], g), (Z[:, 1:], g)], [(3, [2]), (2, [1, 4])]
    dense = dense_mfvb(case.y, case.X, terms, np.zeros(2), 9 * np.eye(2), (1, 1), levels)
    assert_allclose(post.effects[0].mean, np.hstack(dense["u_mean"]), atol=1e-7)
    assert_allclose(post.elbo, dense["elbo"][-1], rtol=0, atol=1e-7)
    for ours, theirs in zip(post.covariances[0], dense["levels"], strict=True):
        assert ours.xi == theirs.xi
        assert_allclose(ours.scale, theirs.Lambda, rtol=1e-7)


def test_default_prior_does_not_depend_on_units():
    y, X, Z, groups, _ = standard().arguments
    base = sv.mfvb(y, X, Z, groups, tol=1e-10)
    units = np.array([1, 1e-6])
    other = sv.mfvb(1e8 * y, X * units, [z * units for z in Z], groups, tol=1e-10)
    assert_allclose(other.beta.mean * units / 1e8, base.beta.mean, rtol=1e-7)
    assert_allclose(other.effects[1].mean * units / 1e8, base.effects[1].mean, atol=1e-7)


@pytest.mark.slow
def test_jit_and_vmap_with_one_trace_for_other_labels():
    cases = [standard(seed) for seed in range(3)]
    y, X, Z, groups, prior = cases[0].arguments
    ys = np.stack([y, 2 * y, y[::-1]])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit_all(ys, groups):
        return jax.vmap(lambda y: sv.mfvb(y, X, Z, groups, prior, tol=1e-11))(ys)

    fit_all(ys, sv.Groups(*(code + 100 for code in cases[0].codes)))
    batch = fit_all(ys, groups)
    assert batch.converged.all()
    for k, response in enumerate(ys):
        dense = dataclasses.replace(cases[0], y=response).dense()
        assert_matches_dense(jax.tree.map(lambda a, k=k: a[k], batch), dense, cases[0].codes)


@pytest.mark.slow
def test_a_traced_nan_gives_a_status():
    y, *rest = standard().arguments
    post = jax.jit(lambda y: sv.mfvb(y, *rest))(np.r_[np.nan, y[1:]])
    assert (post.converged, post.status, post.iterations) == (False, 2, 1)


@pytest.mark.slow
@pytest.mark.parametrize("enabled", [True, False])
def test_follows_the_callers_precision(enabled):
    case = standard()
    y, X, Z, groups, prior = case.arguments
    with jax.enable_x64(enabled):
        y, X, Z = jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), (y, X, Z))
        post = sv.mfvb(y, X, Z, groups, prior)
    assert post.converged
    assert {str(a.dtype) for a in jax.tree.leaves(post)} == {"float32", "int32"}
    assert_allclose(post.beta.mean, case.dense()["beta_mean"], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"y": a["y"][1:]}, "y has shape"),
        (lambda a: {"y": a["y"][:, None]}, "y has shape"),
        (lambda a: {"y": a["y"].astype(str)}, "real numbers"),
        (lambda a: {"X": np.where(a["X"] < 0, np.inf, a["X"])}, "X is not finite at index"),
        (lambda a: {"Z": a["Z"][0]}, "tuple of one matrix for each of 2"),
        (lambda a: {"Z": (a["Z"][0], a["Z"][1][:, :0])}, r"Z\[1\] has shape"),
        (lambda a: {"groups": np.arange(3)}, "streamvi.Groups"),
        (lambda a: {"weights": -np.ones(len(a["y"]))}, "negative"),
        (lambda a: {"prior": {}}, "streamvi.Prior"),
        (lambda a: {"prior": sv.Prior(beta_mean=[0, 0, 0])}, "2 fixed effects"),
        (lambda a: {"prior": sv.Prior(levels=[None])}, "has 1 levels"),
        (lambda a: {"prior": sv.Prior(levels={"g": None})}, "only in a formula"),
        (lambda a: {"prior": sv.Prior(levels=[sv.HalfT(), None])}, "use HuangWand"),
        (lambda a: {"prior": sv.Prior(levels=[None, sv.HuangWand(scale=[1] * 3)])}, "3 prior"),
        (lambda a: {"prior": sv.Prior(levels=[None, [sv.HalfT()] * 3])}, "cover 3"),
        (lambda a: {"tol": -1}, "tol"),
        (lambda a: {"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = dict(zip(("y", "X", "Z", "groups", "prior"), standard().arguments, strict=True))
    with pytest.raises(sv.InputError, match=message):
        sv.mfvb(**arguments | change(arguments))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.HalfT(scale=0), "positive"),
        (lambda: sv.HalfT(scale=[1, 2]), "shape"),
        (lambda: sv.HuangWand(df=np.nan), "finite"),
        (lambda: sv.HuangWand(scale="wide"), "numeric"),
        (lambda: sv.Prior(beta_cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: sv.Prior(beta_cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: sv.Prior(beta_cov=-1), "positive definite"),
        (lambda: sv.Prior(noise=1.0), "HalfT"),
        (lambda: sv.Prior(levels=sv.HuangWand()), "tuple"),
        (lambda: sv.Prior(levels=[2.5]), "HuangWand"),
    ],
)
def test_bad_priors_are_named(make, message):
    with pytest.raises(sv.InputError, match=message):
        make()


def test_the_posterior_has_the_shapes_that_the_reference_lists():
    case = standard()
    post = jax.eval_shape(sv.mfvb, *case.arguments)
    chex.assert_shape([post.beta.mean, post.elbo_history], (None,))
    for level, (effects, codes) in enumerate(zip(post.effects, case.codes, strict=True)):
        m = codes.max() + 1
        assert len(effects.cov_ancestors) == level
        chex.assert_shape(effects.mean, (m, 2))
        chex.assert_shape([effects.cov, effects.cov_beta, *effects.cov_ancestors], (m, 2, 2))
        chex.assert_shape(post.covariances[level].scale, (2, 2))
    chex.assert_rank([post.noise.xi, post.noise.scale, post.iterations, post.status], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
        ("Contraception", "use ~ age + urban + (1 | district)"),
    ],
)
def test_float32_has_five_digits_or_says_that_it_may_not(name, formula):
    d = sv.design(formula, public(name), family="binomial" if formula[0] == "u" else "gaussian")

    def error(X):
        arrays = *jax.tree.map(np.float32, (d.y, X, d.Z)), d.groups
        with jax.enable_x64(False):
            single = sv.mfvb(*arrays, family=d.family)
        with jax.enable_x64(True):
            double = sv.mfvb(
                *jax.tree.map(np.float64, arrays[:3]), d.groups, family=d.family, tol=1e-10
            )
        parts = (
            jax.tree.leaves((q.beta.mean, q.beta.cov, q.effects[0].mean, q.covariances, q.elbo))
            for q in (single, double)
        )
        return max(
            np.abs(np.asarray(a) - np.asarray(b)).max() / np.abs(b).max()
            for a, b in zip(*parts, strict=True)
        ), single.rounding

    assert max(error(d.X)) < 1e-5
    with pytest.warns(sv.FitWarning, match="In float32 this fit may have only [1-4] right digits"):
        actual, stated = error(d.X + 3e3 * (np.arange(d.X.shape[1]) == 1))
    assert actual < 10 * stated
