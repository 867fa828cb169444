"""Derivatives of a fit, against finite differences of the dense reference."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import ragged_codes, simulate

pytestmark = pytest.mark.usefixtures("x64")


def awkward(qs, shuffled=False):
    """Padded, with one-row groups, and a group of many rows whose slope is not identified."""
    rng = np.random.default_rng(3)
    codes = ragged_codes(rng, len(qs), roots=6, rows=3)
    codes = tuple(np.r_[code, [code.max() + 1] * 4, code.max() + 2] for code in codes)
    order = rng.permutation(len(codes[0])) if shuffled else slice(None)
    case = simulate(rng, tuple(code[order] for code in codes), qs)
    for z in case.Z:
        z[case.codes[-1] == codes[-1].max() - 1, 1:] = 0.5
    inputs = {name: getattr(case, name) for name in "y X Z beta_mean beta_cov noise levels".split()}
    return case, inputs | {"weights": rng.uniform(0.5, 2, len(case.y))}


def direction(inputs, seed):
    rng = np.random.default_rng(seed)
    change = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), inputs)
    return change | {"beta_cov": change["beta_cov"] + change["beta_cov"].T}


def moved(inputs, change, step):
    return jax.tree.map(lambda a, b: a + step * b, inputs, change)


def ours(fit, case, inputs):
    parts = replace(case, **{k: v for k, v in inputs.items() if k != "weights"})
    post = fit(*parts.arguments, weights=inputs["weights"], tol=1e-10)
    effects = [(u.mean, u.cov, u.cov_beta) for u in post.effects]
    variances = [(v.xi, v.scale) for v in (post.noise, *post.covariances)]
    return ravel_pytree([post.elbo, post.beta.mean, post.beta.cov, effects, variances])[0]


def dense(case, inputs):
    root = np.sqrt(inputs["weights"])
    parts = {k: v for k, v in inputs.items() if k != "weights"}
    parts["Z"] = tuple(z * root[:, None] for z in parts["Z"])
    parts |= {"y": parts["y"] * root, "X": parts["X"] * root[:, None]}
    fit = replace(case, **parts).dense(tol=1e-13)
    p = len(fit["beta_mean"])
    crossed = np.split(fit["cov"][p:, :p], np.cumsum([u.size for u in fit["u_mean"]])[:-1])
    effects = list(zip(fit["u_mean"], fit["u_cov"], crossed, strict=True))
    variances = [(v.xi, v.Lambda) for v in (fit["noise"], *fit["levels"])]
    elbo = fit["elbo"][-1] + np.log(root).sum()
    leaves = jax.tree.leaves([elbo, fit["beta_mean"], fit["beta_cov"], effects, variances])
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "qs", "shuffled"),
    [(sv.mfvb, (2, 2), False), (sv.mfvb, (5,), True), (sv.vmp, (2,), True)],
)
def test_every_output_follows_every_input_in_both_modes(fit, qs, shuffled):
    case, inputs = awkward(qs, shuffled)
    function = functools.partial(ours, fit, case)
    forward = jax.jit(lambda change: jax.jvp(function, (inputs,), (change,))[1])
    mixture = np.random.default_rng(0).normal(size=len(dense(case, inputs)))
    gradient = jax.jit(jax.grad(lambda inputs: function(inputs) @ mixture))(inputs)
    assert np.isfinite(ravel_pytree(gradient)[0]).all()
    for name in inputs:
        change = jax.tree.map(np.zeros_like, inputs) | {name: direction(inputs, 1)[name]}
        above, below = (dense(case, moved(inputs, change, step)) for step in (1e-5, -1e-5))
        expected = (above - below) / 2e-5
        assert_allclose(forward(change), expected, rtol=1e-5, atol=1e-5, err_msg=name)
        slope = ravel_pytree(gradient)[0] @ ravel_pytree(change)[0]
        assert_allclose(slope, expected @ mixture, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sv.mfvb, sv.vmp])
def test_second_derivatives(fit):
    case, inputs = awkward((2,) if fit is sv.mfvb else (1,))
    changes = direction(inputs, 1), direction(inputs, 2)
    mixture = np.random.default_rng(0).normal(size=len(dense(case, inputs)))

    def along(evaluate, steps):
        return evaluate(case, moved(moved(inputs, changes[0], steps[0]), changes[1], steps[1]))

    hessian = jax.hessian(lambda steps: along(functools.partial(ours, fit), steps) @ mixture)
    h, unit = 2e-4, np.eye(2)
    expected = [
        [
            sum(s * t * along(dense, h * (s * a + t * b)) for s in (1, -1) for t in (1, -1))
            @ mixture
            for a in unit
        ]
        for b in unit
    ]
    assert_allclose(jax.jit(hessian)(np.zeros(2)), np.array(expected) / (4 * h**2), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sv.mfvb, sv.vmp])
def test_gradients_map_over_responses_priors_and_groupings(fit):
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(8), 4)
    cases = [simulate(rng, (rng.permutation(codes),), (1,)) for _ in range(2)]
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *(case.arguments for case in cases))
    coefficient = jax.value_and_grad(lambda *a: fit(*a, tol=1e-10).beta.mean[1])
    values, gradients = jax.jit(jax.vmap(coefficient))(*stacked)
    for case, value, gradient in zip(cases, values, gradients, strict=True):
        change = rng.normal(size=32)
        above, at, below = (
            replace(case, y=case.y + h * change).dense(tol=1e-13)["beta_mean"][1]
            for h in (1e-5, 0, -1e-5)
        )
        assert_allclose([value, gradient @ change], [at, (above - below) / 2e-5], rtol=1e-6)


@pytest.mark.slow
def test_default_priors_and_dropped_rows_are_differentiated_too():
    case, inputs = awkward((2,))
    kept = case.codes[0] != 1
    groups, change = sv.Groups(*case.codes), direction(inputs, 0)

    def outputs(step):
        at = moved(inputs, change, step)
        post = sv.mfvb(at["y"], at["X"], at["Z"], groups, weights=at["weights"] * kept, tol=1e-12)
        draws = post.sample(jax.random.key(0), 2)
        return ravel_pytree([post.elbo, draws.beta, draws.effects, post.noise.mean()])[0]

    both = jax.jit(lambda step: jax.jvp(outputs, (step,), (1.0,)))
    expected = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    assert_allclose(both(0.0)[1], expected, rtol=1e-5, atol=1e-6)


def test_a_gradient_keeps_nothing_for_each_iteration():
    case, _ = awkward((1,))

    def saved(max_iter):
        def elbo(y):
            return sv.mfvb(y, *case.arguments[1:], accelerate=False, max_iter=max_iter).elbo

        return sum(
            a.size for a in jax.tree.leaves(jax.eval_shape(lambda y: jax.vjp(elbo, y)[1], case.y))
        )

    # The history, and the mask that says which of it is final, are all that may grow.
    assert saved(10_000) - saved(100) <= 2 * 9_900


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sv.mfvb, sv.vmp])
def test_a_mapped_gradient_makes_no_batched_lapack_call(fit):
    """Two such calls at once can deadlock a CPU."""
    case, _ = awkward((5,))

    def total(y):
        post = fit(y, *case.arguments[1:])
        return post.beta.mean[0] + post.effects[0].mean[0, 0]

    text = jax.jit(jax.vmap(jax.grad(total))).lower(np.tile(case.y, (37, 1))).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any("tensor<37x" in call for call in calls)
