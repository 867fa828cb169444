"""No row is lost, doubled or changed on its way in."""

import errno
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from streamvi.data.files import readers
from streamvi.data.streams import batches
from tests.helpers import assert_same_fit, fit_in_memory_and_streamed, table, workbook

D = table()
FORMULA = "y ~ x + f + (1 | g)"
THIRDS = [D[k : k + 48] for k in (0, 48, 96)]


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(readers, "BATCH", 32)


@pytest.fixture(scope="module")
def whole():
    return sv.fit(FORMULA, D)


@pytest.mark.parametrize(
    "reader",
    [
        lambda path: pd.read_csv(path, chunksize=10),
        lambda path: pa.table(pd.read_csv(path)).to_reader(10),
        lambda path: [iter([pd.read_csv(path)])],
    ],
)
def test_a_list_of_readers_gives_all_their_rows(reader, tmp_path, whole):
    for k, part in enumerate(THIRDS):
        part.to_csv(tmp_path / f"{k}.csv", index=False)
    for fit in fit_in_memory_and_streamed(FORMULA, lambda: list(map(reader, tmp_path.iterdir()))):
        assert fit.n_rows == len(D)
        assert_same_fit(fit, whole)


def test_passes_that_disagree_are_an_error(tmp_path, monkeypatch):
    D.to_csv(path := tmp_path / "a.csv", index=False)
    read = batches.Batches.read

    def shrinking(self, purpose, *options, **more):
        if purpose == "reducing":
            D[:100].to_csv(path, index=False)
        return read(self, purpose, *options, **more)

    monkeypatch.setattr(batches.Batches, "read", shrinking)
    with pytest.raises(sv.InputError, match="had 144 rows, and then 100"):
        sv.fit(FORMULA, path, stream=True)


@pytest.mark.parametrize(
    "wrap", [dict, lambda a: pd.DataFrame(a, copy=False), pa.table, pl.DataFrame]
)
def test_a_generator_may_refill_one_buffer(wrap):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=12), rng.normal(size=(20, 12))

    def refilling():
        buffer = {"y": np.zeros(12), "x": x, "g": np.arange(12) % 3}
        for k in range(20):
            buffer["y"][:] = k * x + noise[k]
            yield wrap(buffer)

    y = (np.arange(20)[:, None] * x + noise).ravel()
    for fit in fit_in_memory_and_streamed("y ~ x", refilling):
        assert_allclose(fit.summary()["mean"]["x"], np.polyfit(np.tile(x, 20), y, 1)[0])


def test_a_linked_partition_is_read(tmp_path, whole):
    D.to_parquet(folder := tmp_path / "all", partition_cols=["h"])
    (folder / "h=3").rename(tmp_path / "elsewhere")
    (folder / "h=3").symlink_to(tmp_path / "elsewhere")
    for fit in fit_in_memory_and_streamed(FORMULA, lambda: folder):
        assert fit.n_rows == pyarrow.dataset.dataset(folder).count_rows()
        assert_same_fit(fit, whole)
    (folder / "h=9").symlink_to(folder)
    with pytest.raises(sv.InputError, match="leads to a folder that holds it"):
        sv.fit(FORMULA, folder)


def test_a_delta_table_is_read_only_if_no_row_was_deleted(tmp_path, whole):
    def commit(version, name, *others):
        D.to_parquet(tmp_path / name)
        lines = map(json.dumps, [{"add": {"path": name}}, *others])
        (tmp_path / "_delta_log" / f"{version:020}.json").write_text("\n".join(lines))

    (tmp_path / "_delta_log").mkdir()
    commit(0, "a.parquet")
    assert_same_fit(sv.fit(FORMULA, tmp_path), whole)
    commit(1, "b.parquet", {"remove": {"path": "a.parquet"}})
    with pytest.raises(sv.InputError, match=r"deleted rows. Pass its live rows.*DeltaTable"):
        sv.fit(FORMULA, tmp_path)


@pytest.mark.parametrize("stream", [False, True])
def test_large_ids_never_merge_across_batches(stream, whole):
    def parts(dtype):
        large = [part.assign(g=part.g + 2**60) for part in THIRDS]
        return [large[0], large[1].astype({"g": dtype}), large[2]]

    fit = sv.fit(FORMULA, parts("uint64"), stream=stream)
    assert list(fit.random_effects().g) == [2**60 + g for g in range(24)]
    assert_same_fit(fit, whole)
    with pytest.raises(sv.InputError, match="cannot hold so many digits"):
        sv.fit(FORMULA, parts(float), stream=stream)
    with pytest.warns(sv.FitWarning, match="too large to be exact"):
        sv.fit(FORMULA, D.assign(g=2.0**60 + 256 * D.g), stream=stream)


