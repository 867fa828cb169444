import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import streamvi as sv
from examples import student_t
from streamvi import fragments as fr
from streamvi.inference.passing import messages
from tests.helpers import (
    assert_matches_dense,
    assert_never_falls,
    assert_same_fit,
    blocks_of_dense,
    design_matrix,
    ragged_codes,
    simulate,
    slow,
    table,
)

pytestmark = pytest.mark.usefixtures("x64")


def make(qs, p=3):
    rng = np.random.default_rng(len(qs))
    return simulate(rng, ragged_codes(rng, len(qs)), qs, p)


def vec(A):
    return A.ravel(order="F")


def duplication(q):
    """D, with D vech(A) = vec(A) for symmetric A."""
    units = [np.outer(np.eye(q)[i], np.eye(q)[j]) for j in range(q) for i in range(j, q)]
    return np.column_stack([vec(np.maximum(E, E.T)) for E in units])


@pytest.mark.parametrize("qs", [(2,), slow((2, 3)), slow((1, 2, 1))])
def test_reaches_the_fixed_point_and_elbo_of_mfvb(qs):
    case = make(qs)
    post = sv.vmp(*case.arguments, tol=1e-10)
    assert_matches_dense(post, case.dense(), case.codes)
    assert_never_falls(post.elbo_history)


@pytest.mark.slow
def test_a_formula_with_weights_and_independent_blocks():
    formula, data = "y ~ x + f + (x || g) + (1 | h)", table()
    vmp, mfvb = (sv.fit(formula, data, weights="w", method=m) for m in ("vmp", "mfvb"))
    assert_same_fit(vmp, mfvb, rtol=1e-5)
    assert_allclose(vmp.elbo, mfvb.elbo, rtol=1e-10)
    assert_allclose(vmp.random_effects("g")["sd"], mfvb.random_effects("g")["sd"], rtol=1e-5)
    assert "message passing" in str(vmp)


@pytest.mark.slow
def test_jit_vmap_float32_and_the_warning():
    y, X, Z, groups, prior = (case := make((2,))).arguments
    single = jax.tree.map(np.float32, (np.stack([y, -y]), X, Z))
    post = jax.jit(jax.vmap(lambda y: sv.vmp(y, *single[1:], groups, prior)))(single[0])
    assert post.converged.all()
    assert post.beta.cov.dtype == np.float32
    assert_allclose(post.beta.mean[0], case.dense()["beta_mean"], rtol=1e-2)
    with pytest.warns(sv.ConvergenceWarning):
        sv.vmp(*case.arguments, max_iter=2)


