"""Saved fits: whole, atomic, and refused clearly when they are anything else."""

import contextlib
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import streamvi as sv
from streamvi.likelihoods import families
from streamvi.results.storage import archive, indexes
from tests import test_families, test_smooths
from tests.helpers import ROOT, slow, table
from tests.storage.pickles import make
from tests.storage.version3 import make as third

KEPT = Path(__file__).parent / "version1"
SAVED = (KEPT / "calibrated.svi").read_bytes()
D = table().rename(columns={"x": "größe", "h": "school id"}).sample(frac=1, random_state=0)
D = D.assign(z=D.z.mask(D.age == 7), g="class " + (D.g % 4).astype(str))
FORMULA = "y ~ poly(age, 2) + f + offset(z) + (1 | `school id`) + (scale(größe) | `school id`:g)"
OPTIONS = {
    "calibrated": {"draws": 256},
    "exact": {"draws": 256, "intervals": "exact", "seed": 1},
    "mean-field": {"intervals": "mean-field", "method": "vmp"},
    "gibbs": {"method": "gibbs", "draws": 20, "chains": 2, "warmup": 50, "keep_effects": True},
}


def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.FitWarning)  # so few draws keep the files small
        return sv.fit(FORMULA, D, weights="w", **OPTIONS[name])


def results(fit):
    new = D[:6].assign(g=["class 1", "another"] * 3)
    return {
        "summary": fit.summary(),
        "effects": fit.random_effects("school id").select_dtypes("number"),
        "predictions": fit.predict(new, kind="observation"),
        "rows": pd.concat([fit.fitted(), fit.residuals(), fit.loo()], axis=1)[:6],
        "contrast": fit.contrast({"f[T.b]": 1, "f[T.c]": -1}),
    }


