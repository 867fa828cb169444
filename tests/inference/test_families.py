import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import streamvi as sv
from streamvi.likelihoods import families
from tests.dense_families import LOG_PMF, dense_family
from tests.helpers import assert_matches_dense, assert_never_falls, ragged_codes, simulate

pytestmark = pytest.mark.usefixtures("x64")

DEPTHS = {"binomial": (1, 2), "poisson": (1, 1, 1), "negative_binomial": (2,)}


class Counts:
    """Simulated, with an offset and weights."""

    def __init__(self, family):
        rng, qs = np.random.default_rng(3), DEPTHS[family]
        self.case = case = simulate(rng, ragged_codes(rng, len(qs), roots=6, rows=8), qs)
        n, eta = len(case.y), 0.3 * case.y
        self.family, self.offset, self.weights = family, rng.normal(0, 0.3, n), rng.uniform(1, 2, n)
        self.trials = rng.integers(0, 6, n) if family == "binomial" else np.ones(n)
        if family == "binomial":
            self.counts = rng.binomial(self.trials, special.expit(eta))
            self.y = np.column_stack([self.counts, self.trials - self.counts])
        else:
            spread = rng.gamma(2, 0.5, n) if family == "negative_binomial" else 1
            self.y = self.counts = rng.poisson(np.exp(1 + eta) * spread)
        self.prior = sv.Prior(
            beta_mean=case.beta_mean,
            beta_cov=case.beta_cov,
            noise=case.prior.noise if family == "negative_binomial" else None,
            levels=case.prior.levels,
        )
        self.groups = sv.Groups(*case.codes)

    def fit(self, method=sv.mfvb, **changes):
        given = {"y": self.y, "X": self.case.X, "Z": self.case.Z, "groups": self.groups}
        given |= {name: getattr(self, name) for name in ("prior", "family", "offset", "weights")}
        return method(**given | {"tol": 1e-10} | changes)

    def dense(self):
        case, rows = self.case, (self.counts, self.trials, self.offset, self.weights)
        terms = list(zip(case.Z, case.codes, strict=True))
        priors = case.beta_mean, case.beta_cov, case.noise, case.levels
        return dense_family(self.family, *rows, case.X, terms, *priors)


@pytest.mark.parametrize("family", DEPTHS)
def test_matches_the_dense_updates(family):
    data = Counts(family)
    post = data.fit()
    assert_matches_dense(post, data.dense(), data.case.codes, tol=1e-5)
    assert_never_falls(post.elbo_history)
    assert (post.noise is None) == (family != "negative_binomial")

    plain = data.fit(accelerate=False, max_iter=1000, tol=1e-7)
    assert plain.converged
    assert plain.iterations > 1.5 * data.fit(tol=1e-7).iterations
    assert_allclose(plain.beta.mean, post.beta.mean, atol=1e-6)
    assert_never_falls(plain.elbo_history)