@pytest.mark.slow
@pytest.mark.parametrize("qs", [(2,), (2, 3)])
def test_flat_messages_equal_the_papers_formulas(qs):
    case = make(qs)
    y, X, Z, groups, _ = case.arguments
    (_, _, *others), start = fr.mixed_model(*case.arguments)
    names = [f"covariance {k}" for k in range(len(qs))]
    likelihood = jax.jit(fr.GaussianLikelihood.from_rows)(y, X, Z, groups)
    penalization = fr.GaussianPenalization.from_prior(case.beta_mean, case.beta_cov, names)
    fragments = [likelihood, penalization, *others]
    q = jax.jit(lambda q: fr.step(fragments, fr.step(fragments, q), ["effects"]))(start)
    tau = q["noise"].xi / q["noise"].scale[0, 0]
    M = [(q[n].xi - k + 1) * np.linalg.inv(q[n].scale) for n, k in zip(names, qs, strict=True)]
    P, Dp = np.linalg.inv(case.beta_cov), duplication(3)

    from_data = [X.T @ y, -Dp.T @ vec(X.T @ X) / 2]
    from_prior = [P @ case.beta_mean, -Dp.T @ vec(P) / 2]
    for level, code in enumerate(case.codes):
        D = duplication(qs[level])
        for i in range(code.max() + 1):
            z, others_of_group = Z[level][code == i], [A[code == i] for A in (X, *Z[:level])]
            crossed = [-vec(A.T @ z) for A in others_of_group]
            from_data += [z.T @ y[code == i], -D.T @ vec(z.T @ z) / 2, *crossed]
            from_prior += [np.zeros(qs[level]), -D.T @ vec(M[level]) / 2, *(0 * a for a in crossed)]
    sent = jax.jit(lambda q: (likelihood.messages(q), penalization.messages(q)))(q)
    flat = tau * np.concatenate(from_data), np.concatenate(from_prior)
    for ours, theirs in zip(sent, flat, strict=True):
        assert_allclose(jax.jit(fr.GaussianMessage.to_flat)(ours["effects"]), theirs, atol=1e-12)

    # Algorithms 2 and 6, from the flat vector, and then the messages to the variances.
    C = design_matrix(case)
    penalty = block_diag(P, *(np.kron(np.eye(m), A) for m, A in zip(groups.sizes, M, strict=True)))
    cov = np.linalg.inv(tau * C.T @ C + penalty)
    mean = cov @ (tau * C.T @ y + penalty[:, :3] @ case.beta_mean)
    density = jax.jit(lambda v: fr.GaussianMessage.from_flat(v, groups, 3, qs).density(groups))(
        sum(flat)
    )
    chex.assert_trees_all_close(
        density.moments, dense := blocks_of_dense(case, mean, cov), atol=1e-10
    )
    chex.assert_trees_all_close(
        jax.jit(fr.SparseGaussian.linear_predictor)(density, X, Z),
        (C @ mean, np.diag(C @ cov @ C.T)),
    )
    squares = ((y - C @ mean) ** 2).sum() + np.trace(C @ cov @ C.T)
    assert_allclose(sent[0]["noise"].to_flat(), [-len(y) / 2, -squares / 2])
    u = dense.levels[-1]
    expected = np.r_[-len(u.own) / 2, -D.T @ vec(u.vector.T @ u.vector + u.own.sum(0)) / 2]
    assert_allclose(sent[1][names[-1]].to_flat(), expected)
    chex.assert_trees_all_close(fr.WishartMessage.from_flat(expected), sent[1][names[-1]])
    assert_allclose(fr.pass_messages(fragments, start).elbo, case.dense()["elbo"][-1], rtol=1e-10)


def test_the_effects_are_solved_for_once_a_sweep(monkeypatch):
    fragments, start = fr.mixed_model(*make((2,)).arguments)
    calls, solve = [], messages._density
    monkeypatch.setattr(messages, "_density", lambda *a: calls.append(1) or solve(*a))
    jax.eval_shape(fr.step, fragments, start)
    assert len(calls) == 1


def test_a_broken_graph_is_named():
    fragments, start = fr.mixed_model(*(case := make((2,))).arguments)
    wrong = fr.InverseGWishartPrior(sv.InverseGWishart(3.0, np.eye(3)), "noise")
    attempts = {
        "no starting density": (fragments, {k: v for k, v in start.items() if k != "noise"}),
        "No fragment sends": (fragments, start | {"spare": start["noise"]}),
        "wrong kind or shape": ([*fragments, wrong], start),
        "must be a SparseGaussian": (fragments, start | {"noise": 1.0}),
        "list of Fragment": ([len], start),
        "sizes": (fragments, start | {"covariance 0": start["noise"]}),
    }
    for message, arguments in attempts.items():
        with pytest.raises(sv.InputError, match=message):
            fr.pass_messages(*arguments)
    with pytest.raises(sv.InputError, match="flat message has shape"):
        fr.GaussianMessage.from_flat(np.ones(4), case.arguments[3], 3, [2])


@pytest.mark.slow
def test_a_users_student_t_fragment_resists_outliers():
    gaussian, robust = student_t.main()
    assert robust.converged
    assert_never_falls(robust.elbo_history)
    assert (
        abs(robust.q["effects"].moments.vector[1] - 2) < 0.06 < 0.4 < abs(gaussian.beta.mean[1] - 2)
    )
    assert robust.elbo > gaussian.elbo