def test_a_file_of_the_first_version_can_be_updated():
    new = D.assign(y=D.y + D.w, g=D.g.replace("class 1", "class 9"))
    ours, theirs = (fit.update(new) for fit in (sv.load(io.BytesIO(SAVED)), fitted("calibrated")))
    assert ours.n_groups == {"school id": 6, "school id:g": 30}
    assert_frame_equal(ours.summary(), theirs.summary(), rtol=1e-6)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_loaded_or_unpickled_fit_is_the_same(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    for copy in (sv.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert (str(copy), copy.log_evidence) == (str(fit), fit.log_evidence)
        assert_frame_equal(copy.random_effects("g"), fit.random_effects("g"))
        assert_frame_equal(copy.icc(), fit.icc())
        assert_allclose(copy.posterior.effects[1].cov, fit.posterior.effects[1].cov)
        for part, expected in results(fit).items():
            assert_frame_equal(results(copy)[part], expected, rtol=1e-11)


@pytest.mark.parametrize("name", OPTIONS)
def test_files_of_version_1_still_open(name):
    """These files are never written again: they stand for what users have saved."""
    expected = json.loads((KEPT / "results.json").read_text(encoding="utf-8"))[name]
    for part, found in results(sv.load(KEPT / f"{name}.svi")).items():
        assert_allclose(found, expected[part], rtol=1e-6, atol=1e-9, err_msg=part)


def later_results(fit, new):
    return {"summary": fit.summary(), "predictions": fit.predict(new[:6], kind="observation")}


@pytest.mark.parametrize(
    ("name", "rows"), [("counts", test_families.rows), ("crossed", test_smooths.rows)]
)
def test_files_of_version_2_still_open(name, rows):
    """A negative binomial fit; and crossed factors, curves and a smooth, saved without rows."""
    folder = KEPT.with_name("version2")
    expected = json.loads((folder / "results.json").read_text(encoding="utf-8"))[name]
    for part, found in later_results(sv.load(folder / f"{name}.svi"), rows(1)).items():
        assert_allclose(found, expected[part], rtol=1e-6, atol=1e-9, err_msg=part)


@pytest.mark.parametrize("name", [*third.MODELS, slow("objects")])
def test_files_of_version_3_still_open(name, x64):
    """The pinned answers are those of the objects before they were saved."""
    expected = json.loads((third.HERE / "results.json").read_text(encoding="utf-8"))[name]
    if name == "objects":
        found = third.answers(pickle.loads((third.HERE / "objects.pickle").read_bytes()))
    else:
        found = third.results(name, sv.load(third.HERE / f"{name}.svi"))
    assert found.keys() == expected.keys()
    for part, values in found.items():
        assert_allclose(values, expected[part], rtol=1e-6, atol=1e-9, err_msg=part)


@pytest.mark.slow
def test_pickled_posteriors_of_version_3_still_give_draws(x64):
    kept, key = pickle.loads((third.HERE / "objects.pickle").read_bytes()), jax.random.key(0)
    for design, old in zip(kept["designs"], kept["posteriors"], strict=True):
        draws = (post.sample(key, 3).effects[-1] for post in (old, sv.mfvb(design)))
        assert_allclose(*draws, atol=1e-4)


def test_every_family_has_a_file_of_version_3():
    saved = {options.get("family", "gaussian") for _, options in third.MODELS.values()}
    assert saved == set(families.names())


@pytest.mark.slow
def test_whatever_a_release_pickled_still_works(x64):
    folder = KEPT.with_name("pickles")
    kept = pickle.loads((folder / "2418bae.pickle").read_bytes())
    expected = json.loads((folder / "answers.json").read_text(encoding="utf-8"))
    for objects in (kept, pickle.loads(pickle.dumps(kept))):
        for name, found in make.answers(objects).items():
            assert_allclose(found, expected[name], rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_old_pickles_open_in_a_process_that_has_imported_nothing():
    fit = b"cstreamvi.results.storage.loading\nload\n."
    code = (
        f"import pickle, sys; load = pickle.loads({fit!r}); import streamvi as sv;"
        "kept = pickle.load(open(sys.argv[1], 'rb'));"
        "assert load is sv.load and type(kept['groups'][1]) is sv.Groups"
    )
    path = KEPT.with_name("pickles") / "2418bae.pickle"
    assert subprocess.run([sys.executable, "-c", code, path], cwd=ROOT).returncode == 0


@pytest.mark.slow
def test_a_new_process_predicts_identically_even_without_the_rows(tmp_path):
    fit = fitted("calibrated")
    fit.save(tmp_path / "model", rows=False)
    D.to_parquet(tmp_path / "new.parquet")
    command = [
        sys.executable,
        "-m",
        "streamvi",
        "predict",
        tmp_path / "model",
        tmp_path / "new.parquet",
    ]
    text = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    found = np.genfromtxt(io.StringIO(text), delimiter=",", skip_header=1)
    np.testing.assert_array_equal(found, fit.predict(D))
    light = sv.load(tmp_path / "model")
    assert_frame_equal(light.random_effects("g"), fit.random_effects("g"))
    with pytest.raises(sv.InputError, match="saved without its rows"):
        light.residuals()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    for target, message in (
        (path, "No space"),
        (tmp_path, "not a regular"),
        (path / "x", "Cannot write"),
    ):
        with pytest.raises(sv.InputError, match=message):
            sv.load(io.BytesIO(SAVED)).save(target)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["model"], b"old")


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([2**64 - 1, 3]),
        pd.Index([10**30, 3]),
        pd.Index([True, False]),
        pd.Index(["npy", "\0", "\udc80"], dtype=object),
        pd.Index([b"\xff", b""]),
        pd.Index([uuid.UUID(int=5)]),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        pd.to_datetime(["2020-01-01 00:00+05:30"]),
        pd.period_range("2020-01", periods=3, freq="Q"),
        pd.to_timedelta([1, 2], "h"),
        pd.interval_range(0, 1, 2, closed="left"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_types(labels):
    archive.write(file := io.BytesIO(), {"labels": indexes.encode(labels)})
    found = indexes.decode(archive.read(io.BytesIO(file.getvalue()))["labels"])
    assert found.equals(labels)
    assert list(map(type, found)) == list(map(type, labels))
    assert labels.dtype in (object, found.dtype)


def rewritten(change=lambda document: None, compression=zipfile.ZIP_STORED, saved=SAVED, **members):
    with (
        zipfile.ZipFile(io.BytesIO(saved)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w", compression) as new,
    ):
        change(document := json.loads(old.read("model.json")))
        contents = {name: old.read(name) for name in old.namelist()}
        for name, content in (contents | {"model.json": json.dumps(document)} | members).items():
            new.writestr(name, content)
    return file.getvalue()


def saved_by(save, *arguments):
    save(file := io.BytesIO(), *arguments)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a streamvi model"),
        (b"y,x\n1,2\n", "not a streamvi model"),
        (pickle.dumps({"a": 1}), "not a streamvi model"),
        (saved_by(np.savez, np.ones(3)), "not a streamvi model"),
        (SAVED[:-30], "cut short"),
        (SAVED[:200] + bytes([SAVED[200] ^ 1]) + SAVED[201:], "damaged"),
        (
            rewritten(lambda d: d.update(version=4)),
            "format version 4, and this streamvi reads up to 3",
        ),
        (
            rewritten(lambda d: d["fit"].update(formula="y ~ exec(x) + (1 | g)")),
            "'exec' is not allowed",
        ),
        (rewritten(**{"0.npy": saved_by(np.save, np.array([print]))}), "wrong type or size"),
        (rewritten(compression=zipfile.ZIP_DEFLATED), "compressed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(sv.InputError, match=f"Cannot load .*model: .*{message}"):
        sv.load(tmp_path / "model")


DAMAGEABLE = {
    "version1/calibrated": D,
    "version2/counts": test_families.rows(1),
    "version2/crossed": test_smooths.rows(1)[:40],
    "version3/ar": third.rows()[:9],
    "version3/ordinal": third.rows()[:9],
}
every_version = pytest.mark.parametrize(
    "name", [n if n.endswith(("calibrated", "counts")) else slow(n) for n in DAMAGEABLE]
)


def works_or_is_refused(name, content):
    with contextlib.suppress(sv.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sv.load(io.BytesIO(content))
        assert fit.formula in str(fit)
        assert len(fit.predict(DAMAGEABLE[name])) == len(DAMAGEABLE[name])
        assert len(fit.fitted()) >= fit.n_rows


@every_version
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(0, 50), st.binary(max_size=8), st.booleans())
def test_any_damage_gives_a_fit_or_our_error(name, at, length, junk, in_directory):
    saved = (KEPT.parent / f"{name}.svi").read_bytes()
    at = len(saved) - at % 2500 if in_directory else at % len(saved)
    end = at + (length if length < 5 else len(junk))
    works_or_is_refused(name, saved[:at] + junk + saved[end:])


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


JSON = st.one_of(
    st.sampled_from(
        [None, True, -1, 0, 1, 2, 7, 10**30, 0.5, "", "f", "age", "gibbs", [], {}, [[]], "delete"]
    ),
    st.integers(0, 40).map(lambda k: {"npy": f"{k}.npy"}),
)


@every_version
@settings(max_examples=400)
@given(st.integers(0, 10_000), JSON)
@pytest.mark.slow
def test_any_document_gives_a_fit_or_our_error(name, choice, value):
    def change(document):
        every = list(places(document))
        node, key = every[choice % len(every)]
        if value == "delete":
            del node[key]
        else:
            node[key] = value

    works_or_is_refused(name, rewritten(change, saved=(KEPT.parent / f"{name}.svi").read_bytes()))
