"""The table in docs/limits.md of what works together. Every cell is run against the plain fit."""

import functools
import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import streamvi as sv
from tests.helpers import ROOT, two_processes
from tests.kinds import KINDS, assert_same_answers, fitted, gap, plain, rows

REFUSED = {
    ("Gibbs sampling", "other families"): "needs the Gaussian family",
    ("Gibbs sampling", "`ar`"): "cannot fit ar",
    ("`vmp` and fragments", "smooths"): "cannot fit crossed factors or smooths",
    ("`vmp` and fragments", "crossed factors"): "cannot fit crossed factors or smooths",
}
FEATURES = {}


def feature(name, slow=False):
    return lambda check: FEATURES.setdefault(name, (check, [pytest.mark.slow] * slow))


@functools.cache
def arrays(kind):
    return sv.design(KINDS[kind][0], rows(), family=KINDS[kind][1])


def assert_same_beta(mean, kind):
    """The array functions scale their default priors a little differently."""
    reference = plain(kind).posterior.beta
    assert (np.abs(mean - reference.mean) < 0.02 * np.diagonal(reference.cov) ** 0.5).all()


@feature("calibrated, exact and mean-field intervals", slow=True)
def intervals(kind, _):
    exact = fitted(kind, intervals="exact", draws=2048).summary()
    assert gap(fitted(kind, intervals="calibrated").summary(), exact) < 0.5
    assert gap(fitted(kind, intervals="mean-field").summary().loc[["x"]], exact.loc[["x"]]) < 0.1


@feature("prediction, plots, `loo`, ArviZ, saving", slow=True)
def results(kind, _):
    (fit := plain(kind)).save(file := io.BytesIO())
    assert_same_answers(loaded := sv.load(io.BytesIO(file.getvalue())), fit, 1e-8)
    assert_allclose(loaded.loo(), fit.loo(), atol=1e-8)
    assert loaded.plot().axes
    draws, slope = (
        loaded.to_arviz(draws=400).posterior["beta"].values[0, :, 1],
        fit.summary().loc["x"],
    )
    assert draws.mean() == pytest.approx(slope["mean"], abs=0.2 * slope.sd)


@feature("`jit`, `vmap` and `grad` of `sv.mfvb`", slow=True)
def transformations(kind, _):
    design = arrays(kind)

    def slope(scale):
        return sv.mfvb(design, weights=scale ** design.X[:, 1]).beta.mean[1]

    with jax.enable_x64(True):
        values, changes = jax.jit(jax.vmap(jax.value_and_grad(slope)))(
            np.array([1, 1.0001, 0.9999])
        )
        values, changes = np.array([values, changes])
        assert values[0] == pytest.approx(float(sv.mfvb(design).beta.mean[1]), abs=1e-7)
        assert changes[0] == pytest.approx((values[1] - values[2]) / 2e-4, rel=1e-3)


@feature("Gibbs sampling", slow=True)
def gibbs(kind, _):
    sampled = fitted(kind, method="gibbs", chains=2, draws=5000, warmup=100).summary()
    reference = plain(kind).summary()
    assert (abs(sampled["median"] - reference["median"]) < 0.3 * reference.sd).all()


@feature("`vmp` and fragments", slow=True)
def messages(kind, _):
    assert_same_answers(fitted(kind, method="vmp"), plain(kind), 1e-3)


@feature("`sv.design`, `Posterior.predict` and `sv.fit_many`")
def pipelines(kind, _):
    (formula, family), design, some = KINDS[kind], arrays(kind), rows()[:20]
    with jax.enable_x64(True):
        eta = (posterior := sv.mfvb(design)).predict(*design.rows(some))
    assert_same_beta(np.asarray(posterior.beta.mean), kind)
    reference = plain(kind).predict(some, scale="link")
    assert (abs(np.asarray(eta.mean) - reference["mean"]) < 0.2 * reference.sd).all()
    response, terms = formula.split(" ", 1)
    assert gap(sv.fit_many(terms, rows(), [response], family=family), plain(kind).summary()) < 0.1


@feature("`sv.log_marginal`")
def marginal(kind, _):
    """It peaks near the fit's variances. In other families it is a bound."""
    with jax.enable_x64(True):
        q = sv.mfvb(arrays(kind))
        blocks = ([level] if hasattr(level, "mean") else level for level in q.covariances)
        covariances = [block_diag(*(np.linalg.inv(b.mean_inverse()) for b in a)) for a in blocks]
        sigma = float(q.noise.mean_inverse()) ** -0.5
        low, fit, high = (
            sv.log_marginal(
                arrays(kind), sigma=k * sigma, covariances=covariances, parameters=q.parameters
            )
            for k in (0.9, 1, 1.1)
        )
        assert fit > max(low, high, q.elbo)


@feature("streaming")
def streaming(kind, _):
    batches = (rows()[start : start + 500] for start in range(0, len(rows()), 500))
    assert_same_answers(fit := fitted(kind, batches, stream=True), plain(kind))
    assert fit.elbo == pytest.approx(plain(kind).elbo, abs=1e-6)


@feature("`update`")
def update(kind, _):
    """Its default priors are scaled to the first rows, and so it has other draws too."""
    assert_same_answers(fitted(kind, rows()[:1200]).update(rows()[1200:]), plain(kind), 0.1)


@feature("float32", slow=True)
def single(kind, _):
    assert_same_answers(fitted(kind, dtype="float32"), plain(kind), 0.05)


@feature("several devices", slow=True)
def devices(kind, _):
    assert_same_answers(fitted(kind, device="all"), plain(kind))


@feature("several processes", slow=True)
def processes(kind, request):
    for rank in range(2):
        path = (
            request.getfixturevalue("saved_by_processes") / f"{list(KINDS).index(kind)}-{rank}.svi"
        )
        assert_same_answers(sv.load(path), plain(kind), 0.01)


@pytest.fixture(scope="module")
def saved_by_processes(tmp_path_factory):
    assert two_processes(folder := tmp_path_factory.mktemp("kinds"), "kinds") == [0, 0]
    return folder


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks) for name, (_, marks) in FEATURES.items()]
)
def test_a_cell(name, kind, request):
    if reason := REFUSED.get((name, kind)):
        with pytest.raises(sv.InputError, match=reason):
            FEATURES[name][0](kind, request)
    else:
        FEATURES[name][0](kind, request)


def test_the_docs_have_this_table():
    cells = ([name, *("no" if (name, k) in REFUSED else "yes" for k in KINDS)] for name in FEATURES)
    lines = [["feature", *KINDS], ["---"] * (1 + len(KINDS)), *cells]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    assert table in (ROOT / "docs" / "limits.md").read_text("utf-8"), table
