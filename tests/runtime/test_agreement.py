"""Every kind of model gives the same answers, whether it runs at once or is compiled."""

import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import ragged_codes, running, simulate, slow, table

D = table().assign(
    item=np.arange(144) % 7,
    rater=np.arange(144) * 5 % 37,
    yes=lambda d: d.y + 3 * d.z > 1,
    count=lambda d: np.random.default_rng(1).poisson(np.exp(d.y / 4 + d.z / 2)),
    wide=lambda d: (d.g % 3 == 0) ^ (np.arange(144) % 29 == 0),
)
MODELS = {
    "intercepts": ("y ~ x + (1 | g)", {}),
    "nested slopes": ("y ~ x + f + (x | h/g)", {"weights": "w"}),
    "uncorrelated, mean field": ("y ~ x + (x + z || g)", {"intervals": "mean-field"}),
    "many effects": ("y ~ x + (x + z + f | h)", {}),
    "plain sweeps": ("y ~ x + (x | g)", {"accelerate": False}),
    "messages": ("y ~ x + (x | h/g)", {"method": "vmp"}),
    "exact": ("y ~ x + (x | g)", {"intervals": "exact", "draws": 512}),
    "crossed": ("y ~ x + (1 | h/g) + (x | item) + (1 | rater)", {}),
    "smooths": ("y ~ s(x, k = 6) + (s(z, k = 5) | h)", {}),
    "streamed": ("y ~ x + (x | h/g)", {"stream": True}),
    "binomial": ("yes ~ x + (x | h/g)", {"family": "binomial"}),
    "binomial with a wide spread": (
        "wide ~ (1 | g)",
        {"family": "binomial", "intervals": "mean-field"},
    ),
    "crossed Poisson": ("count ~ x + offset(z/2) + (1 | g) + (1 | item)", {"family": "poisson"}),
    "negative binomial": ("count ~ x + (1 | g)", {"family": "negative_binomial"}),
}
QUICK = ["intercepts"]


def answers(formula, options):
    rows = D.sample(frac=1, random_state=0) if "weights" in options else D
    fit = sv.fit(formula, rows, **options)
    fit.save(file := io.BytesIO())
    fits = [sv.load(io.BytesIO(file.getvalue()))]
    if "stream" in options:
        fits.append(fit.update(table(1).assign(g=D.g + 12, h=D.h + 3)))
    found = [fit.iterations, fit.elbo, *jax.tree.leaves(fit.posterior.effects[0].cov)]
    for one in fits:
        found += [one.summary(), one.predict(D), one.icc() if one.family == "gaussian" else 0]
        found += [one.random_effects(g)[["mean", "sd", "upper"]] for g in one.n_groups]
    return found if "stream" in options else [*found, fit.loo()]


@pytest.mark.filterwarnings("ignore::streamvi.FitWarning")
@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in MODELS])
def test_a_formula_gives_the_same_answers(name, compilations):
    with running("at once"):
        first = answers(*MODELS[name])
    assert set(compilations) <= {"_sample"}  # a mean-field `icc` takes JAX's random numbers
    with running("compiled"):
        second = answers(*MODELS[name])
    assert "_advance" in compilations
    for ours, theirs in zip(first, second, strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in MODELS if "mean field" not in name])
@pytest.mark.filterwarnings("ignore::streamvi.FitWarning")
def test_a_first_fit_compiles_nothing(name, compilations, compiled_by_jax, steady_clock):
    answers(*MODELS[name])
    assert not compilations
    assert not compiled_by_jax


def least_squares(y, X, Z, groups, _):
    return sv.sparse.solve_least_squares(y, X, Z, groups)


def marginal(y, X, Z, groups, prior):
    return sv.log_marginal(y, X, Z, groups, 0.7, [np.eye(z.shape[1]) for z in Z], prior)


def poisson(y, X, Z, groups, _):
    return sv.mfvb(np.exp(y / 3).round(), X, Z, groups, family="poisson")


@pytest.mark.parametrize(
    "function", [least_squares, *map(slow, (sv.mfvb, sv.vmp, marginal, poisson))]
)
def test_arrays_give_the_same_pytree(function, x64, compilations):
    rng = np.random.default_rng(3)
    codes = ragged_codes(rng, 1 if function is least_squares else 2)
    codes = [code.repeat(4) for code in codes]
    y, X, Z, groups, prior = simulate(rng, codes, (2, 1)[: len(codes)]).arguments
    X = rng.normal(size=X.shape)
    with running("at once"):
        first = function(y, X, Z, groups, prior)
    assert not compilations
    with running("compiled"):
        second = function(y, X, Z, groups, prior)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for ours, theirs in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
