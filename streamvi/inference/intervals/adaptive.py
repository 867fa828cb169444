"""Adaptive Gauss-Hermite quadrature of the groups whose posteriors are far from Gaussian.

Given β and any crossed effects, the nested groups are independent. A Gaussian q writes a group's
effects as its mean plus its loadings times standard normal noise, so a grid on that noise is
centred and scaled to suit the group. The integrand is the rows' likelihood over their sites.
Nested levels multiply their grids.

The farther a group is from Gaussian, the more nodes it gets, and one that is near gets none. Groups
with the same grid are packed, whole, into *bins* of equal size.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from streamvi.inference.intervals.importance import normal_points
from streamvi.likelihoods.quadrature import gauss_hermite
from streamvi.linalg import coding, kernels
from streamvi.linalg.layout import placed, round_up
from streamvi.runtime import Array, Module, at, field, jnp

_NEGLIGIBLE = 0.03  # about this many posterior sds of bias in a variance need no nodes
_NODES = {1.0: 5, 1.8: 9, 8.0: 15, 16.0: 25, np.inf: 41}
"""The nodes for each effect, by the greatest `roughness` that they suit."""
_MOST_NODES = 256  # for one group
_MOST_NESTED = 2048  # for a group and its ancestors together
_FEW = 2**16  # rows times nodes, which cost little more than the calls that handle them
_IN_BIN = 2**17  # rows times nodes


@functools.cache
def rule(nodes: int, effects: int) -> tuple[Float[np.ndarray, "n q"], Float[np.ndarray, " n"]]:
    """Points and log weights for a group's noise: a grid, or for many effects a lattice."""
    if nodes > 1 and min(nodes, 4) ** effects > _MOST_NODES:
        half = normal_points(effects, _MOST_NODES // 2, seed=0)
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        return np.hstack([half, -half]).T, np.full(_MOST_NODES, -np.log(_MOST_NODES))
    nodes = min(nodes, int(_MOST_NODES ** (1 / effects) + 1e-9))
    points, weights = gauss_hermite(nodes)
    index = np.indices((nodes,) * effects).reshape(effects, -1).T
    # Corners that lie beyond the ends of the axes weigh next to nothing.
    index = index[(points[index] ** 2).sum(1) <= max(points[-1] ** 2, 36.0) + 1e-9]
    logs = np.log(weights)[index].sum(1)
    return points[index], logs - np.logaddexp.reduce(logs)


class Bins(Module):
    """The rows of the groups that share a grid. Levels run from the innermost outward."""

    rows: Int[Array, "bins size"]
    codes: tuple[Int[Array, "bins size"], ...]
    """For each level, every row's group within its bin. Padding is the last group."""
    groups: int = field(static=True)
    rules: tuple[tuple[int, int], ...] = field(static=True)
    """For each level, the arguments of its `rule`."""

    @property
    def work(self) -> int:
        """The number of times that the likelihood is evaluated."""
        return self.rows.size * math.prod(len(rule(*level)[1]) for level in self.rules)

    @property
    def filled(self) -> Array:
        return self.codes[0] < self.groups - 1

    def deviations(self, loadings: Float[Array, "_ size"]) -> Float[Array, "... size"]:
        """How far one bin's linear predictors lie from their means, with an axis for each level's
        nodes. The outermost level's comes first."""
        terms, start = [], 0
        for k, (nodes, effects) in enumerate(self.rules):
            term = kernels.matmul(
                rule(nodes, effects)[0].astype(loadings.dtype), loadings[start : start + effects]
            )
            terms.append(term.reshape(len(term), *(1,) * k, -1))
            start = start + effects
        return kernels.add(terms)

    def integrate(
        self, logs: Float[Array, "... size"], weigh: bool = True
    ) -> tuple[Float[Array, ""], Array]:
        """From one bin's log integrands: the sum of its groups' log integrals, and if asked to
        `weigh` them, each row's posterior probability of each node."""
        probabilities: list[Array] = [] if weigh else [jnp.ones(())]
        for k, (level, codes) in enumerate(zip(self.rules, self.codes, strict=True)):
            total = kernels.sum_by(logs, codes, self.groups) + rule(*level)[1][:, None].astype(
                logs.dtype
            )
            peak = total.max(-2, keepdims=True)
            mass = jnp.exp(total - peak)
            whole = mass.sum(-2, keepdims=True)
            if weigh:
                given = kernels.take(mass / whole, codes)
                probabilities.append(given.reshape(*given.shape[:-1], *(1,) * k, -1))
            # A group's rows carry equal shares of its integral up to its parent.
            sizes = kernels.sum_by(jnp.ones(len(codes), logs.dtype), codes, self.groups)
            logs = kernels.take((peak + jnp.log(whole))[..., 0, :] / sizes.clip(1), codes)
        return jnp.where(self.filled, logs, 0).sum(), functools.reduce(jnp.multiply, probabilities)

    def third_moments(
        self, probability: Float[Array, "... size"]
    ) -> Float[Array, "q q q groups"] | None:
        """The third central moments of the noise of one bin's innermost groups, if it is small."""
        points, codes = rule(*self.rules[0])[0], self.codes[0]
        if points.shape[1] > kernels.FEW_EFFECTS:
            return None
        a_row = at(jnp.zeros(self.groups, int))[codes].set(jnp.arange(len(codes)))
        mass = kernels.take(probability, a_row).reshape(-1, len(points), self.groups).sum(0)
        gaps = points[..., None] - kernels.matmul(points.T, mass)
        pairs = gaps[:, :, None] * gaps[:, None]
        return kernels.einsum("nabg,ncg->abcg", pairs, gaps * mass[:, None])


class Plan(Module):
    """Which rows are integrated on which grid."""

    bins: tuple[Bins, ...]
    places: Int[Array, " rows"]
    """Each row's place among the rows of all the bins, or -1 if it is in none."""


def roughness(
    loadings: Float[np.ndarray, "q rows"],
    precision: np.ndarray,
    codes: np.ndarray,
    groups: int,
    whole: int,
) -> Float[np.ndarray, " groups"]:
    """For each group, about the third derivative of its log posterior with respect to its noise.

    It is zero for a group whose departure from a Gaussian could not matter. A wide group counts as
    rougher, since a step in its likelihood is then sharp beside the spacing of the nodes. These
    `groups` may be one process's share of a `whole` level.
    """
    variance = np.einsum("qn,qn->n", loadings, loadings)
    information = precision * variance
    third = np.bincount(codes, information * np.sqrt(variance), groups)
    sd = third / np.bincount(codes, information, groups).clip(1e-300)
    each = third / len(loadings) ** 0.5
    return each * (1 + sd) * (each**2 * whole**0.5 > _NEGLIGIBLE)


def plan(
    rough: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    widths: Sequence[int],
    length: int,
    merge: bool,
) -> Plan:
    """From each level's `roughness`, rows' groups and number of effects, innermost first.

    The rows are padded to `length`. With `merge`, a small model has one grid for all its groups.
    """

    def needed(level: np.ndarray) -> np.ndarray:
        return np.array(list(_NODES.values()))[np.searchsorted(list(_NODES), level)] * (level > 0)

    def size(rules: Sequence[tuple[int, int]]) -> int:
        return math.prod(len(rule(*level)[1]) for level in rules)

    places, bins = np.full(length, -1, np.int32), list[Bins]()
    if not any(level.any() for level in rough):
        return Plan((), places)
    # Every group of an outer level has one grid, and only as many levels as can be afforded do.
    nodes, outer = needed(rough[0]), list[tuple[int, int]]()
    for level, effects in zip(rough[1:], widths[1:], strict=True):
        outer.append((min(max(int(needed(np.quantile(level, 0.95))), 1), 9), effects))
        if size([(max(int(nodes.max()), 5), widths[0]), *outer]) > _MOST_NESTED:
            outer[-1] = 1, effects
    while outer and outer[-1][0] == 1:
        outer.pop()
    codes, units = codes[: len(outer) + 1], codes[len(outer)]
    if outer:
        leaves, nodes = nodes, np.full(units.max() + 1, 5)
        np.maximum.at(nodes, units, leaves[codes[0]])
    if merge and len(units) * size([(max(int(nodes.max()), 1), widths[0]), *outer]) < _FEW:
        nodes[:] = nodes.max()
    present = np.bincount(units, minlength=len(nodes)) > 0
    for count in np.unique(nodes[present & (nodes > 0)]).tolist():
        rows, rules = np.flatnonzero(nodes[units] == count), ((count, widths[0]), *outer)
        rows = rows[np.lexsort([level[rows] for level in codes])].astype(np.int32)
        place, found = _packed(
            rows, [level[rows] for level in codes], rules, _IN_BIN // size(rules)
        )
        places[rows] = place + sum(each.rows.size for each in bins)
        bins.append(found)
    return Plan(tuple(bins), places)


def _packed(
    rows: np.ndarray, codes: list[np.ndarray], rules: tuple[tuple[int, int], ...], usual: int
) -> tuple[np.ndarray, Bins]:
    """Pack rows that are sorted by group. Returns each one's place, and the bins."""
    firsts = [np.diff(level, prepend=-1) != 0 for level in codes]
    sizes = np.diff(starts := np.flatnonzero(firsts[-1]), append=len(rows))
    # A group goes in the bin where it starts, so a bin may overflow by the largest group.
    count = -(-len(rows) // max(usual, 4 * int(sizes.max())))
    which = coding.encode(starts * count // len(rows))[1].astype(np.int32).repeat(sizes)
    begins = np.flatnonzero(np.diff(which, prepend=-1)).astype(np.int32)[which]
    position = np.arange(len(rows), dtype=np.int32) - begins
    shape = int(which[-1]) + 1, round_up(int(position.max()) + 1)
    place = which * shape[1] + position
    local = [(n := a.cumsum(dtype=np.int32)) - n[begins] for a in firsts]
    last = round_up(int(local[0].max()) + 1)
    padded = tuple(placed(level - last, place, shape) + last for level in local)
    return place, Bins(placed(rows, place, shape), padded, last + 1, rules)
