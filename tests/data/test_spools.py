"""Streams whose rows are read again in each sweep, from memory or from disk."""

import errno
import os
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import streamvi as sv
from streamvi.data import ranks
from streamvi.data.files import readers
from streamvi.data.series import Series
from streamvi.data.streams import sorting, spool
from streamvi.inference import ascent, samples
from streamvi.linalg.top import planning
from streamvi.runtime import control, disk
from tests.helpers import slow
from tests.kinds import assert_same_answers, gap, rows

D = rows().assign(w=1 + rows().c % 3, no=rows().c % 2, exposure=1 + rows().z)


@pytest.fixture
def on_disk(monkeypatch):
    """The shapes of the arrays that go to disk, once a few rows count as many."""
    shapes, empty = [], disk.empty
    monkeypatch.setattr(spool, "IN_MEMORY", 100)
    monkeypatch.setattr(sorting, "SPAN", 700)
    monkeypatch.setattr(disk, "SPAN", 900)
    monkeypatch.setattr(readers, "BATCH", 512)
    monkeypatch.setattr(control, "_FUSED", 1000)
    monkeypatch.setattr(disk, "empty", lambda *a: shapes.append(tuple(a[0])) or empty(*a))
    return shapes


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + (1 + x | g)", {"family": "binomial", "weights": "w"}),
        ("cbind(count, no + 1) ~ scale(x) + (1 | h/g)", {"family": "binomial"}),
        ("count ~ x + offset(log(exposure)) + (1 | g)", {"family": "negative_binomial"}),
        ("count ~ x + factor(c)", {"family": "poisson"}),
    ],
)
def test_rows_on_disk_give_the_fit_in_memory(formula, options, on_disk):
    whole = sv.fit(formula, D, intervals="calibrated", **options)
    assert not on_disk
    fit = sv.fit(formula, iter([D[:900], D[900:]]), stream=True, intervals="calibrated", **options)
    assert on_disk.count((len(D),)) > 2 * fit.iterations
    assert_same_answers(fit, whole, 0.01, D)
    assert fit.elbo == pytest.approx(whole.elbo, abs=1e-6)
    assert fit.notes == whole.notes
    with pytest.raises(sv.InputError, match="streamed"):
        fit.fitted()


def test_tiny_groups_of_a_wide_spread_converge_on_disk_too(on_disk):
    rng, g = np.random.default_rng(0), np.arange(2400) // 3
    data = pd.DataFrame({"g": g, "y": 3 * rng.normal(size=800)[g] > rng.logistic(size=len(g))})
    options = {"family": "binomial", "intervals": "calibrated"}
    fit, whole = (sv.fit("y ~ (1 | g)", data, stream=way, **options) for way in (True, False))
    assert on_disk
    assert_same_answers(fit, whole, 0.05, data)


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | c)", "s(z, k = 5) + (1 | g)"])
def test_other_families_stream_with_a_top_block(terms):
    formula, options = f"yes ~ x + {terms}", {"family": "binomial", "intervals": "calibrated"}
    assert_same_answers(*(sv.fit(formula, D, stream=way, **options) for way in (True, False)))


def batches(data):
    return (data[start : start + 500] for start in range(0, len(data), 500))


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(planning, "is_dense_cheaper", lambda *_: False)


MANY = D.assign(d=np.random.default_rng(1).integers(0, 70, len(D)))
MANY["y"] += np.random.default_rng(2).normal(0, 0.5, 70)[MANY.d]
BINARY = {"family": "binomial"}


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | g) + (1 | d)", {"weights": "w"}),
        slow("yes ~ x + (1 | g) + (1 | d)", BINARY),
        slow("y ~ x + (x | h/g) + (x | d) + (1 | c)", {}),
        slow("y ~ s(z, k = 5) + (1 | h) + (1 | g) + (1 | d)", {}),
        slow("count ~ s(z, k = 5) + (1 | h/g) + (1 | c)", {"family": "negative_binomial"}),
    ],
)
def test_crossed_rows_on_disk_give_the_fit_in_memory(formula, options, solver, on_disk, request):
    if solver == "iterative":
        request.getfixturevalue(solver)
    options = options | {"intervals": "calibrated"}
    whole = sv.fit(formula, MANY, **options)
    fit = sv.fit(formula, batches(MANY), stream=True, **options)
    assert disk.holds(fit._record.groups)
    # Sites on disk take another path to the fixed point, and a fit with probes stops short of it.
    within = ascent.PRECISE if solver == "iterative" else 0.01
    assert_same_answers(fit, whole, within if "family" in options else 1e-3, MANY)


