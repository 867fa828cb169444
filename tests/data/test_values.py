"""What a column of text holds, in every spelling, and how a fit remembers that."""

import contextlib
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.data.files import decoding, readers
from streamvi.data.sources import with_formula
from streamvi.data.streams.source import Stream
from streamvi.runtime import host
from tests.helpers import assert_same_fit, fit_in_memory_and_streamed, model_matrix, table

D = table().assign(
    x=lambda d: (1500 * d.x).round(2),
    day=lambda d: pd.Timestamp("2019-12-05") + pd.to_timedelta(9 * d.h, "D"),
)
BASIC = "y ~ x + (1 | g)"


def swapped(thousands, decimal):
    return lambda x: f"{x:,.2f}".translate(str.maketrans({",": thousands, ".": decimal}))


SPELLINGS = {
    "plain": str,
    "English": swapped(",", "."),
    "German": swapped(".", ","),
    "French": swapped("\N{NARROW NO-BREAK SPACE}", ","),
    "spaces": swapped(" ", ","),
    "Swiss": swapped("'", "."),
    "dollars": lambda x: f"{'-' * (x < 0)}${abs(x):,.2f}",
    "euros": lambda x: swapped(".", ",")(x) + " €",
    "accounts": lambda x: f"({-x:,.2f})" if x < 0 else f"{x:,.2f}",
    "per cent": "{}%".format,
    "days": "{} d".format,
    "scientific": lambda x: f"{x:.8E}".replace("-", "\N{MINUS SIGN}"),
}


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(readers, "BATCH", 32)
    monkeypatch.setattr(decoding, "PIECE", 997)


def as_file(data, **options):
    return io.StringIO(data.to_csv(index=False, **options))


@pytest.mark.parametrize("name", SPELLINGS)
def test_numbers_that_can_mean_one_thing(name):
    data, expected = D.assign(x=D.x.map(SPELLINGS[name])), sv.fit(BASIC, D)
    for source in (lambda: data, lambda: as_file(data, sep=";")):
        for fit in fit_in_memory_and_streamed(BASIC, source):
            assert_same_fit(fit, expected)
            assert name in ("plain", "scientific") or "in 'x' was read as numbers" in fit.notes[0]
    assert_allclose(
        pickle.loads(pickle.dumps(fit)).predict(data[:1]), expected.predict(D[:1]), rtol=1e-6
    )


def test_a_fit_settles_what_one_new_cell_leaves_open():
    for name, x in (("German", 1091), ("English", 1.091)):
        fit = sv.fit(BASIC, D.assign(x=D.x.map(SPELLINGS[name])))
        assert_allclose(fit.predict({"x": ["1.091"], "g": [0]}), fit.predict({"x": [x], "g": [0]}))
    with pytest.raises(sv.InputError, match="holds '3 kg', where others have no unit"):
        fit.predict({"x": ["3 kg"], "g": [0]})


def test_german_thousands_are_never_taken_for_decimals():
    data = D.assign(x=800 + 9 * D.age, y=D.y.round())
    spelt = data.assign(x=data.x.map("{:,}".format).str.replace(",", "."))[["y", "x", "g"]]
    for stream in (False, True):
        with pytest.raises(
            sv.InputError, match=r"holds '1\.\d{3}'.* decimals or thousands.*--decimal"
        ):
            sv.fit(BASIC, as_file(spelt.astype({"y": int}), sep=";"), stream=stream)
        said = sv.File(as_file(spelt.astype({"y": int}), sep=";"), decimal=",")
        assert_same_fit(sv.fit(BASIC, said, stream=stream), sv.fit(BASIC, data))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("3 kg", "row 8 .* '3 kg', where others have the unit 'g'"),
        ("?", r"row 8 .* '\?'. If that means missing"),
    ],
)
def test_mostly_numeric_text_is_no_factor_unless_asked(cell, message):
    data = D.assign(x=(D.h.astype(str) + " g").mask(D.index == 7, cell))
    for stream in (False, True):
        with pytest.raises(sv.InputError, match=message):
            sv.fit(BASIC, data, stream=stream)
    assert "factor(x)[T.5 g]" in [a.name for a in model_matrix("y ~ factor(x)", data).outline.fixed]


