"""`fit_many` against one `fit` for each response."""

import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.api import cli, responses
from streamvi.results import batches, marginals
from tests.helpers import running, slow

NAMES = [f"y{k}" for k in range(6)]


def genes(count=6, groups=150):
    """Simulated: responses of very different sizes, of which the first has no group variance."""
    rng, g = np.random.default_rng(0), np.arange(8 * groups) // 8
    n, (x, z) = len(g), rng.normal(size=(2, len(g)))
    data = {
        "x": 3 + x,
        "z": z,
        "g": g,
        "h": g % 30,
        "day": rng.integers(0, 60, n),
        "w": rng.uniform(0.5, 2, n),
        "f": rng.choice(list("abc"), n),
    }
    for k in range(count):
        (a, b), others = rng.normal(size=(2, groups))[:, g], rng.normal(size=(2, 60))
        effects = a + b * x + others[0, data["day"]] + others[1, data["h"]]
        data[f"y{k}"] = 10.0 ** (k % 6 - 2) * (
            5 + x + np.sin(z) + effects * (k > 0) + rng.normal(size=n)
        )
    return pd.DataFrame(data)


D = genes()


@pytest.fixture
def alone(monkeypatch):
    """The responses that got a fit of their own."""
    names, original = [], responses.Responses.alone
    monkeypatch.setattr(
        responses.Responses, "alone", lambda self, name: names.append(name) or original(self, name)
    )
    return names


def assert_like_fits(table, formula, data, names, within=0.1, **options):
    assert list(table.index.unique("response")) == names
    for name in names:
        wanted = sv.fit(f"{name} {formula}", data, **options).summary()
        assert list(table.loc[name].index) == list(wanted.index)
        assert (table.loc[name][marginals.COLUMNS] - wanted).abs().div(wanted.sd, axis=0).max(
            axis=None
        ) < within


@pytest.mark.parametrize(
    ("formula", "options", "gaps"),
    [
        ("~ x + (1 | g)", {}, False),
        ("~ 0 + f + offset(z) + (1 | g)", {"weights": "w"}, True),
        ("~ I(x - 3) + (I(x - 3) | g)", {}, False),
        ("~ 0 + x", {}, True),
        slow("~ x + (1 | h/g)", {}, True),
        slow("~ x + (1 | g) + (1 | day)", {}, True),
        slow("~ x + s(z, k = 8) + (1 | g)", {}, False),
    ],
)
def test_each_answer_is_that_of_a_fit_of_its_own(formula, options, gaps, alone, monkeypatch):
    monkeypatch.setattr(batches, "_NUMBERS", 12_000)
    monkeypatch.setattr("streamvi.api.many._TRIALS", 0)
    data = D.assign(x=D.x.mask(D.index == 5))
    for k in (1, 2) * gaps:
        data[f"y{k}"] = data[f"y{k}"].mask((D.index % 17 == k) | (D.g == k))
    table = sv.fit_many(formula, data, NAMES, **options)
    # More draws take the reference's own Monte Carlo error out of the comparison.
    assert_like_fits(table, formula, data, NAMES, intervals="calibrated", draws=2**15, **options)
    assert (set(table.status), set(table.message), alone) == ({"ok"}, {""}, [])


@pytest.mark.slow
def test_a_compiled_batch_gives_the_same_table():
    tables = []
    for way in ("at once", "compiled"):
        with running(way):
            tables.append(sv.fit_many("~ 1 + (1 | g)", D, NAMES[1:], progress=False))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.fixture
def reads(monkeypatch):
    """An item for each time that columns were built and groups planned."""
    found, collect = [], responses.RowSource.collect
    monkeypatch.setattr(responses.RowSource, "collect", lambda *a: found.append(1) or collect(*a))
    return found


def with_gaps(y):
    """A whole response, one that lacks some rows, and one that lacks whole groups too."""
    data = D.assign(x=D.x.mask(D.index == 5), a=y)
    return data.assign(b=data.a.mask(D.index % 17 == 0), c=data.a.mask(D.h == 3))


ETA = np.random.default_rng(1).logistic((D.y2 - 5) / 2, 0.8)
COUNTS = np.random.default_rng(1).poisson(np.exp((D.y2 - 2) / 3))
OWN = {"prior": sv.Prior(beta_cov=9.0)}


@pytest.mark.parametrize(
    ("y", "formula", "options"),
    [
        (COUNTS, "~ z + f + offset(x / 9) + (1 | g)", {"family": "poisson"}),
        (np.where(ETA > 0, "yes", "no"), "~ x + (1 | g)", {"family": "binomial", "weights": "w"}),
        (ETA, "~ x + (1 | h/g)", OWN | {"weights": "w"}),
        slow(np.digitize(ETA, [-1, 0, 1]), "~ x + (1 | g)", {"family": "ordinal"}),
        slow(ETA, "~ x + (1 | g)", {"family": "student_t"}),
        slow(COUNTS, "~ x + (1 | g) + (1 | day)", {"family": "poisson"}),
        slow(ETA, "~ x + (1 | g)", {"sigma": "~ f"}),
    ],
)
def test_other_families_and_priors_read_the_design_once(y, formula, options, reads):
    table = sv.fit_many(formula, data := with_gaps(y), list("abc"), **options)
    assert len(reads) == 1
    # Student's t starts from a sample of the rows, so it stops at a slightly different point.
    within = 1e-4 if options.get("family") == "student_t" else 1e-6
    assert_like_fits(table, formula, data, list("abc"), within, **options)


