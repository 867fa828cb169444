import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamvi as sv
from streamvi.linalg import coding, layout


@given(
    st.lists(
        st.integers(-100, 100) | st.integers(-(2**40), 2**40) | st.integers(-(2**63), 2**63 - 1),
        min_size=1,
        max_size=80,
    ),
    st.sampled_from([np.int8, np.int32, np.int64, np.uint8]),
)
def test_encode_agrees_with_unique(labels, dtype):
    labels = np.array(labels).astype(dtype)
    for ours, theirs in zip(
        coding.encode(labels), np.unique(labels, return_inverse=True), strict=True
    ):
        assert_array_equal(ours, theirs)


@given(
    st.lists(st.tuples(*[st.integers(0, 6)] * 3, st.integers(1, 70)), min_size=1, max_size=40),
    st.sampled_from([1, 4, 64]),
    st.booleans(),
)
def test_every_row_reaches_its_own_groups_slot_once(runs, block, single_rows):
    runs = np.array(runs)
    labels = np.repeat(runs[:, :3], 1 if single_rows else runs[:, 3], axis=0).T
    with mock.patch.multiple(layout, block_size=lambda mesh: block, _FEW_ROWS=0):
        groups = sv.Groups(*labels)
    plan, rows = groups._index.layout, np.arange(labels.shape[1])
    if plan.tiles is None:
        slots = plan.owner.ravel()[rows]
    else:
        start, length = plan.tiles.start.ravel(), plan.tiles.length.ravel()
        assert length.max() <= plan.tiles.height
        covered = np.concatenate([a + np.arange(n) for a, n in zip(start, length, strict=True)])
        assert_array_equal(np.sort(covered), rows)
        owner = np.arange(len(start)) if plan.owner is None else plan.owner.ravel()
        slots = np.repeat(owner, length)[covered.argsort()]
    blocks, within = divmod(slots, plan.tree.slots[-1])
    lineage = [*(above.ravel()[slots] for above in plan.tree.ancestors[-1]), within]
    for level, slot in enumerate(lineage):
        assert (slot < plan.tree.counts[level][blocks]).all()
        group_in = {place: k for k, place in enumerate(groups._index.places[level])}
        found = [group_in[place] for place in blocks * plan.tree.slots[level] + slot]
        assert_array_equal(groups.labels[level][found], labels[level])
        assert groups.sizes[level] == len(set(zip(*labels[: level + 1], strict=True)))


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
    plan = sv.Groups(np.random.default_rng(0).permutation(g) if shuffle else g)._index.layout
    padded = plan.owner.size * (plan.tiles.height if plan.tiles else 1)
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
