"""The ELBO of an arbitrary q, and gradient methods on it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import streamvi as sv
from streamvi import fragments as fr
from tests.helpers import design_matrix, ragged_codes, simulate

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def model():
    """Two levels, with a q that is far from the optimum in every parameter."""
    rng = np.random.default_rng(1)
    case = simulate(rng, ragged_codes(rng, 2, roots=3), (1, 2))
    with jax.enable_x64(True):
        fragments, start = fr.mixed_model(*case.arguments)
        numbers = jax.tree.map(
            lambda a: a + 0.2 * rng.normal(size=a.shape), jax.jit(fr.unconstrain)(start)
        )
        return case, fragments, numbers, jax.jit(fr.constrain)(numbers, start)


@jax.jit
def elbo_and_gradient(numbers, fragments, like):
    return jax.value_and_grad(lambda numbers: fr.elbo(fragments, fr.constrain(numbers, like)))(
        numbers
    )


def assert_same(a, b, tol=1e-9):
    assert_allclose(ravel_pytree(a)[0], ravel_pytree(b)[0], rtol=tol, atol=tol)


def dense_gaussian(case, numbers):
    """The mean and covariance that the documented parameters describe."""
    mean = np.concatenate([np.ravel(part["mean"]) for part in numbers])
    starts = np.cumsum([0, *(part["mean"].size for part in numbers)])
    codes, R = [0 * case.codes[0], *case.codes], np.eye(len(mean))
    for level, part in enumerate(numbers):
        for group, row in enumerate(np.unique(codes[level], return_index=True)[1]):
            widths = [other["mean"].shape[1] for other in numbers]
            lineage = [
                starts[k] + codes[k][row] * widths[k] + np.arange(widths[k])
                for k in range(level + 1)
            ]
            columns = np.concatenate(lineage[::-1])
            i, j = np.triu_indices(widths[level], 1, len(columns))
            R[columns[i], columns[j]] = part["couplings"][group]
            R[lineage[-1]] *= np.exp(part["log_pivots"][group])[:, None]
    return mean, np.linalg.inv(R.T @ R)


@pytest.mark.slow
def test_the_elbo_of_any_q_is_the_monte_carlo_mean_of_its_log_ratio(model):
    case, fragments, numbers, q = model
    rng, n = np.random.default_rng(0), 4000
    gaussian = stats.multivariate_normal(*dense_gaussian(case, numbers["effects"]))
    theta = gaussian.rvs(n, rng)
    ratio = stats.multivariate_normal(case.beta_mean, case.beta_cov).logpdf(theta[:, :2])
    ratio -= gaussian.logpdf(theta)
    outer, inner = np.split(theta[:, 2:], [3], axis=1)
    values = [
        (case.y - theta @ design_matrix(case).T)[..., None],
        outer[..., None],
        inner.reshape(n, -1, 2),
    ]
    names = ["noise", "covariance 0", "covariance 1"]
    for name, u, (df, scale) in zip(names, values, [case.noise, *case.levels], strict=True):
        size, auxiliary = u.shape[2], q[f"{name} auxiliary"]
        wishart = stats.invwishart(float(q[name].xi) - size + 1, np.asarray(q[name].scale))
        S = wishart.rvs(n, rng).reshape(n, size, size)
        gamma = stats.invgamma(float(auxiliary.xi) / 2, scale=np.diag(auxiliary.scale) / 2)
        A = gamma.rvs((n, size), rng)
        ratio += (stats.invgamma(0.5, scale=0.5 / (df * scale**2)).logpdf(A) - gamma.logpdf(A)).sum(
            1
        )
        # Given A, A^(1/2) Σ A^(1/2) is a standard inverse Wishart.
        unit = S * np.sqrt(A[:, :, None] * A[:, None])
        ratio += stats.invwishart(df + size - 1, np.eye(size)).logpdf(unit.T)
        ratio += (size + 1) / 2 * np.log(A).sum(1) - wishart.logpdf(S.T)
        squares = np.einsum("ngi,nij,ngj->n", u, np.linalg.inv(S), u)
        ratio -= (squares + u.shape[1] * np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    elbo = elbo_and_gradient(numbers, fragments, q)[0]
    assert abs(elbo - ratio.mean()) < 4 * stats.sem(ratio) < 0.03 * abs(elbo)
    assert_same(jax.jit(fr.unconstrain)(q), numbers)


@pytest.mark.slow
def test_the_gradient_vanishes_at_the_fixed_point_and_optax_finds_it(model):
    case, fragments, numbers, q = model
    post = sv.mfvb(*case.arguments, tol=1e-12)
    best = jax.jit(fr.unconstrain)(fr.mixed_model(*case.arguments, start=post)[1])
    elbo, gradient = elbo_and_gradient(best, fragments, q)
    assert_allclose(elbo, case.dense()["elbo"][-1], rtol=1e-10)
    assert np.abs(ravel_pytree(gradient)[0]).max() < 1e-8

    flat, unravel = ravel_pytree(numbers)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 4000), b2=0.99)

    @jax.jit
    def update(flat, state, gradient):
        change, state = optimiser.update(-ravel_pytree(gradient)[0], state)
        return flat + change, state, unravel(flat + change)

    state = optimiser.init(flat)
    for _ in range(4000):
        flat, state, numbers = update(flat, state, elbo_and_gradient(numbers, fragments, q)[1])
    assert_allclose(elbo_and_gradient(numbers, fragments, q)[0], elbo, rtol=1e-8)
    assert_same(numbers, best, 1e-3)


@pytest.mark.slow
def test_a_natural_step_of_size_one_is_the_coordinate_update(model):
    _, fragments, _, q = model
    natural = jax.jit(lambda size: fr.natural_step(fragments, q, size))
    updates = jax.jit(lambda: {name: fr.step(fragments, q, [name])[name] for name in q})()
    free = jax.jit(fr.unconstrain)
    assert_same(free(natural(1.0)), free(updates), 1e-7)
    assert_same(free(natural(0.0)), free(q))


@pytest.mark.slow
def test_unrolled_steps_can_be_differentiated():
    rng = np.random.default_rng(1)
    case = simulate(rng, ragged_codes(rng, 1), (1,))
    start = fr.mixed_model(*case.arguments)[1]

    @jax.jit
    @jax.value_and_grad
    def after_three(y):
        fragments = fr.mixed_model(y, *case.arguments[1:])[0]
        q = jax.lax.fori_loop(0, 3, lambda _, q: fr.step(fragments, q), start)
        return fr.elbo(fragments, q)

    change = rng.normal(size=len(case.y))
    above, below = (after_three(case.y + h * change)[0] for h in (1e-5, -1e-5))
    assert_allclose(after_three(case.y)[1] @ change, (above - below) / 2e-5, rtol=1e-6)


def test_mistakes_are_named(model):
    case, fragments, numbers, q = model
    with pytest.raises(sv.InputError, match="numbers for 'noise' do not describe"):
        fr.constrain({"noise": numbers["covariance 1"]}, q)
    with pytest.raises(sv.InputError, match="numbers for 'other' do not describe"):
        fr.constrain({"other": numbers["noise"]}, q)
    with pytest.raises(sv.InputError, match="no node 'other'"):
        fr.natural_step(fragments, q, nodes=["other"])
    with pytest.raises(sv.InputError, match="must be a SparseGaussian"):
        fr.unconstrain({"noise": jnp.ones(2)})
    with pytest.raises(sv.InputError, match="start must be a streamvi.Posterior"):
        fr.mixed_model(*case.arguments, start=q)
