import gzip
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi import progress
from streamvi.api.cli import main
from streamvi.data.files import decoding, readers
from streamvi.data.formula import read_formula
from streamvi.data.functions.samples import Sample, joined
from streamvi.data.sources import opened, read_table
from streamvi.data.streams import batches
from streamvi.data.streams.source import Stream
from streamvi.runtime import host
from tests.helpers import assert_same_fit, model_matrix, running, table

D = table().sample(frac=1, random_state=0).reset_index(drop=True)
NESTED = "y ~ x + f + (1 + x | h/g)"


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(readers, "BATCH", 32)
    monkeypatch.setattr(readers, "LARGE_ROWS", 100)
    monkeypatch.setattr(readers, "LARGE_BYTES", 1000)
    monkeypatch.setattr(decoding, "PIECE", 997)


def pieces(data, size=25):
    return (data[start : start + size] for start in range(0, len(data), size))


@host()
def streamed(formula, data, weights=None):
    return Stream(read_formula(formula), data, weights).read()


@host()
def cross_products(design):
    """Of the unshifted columns: the random ones' within each innermost group, and all in all."""
    leaves = design.groups.codes()[-1]
    rows = design.matrix[:, : len(leaves)]
    rows = (rows + np.outer(design.encoding.shifts, rows[0])).T
    grouped = np.zeros((leaves.max() + 1, design.outline.n_random, rows.shape[1]))
    np.add.at(grouped, leaves, rows[:, : design.outline.n_random, None] * rows[:, None])
    return grouped, rows.T @ rows


def assert_same_design(ours, whole):
    assert [c.name for c in ours.outline.stored] == [c.name for c in whole.outline.stored]
    assert (ours.counts.n_rows, ours.counts.dropped) == (whole.counts.n_rows, whole.counts.dropped)
    assert ours.counts.log_weights == pytest.approx(whole.counts.log_weights)
    for a, b in zip(ours.encoding.labels, whole.encoding.labels, strict=True):
        assert {k: list(v) for k, v in a.items()} == {k: list(v) for k, v in b.items()}
    for a, b in zip(cross_products(ours), cross_products(whole), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def test_every_source_gives_the_fit_in_memory(tmp_path):
    whole = sv.fit(NESTED, D)
    D.to_parquet(tmp_path / "a.parquet")
    D.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.csv").read_bytes()))
    D.to_parquet(tmp_path / "folder", partition_cols=["h"])
    for k, part in enumerate(pieces(D, 50)):
        part.to_csv(tmp_path / f"part{k}.csv", index=False)
    for data in (
        *(tmp_path / name for name in ("a.parquet", "a.csv", "a.gz", "folder")),
        tmp_path.glob("part*.csv"),
        pieces(D, 7),
        [D[:0], pl.from_pandas(D[:100]), D[100:].to_dict("list")],
        pa.table(D).to_reader(40),
        pd.read_csv(tmp_path / "a.csv", chunksize=60),
    ):
        fit = sv.fit(NESTED, data)
        assert fit._record.training is None
        assert_same_fit(fit, whole)
        assert fit.elbo == pytest.approx(whole.elbo, abs=1e-8)
    pd.testing.assert_frame_equal(fit.random_effects("g"), whole.random_effects("g"), atol=1e-6)
    pd.testing.assert_frame_equal(fit.predict(D), whole.predict(D), atol=1e-6)
    assert_same_fit(sv.fit(NESTED, tmp_path / "folder", stream=False), whole)
    assert_same_fit(sv.fit(NESTED, D, stream=True), whole)

    fit.save(tmp_path / "model.svi")
    assert_same_fit(sv.load(tmp_path / "model.svi"), whole)
    with pytest.raises(sv.InputError, match="streamed.*stream=False"):
        fit.fitted()
    assert len(sv.fit(NESTED, tmp_path / "a.csv", stream=False).fitted()) == len(D)
    picture = tmp_path / "fit.png"
    words = ["fit", str(tmp_path / "folder"), NESTED, "--no-cache", "--plot", str(picture)]
    assert main(words) == 0
    assert picture.stat().st_size


@pytest.mark.parametrize("kind", ["frames", "csv"])
@pytest.mark.parametrize(
    "terms",
    [
        "scale(age) + poly(x, 3)",
        "poly(scale(log(age)), degree = 2) + scale(x, FALSE)",
        "relevel(f, 'c') * k",
        "I(f == 'c') + I(scale(z) > 1)",
        "factor(h) + factor(age %/% 25)",
        "poly(h, 5) + offset(scale(z))",
    ],
)
def test_levels_and_transforms_use_the_whole_data(terms, kind, tmp_path):
    # Sorted, so that no batch has every level or a typical spread.
    data = D.sort_values(["f", "h"]).assign(
        z=lambda d: d.z.mask(d.age < 4), w=lambda d: d.w.round()
    )
    formula = f"y ~ {terms} + (1 | h:g)"
    data.to_csv(path := tmp_path / "a.csv", index=False)
    ours = streamed(formula, path if kind == "csv" else pieces(data), "w")
    assert_same_design(ours, model_matrix(formula, data, "w"))


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: "n" + g.astype(str),
        lambda g: g * 2**57 - 2**61,
        lambda g: g + 2**40,
        lambda g: (g - 12).astype("int8"),
        lambda g: g.mask(g.index == 100),
        lambda g: g.astype("Int64").mask(g.index == 100),
        lambda g: pd.Categorical(g, range(30, -1, -1)),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
    ],
)
def test_labels_of_any_type(labels, tmp_path):
    data, formula = D.assign(g=labels(D.g)), "y ~ x + (1 | h) + (1 | g)"
    data.to_parquet(path := tmp_path / "a.parquet")
    assert_same_design(streamed(formula, pieces(data)), model_matrix(formula, data, None))
    assert_same_design(streamed(formula, path), model_matrix(formula, path, None))


