import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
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
