"""Train an Equinox network end to end under a random-effects head, and without one.

The network makes features. The head gives each a fixed effect, and gives every group its own
intercept and its own slope on the first. The loss is minus the ELBO of the converged head.

python examples/network_head.py
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import streamvi as sv


def columns(network: eqx.nn.MLP, x: np.ndarray) -> jax.Array:
    return jnp.column_stack([jnp.ones(len(x)), jax.vmap(network)(x)])


def train(loss: Callable, steps: int) -> tuple[eqx.nn.MLP, jax.Array]:
    """Returns the network, and its predictions. `loss` gives both itself and those."""
    network = eqx.nn.MLP(2, 3, 16, 1, jnp.tanh, key=jax.random.key(0))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @eqx.filter_jit
    def update(network: eqx.nn.MLP, state: optax.OptState) -> tuple:
        gradient, predictions = eqx.filter_grad(loss, has_aux=True)(network)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state, predictions

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state, predictions = update(network, state)
    return network, predictions


def main(n_groups: int = 200, steps: int = 500) -> dict[str, float]:
    """Returns the root mean square errors on held-out rows."""
    rng = np.random.default_rng(0)  # simulated: 12 rows a group, of which 3 are held out
    g = np.arange(12 * n_groups) // 12
    x, u = rng.normal(size=(len(g), 2)), rng.normal(size=(n_groups, 2))
    y = np.cos(2 * x[:, 1]) + 0.7 * u[g, 0] + (1 + u[g, 1]) * np.sin(2 * x[:, 0])
    y += 0.3 * rng.normal(size=len(g))
    seen = np.arange(len(g)) % 12 < 9
    groups, prior = sv.Groups(g[seen]), sv.Prior(beta_cov=10.0)

    def with_head(network: eqx.nn.MLP) -> tuple:
        X = columns(network, x)
        post = sv.mfvb(y[seen], X[seen], (X[seen, :2],), groups, prior)
        own = (X[:, :2] * post.effects[0].mean[g]).sum(1)
        return -post.elbo / seen.sum(), X @ post.beta.mean + own

    def without_head(network: eqx.nn.MLP) -> tuple:
        X = columns(network, x)
        ridge = X[seen].T @ X[seen] + 0.1 * jnp.eye(X.shape[1])
        predictions = X @ jnp.linalg.solve(ridge, X[seen].T @ y[seen])
        return ((y - predictions)[seen] ** 2).mean(), predictions

    errors = {}
    for loss in (without_head, with_head):
        errors[loss.__name__] = float(np.sqrt(((y - train(loss, steps)[1])[~seen] ** 2).mean()))
        print(f"Held-out error {loss.__name__.replace('_', ' ')}: {errors[loss.__name__]:.3f}")
    print("The noise alone gives 0.300")
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
