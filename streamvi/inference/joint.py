"""Joint draws of β and the effects from a mixture of Gaussians.

The noise is NumPy's, so that a small model compiles nothing. Draws come in opposite pairs, so that
the mean of a linear function is exact.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from streamvi import progress
from streamvi.inference.conditional import GaussianMixture, solved, with_count
from streamvi.inference.intervals import coordinates
from streamvi.inference.intervals.importance import normal_points
from streamvi.inference.sweeps import LinearModel
from streamvi.linalg import kernels
from streamvi.linalg.inverse import in_label_order
from streamvi.linalg.layout import Tree
from streamvi.linalg.passes import loadings
from streamvi.runtime import Array, devices, jnp, map_draws, program

_AT_ONCE = 2**21  # numbers


class Joint(NamedTuple):
    """Some standardised draws, along the last axis."""

    beta: Float[np.ndarray, "p draws"]
    effects: list[Float[np.ndarray, "groups q draws"]]
    """Each level's, if they were asked for."""
    variances: Float[np.ndarray, "size size draws"]
    """σ² and every Σ, as the blocks of a matrix."""


def draws(
    mixture: GaussianMixture, n: int, seed: int, with_effects: bool, known_beta: bool = False
) -> Iterator[Joint]:
    """At least n draws in all, a few at a time, and as many from each Gaussian.

    With `known_beta`, each Gaussian's mean of β is itself a draw, and gets no noise.
    """
    model, count = with_count(mixture.model, 0).placed(), len(mixture.means)
    tree, p, rng = mixture.model.tree, len(model.beta_rows), np.random.default_rng(seed)
    pairs, size = -(-n // (2 * count)), int(mixture.model.dimension) if with_effects else p
    width = min(pairs, 2 ** (_AT_ONCE // max(size, 1)).bit_length() // 2 or 1)
    order = np.arange(count).repeat(-(-pairs // width))
    # The lattice is even only in its own order, which must not follow that of the variances.
    lattice = normal_points(p, len(order) * width, seed).reshape(p, len(order), width)
    lattice = lattice[:, rng.permutation(len(order))] * (not known_beta)
    step = max(_AT_ONCE // (width * model.work), 1)
    for start in range(0, len(order), step):
        progress.report(f"drawing: {2 * width * start:,} of {2 * width * len(order):,}")
        chosen, noise = order[start : start + step], None
        if with_effects:
            widths, blocks = model.blocks.widths[: mixture.groups.depth], len(tree.counts[0])
            shapes = [(blocks, q, width, m) for q, m in zip(widths, tree.slots, strict=False)]
            top = width, sum(q * m for q, m in model.solver.shapes)
            noise = [rng.standard_normal((len(chosen), *shape)) for shape in (*shapes, top)]
        roots, of_beta = mixture.roots[..., chosen], lattice[:, start : start + step].swapaxes(0, 1)
        given = roots.transpose(2, 0, 1), mixture.means[chosen], of_beta, noise
        beta, by_slot = devices.on_host(_departures.run(model, given))
        effects = in_label_order([np.moveaxis(u, 0, -3) for u in by_slot], mixture.groups.places)
        variances = np.repeat(coordinates.square(coordinates.invert_upper(roots)), 2 * width, -1)
        yield Joint(_in_pairs(beta.swapaxes(0, 1)), list(map(_in_pairs, effects)), variances)


def _in_pairs(columns: Float[np.ndarray, "... gaussians width"]) -> np.ndarray:
    """Each mean, which is the last column, plus and minus each of the others."""
    both = columns[..., -1:, None] + columns[..., :-1, None] * [1, -1]
    return both.reshape(*both.shape[:-3], math.prod(both.shape[-3:]))


@program
def _departures(model: LinearModel, gaussians: PyTree) -> tuple[Array, list[Array]]:
    """For β, and by slot for each level: how far each column of noise moves it, and its mean."""

    def block(part: PyTree, tree: Tree, beta: Array, sigma: Array) -> list[Array]:
        (levels, noises), effects = part, []
        for k, (*spread, through_beta) in enumerate(loadings(levels, beta, tree, sigma)):
            inherited = [*map(kernels.take, noises, tree.ancestors[k]), noises[k]]
            own = kernels.add(map(kernels.product, spread, inherited[::-1]))
            effects.append(through_beta + jnp.pad(own, ((0, 0), (0, 1), (0, 0))))
        return effects

    def given(gaussian: PyTree) -> tuple[Array, list[Array]]:
        root, mean, of_beta, noise = gaussian
        (factor, beta), sigma = solved(model, root, mean), model.noise(root)
        beta = jnp.concatenate([kernels.matmul(beta[:, :-1], of_beta), beta[:, -1:]], axis=1)
        if noise is None:
            return beta, []
        (*own, top), crossed = noise, []
        shifts, departures = factor.crossed.departures(top)
        own = [a + b.swapaxes(0, 1) for a, b in zip(own, shifts, strict=True)] if shifts else own
        for through_beta, delta in zip(factor.crossed.loadings(beta), departures, strict=True):
            moved = through_beta + sigma * jnp.pad(delta, ((0, 1), (0, 0), (0, 0)))
            crossed.append(moved.swapaxes(0, 1)[None])
        return beta, [*model.tree.map(block, (factor.levels, own), beta, sigma), *crossed]

    return map_draws(given, gaussians, model.work)
