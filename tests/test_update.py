import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.linalg.top import planning
from tests import kinds
from tests.helpers import assert_same_fit, table

D = table().sample(frac=1, random_state=0).reset_index(drop=True)
D["g"] = "class " + D.g.astype(str)
# The new rows bring new schools, new classes in old schools, and more rows of old classes.
IS_NEW = (D.h == 0) | (D.g == "class 9") | (D.index % 5 == 0)
OLD, NEW = D[~IS_NEW], D[IS_NEW]
FORMULA = "y ~ scale(x) + f + (1 | h) + (1 + x | g)"
PRIOR = sv.Prior(
    beta_mean=0.5,
    beta_cov=9.0,
    noise=sv.HalfT(scale=2.0),
    levels=(sv.HalfT(scale=3.0), sv.HuangWand(scale=[1.0, 2.0])),
)
OPTIONS = {"weights": "w", "prior": PRIOR, "intervals": "mean-field", "tol": 1e-10}


@pytest.fixture(scope="module")
def first():
    return sv.fit(FORMULA, OLD, **OPTIONS)


def test_an_update_equals_a_refit_with_the_same_priors_and_transforms(first, tmp_path):
    same = FORMULA.replace("scale(x)", f"scale(x, {OLD.x.mean()}, {OLD.x.std()})")
    refit = sv.fit(same, D, **OPTIONS)
    first.save(tmp_path / "model.svi", rows=False)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    for fit in (
        first.update(NEW, tol=1e-10),
        sv.load(tmp_path / "model.svi").update(tmp_path / "new.csv", tol=1e-10),
        pickle.loads(pickle.dumps(first.update(NEW[:20]))).update([NEW[20:]], tol=1e-10),
    ):
        assert (fit.n_rows, fit.n_groups, fit.intervals) == (144, refit.n_groups, "mean-field")
        assert_same_fit(fit, refit)
        assert fit.elbo == pytest.approx(refit.elbo, abs=1e-7)
        pd.testing.assert_frame_equal(fit.random_effects("g"), refit.random_effects("g"), atol=1e-7)
        assert_allclose(fit.predict(D), refit.predict(D), atol=1e-7)
    assert first.n_rows == len(OLD)


def test_default_priors_are_kept_and_dropped_rows_add_up():
    first = sv.fit(FORMULA, OLD.assign(y=OLD.y.mask(OLD.age < 5)))
    fit = first.update(NEW.assign(y=NEW.y.mask(NEW.age < 5) * 10))
    assert fit._record.automatic
    assert sv.fit(FORMULA, OLD, intervals="calibrated").update(NEW).intervals == "calibrated"
    assert fit.dropped_rows == {"missing y": (D.age < 5).sum()}
    assert_allclose(fit._record.model.blocks.scale, first._record.model.blocks.scale)
    assert fit._record.units.noise == first._record.units.noise


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NEW.assign(f="z"), {}, "'f' has the level 'z' in row 1 "),
        (NEW.assign(h=NEW.h.astype(str)), {}, "'h' held number labels"),
        (OLD[:3].assign(h=99), {}, "no longer nest"),
        (NEW.drop(columns="w"), {}, "no column 'w'"),
        (NEW[:0], {}, "no rows"),
        (NEW, {"prior": PRIOR}, "no option prior"),
        (NEW, {"tolerance": 1}, "no option tolerance"),
    ],
)
def test_rows_that_do_not_suit_the_fit_are_refused(first, data, options, message):
    with pytest.raises(sv.InputError, match=message):
        first.update(data, **options)


def test_labels_keep_their_type_and_a_column_that_stays_dropped_is_named(tmp_path):
    data = D.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(D.h, "D"), late=1.0 * IS_NEW)
    with pytest.warns(sv.FitWarning, match="Dropped .* late"):
        first = sv.fit(
            "y ~ late + (1 | day) + (1 | day:age)", data[~IS_NEW], weights=np.ones(len(OLD))
        )
    with pytest.raises(sv.InputError, match="give weights"):
        first.update(data[IS_NEW])
    data[IS_NEW].astype({"age": float}).to_csv(tmp_path / "new.csv", index=False)
    with pytest.warns(sv.FitWarning, match="Dropped|stay dropped") as caught:
        fit = first.update(tmp_path / "new.csv", weights="w")
    assert len(caught) == 2
    assert fit.n_groups == {"day": 6, "day:age": len(data.groupby(["day", "age"]))}
    assert fit.random_effects("age").dtypes.equals(first.random_effects("age").dtypes)


def reloaded(fit, rows=True):
    fit.save(file := io.BytesIO(), rows=rows)
    return sv.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("response", "family", "stream", "dense"),
    [
        ("y", "gaussian", True, True),
        ("y", "gaussian", False, False),
        ("count", "poisson", True, True),
    ],
)
def test_an_update_of_crossed_factors_equals_a_refit(response, family, stream, dense, monkeypatch):
    """The new rows bring new groups of both factors."""
    monkeypatch.setattr(planning, "is_dense_cheaper", lambda *_: dense)
    data, formula = kinds.rows(), f"{response} ~ x + (1 | g) + (1 + x | c)"
    noise = sv.HalfT(scale=2.0) if family == "gaussian" else None
    levels = sv.HalfT(scale=1.0), sv.HuangWand(scale=1.0)
    options = {"family": family, "intervals": "mean-field", "tol": 1e-8}
    options["prior"] = sv.Prior(beta_mean=0.0, beta_cov=9.0, noise=noise, levels=levels)
    parts = data[new := (data.g < 5) | (data.c == 3)], data[~new]
    fit = reloaded(sv.fit(formula, parts[1], stream=stream, **options))
    fit = reloaded(fit.update(parts[0][:50])).update(parts[0][50:], tol=1e-8)
    kinds.assert_same_answers(fit, sv.fit(formula, data, **options), 1e-4 if dense else 0.05)
    with pytest.raises(sv.InputError, match="saved without its rows"):
        reloaded(fit, rows=False).update(data)


@pytest.mark.parametrize(
    ("response", "family"), [("yes", "binomial"), ("count", "negative_binomial")]
)
def test_without_its_rows_another_family_comes_near_a_refit_and_says_so(response, family):
    data, formula = kinds.rows(), f"{response} ~ x + (1 | g)"
    first, refit = (sv.fit(formula, part, family=family) for part in (data[:1600], data))
    kinds.assert_same_answers(exact := first.update(data[1600:]), refit, 0.01)
    fit = reloaded(first, rows=False).update(data[1600:2000]).update(data[2000:])
    assert kinds.gap(fit.summary(), refit.summary()) < 0.3
    assert kinds.gap(fit.random_effects(), refit.random_effects()) < 0.5
    assert fit.elbo == pytest.approx(refit.elbo, abs=1)
    assert [any("were not kept" in note for note in a.notes) for a in (fit, exact)] == [True, False]
