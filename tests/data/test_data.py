"""Awkward data, each with the right behaviour."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import assert_same_fit, model_matrix, public, table

BASIC = "y ~ x + (1 | g)"
FACTOR = "y ~ x + f + (1 | g)"


def with_cell(data, column, value, row=7):
    changed = data[column].astype(
        object if data[column].dtype.kind not in "if" or isinstance(value, str) else float
    )
    changed[row] = value
    return data.assign(**{column: changed})


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.to_dict("list"),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: {name: pl.from_pandas(d)[name] for name in d},
        lambda d: {name: pa.array(d[name]) for name in d},
        lambda d: d.to_records(),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"f": "category", "g": "category"}),
        lambda d: d.assign(x=d.x.map(Decimal)),
        lambda d: d.set_index("g"),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: d.assign(g=d.g.map("class {}".format)),
        lambda d: d.assign(g=d.g / 2),
        lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
        lambda d: d.sample(frac=1, random_state=0),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: pl.from_pandas(d).with_columns(pl.col("f").cast(pl.Categorical)),
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda d: pa.table({**d, "f": pa.array(d.f).dictionary_encode()}),
    ],
)
def test_every_kind_of_table_gives_the_same_fit(convert):
    data = table()
    data.loc[3, "f"] = data.loc[20, "y"] = None
    assert_same_fit(sv.fit(FACTOR, convert(data)), sv.fit(FACTOR, data.dropna()))


def test_the_callers_table_is_not_changed():
    data = table()
    sv.fit("y ~ scale(x) + offset(z) + (1 | g)", data, weights="w")
    pd.testing.assert_frame_equal(data, table())


@pytest.mark.parametrize("column", ["y", "x", "f", "g", "w", "z"])
def test_a_missing_value_drops_its_row_and_says_why(column):
    formula, data = "y ~ scale(x) + f + offset(z) + (1 | g)", table().assign(age=np.nan)
    fit = sv.fit(formula, with_cell(data, column, None), weights="w")
    assert (fit.n_rows, fit.dropped_rows) == (143, {f"missing {column}": 1})
    assert f"1 row dropped: 1 for missing {column}" in str(fit)
    assert_same_fit(fit, sv.fit(formula, data.drop(7), weights="w"))


def test_large_integer_labels_with_gaps_stay_distinct():
    columns = table().to_dict("list")
    columns["g"] = [None, *(2**60 + g for g in columns["g"][1:])]
    for data in (columns, pa.table(columns), pl.DataFrame(columns)):
        assert model_matrix(BASIC, data, None).groups.sizes == (24,)


def test_a_zero_weight_drops_its_row_and_even_its_group():
    data = table()
    weights = np.where(data.g == 5, 0, data.w)
    fit = sv.fit("y ~ scale(x) + (1 | g)", data, weights=weights)
    assert (fit.dropped_rows, fit.n_groups) == ({"zero weight": 6}, {"g": 23})
    assert_same_fit(fit, sv.fit("y ~ scale(x) + (1 | g)", data[data.g != 5], weights="w"))


def test_the_scale_of_the_weights_only_changes_sigma():
    data = table()
    base, heavy = (sv.fit(BASIC, data, weights=c * data.w) for c in (1, 1e6))
    assert_allclose(heavy.summary().div([1, 1, 1, 1e3], axis=0), base.summary(), rtol=1e-7)
    assert_allclose(heavy.elbo, base.elbo)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1, -1, np.ones(142)], r"weight in row 2 \(index 1\) is negative"),
        (np.r_[np.inf, np.ones(143)], "infinite in row 1"),
        (np.ones(3), "3 weights for 144 rows"),
        (np.zeros(144), "No rows are left"),
        ("f", "must be numeric"),
        ("ww", "Did you mean 'w'"),
        (table().w[::-1], "another index"),
        (2.0, "one axis"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(BASIC, table(), weights=weights)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (BASIC, with_cell(table(), "x", np.inf), r"'x' is infinite in row 8 \(index 7\)"),
        (
            BASIC,
            with_cell(with_cell(table(), "y", -np.inf), "x", None, 2),
            "'y' is infinite in row 8",
        ),
        (BASIC, with_cell(table(), "g", np.inf), "'g' is infinite in row 8"),
        ("y ~ log(w) + (1 | g)", with_cell(table(), "w", 0), "column 'w', is infinite in row 8"),
        ("log(w) ~ (1 | g)", with_cell(table(), "w", -1), "column 'w', is undefined in row 8"),
        (BASIC, table()[:0], "no rows"),
        (BASIC, table().assign(x=np.nan), "144 for missing x"),
        (BASIC, table().assign(g=1), "'g' has only one group"),
        (BASIC, table().assign(y=0.1), "response y is constant"),
        (BASIC, table().assign(y=lambda d: 3 * d.x), "fit y exactly"),
        (BASIC, table().assign(y=lambda d: d.g**2), "fit y exactly"),
        (BASIC, table().assign(y=lambda d: d.f), "response y must be numeric"),
        (BASIC, table().assign(x=lambda d: d.x * 1e200), "values of x are too large"),
        (BASIC, with_cell(table(), "x", "oops"), r"'x' looks numeric, but row 8 .* 'oops'"),
        (BASIC, with_cell(table(), "y", "oops"), r"'y' looks numeric, but row 8 .* 'oops'"),
        (
            BASIC,
            table().assign(x=lambda d: d.age.map("${},000".format)),
            "row 1 .* decimals or thousands",
        ),
        (BASIC, table().assign(x=pd.Timestamp("2020")), "datetime64 values"),
        (BASIC, table().assign(g=[1, "1"] * 72), "mixes labels"),
        (BASIC, table().assign(g=[[1]] * 144), "cannot be labels"),
        (BASIC, table().rename(columns={"z": "x"}), "More than one column"),
        (BASIC, {"y": [1, 2], "x": [1], "g": [1, 2]}, "differ in length"),
        (BASIC, [1, 2], "In batch 1: .* not (list|int)"),
        ("y ~ (0 + x | g)", table().assign(x=0), "always zero"),
    ],
)
def test_bad_data_is_named(formula, data, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit(formula, data)


def test_reused_labels_are_nested_only_when_the_formula_says_so():
    data = table().assign(
        school=lambda d: np.array(list("ABC"))[d.g % 3], **{"class": lambda d: d.g % 2 + 1}
    )
    assert sv.fit("y ~ (1 | school/class)", data).n_groups == {"school": 3, "school:class": 6}
    design = model_matrix("y ~ (1 | school) + (1 | class)", data, None)
    assert (design.groups.sizes, len(design.encoding.parents)) == ((3, 2), 1)


@pytest.mark.parametrize("terms", ["(1 | h) + (1 | g)", "(1 | g) + (1 | h)", "(1 | g:h) + (1 | h)"])
def test_nesting_is_recognised_in_either_order(terms):
    assert_same_fit(sv.fit(f"y ~ x + {terms}", table()), sv.fit("y ~ x + (1 | h/g)", table()))


def peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_only_observed_groups_exist():
    c = np.repeat(np.arange(1000), 3)
    data = {"y": np.sin(np.arange(3000.0)), "a": c // 10, "b": c // 2, "c": c}
    design, peak = peak_memory(lambda: model_matrix("y ~ (1 | a/b/c)", data, None))
    assert design.groups.sizes == (100, 500, 1000)
    assert peak < 10e6


def test_a_million_groups_of_two():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(10**6), 2)
    data = {"y": 2 * rng.normal(size=10**6)[g] + rng.normal(size=len(g)), "g": g}
    assert peak_memory(lambda: model_matrix("y ~ (1 | g)", data, None))[1] < 150 * len(g)
    assert_allclose(sv.fit("y ~ (1 | g)", data).summary()["mean"], [0, 2, 1], atol=0.01)


def test_one_row_groups_and_a_slope_that_is_constant_in_a_group():
    data = table()
    data.loc[data.g < 8, "x"] = data.g
    fit = sv.fit("y ~ x + (x | g)", data[(data.g < 16) | (data.index % 6 == 0)])
    assert fit.converged
    assert np.isfinite(fit.random_effects()["sd"]).all()


@pytest.mark.parametrize(
    "extra", [lambda d: 0.1, lambda d: 0, lambda d: "a", lambda d: d.x, lambda d: 3 * d.x + 1e6]
)
def test_a_column_that_adds_nothing_is_dropped_by_name(extra):
    with pytest.warns(sv.FitWarning, match="fixed effects.*: extra"):
        fit = sv.fit("y ~ x + extra + (1 | g)", table().assign(extra=extra))
    assert "extra" in str(fit)
    assert_same_fit(fit, sv.fit(BASIC, table()))


def test_a_duplicated_random_slope_is_dropped_by_name():
    with pytest.warns(sv.FitWarning, match="random effects of 'g'.*: z"):
        fit = sv.fit("y ~ x + (x + z | g)", table().assign(z=lambda d: d.x))
    assert_same_fit(fit, sv.fit("y ~ x + (x | g)", table()))


def test_an_empty_cell_is_dropped_by_name():
    data = table().query("not (f == 'c' and k == 'v')")
    with pytest.warns(sv.FitWarning, match=r"f\[T.c\]:k\[T.v\]"):
        fit = sv.fit("y ~ f * k + (1 | g)", data)
    cells = sv.fit("y ~ 0 + cell + (1 | g)", data.assign(cell=data.f + data.k)).summary()["mean"]
    b = fit.summary()["mean"]
    assert_allclose(b["Intercept"] + b["f[T.c]"], cells["cell[cu]"], rtol=1e-6)
    assert_allclose(b["sigma"], cells["sigma"], rtol=1e-6)


def test_a_few_numeric_codes_among_words_are_a_factor():
    design = model_matrix(FACTOR, table().replace({"a": "0", "b": "1", "c": "2+"}), None)
    assert [column.name for column in design.outline.fixed[2:]] == ["f[T.1]", "f[T.2+]"]


def test_unused_levels_are_dropped_and_the_order_of_the_others_is_kept():
    data = table()
    data["f"] = pd.Categorical(data.f, ["unused", "c", "b", "a"])
    data["g"] = pd.Categorical(data.g, range(-5, 50))
    fit = sv.fit(FACTOR, data)
    assert list(fit.summary().index[2:4]) == ["f[T.b]", "f[T.a]"]
    assert list(fit.random_effects("g").g) == list(range(24))


def test_groups_of_pure_noise_get_a_small_variance_and_a_note():
    fit = sv.fit("z ~ x + (1 | g)", table())
    assert fit.summary()["mean"]["sd(Intercept|g)"] < 0.35
    assert "sd(Intercept|g) may be zero" in str(fit)
    assert "may be zero" in sv.fit("Yield ~ (1 | Batch)", public("Dyestuff2")).notes[0]
    assert not sv.fit("y ~ x + (x | g)", table()).notes


@pytest.mark.parametrize("fixed", ["x + z + f", "0 + x + z + f"])
def test_extreme_units_give_the_rescaled_fit(fixed):
    formula, data = f"y ~ {fixed} + (x | g)", table()
    base = sv.fit(formula, data).summary()
    moved = sv.fit(formula, data.assign(x=data.x + 1e7, z=data.z * 1e-7, y=data.y + 1e9)).summary()
    assert_allclose(moved.loc["z"] * 1e-7, base.loc["z"], rtol=1e-4)
    rows = ["x", "sd(x|g)", "sigma"]
    assert_allclose(moved.loc[rows], base.loc[rows], rtol=1e-5)
    first = "f[a]" if "0" in fixed else "Intercept"
    assert_allclose(
        moved["mean"][first], base["mean"][first] + 1e9 - 1e7 * base["mean"]["x"], rtol=1e-7
    )