@pytest.mark.parametrize("terms", ["s(z, k = 5)", "s(z, k = 5) + (1 | g)"])
def test_smooths_of_other_families_are_swept_on_disk(terms, on_disk):
    formula, options = f"yes ~ x + {terms}", BINARY | {"intervals": "calibrated"}
    fit, whole = (sv.fit(formula, D, stream=way, **options) for way in (True, False))
    assert on_disk.count((len(D),)) > 2 * fit.iterations
    assert_same_answers(fit, whole, 0.01)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("ar(t, g) + (1 | g)", {"weights": "w"}),
        ("ar(t, g)", {}),
        ("ar(row)", {}),
        ("(1 | g) + (1 | d)", {"sigma": "~ z"}),
        slow("s(z, k = 5) + ar(when, g) + (1 | h/g) + (1 | c)", {"sigma": "~ x"}),
    ],
)
def test_structured_residuals_are_whitened_on_disk(terms, options, on_disk):
    data = MANY.assign(row=np.arange(len(D)), when=D.t + D.z / 4).sample(frac=1, random_state=0)
    formula, options = f"y ~ x + {terms}", options | {"intervals": "calibrated"}
    fit, whole = (sv.fit(formula, data, stream=way, **options) for way in (True, False))
    assert on_disk.count((len(D),)) > 2 * fit.iterations
    assert_same_answers(fit, whole, 1e-3, data)
    later = data.query("t > 25").assign(t=lambda a: a.t + 9, when=lambda a: a.when + 9)
    assert gap(fit.predict(later), whole.predict(later)) < 1e-3


@pytest.mark.parametrize("name", ["ar", "sigma", slow("ordinal"), slow("student_t")])
def test_further_parameters_start_from_a_sample(name, on_disk, monkeypatch):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(9000), 10)
    x, noise = rng.normal(size=(2, 900, 10))
    eta = (0.4 * x + rng.normal(size=(900, 1))).ravel()
    y, terms, options = {
        "ar": (eta + lfilter([1], [1, -0.6], noise).ravel(), " + ar(t, g)", {}),
        "sigma": (eta + (noise * np.exp(x)).ravel(), "", {"sigma": "~ x"}),
        "ordinal": (np.digitize(eta + noise.ravel(), [-2, 0, 0.3, 2]), "", {"family": name}),
        "student_t": (eta + rng.standard_t(3, len(g)), "", {"family": name}),
    }[name]
    data = pd.DataFrame({"y": y, "x": x.ravel(), "g": g, "t": t}).sample(frac=1, random_state=0)
    options = options | {"stream": True, "intervals": "mean-field"}
    usual = sv.fit(f"y ~ x + (1 | g){terms}", data, **options)
    monkeypatch.setattr(ascent, "are_many", lambda rows: len(rows) > 5000)
    monkeypatch.setattr(samples, "_ROWS", 1000)
    monkeypatch.setattr(samples, "_GROUPS", 100)
    fit = sv.fit(f"y ~ x + (1 | g){terms}", data, **options)
    assert fit.iterations < usual.iterations
    assert gap(fit.summary(), usual.summary()) < 1e-3


def test_a_time_that_recurs_is_found_on_disk(on_disk):
    with pytest.raises(sv.InputError, match="t is 3 twice in one series .* with g = 70"):
        sv.fit("y ~ ar(t, g)", pd.concat([D, D.query("g == 70 and t == 3")]), stream=True)


@given(st.lists(st.floats(1e-100, 1e100).filter(lambda gap: gap != 1), min_size=1, max_size=9))
def test_the_usual_step_of_a_series_is_the_median(gaps):
    series = Series(np.arange(len(gaps)).repeat(2), np.outer(gaps, [0, 1]).ravel())
    assert series.correlation().power == pytest.approx(1 / np.median(gaps), rel=1e-14, abs=0)


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=9), st.floats(0, 1))
def test_quantiles_come_from_counts_alone(values, probability):
    at = np.array([0, probability, 1])
    found = ranks.quantiles(np.sort(values).searchsorted, at)
    assert_allclose(found, np.quantile(values, at), atol=1e-15 * np.abs(values).max())


@pytest.mark.parametrize("terms", ["(1 | h/g)", slow("(1 | g) + (1 | c)")])
def test_exact_intervals_go_span_by_span(terms, on_disk):
    formula, options = f"yes ~ x + {terms}", BINARY | {"intervals": "exact", "draws": 512}
    fit, whole = (sv.fit(formula, D, stream=way, **options) for way in (True, False))
    assert gap(fit.summary(), whole.summary()) < 0.02
    assert fit.log_evidence == pytest.approx(whole.log_evidence, abs=0.01)


