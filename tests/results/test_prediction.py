"""Predictions against dense algebra, and on tables as they come."""

import datetime
import decimal
import tracemalloc
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.linalg import block_diag

import streamvi as sv
from streamvi.inference.conditional import average
from tests.dense_mfvb import dense_mfvb
from tests.helpers import blocks_of_dense, design_matrix, ragged_codes, simulate, table

D = table().sample(120, random_state=0)
FORMULA = "y ~ x + f + offset(z) + (1 | h) + (x | g)"
PRIOR = sv.Prior(
    beta_cov=9.0, noise=sv.HalfT(scale=2), levels=[sv.HuangWand(scale=3), sv.HuangWand(scale=2)]
)


def columns(data):
    """The dense [X Z], where a group that the fit did not see has zeros."""
    X = np.column_stack([np.ones(len(data)), data.x, data.f == "b", data.f == "c"])
    h, g = (data[name].to_numpy()[:, None] == np.arange(n) for name, n in (("h", 6), ("g", 24)))
    return np.hstack([X, h, (g[:, :, None] * X[:, None, :2]).reshape(len(data), -1)])


@pytest.fixture(scope="module")
def dense():
    root = np.sqrt(D.w.to_numpy())[:, None]
    X, y = columns(D)[:, :4] * root, (D.y - D.z).to_numpy() * root[:, 0]
    terms = [(X[:, :1], D.h.to_numpy()), (X[:, :2], D.g.to_numpy())]
    return dense_mfvb(y, X, terms, np.zeros(4), 9 * np.eye(4), (1, 2), [(2, [3]), (2, [2, 2])])


@pytest.fixture(scope="module")
def mean_field():
    return sv.fit(FORMULA, D, prior=PRIOR, weights="w", intervals="mean-field", tol=1e-10)


@pytest.fixture(scope="module")
def fit():
    return sv.fit(FORMULA, D, prior=PRIOR, weights="w")


# Known groups, a new child of a known parent, and a new parent.
NEW = D[:9].assign(g=[*D.g[:5], 90, 91, 92, 93], h=[*D.h[:7], 50, 51], x=np.linspace(-3, 3, 9))


@pytest.mark.parametrize("kind", ["mean", "observation"])
@pytest.mark.parametrize(
    ("options", "known", "levels"),
    [({}, 2, 2), ({"through": "h"}, 1, 1), ({"groups": "new"}, 0, 2), ({"groups": "none"}, 0, 0)],
)
def test_predictions_equal_dense_algebra(mean_field, dense, kind, options, known, levels):
    seen = NEW.assign(**dict.fromkeys(["h", "g"][known:], -1))
    C = columns(seen)
    mean, variance = C @ dense["mean"] + NEW.z, (C @ dense["cov"] * C).sum(1)
    for block, new in zip(
        dense["levels"][:levels], [~seen.h.isin(D.h), ~seen.g.isin(D.g)], strict=False
    ):
        Z, wishart = C[:, : block.q], stats.invwishart(block.xi - block.q + 1, block.Lambda)
        variance += new.to_numpy() * (Z @ np.atleast_2d(wishart.mean()) * Z).sum(1)
    noise = stats.invgamma(dense["noise"].xi / 2, scale=dense["noise"].Lambda[0, 0] / 2).mean()
    sd = np.sqrt(variance + (kind == "observation") * noise / NEW.w)
    found = mean_field.predict(NEW, kind=kind, level=0.8, **options)
    assert found.index.equals(NEW.index)
    assert_allclose(
        found, np.c_[mean, sd, *(stats.norm(mean, sd).ppf(p) for p in (0.1, 0.5, 0.9))], atol=1e-7
    )


