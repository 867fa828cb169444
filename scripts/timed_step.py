"""Print a training step's time, that of its fit alone, and how often it was traced.

The step is that of examples/network_head.py, on simulated rows. Used by benchmark.py.
"""

import statistics
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import streamvi as sv

ROWS, GROUPS, BATCHES = 2048, 500, 300

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng, optimiser, traces = np.random.default_rng(0), optax.adam(0.01), list[None]()
    network = eqx.nn.MLP(3, 3, 16, 1, jnp.tanh, key=jax.random.key(0))
    effects = rng.normal(size=(GROUPS, 2))

    def loss(network: eqx.nn.MLP, y: jax.Array, x: jax.Array, g: jax.Array) -> jax.Array:
        X = jnp.column_stack([jnp.ones(ROWS), jax.vmap(network)(x)])
        post = sv.mfvb(y, X, (X[:, :2],), sv.Groups.from_codes(g, sizes=(GROUPS,)))
        return jnp.where(post.converged, -post.elbo / ROWS, jnp.nan)

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState, *batch: jax.Array) -> tuple:
        traces.append(None)
        value, gradient = eqx.filter_value_and_grad(loss)(network, *batch)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, value

    fit, state, times = eqx.filter_jit(loss), optimiser.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(BATCHES):
        x, g = rng.normal(size=(ROWS, 3)), rng.integers(0, rng.integers(100, GROUPS), ROWS)
        y = np.cos(x[:, 1]) + effects[g, 0] + (1 + effects[g, 1]) * np.sin(x[:, 0])
        batch, start = (y + rng.normal(size=ROWS), x, g), time.perf_counter()
        assert np.isfinite(fit(network, *batch))
        middle = time.perf_counter()
        network, state, _ = jax.block_until_ready(step(network, state, *batch))
        times.append((time.perf_counter() - middle, middle - start))
    print(*map(statistics.median, zip(*times, strict=True)), len(traces))