@pytest.mark.slow
def test_a_fit_on_disk_is_saved_pickled_and_updated(on_disk, iterative, tmp_path):
    formula, first = "y ~ x + (1 | g) + (1 | d)", MANY[:1500]
    fit = sv.fit(formula, batches(first))
    assert disk.holds(fit._record.model)
    fit.save(tmp_path / "fit.svi")
    for copy in sv.load(tmp_path / "fit.svi"), pickle.loads(pickle.dumps(fit)):
        assert_same_answers(copy, fit, 1e-6, first)
    wanted = sv.fit(formula, first).update(MANY[1500:])
    assert_same_answers(fit.update(batches(MANY[1500:])), wanted, 1e-3, MANY)


def test_uncombined_rows_show_how_the_levels_nest(on_disk, tmp_path):
    """Only the last row takes a group out of its parent, and it has no label that is new."""
    formula, options = "y ~ (1 | h) + (1 | g) + (1 | d)", {"intervals": "mean-field"}
    data = MANY.assign(g=MANY.g.map("{:03}".format), d="d" + MANY.d.astype(str))
    for stray in (0, 1):
        data.loc[len(data) - 1, "h"] += stray
        files = [tmp_path / f"{k}.csv" for k in range(5)]
        for part, file in zip(batches(data), files, strict=True):
            part.to_csv(file, index=False)
        fit, whole = (sv.fit(formula, files, stream=way, **options) for way in (True, False))
        assert disk.holds(fit._record.groups)
        assert len(fit._record.encoding.parents) == 2 - stray
        assert_same_answers(fit, whole, 1e-4, data)


@pytest.mark.slow
def test_several_devices_share_uncombined_rows_in_memory(on_disk):
    formula = "y ~ x + (1 | g) + (1 | d)"
    fit = sv.fit(formula, batches(MANY), device="all")
    assert not on_disk
    assert_same_answers(fit, sv.fit(formula, MANY), 1e-3, MANY)


def test_levels_that_nest_unannounced_stay_reduced(on_disk):
    sv.fit("y ~ (1 | g) + (1 | pair)", batches(D.assign(pair=D.g * 100 + D.t // 2)))
    assert not on_disk


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x + (1 | a) + (1 | b)", "y > 0 ~ x + (1 | a) + (1 | b)"])
def test_crossed_rows_take_less_memory_than_their_codes_and_values(formula, iterative, monkeypatch):
    """Pages of files are not traced. The benchmark of huge data counts those too."""
    monkeypatch.setattr(spool, "IN_MEMORY", 2**13)
    monkeypatch.setattr(sorting, "SPAN", 2**14)
    monkeypatch.setattr(disk, "SPAN", 2**14)
    monkeypatch.setattr(readers, "BATCH", 2**14)

    def simulated(count):
        rng = np.random.default_rng(0)
        effects = rng.normal(size=(2, 2000))
        for _ in range(count):
            (a, b), (x, noise) = rng.integers(0, 2000, (2, 2**14)), rng.normal(size=(2, 2**14))
            yield {"a": a, "b": b, "x": x, "y": x + effects[0, a] + effects[1, b] + 2 * noise}

    family, peaks = "binomial" if ">" in formula else "gaussian", []
    for count in (16, 48):
        tracemalloc.start()
        sv.fit(formula, simulated(count), family=family, stream=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 24 * (48 - 16) * 2**14


def test_a_full_disk_is_named(on_disk, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(sv.InputError, match="No space left on device. Set TMPDIR"):
        sv.fit("yes ~ (1 | g)", D, family="binomial", stream=True)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5), st.integers(0, 2**16), st.booleans())
def test_rows_come_back_exactly_and_in_order(lengths, seed, on_disk):
    rng, kept, batches = np.random.default_rng(seed), spool.Spool(), []
    for k, n in enumerate(lengths):
        columns = [
            np.ones(n),
            rng.normal(size=n),
            1.0 * rng.integers(-2, 300, n),
            np.full(n, k / 3),
        ]
        kept.add(numbers := rng.integers(0, 6, n), columns)
        batches.append([numbers, *columns])
    numbers, *columns = np.hstack(batches)
    order = rng.permutation(len(kept.sizes))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorting, "SPAN", 16)
        given = kept.batches(), kept.constants, kept.sizes
        matrix, others = sorting.sorted_rows(*given, order, 2, on_disk)
    wanted = order.argsort()[numbers.astype(int)].argsort(kind="stable")
    assert_array_equal([*matrix, *others], np.array(columns)[:, wanted])