def test_numbers_with_a_unit_that_is_not_known_are_no_factor():
    with pytest.raises(sv.InputError, match="row 1 .* '11bpm'. Remove its unit"):
        sv.fit(BASIC, D.assign(x=D.age.astype(str) + "bpm"))


@pytest.mark.parametrize("dtype", [object, "boolean"])
def test_truth_values_with_gaps_are_still_a_factor(dtype):
    fit = sv.fit(BASIC, D.assign(x=(D.x > 0).astype(dtype).mask(D.age < 5)))
    assert "x[T.True]" in fit.summary().index
    assert_same_fit(fit, sv.fit("y ~ I(x > 0) + (1 | g)", D[D.age >= 5]))


def test_labels_stay_labels_where_the_formula_uses_them_so():
    data = D.assign(h="$" + D.h.astype(str))
    fit = sv.fit("y ~ h + I(h == '$2') + (1 | h)", data)
    assert list(fit.random_effects().h) == [f"${h}" for h in range(6)]
    assert_same_fit(fit, sv.fit("y ~ h + I(h == 2) + (1 | h)", D))


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S"],
)
def test_dates_are_a_factor_in_date_order_or_else_days(form):
    data = D.assign(day=D.day.dt.strftime(form))
    for fit in fit_in_memory_and_streamed("y ~ day + (1 | g)", lambda: as_file(data)):
        assert list(fit.summary().index[1:6]) == [f"day[T.{day}]" for day in data.day.unique()[1:]]
        assert "as.numeric(day)" in fit.notes[0]
    days = sv.fit("y ~ I(18235 + 9 * h) + (1 | g)", D)
    for fit in fit_in_memory_and_streamed("y ~ as.numeric(day) + (1 | g)", lambda: data):
        assert_same_fit(fit, days)
    for new in (data[:1], D[:1]):
        assert_allclose(fit.predict(new), days.predict(D[:1]), rtol=1e-6)


def test_a_smooth_of_dates_is_one_of_days():
    data = D.assign(day=D.day + pd.to_timedelta(D.age, "D"), t=18235 + 9 * D.h + D.age)
    expected = sv.fit("y ~ s(t, k = 5) + (1 | g)", data)
    for given_as in (data, as_file(data), data.assign(day=data.day.dt.date)):
        assert_same_fit(sv.fit("y ~ s(day, k = 5) + (1 | g)", given_as), expected)


def test_day_and_month_that_cannot_be_told_apart():
    data = D.assign(day=[f"0{1 + h}/0{7 - h}/2020" for h in D.h])
    with pytest.warns(sv.FitWarning, match="which is the day and which the month"):
        sv.fit("y ~ day + (1 | g)", data)
    with pytest.raises(sv.InputError, match=r"Write as.Date\(day, '%d/%m/%Y'\) or as.Date"):
        sv.fit("y ~ as.numeric(day) + (1 | g)", data)
    days = (pd.to_datetime(data.day, dayfirst=True) - pd.Timestamp(0)).dt.days
    assert_same_fit(sv.fit("y ~ as.Date(day, '%d/%m/%Y')", data), sv.fit("y ~ x", D.assign(x=days)))


@pytest.mark.parametrize("mark", ["-", "?", "missing"])
def test_a_mark_among_ids_is_named_and_can_be_made_missing(mark):
    data = D.assign(g=D.g.astype(str).mask(D.index < 3, mark))
    with pytest.warns(sv.FitWarning, match=f"'g' has the label '[{mark[0]}].*--missing"):
        sv.fit(BASIC, as_file(data))
    for fit in fit_in_memory_and_streamed(BASIC, lambda: sv.File(as_file(data), missing=mark)):
        assert fit.dropped_rows == {"missing g": 3}
        assert_same_fit(fit, sv.fit(BASIC, D[3:]))


