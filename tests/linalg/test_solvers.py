import dataclasses

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamvi as sv
from streamvi.sparse import solve_least_squares, solve_matrix
from tests.helpers import blocks_of_dense, design_matrix, ragged_codes, simulate

pytestmark = pytest.mark.usefixtures("x64")


def full_rank(qs=(2, 2), p=3, shuffle=False):
    """Ragged groups with enough rows, and no column shared between levels."""
    rng = np.random.default_rng(len(qs))
    codes = ragged_codes(rng, len(qs), roots=3, rows=2)
    rows = np.repeat(np.arange(len(codes[0])), sum(qs) + 2)
    rows = rng.permutation(rows) if shuffle else rows
    case = simulate(rng, [rng.permutation(c.max() + 1)[c[rows]] for c in codes], qs, p)
    return dataclasses.replace(case, Z=tuple(rng.normal(size=z.shape) for z in case.Z))


def system(case):
    C = design_matrix(case)
    return blocks_of_dense(case, C.T @ case.y, C.T @ C)


@pytest.mark.parametrize(("qs", "p"), [((2,), 3), ((2, 2), 3), ((1, 5, 2), 0)])
def test_both_solvers_equal_dense_algebra(qs, p):
    case = full_rank(qs, p, shuffle=len(qs) == 3)
    C, groups = design_matrix(case), sv.Groups(*case.codes)
    inverse = np.linalg.inv(C.T @ C)
    expected = blocks_of_dense(case, inverse @ C.T @ case.y, inverse)
    for solved in (
        solve_matrix(system(case), groups),
        solve_least_squares(case.y, case.X, case.Z, groups),
    ):
        chex.assert_trees_all_close(solved.blocks, expected, atol=1e-10)
        assert_allclose(solved.log_det, -np.linalg.slogdet(inverse)[1])
    for ours, theirs in zip(groups.codes, case.codes, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("where", ["top", "outer", "inner", "across"])
def test_qr_keeps_its_accuracy_at_condition_number_1e8(where):
    case = full_rank()
    pairs = {"top": (case.X,) * 2, "outer": (case.Z[0],) * 2, "inner": (case.Z[1],) * 2}
    target, source = pairs.get(where, (case.X, case.Z[1]))
    target[:, 1] = source[:, 0] + 2e-8 * target[:, 1]
    C = design_matrix(case)
    assert np.linalg.cond(C) > 1e8
    x = np.random.default_rng(0).normal(size=C.shape[1])
    root = np.linalg.inv(R := np.linalg.qr(C, mode="r"))
    expected = blocks_of_dense(case, x, root @ root.T)
    solved = solve_least_squares(C @ x, case.X, case.Z, sv.Groups(*case.codes))
    # Normal equations would keep no digit at all.
    for ours, theirs in zip(
        (solved.blocks, *solved.blocks.levels), (expected, *expected.levels), strict=True
    ):
        assert_allclose(ours.vector, theirs.vector, atol=1e-6)
        assert_allclose(ours.own, theirs.own, atol=1e-6 * np.abs(theirs.own).max())
    assert_allclose(solved.log_det, 2 * np.log(np.abs(np.diag(R))).sum(), atol=1e-5)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    case = full_rank()
    groups, blocks = sv.Groups(*case.codes), system(case)
    step = np.random.default_rng(1).normal(size=case.Z[1].shape)

    def total(blocks, log_det):
        return log_det + blocks.vector.sum() + blocks.levels[1].ancestors[0].sum()

    def dense(t):
        moved = dataclasses.replace(case, Z=(case.Z[0], case.Z[1] + t * step))
        C = design_matrix(moved)
        inverse = np.linalg.inv(C.T @ C)
        solution = blocks_of_dense(case, inverse @ C.T @ case.y, inverse)
        return total(solution, -np.linalg.slogdet(inverse)[1]), system(moved)

    (above, more), (below, less) = dense(1e-6), dense(-1e-6)

    def by_qr(t):
        solved = solve_least_squares(case.y, case.X, (case.Z[0], case.Z[1] + t * step), groups)
        return total(solved.blocks, solved.log_det)

    def by_matrix(t):
        solved = solve_matrix(blocks + (more + less * -1) * (t / 2e-6), groups)
        return total(solved.blocks, solved.log_det)

    for function in (by_qr, by_matrix):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(np.array([0, 1e-6]))
        assert_allclose(values[1], above, rtol=1e-10)
        assert_allclose(slopes[0], (above - below) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("where", "change", "message"),
    [
        (lambda b: b.levels[1].own, lambda a: -a, "positive definite"),
        (lambda b: b.own, lambda a: 1e-6 * a, "positive definite"),
        (lambda b: b.levels[0].own, np.triu, "symmetric"),
        (lambda b: b.vector, lambda a: a * np.nan, "not finite"),
        (lambda b: b.levels[1].top, lambda a: a.swapaxes(1, 2), r"levels\[1\].top has shape"),
        (lambda b: b.levels[0].vector, lambda a: a[1:], r"levels\[0\].vector has shape"),
        (lambda b: b.levels[1].ancestors, lambda a: (), "needs 1 ancestors"),
        (lambda b: b.levels, lambda a: a[:1], "1 levels"),
    ],
)
def test_bad_blocks_are_named(where, change, message):
    case = full_rank()
    with pytest.raises(sv.InputError, match=message):
        solve_matrix(eqx.tree_at(where, system(case), replace_fn=change), sv.Groups(*case.codes))


@pytest.mark.slow
def test_dependent_columns_give_an_error_or_under_jit_a_status():
    case = full_rank()
    case.X[:, 1] = case.Z[1][:, 0]
    arguments = case.y, case.X, case.Z, sv.Groups(*case.codes)
    with pytest.raises(sv.InputError, match="linearly dependent"):
        solve_least_squares(*arguments)
    assert not jax.jit(solve_least_squares)(*arguments).ok
    assert not jax.jit(solve_matrix)(system(case), arguments[3]).ok
