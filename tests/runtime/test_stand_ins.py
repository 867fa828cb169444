"""Each NumPy stand-in against JAX's own function: alone, batched and differentiated."""

import ast
import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from streamvi.linalg import lapack
from streamvi.runtime import (
    Module,
    at,
    field,
    host,
    jnp,
    jvp,
    lax,
    linearize,
    map_linear,
    tabulated,
    vmap,
)
from streamvi.runtime.mode import running_at_once
from streamvi.runtime.threads import own_cores
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("x64")

INDEX = np.array([2, 0, 2, 1])
LONG = np.arange(600) % 3
HOST_VALUES = {"count", "given", "wanted", "widths[loose[0]]", "loads[block[group]]"}
"""What the numerical modules do change in place: lists, dicts and plans that no program sees."""


def positive(a):
    return jnp.matmul(a, a.T) + jnp.eye(3)


def running_total(a, b, **options):
    return lax.scan(lambda total, row: (total * row + 1, total), b[0], a, **options)


FUNCTIONS = {
    "arithmetic": lambda a, b: (2 - a) * b[0] / (1 + b**2) + 3 / (a**2 + 1) - (-a) ** 3,
    "exponentials": lambda a, b: jnp.exp(a) + jnp.expm1(b) + jnp.log(a**2) + jnp.log1p(b**2),
    "special": lambda a, b: lax.lgamma(a**2) + lax.erfc(b) + lax.rsqrt(jnp.abs(a)) + jnp.sign(b),
    "choices": lambda a, b: jnp.where((a > 0) & ~(b <= 0), jnp.maximum(a, b), a.clip(-0.5, 0.5)),
    "ties": lambda a, b: jnp.maximum(a, 2 * a - lax.stop_gradient(a)) + jnp.minimum(b, b[0, 0]),
    "sums": lambda a, b: (a.sum(), a.sum(0), b.sum((0, 1), keepdims=True), jnp.trace(a)),
    "shapes": lambda a, b: (a.T.reshape(-1, 1).squeeze(1), b[None].swapaxes(0, 2).mT.ravel()),
    "axes": lambda a, b: jnp.moveaxis(jnp.broadcast_to(a[:, None], (2, 3, 4, 3)), 0, -2),
    "joins": lambda a, b: (
        jnp.block([[a, b], [b, np.eye(3)]]),
        jnp.stack([a, b], 1),
        jnp.append(a, 1.0),
        *jnp.split(a, [1], axis=1),
    ),
    "padding": lambda a, b: (jnp.pad(a, ((1, 0), (2, 3))), jnp.pad(b[0], (0, 2))),
    "triangles": lambda a, b: (jnp.triu(a[:2]), jnp.diagonal(a[:, None] * b, axis1=0, axis2=2)),
    "gathers": lambda a, b: (a[INDEX], a[:, INDEX], a[INDEX[:, None], INDEX], b[::-1, None, 1]),
    "scatters": lambda a, b: (
        at(a)[1].set(b[0]),
        at(a)[:, 1:].add(2.0),
        at(a)[INDEX].add(b[INDEX]),
        at(a)[..., LONG].add(b[:, LONG]),
    ),
    "sorted sums": lambda a, b: at(a)[..., np.sort(LONG.repeat(2))].add(b[:, LONG.repeat(2)]),
    "whole choices": lambda a, b: (
        jnp.where(LONG >= 0, a[0, LONG], 0),
        jnp.where(np.False_, a[0, LONG], b[0, LONG]),
    ),
    "slices": lambda a, b: (
        lax.dynamic_slice_in_dim(a, 1, 2, 1),
        lax.dynamic_update_index_in_dim(a, b[0], 2, 0),
    ),
    "products": lambda a, b: (
        jnp.matmul(a[None], b),
        jnp.einsum("ikg,kjg->ijg", a[:, :, None] * b, b[:, :, None] * a),
        jnp.einsum("...k,...k->...", a[:, None], b),
        jnp.einsum("ab,ac,bc->a", a, b, a),
        jnp.einsum("in,jn->ji", a[:, LONG], b[:2, LONG]),
    ),
    "factorisations": lambda a, b: (
        lapack.cholesky(positive(a)),
        lapack.inverse(positive(a)),
        lapack.solve_upper(positive(a), b),
    ),
    "loops": lambda a, b: (
        running_total(a, b),
        running_total(a, b, reverse=True),
        lax.map(lambda pair: pair[0] * pair[1].sum(), (a, b)),
    ),
    "inner vmap": lambda a, b: vmap(lambda row, other: (row[:, None] * b, other), -1, 0)(a, b),
    "linearize": lambda a, b: linearize(lambda a: jnp.exp(a) * b, a)[1](b),
    "map_linear": lambda a, b: map_linear(lambda row: jvp(jnp.exp, (a[0],), (row,))[::-1], b),
}
TRANSFORMS = {
    "plain": lambda f, a, b: f(a[0], b[0]),
    "vmap": lambda f, a, b: vmap(f)(a, b),
    "vmap of one": lambda f, a, b: vmap(lambda a: f(a, b[0]))(a),
    "jvp": lambda f, a, b: jvp(f, (a[0], b[0]), (a[1], b[1])),
    "vmap of jvp": lambda f, a, b: vmap(lambda a, b: jvp(lambda a: f(a, b), (a,), (b,)))(a, b),
}


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert isinstance(a, np.ndarray | np.generic)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stand_in_equals_jax(name):
    def every_way(a, b):
        return {how: transform(FUNCTIONS[name], a, b) for how, transform in TRANSFORMS.items()}

    arrays = np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    with running_at_once():
        ours = every_way(*arrays)
    assert_same(ours, jax.jit(every_way)(*arrays))