@pytest.mark.parametrize("late", ["007", "A7", "7.0", "99"])
def test_a_late_label_decides_the_type_of_a_text_files_column(late, tmp_path):
    data = D.assign(g=[*D.g[:-2], late, late], h=[*D.h[:-2], late, late])
    data.to_csv(path := tmp_path / "a.csv", index=False)
    formula = "y ~ factor(h) + (1 | g)"
    assert_same_design(streamed(formula, path), model_matrix(formula, path, None))


@settings(max_examples=15)
@given(st.lists(st.text('ab",\n ', max_size=400), min_size=1, max_size=12), st.booleans())
def test_quoted_cells_survive_the_cuts_between_pieces(tmp_path_factory, cells, crlf):
    data = pd.DataFrame({"a": [f"<{cell}>" for cell in cells], "b": range(len(cells))})
    text = data.to_csv(index=False, lineterminator="\r\n" if crlf else "\n") + '5" nail,-1\n'
    (path := tmp_path_factory.mktemp("cells") / "a.csv").write_bytes(text.encode())
    assert list(read_table(path, ["a", "b"]).columns["a"]) == [*data.a, '5" nail']


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("x", np.inf, "'x' is infinite in row 131 {}"),
        ("x", "ten", "'x' looks numeric, but row 131 {}.* holds 'ten'"),
        ("w", -1.0, "weight in row 131 {}.* is negative"),
    ],
)
def test_errors_name_the_file_and_row(column, cell, message, tmp_path):
    data = D.astype({column: type(cell) if cell != "ten" else object})
    formula = "y ~ x + (1|h) + (1|g)"
    data.loc[130, column] = cell
    data.to_csv(tmp_path / "a.csv", index=False)
    sources = {"below the header of a.csv": tmp_path / "a.csv", "of batch 2": [D, data]}
    if cell != "ten":
        (tmp_path / "all").mkdir()
        D.to_parquet(tmp_path / "all" / "0.parquet")
        data.to_parquet(tmp_path / "all" / "1.parquet")
        sources["of all/1.parquet"] = tmp_path / "all"
    for place, source in sources.items():
        with pytest.raises(sv.InputError, match=message.format(place)):
            streamed(formula, source, "w")


def test_bad_sources_are_named(tmp_path):
    def refused(data, message, formula="y ~ x + (1 | g)", **options):
        with pytest.raises(sv.InputError, match=message):
            sv.fit(formula, data, **options)

    text = D[["y", "x", "g"]].to_csv(index=False)
    (path := tmp_path / "a.csv").write_text(text + "1,2\n")
    refused(path, "a.csv: row 145 below the header has 2 cells")
    path.write_text(text.replace("\n", "\n1,ten,1\n", 1))
    refused(path, "row 1 below the header of a.csv holds 'ten'")
    path.write_text(text + '1,"2,5",1\n' * 200)
    refused(path, "row 145 below the header of a.csv holds '2,5'")
    refused(tmp_path, "holds no Parquet file")
    D.to_parquet(tmp_path / "a.parquet")
    assert "a.csv" in streamed("y ~ (1 | g)", tmp_path).counts.notes[0]
    D.drop(columns="x").to_parquet(tmp_path / "b.parquet")
    refused(tmp_path, "b.parquet: There is no column 'x'")
    (tmp_path / "b.parquet").write_bytes(D.to_parquet()[:200])
    refused(tmp_path, "Cannot read .*b.parquet")
    refused([], "no rows")
    refused(pieces(D.assign(x=np.nan)), "No rows are left.*144 for missing x")
    refused([D, D.drop(columns="g")], "In batch 2: There is no column 'g'")
    refused([D, D.astype({"g": str})], "'g' .*(mixes labels|numbers as text)")
    refused(pieces(D), "name of a column", weights=D.w)
    refused(D, "stream must be", stream="yes")


def test_batches_share_one_program_and_show_progress(monkeypatch, tmp_path, compilations):
    D.to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(progress, "report", (said := []).append)
    with running("compiled"):
        streamed("y ~ x + (1 | g)", path)
        streamed("y ~ x + (1 | g)", (D.assign(g=D.g + 24 * k)[: 100 + k] for k in range(20)))
    assert compilations.count("absorb") == 1
    assert "reducing: row 144 of 144" in said


def test_memory_does_not_grow_with_rows(monkeypatch):
    monkeypatch.setattr(readers, "BATCH", 2**12)
    batch = pd.concat([D] * 28)

    def peak(count):
        tracemalloc.start()
        streamed("y ~ scale(x) + f + (1 | h/g)", (batch.copy() for _ in range(count)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(60) < 1.5 * peak(6)


def test_only_large_files_are_streamed_unasked(tmp_path):
    D.to_parquet(tmp_path / "large.parquet")
    D[:50].to_parquet(tmp_path / "small.parquet")
    assert batches.should_stream(opened(tmp_path / "large.parquet"), None)
    assert not batches.should_stream(opened(tmp_path / "large.parquet"), D.w)
    for data in (tmp_path / "small.parquet", D, pl.from_pandas(D), pa.table(D), D.to_dict()):
        assert not batches.should_stream(opened(data), None)


def test_condensed_samples_keep_their_moments():
    x = np.random.default_rng(0).lognormal(size=3000)
    merged = joined([Sample(part).gauss(5) for part in np.split(np.sort(x), [2, 1000])]).gauss(5)
    assert len(merged.points) == 5
    for power in range(10):
        assert merged.weights @ merged.points**power == pytest.approx((x**power).sum(), rel=1e-9)
