"""From a formula to arrays, and predictions from a posterior."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamvi as sv
from streamvi.linalg.top import planning
from tests.helpers import design_matrix, ragged_codes, running, simulate, slow, table

pytestmark = pytest.mark.usefixtures("x64")

D = table().assign(c=lambda d: d.age // 12, m=lambda d: d.age % 7, yes=lambda d: d.y > 1)
NEW = pd.concat(
    [
        D[:40].assign(x=D.x[:40] / 2, m=D.m[::-1][:40].to_numpy()),
        D[:4].assign(g=99),
        D[:4].assign(g=99, h=9, m=77),
    ]
)
PRIOR = {"beta_mean": 0.0, "beta_cov": 25.0}
MODELS = [
    ("y ~ x * f + offset(z) + (x | h/g)", {"weights": "w"}),
    ("y ~ poly(x, 2) + (1 + x || g)", {}),
    ("y ~ s(x, k = 6) + s(z, k = 5) + (1 | h/g) + (x | m)", {}),
    ("y ~ z + s(x, k = 6)", {}),
    ("y ~ x + f", {}),
    ("y ~ x + (s(x, k = 5) | g)", {}),
    ("yes ~ x + (1 | g) + (1 | m)", {"family": "binomial"}),
    ("cbind(c, m) ~ s(x, k = 5)", {"family": "binomial"}),
    ("c ~ x + offset(log(w)) + (1 | g)", {"family": "negative_binomial", "weights": "w"}),
]


def explicit(d):
    """A prior with no default, which means the same to a formula and to arrays."""
    noise = sv.HalfT(scale=2.0) if d.family in ("gaussian", "negative_binomial") else None
    smooths = {
        name: sv.HuangWand(scale=1.5)
        for name in ("s(x)", "s(z)")
        if any(a.startswith(name[:3]) for a in d.levels.get("(smooths)", ()))
    }
    named = {name: sv.HuangWand(scale=1.5) for name in d.levels if name != "(smooths)"} | smooths
    return (
        sv.Prior(**PRIOR, noise=noise, levels=levels)
        for levels in (named, [sv.HuangWand(scale=1.5)] * len(d.Z))
    )


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_the_arrays_give_the_fit_and_the_predictions_of_the_formula(formula, options):
    d = sv.design(formula, D, **options)
    named, prior = explicit(d)
    fit = sv.fit(formula, D, prior=named, intervals="mean-field", tol=1e-9, **options)
    post = sv.mfvb(d, prior=prior, tol=1e-9)
    apart = sv.mfvb(
        d.y,
        d.X,
        d.Z,
        d.groups,
        prior,
        family=d.family,
        offset=d.offset,
        weights=d.weights,
        tol=1e-9,
    )
    assert d.columns == list(fit.summary().index[: d.X.shape[1]])
    assert_allclose([post.elbo, apart.elbo], fit.elbo, rtol=1e-8)
    assert_allclose(post.beta.cov, fit.posterior.beta.cov, rtol=1e-5, atol=1e-9)
    wanted = fit.predict(NEW, scale="link")
    offset = {"z": NEW.z, "l": np.log(NEW.w)}.get(formula.partition("offset(")[2][:1], 0)
    for q in (post, fit.posterior):
        eta = q.predict(*d.rows(NEW))
        assert_allclose(np.asarray(eta.mean) + offset, wanted["mean"], atol=1e-6)
        assert_allclose(eta.variance, wanted.sd**2, rtol=1e-5)
    assert isinstance(eta.mean, np.ndarray)


def test_the_arrays_are_the_datas_own_numbers():
    data = D.assign(
        x=D.x.mask(D.index == 3) + 1e6, twin=D.z, name=D.g.map("g{:02}".format)
    ).set_index(D.index + 100)
    with pytest.warns(sv.FitWarning, match="Dropped from the fixed effects.*twin"):
        d = sv.design("y ~ x + z + twin + k + (0 + z | name)", data, weights="w")
    used = data.drop(103)
    assert (d.columns, d.levels) == (["Intercept", "x", "z", "k[T.v]"], {"name": ["z"]})
    assert_array_equal(d.index, used.index)
    assert_array_equal(
        np.c_[d.y, d.X, d.Z[0], d.weights],
        np.c_[used.y, used.y**0, used.x, used.z, used.k == "v", used.z, used.w],
    )
    assert_array_equal(d.groups.labels[0][np.asarray(d.groups.codes[0])], used.name)
    for design in (d, pickle.loads(pickle.dumps(d))):
        X, Z, codes = design.rows(data[2:5].assign(name=["g01", "g01", "other"]))
        assert_array_equal(X[[0, 2]], d.X[2:4])
        assert np.isnan(np.r_[X[1], Z[0][1]]).all()
        assert codes[0].tolist() == [1, -1, -1]
    with pytest.raises(sv.InputError, match="a copy that JAX made"):
        jax.tree.map(np.asarray, d).rows(data)


def test_default_priors_give_nearly_the_fit_of_the_formula():
    formula = "y ~ s(x, k = 8) + (1 + z || g)"
    ours, theirs = sv.mfvb(sv.design(formula, D)), sv.fit(formula, D).posterior
    for a, b in zip(
        jax.tree.leaves(ours.covariances), jax.tree.leaves(theirs.covariances), strict=True
    ):
        assert_allclose(a, b, rtol=0.01)


def test_a_design_is_not_mixed_with_other_arrays():
    d = sv.design("c ~ x + (1 | g)", D, family="poisson")
    for call, message in [
        (lambda: sv.mfvb(d, sv.Prior()), "by keyword"),
        (lambda: sv.mfvb(d, family="binomial"), "of the family 'poisson'"),
        (lambda: sv.mfvb(d.y), "Give y, X, Z and groups"),
        (lambda: sv.gibbs(d, key=jax.random.key(0)), "needs the Gaussian family"),
    ]:
        with pytest.raises(sv.InputError, match=message):
            call()
    assert_allclose(sv.vmp(d).elbo, sv.mfvb(d).elbo)


def test_predictions_match_dense_algebra():
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 3), (1, 2, 2))
    post, dense, C = sv.mfvb(*case.arguments, tol=1e-10), case.dense(), design_matrix(case)
    mean = np.concatenate([dense["beta_mean"], *(u.ravel() for u in dense["u_mean"])])
    eta = post.predict(case.X, case.Z, case.codes)
    assert_allclose([eta.mean, eta.variance], [C @ mean, (C @ dense["cov"] * C).sum(1)], atol=1e-6)
    # A new child of known parents.
    z, C[:, -dense["u_mean"][2].size :] = case.Z[2], 0
    eta, population = (
        post.predict(case.X, case.Z, (*case.codes[:2], 0 * case.codes[2] - 1)),
        post.covariances[2].mean(),
    )
    variance = (C @ dense["cov"] * C).sum(1) + (z @ population * z).sum(1)
    assert_allclose([eta.mean, eta.variance], [C @ mean, variance], atol=1e-6)


def test_impossible_rows_are_nan_and_bad_shapes_are_named():
    d = sv.design("y ~ x + (1 | h/g)", D)
    post, X, Z = sv.mfvb(d), d.X[:5], tuple(z[:5] for z in d.Z)
    eta = post.predict(X, Z, ([0, 1, 0, 0, -1], [0, 0, 24, -2, 0]))
    assert np.isnan([eta.mean, eta.variance]).tolist() == [[False, True, True, True, False]] * 2
    for arguments, message in [
        ((X[:, :1], Z, ([0] * 5,) * 2), r"X has shape \(5, 1\)"),
        ((X, Z[0], ([0] * 5,) * 2), "Z must be a tuple"),
        ((X, Z, ([0.0] * 5,) * 2), "must be integers"),
    ]:
        with pytest.raises(sv.InputError, match=message):
            post.predict(*arguments)


@pytest.mark.parametrize("way", ["at once", slow("compiled")])
def test_an_iterative_posterior_predicts_as_its_fit_does(way, monkeypatch):
    monkeypatch.setattr(planning, "is_dense_cheaper", lambda *_: False)
    formula = "y ~ x + (1 | h) + (x | h:g) + (x | m) + (1 | f)"
    fit, rows = sv.fit(formula, D, intervals="mean-field"), sv.design(formula, D).rows(NEW)
    assert fit.elbo_error > 0
    post, wanted = fit.posterior, fit.predict(NEW)
    with running(way):
        eta = post.predict(*rows)
    assert_allclose([eta.mean, eta.variance], [wanted["mean"], wanted.sd**2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["y ~ x + (x | h/g)", "y ~ x + (1 | g) + (1 | m)", "y ~ s(x, k = 6)"]
)
def test_a_design_and_its_predictions_pass_through_jit_vmap_and_grad(formula):
    d = sv.design(formula, D)
    X, Z, codes = d.rows(NEW)

    def total(t, d):
        post = sv.mfvb(d, offset=t[0] * D.z.to_numpy(), tol=1e-10)
        eta = post.predict(X * t[1], Z, codes)
        return (eta.mean**2 + eta.variance**1.5).sum() + eta.variance.sum()

    points = np.array([[0.0, 1.0], [0.5, 2.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))(points, d)
    for t, value, slope in zip(points, values, slopes, strict=True):
        assert_allclose(value, total(t, d), rtol=1e-8)
        differences = [(total(t + h, d) - total(t - h, d)) / 2e-5 for h in 1e-5 * np.eye(2)]
        assert_allclose(slope, differences, rtol=1e-4)


def test_a_table_function_says_what_to_use_under_jit():
    fit, d, columns = sv.fit("y ~ x + (1 | g)", D), sv.design("y ~ x + (1 | g)", D), dict(D.items())
    for call, advice in [
        (lambda a: sv.fit(fit.formula, columns | {"y": a}), "streamvi.mfvb"),
        (lambda a: sv.fit(fit.formula, D, weights=a), "streamvi.mfvb"),
        (lambda a: sv.fit(fit.formula, D, prior=sv.Prior(beta_cov=a[0])), "streamvi.mfvb"),
        (lambda a: sv.fit_many("~ x + (1 | g)", columns | {"y": a}, ["y"]), "jax.vmap"),
        (lambda a: sv.design(fit.formula, columns | {"x": a}), "from_codes"),
        (lambda a: fit.predict(columns | {"x": a}), "posterior.predict"),
        (lambda a: d.rows(columns | {"x": a}), "Posterior.predict"),
        (lambda a: fit.contrast(a[:2]), "posterior.beta"),
        (lambda a: fit.update(columns | {"y": a}), "start="),
        (sv.Groups, "from_codes"),
    ]:
        with pytest.raises(sv.InputError, match=advice):
            jax.eval_shape(call, D.w.to_numpy())