def test_leaving_one_out_equals_dense_refits(mean_field, dense):
    C, y = columns(D), (D.y - D.z).to_numpy()
    precisions = dense["noise"].M[0, 0] * D.w.to_numpy()
    H, expected = np.linalg.inv(dense["cov"]), []
    for c, value, precision in zip(C, y, precisions, strict=True):
        cov = np.linalg.inv(H - precision * np.outer(c, c))
        mean = cov @ (H @ dense["mean"] - precision * c * value)
        expected.append(stats.norm(c @ mean, np.sqrt(c @ cov @ c + 1 / precision)).logpdf(value))
    assert_allclose(mean_field.loo(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_results_beyond_mean_field_match_gibbs_draws(fit):
    chains = sv.fit(
        FORMULA, D, prior=PRIOR, weights="w", method="gibbs", draws=10_000, keep_effects=True
    )
    draws = chains.posterior.draws
    theta = np.hstack([a.reshape(40_000, -1) for a in (draws.beta, *draws.effects)])
    noise, outer, inner = draws.noise.ravel(), *(S.reshape(40_000, -1) for S in draws.covariances)
    eta = theta @ columns(NEW).T + NEW.z.to_numpy()
    # Averaging the exact mean given each draw of the variances has far less noise than the draws.
    C, means = columns(D), []
    for k in range(0, 40_000, 5):
        prior = [np.eye(4) / 9, np.eye(6) / outer[k], *[np.linalg.inv(inner[k].reshape(2, 2))] * 24]
        weighted = C.T * D.w.to_numpy() / noise[k]
        means.append(np.linalg.solve(weighted @ C + block_diag(*prior), weighted @ (D.y - D.z)))
    mean = columns(NEW) @ np.mean(means, axis=0) + NEW.z
    slopes = np.column_stack([NEW.x**0, NEW.x, NEW.x, NEW.x**2]) @ inner.mean(0)
    sd = np.sqrt(eta.var(0) + (NEW.h > 6) * outer.mean() + (NEW.g > 24) * slopes)
    w, x = D.w.to_numpy(), D.x.to_numpy()
    densities = stats.norm(theta @ columns(D).T, np.sqrt(noise[:, None] / w)).pdf(D.y - D.z)
    within = inner @ np.array([x**0, x, x, x**2]) @ w / w.sum()
    total = outer[:, 0] + within + noise / w.mean()
    exact = sv.fit(FORMULA, D, prior=PRIOR, weights="w", intervals="exact")
    for ours in (fit, exact, chains):
        found = ours.predict(NEW)
        assert_allclose((found["mean"] - mean) / sd, 0, atol=0.03)
        assert_allclose(found.sd, sd, rtol=0.03)
        assert np.median(np.abs(ours.loo() + np.log((1 / densities).mean(0)))) < 0.01
    for ours in (exact, chains):
        for row, values in (
            (ours.contrast({"f[T.b]": 1, "f[T.c]": -1}), theta[:, 2] - theta[:, 3]),
            (ours.icc().loc[["h"]], outer[:, 0] / total),
            (ours.icc().loc[["g"]], (outer[:, 0] + within) / total),
            (ours.icc(cumulative=False).loc[["g"]], within / total),
        ):
            expected = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.5, 0.975])]
            assert_allclose(row.iloc[0], expected, atol=0.1 * values.std())


def test_a_mixtures_blocks_equal_dense_moments():
    rng = np.random.default_rng(0)
    case = simulate(rng, ragged_codes(rng, 3), (1, 2, 2))
    size = design_matrix(case).shape[1]
    means, roots = rng.normal(size=(5, size)), rng.normal(size=(5, size, size))
    covariances = roots @ roots.mT
    each = [blocks_of_dense(case, *part) for part in zip(means, covariances, strict=True)]
    whole = blocks_of_dense(case, means.mean(0), covariances.mean(0) + np.cov(means.T, bias=True))
    *each, whole = (
        replace(b, levels=jax.tree.map(lambda a: np.moveaxis(a, 0, -1)[None], b.levels))
        for b in (*each, whole)
    )
    parts = (jax.tree.map(lambda *a: np.stack(a), *some) for some in (each[:2], each[2:]))
    tree = jax.tree.map(np.asarray, sv.Groups(*case.codes)._index.ordered_tree())
    jax.tree.map(assert_allclose, average(parts, tree), whole)


def test_predictions_add_up_to_the_summaries(fit):
    effects = [fit.summary()["mean"][:4], *(fit.random_effects(g)["mean"] for g in "hg")]
    assert_allclose(fit.fitted(), columns(D) @ np.concatenate(effects) + D.z, atol=1e-10)
    assert_allclose(fit.fitted() + fit.residuals(), D.y)
    sigma = np.hypot(*fit.summary().loc["sigma", ["mean", "sd"]])
    assert_allclose(fit.residuals(scaled=True), fit.residuals() * np.sqrt(D.w) / sigma)
    for options in ({}, {"groups": "new"}, {"kind": "observation", "through": "h"}):
        assert_frame_equal(fit.predict(**options), fit.predict(D, **options))


