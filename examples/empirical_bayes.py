"""Empirical Bayes: learn one prior from many small studies, by optax on the sum of their ELBOs.

python examples/empirical_bayes.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import streamvi as sv


def main(studies: int = 200, steps: int = 300) -> tuple[dict, dict]:
    """Returns the learned prior, and the errors in the studies' slopes with and without it."""
    rng = np.random.default_rng(0)  # simulated: each study has 4 groups of 3 rows
    g, slopes = np.arange(12) // 3, rng.normal(2.0, 0.3, (studies, 1))
    X = rng.normal(size=(studies, 12, 1))
    y = slopes * X[..., 0] + rng.normal(size=(studies, 4))[:, g] + rng.normal(size=(studies, 12))
    groups, Z = sv.Groups(g), (np.ones((12, 1)),)

    @jax.jit
    def fit_all(numbers: dict) -> sv.Posterior:
        prior = sv.Prior(
            beta_mean=numbers["mean"],
            beta_cov=jnp.exp(2 * numbers["log_sd"]),
            noise=sv.HalfT(scale=2.0),
            levels=[sv.HalfT(df=4.0, scale=jnp.exp(numbers["log_scale"]))],
        )
        return jax.vmap(lambda y, X: sv.mfvb(y, X, Z, groups, prior))(y, X)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)

    @jax.jit
    def update(numbers: dict, state: optax.OptState) -> tuple:
        def loss(numbers: dict) -> tuple:
            posts = fit_all(numbers)
            return -posts.elbo.mean(), posts.beta.mean

        gradient, estimates = jax.grad(loss, has_aux=True)(numbers)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(numbers, change), state, estimates

    numbers = {"mean": jnp.zeros(()), "log_sd": jnp.log(5.0), "log_scale": jnp.log(5.0)}
    numbers = jax.tree.map(lambda a: a.astype(float), numbers)
    state, errors = optimiser.init(numbers), []
    for _ in range(steps):
        numbers, state, estimates = update(numbers, state)
        errors.append(float(np.sqrt(np.mean((estimates - slopes) ** 2))))

    learned = {"mean": float(numbers["mean"]), "sd": float(jnp.exp(numbers["log_sd"]))}
    print(
        f"Slopes come from N(2.00, 0.30²). Learned: N({learned['mean']:.2f}, {learned['sd']:.2f}²)"
    )
    print(
        f"Error in the slopes: {errors[0]:.3f} with a vague prior, {errors[-1]:.3f} with that one"
    )
    return learned, {"vague": errors[0], "learned": errors[-1]}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
