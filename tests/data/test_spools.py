"""Streams whose rows are read again in each sweep, from memory or from disk."""

import errno
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamvi as sv
from streamvi.data.streams import sorting, spool
from streamvi.runtime import control, disk
from tests.kinds import assert_same_answers, rows

D = rows().assign(w=1 + rows().c % 3, no=rows().c % 2, exposure=1 + rows().z)


@pytest.fixture
def on_disk(monkeypatch):
    """The shapes of the arrays that go to disk, once a few rows count as many."""
    shapes, empty = [], disk.empty
    monkeypatch.setattr(spool, "IN_MEMORY", 100)
    monkeypatch.setattr(sorting, "SPAN", 700)
    monkeypatch.setattr(disk, "SPAN", 900)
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