def test_dropped_rows_keep_their_places():
    data = D.assign(x=D.x.mask(D.age < 5), w=D.w * (D.age < 55)).set_index("f")
    fit, gone = sv.fit("y ~ x + (1 | g)", data, weights="w"), (data.age < 5) | (data.age >= 55)
    for values in (fit.fitted(), fit.residuals(), fit.loo()):
        assert values.index.equals(data.index)
        assert (values.isna() == gone).all()
    assert_allclose(fit.fitted()[~gone], fit.predict(data)["mean"][~gone])


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) + poly(age, 3) * f",
        "relevel(f, 'c') + I(x > 0) + factor(age %/% 20) + I(k == 'v') + scale(log(w), center = 1)",
        "relevel(age %% 3, 2) + poly(scale(z), 2, raw = TRUE) + `is it` + I(`is it` * x) + größe",
    ],
)
def test_any_subset_predicts_as_within_the_whole(terms):
    data = D.assign(**{"is it": D.z > 0, "größe": pd.cut(D.w, 3)})
    fit = sv.fit(f"y ~ {terms} + (scale(x) | g)", data, intervals="mean-field")
    whole = fit.predict(data)
    assert_frame_equal(whole, fit.predict())
    for rows in ([7], [3, 3, 1], slice(50, 60), []):
        assert_frame_equal(fit.predict(data.iloc[rows].drop(columns="y")), whole.iloc[rows])


def test_every_kind_of_table_and_only_the_columns_needed(fit, tmp_path):
    expected = fit.predict(NEW).reset_index(drop=True)
    NEW.to_csv(tmp_path / "new.csv")
    for data in (
        pl.from_pandas(NEW),
        pa.Table.from_pandas(NEW),
        NEW.to_dict("list"),
        tmp_path / "new.csv",
    ):
        assert_frame_equal(fit.predict(data), expected)
    assert_frame_equal(
        fit.predict(NEW[["x", "f", "z"]], groups="new"), fit.predict(NEW, groups="new")
    )
    alone = sv.fit("y ~ 1 + (1 | g)", D)
    for data in (NEW, NEW.to_dict("list"), pl.from_pandas(NEW), tmp_path / "new.csv"):
        assert_allclose(
            alone.predict(data, groups="none")["mean"], [alone.summary().iloc[0, 0]] * 9
        )


@pytest.mark.parametrize("column", ["x", "f", "z", "g"])
def test_a_missing_value_gives_a_missing_prediction(fit, column):
    holed = NEW.assign(**{column: NEW[column].mask(np.arange(9) == 2)})
    found, expected = fit.predict(holed), fit.predict(NEW)
    expected.iloc[2] = np.nan
    assert_frame_equal(found, expected)
    assert fit.predict(holed[2:3]).isna().all(axis=None)


def test_extreme_origins_and_dropped_columns():
    data = D.assign(one=3.0, twin=2 * D.x)[(D.f != "a") | (D.k != "v")]
    near = sv.fit(
        "y ~ x + f + k + I((f == 'b') * (k == 'v')) + (x | g)", data, intervals="mean-field"
    )
    far = data.assign(x=data.x + 1e7, twin=2 * (data.x + 1e7), y=data.y + 1e9)
    with pytest.warns(sv.FitWarning, match="Dropped"):
        fit = sv.fit("y ~ x + one + twin + f * k + (x | g)", far, intervals="mean-field")
    assert_allclose(fit.predict(far)["mean"], fit.fitted(), rtol=1e-15)
    assert_allclose(fit.predict(far)["mean"] - 1e9, near.fitted(), atol=1e-4)
    assert_allclose(fit.predict(far).sd, near.predict().sd, rtol=1e-4)
    for change in ({"f": "a", "k": "v"}, {"one": 4.0}):
        with pytest.warns(sv.FitWarning, match="not redundant in 2 of these rows"):
            fit.predict(far[:2].assign(**change))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"f": "d"}, {}, "Column 'f' has the level 'd' in row 1"),
        ({"f": 1}, {}, "'f' held text labels"),
        ({"x": "high"}, {}, "'x' held numbers before, but row 1 .* holds 'high'"),
        ({"x": [*"12345678", "ten"]}, {}, "row 9 .* holds 'ten'"),
        ({"x": True}, {}, "now holds truth values"),
        ({"x": np.inf}, {}, "infinite in row 1"),
        ({"x": 1e200}, {}, "x are too large"),
        ({"g": [*"12345678", "new"]}, {}, "text labels such as 'new'"),
        ({"h": 77}, {}, "The g of row 1 .* was in another h"),
        ({}, {"kind": "link"}, "kind must be"),
        ({}, {"groups": None}, "groups must be"),
        ({}, {"through": "school"}, "no level 'school'"),
        ({}, {"weights": "w"}, "kind='observation'"),
    ],
)
def test_bad_new_data_is_named(fit, change, options, message):
    with pytest.raises(sv.InputError, match=message):
        fit.predict(NEW.assign(**change), **options)