@pytest.mark.slow
@pytest.mark.parametrize("family", DEPTHS)
def test_vmp_agrees_with_plain_messages_on_the_graph(family):
    """The graph solves by Cholesky from cross-products, and takes none of `sv.vmp`'s steps."""
    data = Counts(family)
    options = {"family": family, "offset": data.offset, "weights": data.weights}
    graph = sv.fragments.mixed_model(
        data.y, data.case.X, data.case.Z, data.groups, data.prior, **options
    )
    assert isinstance(graph[0][0], sv.fragments.FamilyLikelihood)
    result, post = sv.fragments.pass_messages(*graph, tol=1e-7), data.fit(sv.vmp)
    assert result.iterations > post.iterations
    assert_allclose(result.elbo, post.elbo, atol=1e-7)
    moments = result.q["effects"].moments
    assert_allclose(moments.vector, post.beta.mean, atol=1e-5)
    assert_allclose(moments.own, post.beta.cov, atol=1e-5)
    for k, (level, effects) in enumerate(zip(moments.levels, post.effects, strict=True)):
        assert_allclose(level.vector, effects.mean, atol=1e-5)
        assert_allclose(level.own, effects.cov, atol=1e-5)
        assert_allclose(result.q[f"covariance {k}"].scale, post.covariances[k].scale, rtol=1e-4)
    if post.noise:
        assert_allclose(result.q["noise"].mean()[0, 0], post.noise.mean(), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_gradients_match_differences(family):
    data, rng = Counts(family), np.random.default_rng(0)
    along = [rng.normal(size=a.shape) for a in (data.case.X, data.offset, data.weights)]

    def loss(t):
        prior = jax.tree.map(lambda a: a * jnp.exp(t[3]), data.prior)
        X, offset, weights = (
            a + s * d
            for a, s, d in zip((data.case.X, data.offset, data.weights), t, along, strict=False)
        )
        post = data.fit(X=X, offset=offset, weights=weights, prior=prior)
        parts = post.beta.mean, post.effects[-1].cov, post.covariances, post.noise, post.elbo
        return sum(jnp.log1p(a**2).sum() for a in jax.tree.leaves(parts))

    steps = 1e-4 * np.eye(4)
    differences = [(loss(step) - loss(-step)) / 2e-4 for step in steps]
    assert_allclose(jax.jit(jax.grad(loss))(np.zeros(4)), differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_vmap_and_float32():
    data = Counts("poisson")
    ys = np.stack([data.y, data.y[::-1]])
    with jax.enable_x64(False):
        posts = jax.jit(jax.vmap(lambda y: data.fit(y=y, tol=None)))(ys)
    assert posts.converged.all()
    assert posts.beta.mean.dtype == np.float32
    assert_allclose(posts.beta.mean, [data.fit(y=y).beta.mean for y in ys], atol=5e-3)


def test_a_zero_weight_drops_its_row():
    data = Counts("poisson")
    weights = data.weights * (np.arange(len(data.y)) > 0)
    wild = data.fit(weights=weights, y=np.r_[10**9, data.y[1:]], offset=np.r_[800, data.offset[1:]])
    assert_allclose(wild.elbo, data.fit(weights=weights).elbo, rtol=1e-12)


@pytest.mark.parametrize("family", DEPTHS)
def test_expectations_match_adaptive_quadrature(family):
    """From narrow predictors to the very wide ones of separated data."""
    mean, variance = np.array([0.3, -2, 4, -9, -30]), np.array([0.01, 1, 3.9, 6, 40])
    rows = families.named(family)(jnp.full(5, 2.0), jnp.full(5, 3.0))
    theta = (jnp.array(1.5),) * bool(rows.dispersion)
    found = rows.expected(jnp.asarray(mean), jnp.asarray(variance), theta)[0]
    for ours, m, v in zip(found + rows.constant(theta), mean, variance, strict=True):

        def integrand(z, m=m, v=v):
            return stats.norm.pdf(z) * LOG_PMF[family](2, 3, m + z * v**0.5, 1.5)

        assert_allclose(ours, integrate.quad(integrand, -10, 12, limit=200)[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("poisson", {"y": lambda y: np.r_[y[:3], -1, y[4:]]}, "not negative, but is -1 in index 3"),
        ("poisson", {"y": lambda y: np.r_[0.5, y[1:]]}, "whole number.* 0.5 in index 0"),
        ("binomial", {"y": lambda y: y[:, 0]}, "0 or 1.*two columns"),
        ("binomial", {"y": lambda y: y[:, [0, 1, 1]]}, "y has shape"),
        ("poisson", {"offset": lambda a: a[1:]}, "offset has shape"),
        ("poisson", {"family": lambda _: "weibull"}, "family must be 'gaussian' or 'beta'"),
        ("poisson", {"prior": lambda _: sv.Prior(noise=sv.HalfT())}, "no noise variance"),
    ],
)
def test_bad_arrays(family, change, message):
    data = Counts(family)
    with pytest.raises(sv.InputError, match=message):
        data.fit(**{name: alter(getattr(data, name)) for name, alter in change.items()})
