import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamvi.nested.product import product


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