@pytest.mark.parametrize("formula", ["~ scale(x) + (1 | g)", "~ factor(h) + (1 | g)"])
def test_missing_rows_that_make_another_design_are_read_afresh(formula, reads):
    table = sv.fit_many(formula, data := with_gaps(ETA), ["a", "c"], **OWN)
    assert len(reads) == 2
    assert_like_fits(table, formula, data, ["a", "c"], 1e-6, **OWN)


def test_a_response_that_fails_or_warns_is_marked_and_spoils_no_other():
    odd = {
        "constant": 1.0, "absent": np.nan, "infinite": D.y2.mask(D.index == 3, np.inf),
        "words": D.f, "exact": 2 * D.x,
        "one level": D.y2.where(D.f != "c"), "one row a group": D.y2.where(D.index % 8 == 0),
        "as text": D.y2.astype(str),
    }  # fmt: skip
    data, formula = D.assign(**odd), "~ x + f + (1 | g)"
    with pytest.warns(sv.FitWarning, match="6 of 9 responses failed or have a warning") as caught:
        table = sv.fit_many(formula, data, [*odd, "y2"])
    marks = table.groupby("response", sort=False)[["status", "message"]].first()
    assert (len(caught), list(marks.status)) == (1, ["failed"] * 5 + ["ok", "warning", "ok", "ok"])
    causes = [
        "is constant",
        "No rows",
        "infinite in row 4",
        "must be numeric",
        "exactly",
        "",
        "cannot tell",
    ]
    assert all(map(str.__contains__, marks.message, causes))
    assert table.loc[table.status == "failed", marginals.COLUMNS].isna().all(axis=None)
    assert "f[T.c]" not in table.loc["one level"].index
    pd.testing.assert_frame_equal(
        table.loc[["y2"]], sv.fit_many(formula, D, ["y2"]), check_index_type=False
    )
    assert_allclose(table.loc["as text"]["mean"], table.loc["y2"]["mean"], rtol=1e-3)


def test_missing_rows_that_change_the_columns_give_a_fit_of_its_own(alone, monkeypatch):
    monkeypatch.setattr("streamvi.api.many._TRIALS", 0)
    data = D.assign(y1=D.y1.where(D.x > 3), y2=D.y2.mask(D.index % 20 == 0))
    for formula, expected in ("~ x + (1 | g)", ["y1"]), ("~ scale(x) + (1 | g)", ["y1", "y2"]):
        alone.clear()
        assert_like_fits(sv.fit_many(formula, data, NAMES[1:4]), formula, data, NAMES[1:4])
        assert alone == expected


def test_a_design_that_needs_exact_intervals_gets_them():
    rng, g = np.random.default_rng(2), np.repeat(np.arange(6), [2, 2, 3, 3, 150, 400])
    data = {name: 0.2 * rng.normal(size=6)[g] + rng.normal(size=len(g)) for name in NAMES} | {
        "g": g
    }
    assert_like_fits(sv.fit_many("~ 1 + (1 | g)", data, NAMES), "~ 1 + (1 | g)", data, NAMES, 1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_responses(monkeypatch):
    monkeypatch.setattr(batches, "_NUMBERS", 2**15)
    peaks, data = [], genes(601)
    for count in (150, 600):
        tracemalloc.start()
        sv.fit_many("~ x + (1 | g)", data, [f"y{k + 1}" for k in range(count)])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Each further response adds less than a copy of itself.
    assert peaks[1] - peaks[0] < 450 * data.y1.nbytes


@pytest.mark.parametrize(
    ("formula", "names", "message"),
    [
        ("y1 ~ x + (1 | g)", ["y1"], "must start with ~"),
        ("~ x + (1 | g)", "y1", "list of the names"),
        ("~ x + (1 | g)", ["y1", "y1"], "each given once"),
        ("~ x + (1 | g)", ["y11"], "no column 'y11'"),
        ("~ y2 + (1 | g)", ["y1", "y2"], "'y2' is a response"),
    ],
)
def test_bad_arguments_are_named(formula, names, message):
    with pytest.raises(sv.InputError, match=message):
        sv.fit_many(formula, D, names)


def test_a_dot_leaves_out_the_responses():
    table = sv.fit_many("~ . - g + (1 | g)", D[["x", "g", "y1", "y2"]], ["y1", "y2"], level=0.5)
    assert list(table.loc["y1"].index) == ["Intercept", "x", "sd(Intercept|g)", "sigma"]
    fixed = table.xs("x", level="parameter")
    assert_allclose(fixed.upper - fixed.lower, 1.349 * fixed.sd, rtol=0.01)


def test_the_command_takes_patterns(tmp_path, capsys):
    D.rename(columns={"y5": "=y5"}).assign(y6=1.0).to_csv(
        path := tmp_path / "genes.csv", index=False
    )
    with warnings.catch_warnings():
        assert cli.main(["fit-many", str(path), "~ x + (1 | g)", "y[1-6]", "=y5"]) == 0
        printed = capsys.readouterr()
        assert cli.main(["fit-many", str(path), "~ x + (1 | g)", "q*"]) == 2
        assert cli.main(["fit-many", str(path), "~ x + (1 | g)", "y6"]) == 2
    table = pd.read_csv(io.StringIO(printed.out), index_col=[0, 1])
    assert list(table.index.unique("response")) == ["y1", "y2", "y3", "y4", "y6", "'=y5"]
    assert "1 of 6 responses failed" in printed.err
    assert_allclose(
        table.loc["y2"]["mean"], sv.fit_many("~ x + (1 | g)", D, ["y2"])["mean"], rtol=1e-4
    )
