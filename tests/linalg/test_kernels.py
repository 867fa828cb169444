import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamvi.linalg import kernels, qr
from streamvi.linalg.staging import product


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("inner", "groups"), [(3, (5, 5)), (13, (1, 5)), (3, (5, 1))])
def test_mapped_values_and_gradients_equal_those_of_einsum(inner, groups):
    rng = np.random.default_rng(0)

    def reference(A, B, flip_a, flip_b):
        return jax.numpy.einsum(
            f"{'ki' if flip_a else 'ik'}g,{'jk' if flip_b else 'kj'}g->ijg", A, B
        )

    def through(function, A, B, **flips):
        def loss(A, B):
            return (jax.vmap(functools.partial(function, **flips), (0, None))(A, B) ** 3).sum()

        return jax.jit(jax.value_and_grad(loss, (0, 1)))(A, B)

    for flip_a, flip_b in itertools.product([False, True], repeat=2):
        A = rng.normal(size=(6, *[2, inner][:: -1 if flip_a else 1], groups[0]))
        B = rng.normal(size=(*[inner, 4][:: -1 if flip_b else 1], groups[1]))
        results = (through(f, A, B, flip_a=flip_a, flip_b=flip_b) for f in (product, reference))
        jax.tree.map(assert_allclose, *results)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("groups", [3, 2000])
def test_a_wide_inverse_and_its_change_are_numpys(groups):
    R, change = np.triu(np.random.default_rng(0).normal(size=(2, groups, 6, 6)))
    R += 8 * np.eye(6)
    push = jax.jit(functools.partial(jax.jvp, kernels.invert_upper))
    found = push(*[(a.transpose(1, 2, 0),) for a in (R, change)])
    above, below = (np.linalg.inv(R + h * change) for h in (1e-5, -1e-5))
    expected = np.linalg.inv(R), (above - below) / 2e-5
    assert_allclose(np.moveaxis(np.array(found), -1, 1), expected, atol=1e-10)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("groups", [1, 4099, 7680])
def test_pooled_rows_keep_their_cross_products(groups):
    rows = np.random.default_rng(0).normal(size=(2, 5, groups))
    R = np.asarray(jax.jit(qr.pool)(rows))
    assert_allclose(np.tril(R, -1), 0)
    assert_allclose(R.T @ R, np.einsum("kig,kjg->ij", rows, rows), atol=1e-9)
