import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

import streamvi as sv
from streamvi.inference import newton
from streamvi.inference.sweeps import sweep
from tests.helpers import assert_never_falls, linear_model, ragged_codes, simulate

pytestmark = pytest.mark.usefixtures("x64")


def collapsed_objective(case, blocks):
    """F from the dense marginal likelihood. `blocks` are σ² and each level's Σ."""
    V = blocks[0] * np.eye(len(case.y)) + case.X @ case.beta_cov @ case.X.T
    for z, code, Sigma in zip(case.Z, case.codes, blocks[1:], strict=True):
        V += (code[:, None] == code) * (z @ Sigma @ z.T)
    value = multivariate_normal(case.X @ case.beta_mean, V).logpdf(case.y)
    for Sigma, (df, scale) in zip(blocks, [case.noise, *case.levels], strict=True):
        M, q = np.linalg.inv(Sigma), len(Sigma)
        value += (df + q - 1) / 2 * np.linalg.slogdet(M)[1]
        value -= (df + q) / 2 * np.log(np.diag(M) + 1 / (df * np.square(scale))).sum()
    return value


def test_gradient_and_hessian_equal_finite_differences():
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 3, roots=3, rows=3), (2, 1, 2))
    root = block_diag(*(np.triu(rng.uniform(0.5, 1.5, (q, q))) for q in (1, 2, 1, 2)))
    y, X, Z, groups, prior = case.arguments
    model = linear_model(y, X, Z, groups, prior)
    basis = model.blocks.basis
    gradient, (_, curvature) = jax.jit(lambda m: newton.derivatives(m, sweep(m, root)[0]))(model)

    def F(step):
        inverse = np.linalg.inv(root)
        Sigma = inverse @ expm(np.tensordot(step, basis, 1)) @ inverse.T
        return collapsed_objective(case, [Sigma[rows, rows] for rows in model.blocks.levels])

    h = 1e-3
    steps = h * np.eye(len(basis))
    assert_allclose(gradient, [(F(a) - F(-a)) / (2 * h) for a in steps], atol=1e-4)
    second = [[F(a + b) - F(a - b) - F(b - a) + F(-a - b) for a in steps] for b in steps]
    assert_allclose(-curvature, np.array(second) / (4 * h * h), atol=1e-4)


@pytest.mark.parametrize(
    ("sd", "tie", "sigma"),
    [([0, 0, 0], 0, 1), ([1, 1, 1], 0, 1e-3), ([1, 0, 0], 1, 1), ([1, 1e-3, 0], 0, 1e-2)],
    ids=["pure noise", "little noise", "perfect correlation", "unequal scales"],
)
def test_hard_problems_take_few_sweeps(sd, tie, sigma):
    g = np.repeat(np.arange(150), 4)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        Z = np.column_stack([np.ones(len(g)), rng.normal(size=(len(g), 2))])
        u = rng.normal(size=(150, 3)) * sd
        u[:, 1] += tie * u[:, 0]
        y = (Z * u[g]).sum(1) + sigma * rng.normal(size=len(g))
        post = sv.mfvb(y, Z, [Z], sv.Groups(g))
        assert post.converged
        assert post.iterations <= 25
        assert_never_falls(post.elbo_history)
