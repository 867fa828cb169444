"""The linear predictor of rows that a fit never saw, from loadings that are in label order."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from streamvi.linalg.predictor import Predictor, RowTerms, by_group
from streamvi.runtime import Array, jnp

if TYPE_CHECKING:
    from streamvi.linalg.passes import TopFactor
    from streamvi.linalg.top.crossed import CrossedFactor


class LevelLoadings(NamedTuple):
    mean: Float[Array, "groups q"]
    loadings: Sequence[Float[Array, "groups q _"]]
    """On the group's own noise, on that of each ancestor from the parent outward, and on β's."""
    ancestors: Sequence[Int[Array, " groups"]]
    """Outermost first."""


def of_any_rows(
    beta: Float[Array, "p p+1"],
    levels: Sequence[LevelLoadings],
    top: "TopFactor | None",
    X: Array,
    Z: Sequence[Array],
    codes: Sequence[Array],
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Each row's mean and variance. A level whose code is -1 adds nothing, and impossible codes
    give NaN."""
    depth, loadings = len(levels) - len(top.shapes if top else ()), [beta[..., None]]
    rows: RowTerms = {0: (X.T.astype(beta.dtype), None)}
    possible, groups, crossed = np.array(True), list[Array](), []
    for k, ((mean, parts, ancestors), z, code) in enumerate(zip(levels, Z, codes, strict=True)):
        seen, group = code >= 0, code.clip(0, len(mean) - 1)
        possible = possible & (code >= -1) & (code < len(mean))
        for j, ancestor in enumerate(above[group] for above in ancestors):
            possible = possible & (~seen | (codes[j] < 0) | (ancestor == codes[j]))
            groups[j] = jnp.where(seen, ancestor, groups[j])
        groups.append(group)
        rows[k + 1] = (z.T * seen).astype(beta.dtype), group
        # A crossed group's own noise is correlated with that of the others.
        joined = jnp.concatenate([*parts[k >= depth :], mean[..., None]], axis=2)
        loadings.append(jnp.moveaxis(joined, 0, -1))
        if k >= depth:
            crossed.append((by_group(jnp.moveaxis(parts[0], 0, -1), *rows[k + 1]), group))
    mean, variance, own = Predictor(loadings).with_loadings(rows)
    if top:
        edges = np.cumsum([level.mean.shape[1] for level in levels[:depth][::-1]], dtype=int)
        nested = list(zip(jnp.split(own, edges[:-1])[::-1], groups[:depth], strict=False))
        lineages = [level.ancestors for level in levels[:depth]]
        variance = variance + cast("CrossedFactor", top).of_any_rows(nested, crossed, lineages)
    return jnp.where(possible, mean, np.nan), jnp.where(possible, variance.clip(0), np.nan)
