"""Run this file as a module to draw NUTS's quantiles afresh, which takes a few minutes."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import public, ragged_codes, simulate, table

KEY = jax.random.key(0)
NUTS, PROBABILITIES = Path(__file__).with_name("nuts_quantiles.json"), (0.1, 0.5, 0.9)


def make():
    rng = np.random.default_rng(4)
    return simulate(rng, ragged_codes(rng, 2, roots=8, rows=4), (1, 2))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_draws_from_q_have_its_whole_covariance():
    case, n = make(), 100_000
    post, dense = sv.mfvb(*case.arguments), case.dense()
    draws = post.sample(KEY, n)
    theta = np.hstack([draws.beta, *(u.reshape(n, -1) for u in draws.effects)])
    white = np.linalg.solve(np.linalg.cholesky(dense["cov"]), (theta - dense["mean"]).T)
    assert_allclose(white.mean(1), 0, atol=5 / n**0.5)
    assert_allclose(np.cov(white), np.eye(len(white)), atol=6 / n**0.5)
    assert_allclose((1 / draws.noise).mean(), dense["noise"].M[0, 0], rtol=0.01)
    assert_allclose(np.linalg.inv(draws.covariances[1]).mean(0), dense["levels"][1].M, atol=0.02)


@pytest.mark.slow
def test_draws_from_a_formula_fit_are_float64_in_the_datas_units():
    post = sv.fit(
        "y ~ x + (x || g)", table().assign(y=lambda d: d.y + 1e9, x=lambda d: d.x + 5)
    ).posterior
    draws = post.sample(KEY, 50_000)
    assert draws.beta.dtype == np.float64
    assert_allclose(np.cov(draws.beta.T), post.beta.cov, rtol=0.05)
    joint = np.cov(draws.effects[0][:, 3].T, draws.beta.T)
    assert_allclose(
        joint[:2],
        np.hstack([post.effects[0].cov[3], post.effects[0].cov_beta[3]]),
        atol=0.03 * joint.max(),
    )
    assert not draws.covariances[0][:, 0, 1].any()


@pytest.mark.slow
@pytest.mark.usefixtures("x64", "optimised")
def test_gibbs_agrees_with_nuts():
    case = make()
    chains = sv.gibbs(*case.arguments, key=KEY, draws=5000, keep_effects=True)
    theirs = json.loads(NUTS.read_text())
    draws = jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[2:]), chains.draws)
    ours = {"beta": draws.beta, "sigma": draws.noise**0.5}
    for k in range(2):
        ours |= {f"u{k}": draws.effects[k], f"Sigma{k}": draws.covariances[k]}
    for name, values in ours.items():
        # Each of NUTS's quantiles must cut our draws at the same probability.
        for probability, quantile in zip(PROBABILITIES, theirs[name], strict=True):
            below = (values < np.array(quantile)).mean(0)
            assert_allclose(below, probability, atol=0.04, err_msg=name)
    assert_allclose(chains.effects[1].mean, draws.effects[1].mean(0), atol=1e-10)
    assert_allclose(chains.effects[1].cov[2], np.cov(draws.effects[1][:, 2].T), atol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_memory_does_not_grow_with_draws_times_groups():
    rng = np.random.default_rng(0)
    arguments = simulate(rng, [np.repeat(np.arange(1000), 3)], (1,)).arguments
    program = jax.jit(lambda *a: sv.gibbs(*a, key=KEY, draws=20_000)).lower(*arguments).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 0.02 * 4 * 20_000 * 1000 * 8


@pytest.mark.slow
def test_a_formula_fit_by_gibbs():
    formula, data = "Reaction ~ Days + (Days | Subject)", public("sleepstudy")
    fit, variational = sv.fit(formula, data, method="gibbs"), sv.fit(formula, data)
    summary, expected = fit.summary(), variational.summary()
    assert fit.converged
    assert list(summary.index) == list(expected.index) == list(fit.diagnostics().index)
    assert (abs(summary["mean"] - expected["mean"]) < 0.5 * summary.sd).all()
    assert (fit.diagnostics().ess_bulk > 200).all()
    effects, expected = fit.random_effects(), variational.random_effects()
    assert (abs(effects["mean"] - expected["mean"]) < 0.3 * effects.sd).all()
    assert "R-hat" in str(fit)
    assert fit.posterior.draws.effects == ()
    assert sv.fit(formula, data, method="gibbs").summary().equals(summary)
    assert not sv.fit(formula, data, method="gibbs", seed=1).summary().equals(summary)


@pytest.mark.slow
def test_short_chains_warn_and_can_keep_their_effects():
    with pytest.warns(sv.ConvergenceWarning, match="R-hat"):
        fit = sv.fit("z ~ (x | g)", table(), method="gibbs", draws=10, warmup=0, keep_effects=True)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit)
    kept = fit.posterior.draws.effects[0]
    assert_allclose(fit.random_effects()["median"], np.median(kept, axis=(0, 1)).ravel())
    with pytest.raises(sv.InputError, match="draws must be"):
        sv.fit("z ~ (x | g)", table(), method="gibbs", draws=0)


if __name__ == "__main__":
    from scripts.nuts_model import nuts

    with jax.enable_x64(True):
        case = make()
        chain = nuts(case.y, case.X, case.Z, case.codes, case.prior, draws=6000, warmup=1000)
    names = "beta", "sigma", "u0", "u1", "Sigma0", "Sigma1"
    found = {name: np.quantile(chain[name], PROBABILITIES, 0).round(6).tolist() for name in names}
    NUTS.write_text(json.dumps(found) + "\n")
