import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamvi as sv
from streamvi.nested import coding


@given(
    st.lists(st.integers(-100, 100) | st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=80),
    st.sampled_from([np.int8, np.int32, np.int64, np.uint8]),
)
def test_encode_agrees_with_unique(labels, dtype):
    labels = np.array(labels).astype(dtype)
    for ours, theirs in zip(
        coding.encode(labels), np.unique(labels, return_inverse=True), strict=True
    ):
        assert_array_equal(ours, theirs)


def test_unique_inner_labels_are_sorted_on_their_own():
    groups = sv.Groups(["b", "a", "b", "a"], [10, 30, 20, 30])
    assert groups.sizes == (2, 3)
    assert [list(labels) for labels in groups.labels] == [["a", "b"], [10, 20, 30]]
    assert list(groups.parents[1]) == [1, 1, 0]


def test_reused_inner_labels_name_different_groups():
    groups = sv.Groups(list("CCBBAA"), [2, 1, 2, 1, 2, 1])
    assert groups.sizes == (3, 6)
    assert list(groups.labels[1]) == [1, 2] * 3
    assert list(groups.parents[1]) == [0, 0, 1, 1, 2, 2]


def test_labels_survive_pickling():
    groups = pickle.loads(pickle.dumps(sv.Groups(pd.Series(["x", "y", "x"]))))
    assert list(groups.labels[0]) == ["x", "y"]


@pytest.mark.parametrize("shuffle", [False, True])
def test_one_huge_group_does_not_pad_the_others(shuffle):
    g = np.repeat(np.arange(50_001), [200_000] + [2] * 50_000)
    layout = sv.Groups(np.random.default_rng(0).permutation(g) if shuffle else g)._layout
    padded = layout.owner.size * (layout.tiles.height if layout.tiles else 1)
    assert len(g) <= padded < 5 * len(g)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ((), "at least one"),
        (([],), "no rows"),
        (([1, 2], [1]), "shapes"),
        (([[1, 2]],), "shapes"),
        (([1.0, np.nan],), "index 1 of level 0 is missing"),
        (([1, 1], ["a", None]), "index 1 of level 1 is missing"),
        ((pd.array(["a", None], "string"),), "missing"),
        ((np.array([1, "a"], object),), "mix types"),
    ],
)
def test_bad_labels_are_named(levels, message):
    with pytest.raises(sv.InputError, match=message):
        sv.Groups(*levels)


def test_traced_labels_are_refused():
    with pytest.raises(sv.InputError, match="outside jit"):
        jax.jit(sv.Groups)(np.arange(3))
