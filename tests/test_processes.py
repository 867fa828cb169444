"""Two real processes, on loopback, that each read only their own rows."""

import json
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamvi as sv
from tests.helpers import table, two_processes
from tests.kinds import assert_same_answers, fitted, gap, rows
from tests.linked import LINKED, linked_rows

D = table().sort_values(["f", "x"])

MIXED = rows().assign(g=rows().g.astype(str).replace("0", "other"))

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The second process dies during a last fit."""
    folder = tmp_path_factory.mktemp("job")
    # Neither part has every level of f, and most groups have rows in both.
    shares = {"uneven": (D[:30], D[30:]), "empty": (D[:0], D), "bad": (D, D.assign(y=np.inf))}
    for name, parts in shares.items():
        for rank, part in enumerate(parts):
            part.to_parquet(folder / f"{name}{rank}.parquet")
    statuses = two_processes(folder, "mishaps")
    waited = time.time() - float((folder / "died").read_text())
    found = [json.loads((folder / f"found{rank}.json").read_text()) for rank in range(2)]
    return folder, found, statuses, waited


def test_both_get_the_fit_of_one_device(job):
    folder, found, *_ = job
    one = sv.fit("y ~ scale(x) + f + (1 + x | h/g)", D)
    for results in found:
        for name in ("uneven", "empty"):
            assert_allclose(results[name], one.summary(), atol=1e-6)
        smooth = sv.fit("y ~ bs(x, 4) + (s(x, k = 5) | h)", D, intervals="mean-field")
        assert results["smooth"] == pytest.approx(smooth.elbo, abs=1e-6)
    assert_allclose(sv.load(folder / "model.svi").predict(D), one.predict(D), atol=1e-6)


def test_bad_input_in_one_is_an_error_in_both(job):
    first, second = (results["error"] for results in job[1])
    assert second == "Column 'y' is infinite in row 1 of bad1.parquet."
    assert first == f"In process 1: {second}"


def test_if_one_dies_the_other_fails_in_time(job):
    *_, (survivor, dead), waited = job
    assert dead == 9
    assert survivor != 0
    assert (
        waited < 10 + 10 + 20
    )  # the two timeouts that the workers set, and the margin in the docs


@pytest.mark.skipif(sys.platform != "linux", reason="sockets are read from /proc")
def test_every_socket_is_on_loopback(job):
    loopback = ("0100007F", "0000000000000000FFFF00000100007F")
    for results in job[1]:
        assert len(results["sockets"]) >= 3
        for own, other in results["sockets"]:
            assert own.split(":")[0] in loopback
            assert other.split(":")[0] in loopback or set(other) == set("0:")


@pytest.fixture(scope="module")
def shares(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("shares")).joinpath("effects").mkdir()
    for rank, part in enumerate([MIXED[:1000].query("g != 'other'"), MIXED[1000:]]):
        part.to_csv(folder / f"mixed{rank}.csv")
    assert two_processes(folder, "shares") == [0, 0]
    return folder


def test_effects_that_stay_in_their_processes_make_up_the_whole(shares):
    one = sv.fit("yes ~ x + (1 | h/g)", rows(), family="binomial")
    for rank in range(2):
        found = json.loads((shares / f"share{rank}.json").read_text())
        assert found["groups"] == one.n_groups
        assert (
            gap(pd.DataFrame(found["summary"], columns=one.summary().columns), one.summary()) < 0.01
        )
        assert 20 < len(pd.read_parquet(shares / "effects" / f"{rank}.parquet")) < 60
    effects = pd.read_parquet(shares / "effects").sort_values("g")
    assert effects.g.tolist() == list(range(80))
    assert gap(effects, one.random_effects("g")) < 0.01


def test_both_keep_uncombined_rows_of_crossed_factors(shares):
    for rank in range(2):
        assert_same_answers(sv.load(shares / f"uncombined{rank}.svi"), fitted("crossed factors"))


@pytest.mark.parametrize(("name", "within"), [("many", 0.05), ("exact", 0.2)])
def test_both_take_the_same_way_where_their_shares_differ(shares, name, within):
    """Exact intervals differ as two seeds do."""
    options = {"intervals": "exact", "draws": 4096} if name == "exact" else {}
    one = sv.fit("yes ~ x + (1 | g)", rows(), family="binomial", **options)
    first, second = (sv.load(shares / f"{name}{rank}.svi") for rank in range(2))
    assert_same_answers(first, second, 1e-12)
    assert_same_answers(first, one, within)
    assert first.elbo == pytest.approx(one.elbo, abs=1e-6)
    assert first.log_evidence == pytest.approx(one.log_evidence, abs=0.1)


def test_a_label_names_one_group_whether_it_is_read_as_a_number_or_as_text(shares):
    whole = pd.concat(pd.read_csv(shares / f"mixed{k}.csv", dtype={"g": str}) for k in range(2))
    assert_same_answers(
        sv.load(shares / "mixed0.svi"), sv.fit("y ~ x + (1 | g)", whole), data=whole
    )
    crossed = sv.fit("y ~ (1 | g) + (1 | c)", whole)
    assert_same_answers(sv.load(shares / "mixed-crossed0.svi"), crossed, 0.01, whole)


def test_one_row_in_one_process_shows_that_levels_do_not_nest(shares):
    data = rows().assign(h=rows().h + (rows().index == 9))
    fit, one = sv.load(shares / "stray0.svi"), sv.fit("y ~ (1 | h) + (1 | g)", data)
    assert len(fit._record.encoding.parents) == 1
    assert_same_answers(fit, one, 0.01, data)


def test_a_gathered_fit_keeps_the_rows_that_an_update_needs(linked):
    new = linked_rows()[:300].assign(t=lambda a: a.t + 100, when=lambda a: a.when + 100)
    for name in ("crossed counts with a smooth", "series in continuous time"):
        fit = sv.load(linked / f"{list(LINKED).index(name)}-0.svi").update(new)
        one = LINKED[name].fitted(linked_rows(), stream=True).update(new)
        assert_same_answers(fit, one, 0.01, linked_rows())


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    assert two_processes(folder := tmp_path_factory.mktemp("linked"), "linked") == [0, 0]
    return folder


@pytest.mark.parametrize(("number", "name"), list(enumerate(LINKED)))
def test_linked_groups_are_shared_out(linked, number, name):
    def written(what):
        return [pd.read_parquet(linked / f"{number}-{rank}-{what}.parquet") for rank in range(2)]

    model, data = LINKED[name], linked_rows()
    predicted = (one := model.fitted(data, stream=True)).predict(data)
    first, second = (sv.load(linked / f"{number}-{rank}.svi") for rank in range(2))
    assert_same_answers(first, second, 1e-12, data)
    assert_same_answers(first, one, model.within, data)
    # That of ar() rests on second differences, and so moves by 6e-5 when its rows are shuffled.
    assert first.elbo == pytest.approx(one.elbo, abs=2e-4 if "ar(" in model.formula else 1e-5)
    assert max(gap(own, predicted) for own in written("whole")) < model.within
    if not (model.shared and one.n_groups):
        return
    # Without gathering, the other process's groups stay as they are at the fitted variances.
    within = max(model.within, 0.05)
    assert gap(pd.concat(written("share")).sort_index(), predicted) < within
    for level in one.n_groups:
        parts, whole = written(level), one.random_effects(level)
        if level in ("g", "h"):
            assert all(len(whole) / 4 < len(part) < 3 * len(whole) / 4 for part in parts)
            parts = [pd.concat(parts).sort_values(level, kind="stable")]
        for part in parts:
            assert part[level].tolist() == whole[level].tolist()
            assert gap(part, whole) < within