def test_a_failed_factorisation_is_nan_for_that_matrix_alone():
    matrices = np.array([np.eye(2), [[1, 2], [2, 1]], 4 * np.eye(2)])
    with running_at_once():
        roots = vmap(lapack.cholesky)(matrices)
    assert_allclose(np.diagonal(roots, 0, 1, 2), [[1, 1], [np.nan] * 2, [2, 2]])


def test_the_source_never_changes_an_array_in_place():
    """`x += y` rebinds a JAX array, but would change a NumPy one for all who hold it."""
    checked = 0
    for path in (ROOT / "streamvi").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.ImportFrom)]
        if any(re.match(r"from streamvi.runtime import .*jnp", line) for line in imports):
            changed = {ast.unparse(n.target) for n in nodes if isinstance(n, ast.AugAssign)}
            checked += 1
            assert changed <= HOST_VALUES, path
    assert checked > 30


def test_a_table_stands_in_only_for_small_whole_numbers():
    lengths = []
    for counts in np.arange(40.0) % 3, np.arange(40.0) % 3 - 1, np.arange(40) % 3 / 2:
        with host():
            assert_allclose(tabulated(lambda y: lengths.append(len(y)) or y**2, counts), counts**2)
    assert lengths == [3, 40, 40]


def test_blas_gets_its_threads_back():
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = limits()
        with own_cores(), own_cores():
            assert 1 in limits()
        assert limits() == before


class Pair(Module):
    first: float
    second: tuple
    name: str = field(static=True, default="pair")


def test_a_pytree_is_a_frozen_record_that_jax_can_map():
    pair = Pair(1.0, (2.0, 3.0))
    assert jax.tree.map(lambda x: 2 * x, pair) == Pair(2.0, (4.0, 6.0))
    assert pair != dataclasses.replace(pair, name="other")
    assert {pair: 1}[pickle.loads(pickle.dumps(pair))] == 1
    assert repr(pair) == "Pair(first=1.0, second=(2.0, 3.0))"
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(pair)]
    assert paths == [".first", ".second[0]", ".second[1]"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        pair.first = 2.0
