"""Stochastic variational inference on minibatches of children, by natural gradients and by Adam.

Only q(β), q(σ²) and q(Σ) are kept. Given them, each child's best q(u | β) is known, and putting it
in leaves the marginal likelihood of that child at the expected precisions. So a minibatch gives an
unbiased ELBO through `sv.log_marginal`. Both methods reach the fixed point of `sv.mfvb`.

python examples/stochastic_gradients.py
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import streamvi as sv

CHILDREN, MOST_TESTS = 200, 6  # in a minibatch, and of a child
BETA_VARIANCE, SCALE = 100.0, 2.5
PRIOR = sv.Prior(
    beta_cov=BETA_VARIANCE, noise=sv.HalfT(scale=SCALE), levels=[sv.HuangWand(scale=SCALE)]
)


class Moments(NamedTuple):
    """The expected sufficient statistics, which are q's mean parameters."""

    beta: jax.Array
    beta_squared: jax.Array
    noise_precision: jax.Array
    precision: jax.Array


def energy(q: Moments, batch: tuple[jax.Array, ...], counts: tuple[int, int]) -> jax.Array:
    """The ELBO, less a constant and the entropy of q(β), from a minibatch of (y, X, weights).

    The degrees of freedom of q(σ²) and q(Σ) have known optima, and so does the auxiliary q(A).
    """
    y, X, weights = (array.reshape(CHILDREN * MOST_TESTS, -1) for array in batch)
    groups = sv.Groups.from_codes(np.arange(len(y)) // MOST_TESTS, sizes=(CHILDREN,))
    variances = q.noise_precision[0, 0] ** -0.5, (jnp.linalg.inv(q.precision),)

    def given(beta: jax.Array) -> jax.Array:
        return sv.log_marginal(
            y[:, 0], X[:, :0], (X,), groups, *variances, offset=X @ beta, weights=weights[:, 0]
        )

    # The log likelihood is quadratic in β, so four points give its expectation.
    steps = 2**0.5 * jnp.linalg.cholesky(q.beta_squared - jnp.outer(q.beta, q.beta)).T
    total = counts[1] / CHILDREN * jax.vmap(given)(q.beta + jnp.vstack([steps, -steps])).mean()
    for M, df in (q.noise_precision, 1), (q.precision, 2):
        total += (df + len(M) - 1) / 2 * jnp.linalg.slogdet(M)[1]
        total -= (df + len(M)) / 2 * jnp.log(jnp.diag(M) + 1 / (df * SCALE**2)).sum()
    return total - jnp.trace(q.beta_squared) / BETA_VARIANCE / 2


def natural_step(q: Moments, slopes: Moments, size: jax.Array, counts: tuple[int, int]) -> Moments:
    """Move the natural parameters towards the gradient in the mean ones."""
    slopes = jax.tree.map(lambda a: (a + a.T) / 2, slopes)
    before = jnp.linalg.inv(q.beta_squared - jnp.outer(q.beta, q.beta))
    cov = jnp.linalg.inv((1 - size) * before - 2 * size * slopes.beta_squared)
    beta = cov @ ((1 - size) * before @ q.beta + size * slopes.beta)
    parts = zip(q[2:], slopes[2:], (counts[0] + 1, counts[1] + 3), strict=True)
    precisions = (
        jnp.linalg.inv(jnp.linalg.inv(M) - 2 * size * slope / dof) for M, slope, dof in parts
    )
    return Moments(beta, cov + jnp.outer(beta, beta), *precisions)


def from_numbers(numbers: tuple[jax.Array, ...]) -> Moments:
    """For Adam: β's mean, and the Cholesky factors of three matrices, with logs on the diagonal."""
    roots = (
        jnp.exp(jnp.diag(a))[:, None] * (jnp.eye(len(a)) + jnp.tril(a, -1)) for a in numbers[1:]
    )
    cov, *precisions = (L @ L.T for L in roots)
    return Moments(numbers[0], cov + jnp.outer(numbers[0], numbers[0]), *precisions)


def main(steps: int = 3000) -> dict[str, np.ndarray]:
    """Returns each method's largest gap from the fixed point after each step, in posterior sds."""
    tests = pd.read_csv(Path(__file__).parent / "data" / "egsingle.csv")
    d = sv.design("math ~ year + (year | childid)", tests)
    best, child = sv.mfvb(d, prior=PRIOR), np.asarray(d.groups.codes[0])
    counts, place = (len(child), d.groups.sizes[0]), pd.Series(child).groupby(child).cumcount()
    # Rows of no weight pad every child to the same number of tests.
    rows = [
        jnp.zeros((counts[1], MOST_TESTS, *a.shape[1:])).at[child, place.to_numpy()].set(a)
        for a in (d.y, d.X, d.y**0)
    ]
    start = jnp.zeros(2), -3 * jnp.eye(2), jnp.zeros((1, 1)), jnp.zeros((2, 2))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps, exponent=2), b2=0.99)

    def natural(q: Moments, batch: tuple, step: jax.Array) -> tuple[Moments, Moments]:
        q = natural_step(q, jax.grad(energy)(q, batch, counts), 30 / (step + 30), counts)
        return q, q

    def adam(state: tuple, batch: tuple, _: jax.Array) -> tuple[tuple, Moments]:
        slopes = jax.grad(lambda a: -energy(from_numbers(a), batch, counts) - jnp.trace(a[1]))(
            state[0]
        )
        change, memory = optimiser.update(slopes, state[1])
        numbers = optax.apply_updates(state[0], change)
        return (numbers, memory), from_numbers(numbers)

    def run(method: Callable, state: object) -> np.ndarray:
        # Each pass takes the children in a new order.
        keys = jax.random.split(jax.random.key(0), 1 + steps * CHILDREN // counts[1])
        order = jax.vmap(lambda key: jax.random.permutation(key, counts[1]))(keys).ravel()
        batches = order[: steps * CHILDREN].reshape(steps, CHILDREN), jnp.arange(steps)
        path = jax.lax.scan(
            lambda state, at: method(state, [a[at[0]] for a in rows], at[1]), state, batches
        )[1]
        sds = np.sqrt(np.diag(best.beta.cov))
        spread = np.sqrt(np.einsum("nii->ni", path.beta_squared) - path.beta**2) / sds - 1
        gaps = [(path.beta - best.beta.mean) / sds, spread]
        for M, q in (path.noise_precision, best.noise), (path.precision, best.covariances[0]):
            change = np.linalg.solve(np.atleast_2d(q.mean_inverse()), M) - np.eye(M.shape[1])
            gaps.append(np.abs(np.linalg.eigvals(change)) * np.sqrt(q.xi / 2))
        return np.abs(np.hstack(gaps)).max(1)

    gaps = {
        "natural gradient": run(natural, from_numbers(start)),
        "Adam": run(adam, (start, optimiser.init(start))),
    }
    for name, gap in gaps.items():
        print(
            f"{name}: {gap[50]:.2g} posterior sds away after 50 steps, and {gap[-1]:.2g} at the end"
        )
    return gaps


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