@pytest.mark.parametrize(
    ("usual", "slip", "named"),
    [
        ("drug", "Drug", "'Drug' and 'drug'"),
        ("drug", "drug ", "'drug' and 'drug '"),
        ("café", "cafe\u0301", r"u0301' and 'caf.xe9'"),
    ],
)
def test_labels_that_are_nearly_alike_are_both_named(usual, slip, named):
    data = D.assign(f=D.f.replace("a", usual).mask(D.index == 5, slip))
    for formula in ("y ~ f + (1 | g)", "y ~ (1 | f)"):
        with pytest.warns(sv.FitWarning, match=named):
            sv.fit(formula, data)
    assert not sv.fit("y ~ f", D.assign(f=D.f.map({"a": "AA", "b": "Aa", "c": "aa"}))).warnings


@pytest.mark.parametrize("digits", [2, 3])
def test_rounded_proportions_give_the_nearest_counts(digits):
    yes, trials = D.age % 7, D.age % 23 + 7
    data = D.assign(p=(yes / trials).round(digits), n=trials)
    read = model_matrix("p ~ (1 | g)", data, "n", "binomial")
    assert_allclose(read.training.likelihood.family.y, yes)
    assert "nearest counts" in read.counts.notes[0]
    with pytest.raises(sv.InputError, match="times its weight"):
        model_matrix("p ~ (1 | g)", data.assign(p=0.5, n=7), "n", "binomial")


CONTAINERS = [
    lambda d: d,
    lambda d: d.to_dict("list"),
    lambda d: d.to_dict("records"),
    lambda d: pa.table(d.to_dict("list")),
    lambda d: pl.DataFrame(d.to_dict("list")),
    lambda d: io.BytesIO(d.to_parquet()),
    lambda d: io.StringIO(d.to_json(orient="records", lines=True, double_precision=15)),
    as_file,
    lambda d: as_file(d, sep=";", decimal=","),
]


@settings(max_examples=40)
@given(
    st.sampled_from(list(SPELLINGS)),
    st.sampled_from(CONTAINERS),
    st.sets(st.integers(1, 143), max_size=6),
    st.booleans(),
)
@pytest.mark.slow
def test_no_split_container_or_spelling_changes_the_model(name, container, cuts, stream):
    formula = "y ~ scale(x) * f + as.numeric(day) + ifelse(k == 'u', z, 0) + (1 | g)"
    data = D.assign(z=D.z.mask(D.age < 9))
    spelt = data.assign(x=D.x.map(SPELLINGS[name]), day=D.day.dt.strftime("%d/%m/%Y"))
    edges = [0, *sorted(cuts), len(D)]
    parts = (container(spelt[a:b]) for a, b in zip(edges, edges[1:], strict=False))
    with host():
        ours = (
            Stream(*with_formula(formula, parts)).read() if stream else model_matrix(formula, parts)
        )
    whole = model_matrix(formula, data)
    assert ours.counts.dropped == whole.counts.dropped
    a, b = (read.matrix + read.encoding.shifts[:, None] * read.matrix[0] for read in (ours, whole))
    assert_allclose(a @ a.T, b @ b.T, rtol=1e-8, atol=1e-6)


PIECES = st.sampled_from(
    [
        *"0123456789.,-+/:'\" \t;eE%$()\r\n",
        "000",
        "2020",
        "NA",
        "Jan",
        "inf",
        "Total",
        "٣",
        "\0",
        "\ud800",
    ]
)
CELLS = st.lists(PIECES, max_size=7).map("".join)


@settings(max_examples=400)
@given(
    st.lists(CELLS, min_size=1, max_size=8),
    st.sampled_from(["x", "as.numeric(x)", "(1 | x)"]),
    st.booleans(),
)
@pytest.mark.slow
def test_any_cells_give_columns_or_one_of_our_errors(cells, term, in_file):
    data = {"y": list(range(len(cells))), "x": cells}
    if in_file:
        lines = "y,x\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))
        data = io.BytesIO(lines.encode(errors="replace"))
    with contextlib.suppress(sv.InputError):
        assert np.isfinite(model_matrix(f"y ~ {term}", data).matrix).all()
