"""From a caller's arrays and prior to a `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from streamvi.errors import InputError
from streamvi.inference import priors
from streamvi.inference.sweep import Model
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.crossed import cross
from streamvi.nested.groups import Groups
from streamvi.nested.reduction import reduce_differentiably
from streamvi.nested.rows import side_by_side
from streamvi.runtime import jnp


def build_model(
    y: Array,
    X: Array,
    Z: Sequence[Array],
    groups: Groups,
    prior: priors.Prior,
    weights: Array | None,
) -> Model:
    """Reduce the rows and complete the prior."""
    weights = jnp.ones_like(y) if weights is None else weights
    used = weights > 0
    positive = jnp.where(used, weights, 1)
    root, depth = jnp.sqrt(positive) * used, len(groups._places)
    columns, random = side_by_side(y, X, Z[:depth]) * root, sum(z.shape[1] for z in Z[:depth])
    data = reduce_differentiably(columns, groups._layout, random)
    if groups._crossing is not None:
        W = [z.T * root for z in Z[depth:]]
        data = replace(data, crossed=cross(columns, W, groups._crossing, random))

    n_rows, spread = used.sum(), _size(y - (y * weights).sum() / weights.sum(), weights)
    noise = (spread * jnp.sqrt(weights.sum() / n_rows))[None], n_rows
    beta_sd = priors.BETA_SD * _size(y, weights)
    rows, blocks, _ = complete(prior, X, Z, groups, weights, beta_sd, spread, noise)
    # A float64 prior must not promote a float32 fit.
    assert all(
        a.dtype == y.dtype for a in jax.tree.leaves((data, rows, blocks)) if a.dtype.kind == "f"
    )
    return Model(data, groups._layout.tree, rows, blocks, jnp.log(positive).sum() / 2)


def _size(values: Array, weights: Array) -> Array:
    """The weighted root mean square of each column, or one for a column of zeros."""
    square = (values.T**2 * weights).sum(-1) / weights.sum()
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def complete(
    prior: priors.Prior,
    X: Array,
    Z: Sequence[Array],
    groups: Groups,
    weights: Array,
    beta_sd: Any,
    spread: Any,
    noise: tuple[Array, Any] | None,
) -> tuple[Array, VarianceBlocks, Array]:
    """The prior of β as rows, the variance blocks, and the units of their defaults.

    `spread` is the response's. `noise` gives the unit and count of the first variance, if any.
    """
    levels = list(map(_blocks, priors.by_level(prior, len(Z))))
    units, counts = [spread / _size(z, weights) for z in Z], list(groups.sizes)
    unit, count = noise or (jnp.zeros(0, X.dtype), 0)
    first = priors.first_block(prior, noise is not None)
    blocks, defaults = _variance_blocks([first, *levels], [unit, *units], [count, *counts])
    mean = 0.0 if prior.beta_mean is None else prior.beta_mean
    cov = (beta_sd / _size(X, weights)) ** 2 if prior.beta_cov is None else prior.beta_cov
    rows = priors.beta_rows(jnp.asarray(mean, X.dtype), jnp.asarray(cov, X.dtype), X.shape[1])
    return rows, blocks, defaults


def _blocks(level: priors.LevelPrior) -> tuple[priors.BlockPrior, ...]:
    blocks = level if isinstance(level, Sequence) else (level,)
    return tuple(block or priors.HuangWand() for block in blocks)


def _widths(blocks: Sequence[priors.BlockPrior], total: int, where: str) -> list[int]:
    """The lengths of the scales give the blocks' sizes. One without any takes what is left."""
    widths = [b.shared if isinstance(b, priors.HalfT) else int(np.size(b.scale)) for b in blocks]
    loose = [
        k for k, b in enumerate(blocks) if isinstance(b, priors.HuangWand) and not np.ndim(b.scale)
    ]
    if len(blocks) == 1 and getattr(blocks[0], "shared", 1) == 1:
        return [total]
    if len(loose) == 1:
        widths[loose[0]] += max(total - sum(widths), 0)
    if sum(widths) != total:
        raise InputError(f"{where} has {total} columns, but its priors cover {sum(widths)}.")
    return widths


def _variance_blocks(
    levels: Sequence[Sequence[priors.BlockPrior]], units: Sequence[Array], counts: Sequence[Any]
) -> tuple[VarianceBlocks, Array]:
    """Also returns the unit of each of their rows."""
    sizes: list[list[int]] = []
    rows, copies = [], []
    for level, (blocks, unit, count) in enumerate(zip(levels, units, counts, strict=True), -1):
        edges = np.cumsum(_widths(blocks, len(unit), f"Z[{level}]"), dtype=int)
        sizes.append([])
        for block, default in zip(blocks, jnp.split(unit, edges[:-1]), strict=False):
            if (shared := getattr(block, "shared", 1)) > 1:
                default = (default**-2).sum(keepdims=True) ** -0.5
            priors.check_block(block, len(default), f"Z[{level}]")
            scale = priors.SCALE * default if block.scale is None else block.scale
            parts = block.df, scale, count * shared, default
            rows.append([jnp.full(default.shape, a, unit.dtype) for a in parts])
            sizes[-1].append(len(default))
            copies += [shared] * len(default)
    df, scale, count, default = (jnp.concatenate(parts) for parts in zip(*rows, strict=True))
    return VarianceBlocks(df, scale, count, tuple(map(tuple, sizes)), tuple(copies)), default
