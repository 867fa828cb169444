"""Climb one ELBO by plain gradients, by natural gradients and by coordinates, and plot the paths.

python examples/ascent_methods.py [ascent.png]
"""

import sys

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import streamvi as sv
from streamvi import fragments as fr


def main(path: str = "ascent.png", n_groups: int = 100, steps: int = 1000) -> dict[str, np.ndarray]:
    """Returns each method's shortfall from the best ELBO, after every step."""
    rng = np.random.default_rng(0)  # simulated: 10 rows a group
    g = np.arange(10 * n_groups) // 10
    X = np.column_stack([np.ones(len(g)), rng.normal(size=len(g))])
    y = (X * (rng.normal(size=(n_groups, 2))[g] + [1, 2])).sum(1) + rng.normal(size=len(g))
    model = y, X, (X,), sv.Groups(g), sv.Prior(beta_cov=100.0)
    fragments, start = fr.mixed_model(*model)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def gradient_step(state: tuple) -> tuple:
        numbers, memory = state
        elbo, gradient = jax.value_and_grad(lambda n: fr.elbo(fragments, fr.constrain(n, start)))(
            numbers
        )
        change, memory = optimiser.update(optax.tree.scale(-1, gradient), memory)
        return (optax.apply_updates(numbers, change), memory), elbo

    numbers = jax.jit(fr.unconstrain)(start)
    methods = {
        "gradient (Adam)": (gradient_step, (numbers, optimiser.init(numbers))),
        "natural gradient, size 0.5": (
            lambda q: (fr.natural_step(fragments, q, 0.5), fr.elbo(fragments, q)),
            start,
        ),
        "coordinate ascent": (lambda q: (fr.step(fragments, q), fr.elbo(fragments, q)), start),
    }
    best, gaps = float(sv.mfvb(*model, tol=1e-10).elbo), {}
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, (step, state) in methods.items():
        elbos = jax.lax.scan(lambda state, _, step=step: step(state), state, length=steps)[1]
        gaps[name] = best - np.asarray(elbos)
        axes.loglog(1 + np.arange(steps), gaps[name].clip(1e-12), label=name)
        print(f"{name}: {gaps[name][20]:.2g} short after 20 steps, {gaps[name][-1]:.2g} at the end")
    axes.set(xlabel="step", ylabel="shortfall from the best ELBO", ylim=(1e-9, None))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)
    return gaps


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:2])