def test_weights_given_as_values_must_be_given_again():
    fit = sv.fit("y ~ x + (1 | g)", D, weights=D.w)
    with pytest.raises(sv.InputError, match="need theirs"):
        fit.predict(D, kind="observation")
    assert_frame_equal(
        fit.predict(D, kind="observation", weights="w"), fit.predict(kind="observation")
    )


DAYS = pd.to_datetime("2020-01-01") + pd.to_timedelta(D.g, "D")
LABELS = {
    "integers": D.g,
    "floats": D.g * 1.0,
    "nullable": D.g.astype("Int32"),
    "categorical": D.g.astype(pd.CategoricalDtype(range(30, -1, -1))),
    "decimals": D.g.map(decimal.Decimal),
    "text": D.g.astype(str),
    "text categorical": D.g.astype(str).astype("category"),
    "padded": D.g.map("{:03}".format),
    "text of decimals": D.g.map("{}.50".format),
    "timestamps": DAYS,
    "seconds": DAYS.astype("datetime64[s]"),
    "dates": DAYS.map(datetime.datetime.date),
    "zoned": DAYS.dt.tz_localize("Europe/Paris"),
    "utc": DAYS.dt.tz_localize("Europe/Paris").dt.tz_convert("UTC"),
}
ALIKE = [
    ["integers", "floats", "nullable", "categorical", "decimals"],
    ["text", "text categorical"],
    ["timestamps", "seconds", "dates"],
    ["zoned", "utc"],
    ["padded"],
    ["text of decimals"],
]


@pytest.mark.parametrize("name", LABELS)
def test_labels_of_any_type_match_or_are_refused(name, tmp_path):
    expected = sv.fit("y ~ x + (1 | g)", D.sort_index()).predict(D)
    data = D.assign(g=LABELS[name])
    sv.fit("y ~ x + (1 | g)", data).save(tmp_path / "model")
    fit, alike = sv.load(tmp_path / "model"), next(names for names in ALIKE if name in names)
    for other, labels in LABELS.items():
        if other in alike:
            assert_frame_equal(fit.predict(D.assign(g=labels)), expected, rtol=1e-6)
        elif not (isinstance(labels.iloc[0], str) and isinstance(data.g.iloc[0], str)):
            with pytest.raises(sv.InputError, match="Convert it back|time zone"):
                fit.predict(D.assign(g=labels))
    # A file has no types, and these few rows would be guessed differently from all of them.
    data[D.g > 20].to_csv(tmp_path / "new.csv")
    assert_allclose(fit.predict(tmp_path / "new.csv"), expected[D.g > 20], rtol=1e-6)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (D.g + 2**60, (D.g + 2**60).astype(float), "cannot hold such large labels"),
        (D.g / 10, (D.g / 10).astype("float32"), "only in rounding"),
        (D.g.astype(str), (D.g * 1.0).astype(str), "only in how it is written"),
    ],
)
def test_labels_that_were_damaged_do_not_become_new_groups(before, after, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit("y ~ x + (1 | g)", D.assign(g=before)).predict(D.assign(g=after))


def test_reused_inner_labels_belong_to_their_parents():
    data = D.assign(g=D.g % 4)
    fit, unique = (sv.fit("y ~ x + (1 | h/g)", d) for d in (data, D))
    assert_frame_equal(
        fit.predict(NEW.assign(g=[*data.g[:5], 9, 9, 1, 1])), unique.predict(NEW), rtol=1e-6
    )


@pytest.mark.slow
def test_a_million_groups_of_two_predict_in_linear_memory():
    rng = np.random.default_rng(0)
    g = np.arange(2_000_000) // 2
    data = pd.DataFrame({"g": g, "y": rng.normal(size=10**6)[g] + rng.normal(size=len(g))})
    fit = sv.fit("y ~ 1 + (1 | g)", data)
    tracemalloc.start()
    found, peak = fit.predict(data), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250 * len(data)
    assert_allclose(found["mean"], data.groupby("g").y.transform("mean") * 2 / 3, atol=0.02)
    assert_allclose(found.sd, 3**-0.5, rtol=0.01)