def test_a_row_goes_only_if_a_term_is_missing_in_it():
    data = D.assign(dose=D.w.mask((D.k == "u") | (D.index == D.index[D.k == "v"][0])))
    filled = data.assign(dose=data.dose.mask(data.k == "u", 0))
    expected = sv.fit("y ~ dose + (1 | g)", filled)
    for fit in fit_in_memory_and_streamed("y ~ ifelse(k == 'v', dose, 0) + (1 | g)", lambda: data):
        assert (fit.n_rows, fit.dropped_rows) == (143, {"missing dose": 1})
        assert_same_fit(fit, expected)
        assert_allclose(fit.predict(data), expected.predict(filled), rtol=1e-6)
    assert sv.fit("y ~ cut(x, c(-9, 0, 1))", D).dropped_rows == {
        "missing cut(x, c(-9, 0, 1))": (D.x > 1).sum()
    }


@pytest.mark.parametrize("label", ["Total", "Summe", None])
def test_a_row_of_totals_is_left_out(label, tmp_path):
    data = D[["g", "x", "y"]].assign(x=D.w, y=D.y + 20, g="s" + D.g.astype(str))
    rows = [*data.to_numpy().tolist(), [label or "All subjects", data.x.sum(), data.y.sum()]]
    pd.DataFrame(rows, columns=list(data)).to_csv(tmp_path / "a.csv", index=False)
    expected = sv.fit("y ~ x + (1 | g)", data)
    for path in (workbook(tmp_path / "a.xlsx", data=[list(data), *rows]), tmp_path / "a.csv"):
        for fit in fit_in_memory_and_streamed("y ~ x + (1 | g)", lambda path=path: path):
            assert (fit.n_groups, fit.dropped_rows) == ({"g": 24}, {"totals": 1})
            assert "totals in row 145" in fit.notes[0]
            assert_same_fit(fit, expected)


def test_subtotals_among_the_rows_bring_a_warning():
    with pytest.warns(sv.FitWarning, match="'g' has the label 'Subtotal'"):
        sv.fit(FORMULA, D.assign(g=D.g.astype(str).mask(D.index % 50 == 9, "Subtotal")))


def test_ordered_categories_keep_their_order_across_batches():
    order = ["c", "b", "a"]
    parts = [D[D.f != "a"][:40], D[D.f != "c"]]
    parts = [
        a.assign(f=pd.Categorical(a.f, [f for f in order if f in {*a.f}], True)) for a in parts
    ]
    for fit in fit_in_memory_and_streamed(FORMULA, lambda: parts):
        assert list(fit.summary().index[2:4]) == ["f[T.b]", "f[T.a]"]


def test_categorical_numbers_stay_a_factor_in_parquet(tmp_path):
    D.astype({"h": "category"}).to_parquet(path := tmp_path / "a.parquet")
    for fit in fit_in_memory_and_streamed("y ~ h + (1 | g)", lambda: path):
        assert_same_fit(fit, sv.fit("y ~ factor(h) + (1 | g)", D))


def test_rare_arrow_types_are_read(tmp_path, whole):
    polars = pl.from_pandas(D).with_columns(
        pl.col("f").cast(pl.Categorical), pl.col("g").cast(pl.Int128)
    )
    D.astype({"f": "category"}).to_parquet(path := tmp_path / "a.parquet")
    backed = pd.read_parquet(path, dtype_backend="pyarrow")
    for source in (
        lambda: polars.iter_slices(50),
        lambda: polars.lazy().collect_batches(chunk_size=50),
        lambda: backed,
    ):
        for fit in fit_in_memory_and_streamed(FORMULA, source):
            assert_same_fit(fit, whole)


def test_scalars_are_broadcast(whole):
    given = {"x": [0.0, 1.0], "f": "b", "g": 3}
    pd.testing.assert_frame_equal(whole.predict(given), whole.predict(pd.DataFrame(given)))


def test_a_full_temporary_folder_is_named(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pickle, "dump", full)
    with pytest.raises(sv.InputError, match="No space left on device. Set TMPDIR"):
        sv.fit(FORMULA, iter(THIRDS))
