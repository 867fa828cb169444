"""A response that is projected on a design, against the cross-products of the rows themselves."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from streamvi.linalg.groups import plan_groups
from streamvi.linalg.inverse import by_label
from streamvi.linalg.projection import Projection
from streamvi.runtime import host


@given(st.integers(0, 2**16), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_a_projection_keeps_every_cross_product(seed, q, others, shuffled):
    """Some groups have fewer rows than effects, and some columns are constant within groups."""
    rng = np.random.default_rng(seed)
    g = np.arange(12).repeat(rng.integers(1, 6, 12))
    g = rng.permutation(g) if shuffled else g
    x, level = rng.normal(size=(3, len(g))), rng.normal(size=12)[g]
    every = [[np.ones(len(g)), 1e6 * x[0], level][:q], [x[1], level**2, 2 * x[1]][:others], x[2:]]
    rows = np.array([column for part in every for column in part])
    with host():
        groups = plan_groups([g], [])[0]
        padded = np.pad(rows, ((0, 0), (0, groups.layout.padded_rows(len(g)) - len(g))))
        projection = Projection.of(padded[:-1], groups.layout, q, len(g))
        reduced = projection.reduced(padded[-1], groups.layout)
        grouped, _ = by_label(reduced, groups)
    sizes = np.linalg.norm(rows, axis=1)
    rows, grouped, pooled = rows.T / sizes, grouped / sizes, reduced.pooled / sizes
    assert_allclose(pooled.T @ pooled, rows.T @ rows, atol=1e-10)
    for k, own in enumerate(grouped):
        assert_allclose(own[:, :q].T @ own, rows[g == k, :q].T @ rows[g == k], atol=1e-10)
