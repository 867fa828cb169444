"""The posterior of weighted sums of predictions. Every question comes down to those."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from streamvi.data.encoding import Rows
from streamvi.errors import InputError, choose
from streamvi.inference import joint
from streamvi.inference.joint import Joint
from streamvi.likelihoods.quadrature import gauss_hermite
from streamvi.linalg import kernels
from streamvi.linalg.columns import by_level
from streamvi.results import marginals, parameters, posterior, summary
from streamvi.results.record import Record
from streamvi.runtime import Array

_DRAWS, _FEWEST_DRAWS = 2**13, 2**10
_WORK = 2**23  # predictions, beyond which there are fewer draws
_CHUNK = 2**18  # predictions that are held at once
_NODES = {1.0: 7, 2.0: 16, np.inf: 48}
"""The nodes that average over the groups, by the largest standard deviation that they suit."""
_SAID = {"given": "given groups", "typical": "a typical group", "averaged": "averaged over groups"}


class Predictions:
    """The linear predictor of some rows, as a function of draws. It is in the data's units.

    With the `groups` "given" or "new", the rows' codes name their groups, and each negative code is
    another new group. Otherwise the groups have no effects, and only the population's smooths do.
    As it is `shown`, it lacks any intercept that has gone into thresholds.
    """

    def __init__(self, record: Record, rows: Rows, groups: str, shown: bool = False):
        self._record, matrix, self.n = record, record.column_map, len(rows.weight)
        scale, shift = matrix[-1, -1], record.encoding.shifts[-1] * record.family.has_units()
        Z, X = by_level(matrix[:, :-1].T @ rows.matrix / scale, record.model.blocks.widths)
        self.X = np.asarray(X).T - parameters.in_thresholds(record) * shown
        self.constant = rows.offset + (shift - matrix[0, -1] / scale)
        self.Z, self.averaged = dict[int, sparse.csr_array](), dict[int, np.ndarray]()
        for k, (z, codes, level) in enumerate(zip(Z, rows.codes, record.levels, strict=True)):
            if codes is not None and (groups in ("given", "new") or not level.labels):
                q, places = len(z), np.where(codes < 0, level.size - 1 - codes, codes)
                entries = (
                    z.T.ravel(),
                    (places[:, None] * q + np.arange(q)).ravel(),
                    np.arange(self.n + 1) * q,
                )
                self.Z[k] = sparse.csr_array(
                    entries, (self.n, q * max(places.max() + 1, level.size))
                )
            elif groups == "averaged":
                self.averaged[k] = np.asarray(z)

    def summed(self, weights: sparse.csr_array) -> "Predictions":
        """The linear predictor of weighted sums of the rows."""
        sums = object.__new__(Predictions)
        vars(sums).update(vars(self), n=weights.shape[0], averaged={})
        sums.X, sums.constant = weights @ self.X, weights @ self.constant
        sums.Z = {k: weights @ Z for k, Z in self.Z.items()}
        return sums

    def with_new_groups(self, draws: Joint, rng: np.random.Generator) -> dict[int, np.ndarray]:
        """Each level's effects as columns, with those of new groups drawn from their Σ."""
        populations, found = self._record.model.blocks.by_effect(draws.variances.T), {}
        for k, Z in self.Z.items():
            seen, q, n = draws.effects[k].shape
            new = np.linalg.cholesky(populations[k]) @ rng.standard_normal(
                (n, q, Z.shape[1] // q - seen)
            )
            found[k] = np.concatenate([draws.effects[k], new.T]).reshape(-1, n)
        return found

    def link(
        self, rows: slice, draws: Joint, effects: dict[int, np.ndarray]
    ) -> Float[np.ndarray, "rows draws"]:
        eta = self.X[rows] @ draws.beta + self.constant[rows, None]
        return sum((Z[rows] @ effects[k] for k, Z in self.Z.items()), eta)

    def response(self, rows: slice, draws: Joint, effects: dict[int, np.ndarray]) -> Array:
        """The mean response, which may be averaged over the groups' distribution."""
        eta, family = self.link(rows, draws, effects), self._record.family
        theta = parameters.thetas(self._record, draws.variances)
        if not self.averaged:
            return family.mean(eta, theta)
        populations = self._record.model.blocks.by_effect(draws.variances.T)
        parts = ((z[:, None, rows] * z[:, rows], populations[k]) for k, z in self.averaged.items())
        variance = sum(np.tensordot(squares, S, ((0, 1), (1, 2))) for squares, S in parts)
        sd = np.sqrt(np.maximum(variance, 0))
        nodes, weights = gauss_hermite(next(n for most, n in _NODES.items() if sd.max() <= most))
        return kernels.add(
            w * family.mean(eta + z * sd, theta) for z, w in zip(nodes, weights, strict=True)
        )

    def chunks(self, draws: Joint) -> Iterator[slice]:
        step = max(_CHUNK // draws.beta.shape[1], 1)
        return (slice(start, start + step) for start in range(0, self.n, step))


class Sums(NamedTuple):
    """A term of some estimates: their `weights` times the predictions of some rows."""

    rows: Rows
    weights: sparse.csr_array


def means_by(cells: np.ndarray, count: int, weights: np.ndarray | None = None) -> sparse.csr_array:
    """The matrix that takes the weighted mean of the rows in each of so many cells."""
    weights = np.ones(len(cells)) if weights is None else weights
    shares = weights / np.bincount(cells, weights, count)[cells]
    return sparse.csr_array((shares, (cells, np.arange(len(cells)))), (count, len(cells)))


def with_numbered_groups(record: Record, rows: Rows, table: pd.DataFrame) -> Rows:
    """Give each new label a negative code of its own, so that its rows share one effect."""
    codes = list(rows.codes)
    for k, labels in enumerate(record.encoding.labels):
        if (own := codes[k]) is not None and (new := np.asarray(own) < 0).any():
            groups = table.loc[new, list(labels)].groupby(list(labels), observed=True, sort=False)
            codes[k] = numbered = np.array(own)
            numbered[new] = -1 - groups.ngroup().to_numpy()
    if record.whole_sizes and np.min(np.asarray(codes[0])) < 0:
        raise InputError("Some of these groups are not this process's. Fit without gather=False.")
    return replace(rows, codes=codes)


def estimate(
    record: Record,
    terms: Sequence[Sums],
    index: pd.Index,
    scale: str,
    groups: str,
    level: float,
    simultaneous: bool = False,
    centred: bool = False,
) -> pd.DataFrame:
    """Summarise the sum of some terms, whose rows all have the same groups.

    An ordinal model's link scale may be `centred` on the mean of its thresholds.
    """
    choose("scale", scale, "response", "link")
    at, linear = marginals.probabilities(level), scale == "link" or record.family.has_units()
    parts = [
        (Predictions(record, rows, groups, linear and not centred), weights)
        for rows, weights in terms
    ]
    if linear:
        parts = [(own.summed(weights), sparse.eye_array(len(index))) for own, weights in parts]
    exact = linear and not parts[0][0].Z
    if simultaneous or not exact:
        table = marginals.sampled((values := _draws(record, parts, linear)).T[None], at)
    if exact:
        table = _of_beta(record, [own for own, _ in parts], at)
    if simultaneous:
        gaps = np.abs(values - table[:, :1]) / table[:, 1:2].clip(1e-300)
        reach = np.quantile(gaps.max(0), level) * table[:, 1]
        table[:, 2] = np.minimum(table[:, 2], table[:, 0] - reach)
        table[:, 4] = np.maximum(table[:, 4], table[:, 0] + reach)
    result = pd.DataFrame(table, index, marginals.COLUMNS)
    # Elsewhere the two agree.
    return (
        result
        if linear or not record.encoding.parents
        else result.rename_axis(columns=_SAID[groups])
    )


def _of_beta(record: Record, parts: Sequence[Predictions], at: np.ndarray) -> np.ndarray:
    """Linear functions of β alone need no draws: they are contrasts, plus constants."""
    units = record.units
    matrix = np.linalg.solve(units.beta.T, np.sum([own.X for own in parts], 0).T).T
    table, moving = np.zeros((len(matrix), 2 + len(at))), np.abs(matrix).any(1)
    table[moving] = summary.contrast_rows(record, matrix[moving], at)
    constant = np.sum([own.constant for own in parts], 0) - matrix @ units.beta_shift
    return table + np.outer(constant, np.array(marginals.COLUMNS) != "sd")


def _draws(
    record: Record, parts: Sequence[tuple[Predictions, sparse.sparray]], linear: bool
) -> Float[np.ndarray, "estimates draws"]:
    first, found, rng = parts[0][0], [], np.random.default_rng(0)
    size = sum(own.n * (7 if own.averaged else 1) for own, _ in parts)
    size += sum(Z.shape[1] for Z in first.Z.values())
    n = int(np.clip(2 ** (_WORK // size).bit_length() // 2, _FEWEST_DRAWS, _DRAWS))
    by_column = [(own, weights.tocsc()) for own, weights in parts]
    for draws in joint.draws(posterior.usual_mixture(record), n, 0, bool(first.Z)):
        effects = first.with_new_groups(draws, rng)
        terms = (
            weights[:, rows] @ (own.link if linear else own.response)(rows, draws, effects)
            for own, weights in by_column
            for rows in own.chunks(draws)
        )
        found.append(sum(terms))
    return np.hstack(found)


def differences(labels: Sequence[str], kind: str) -> tuple[np.ndarray, list[str]]:
    """The matrix of some kind of differences between levels, and their names."""
    choose("contrast", kind, "pairwise", "reference", "consecutive")
    every = range(len(labels))
    pairs = {
        "pairwise": itertools.combinations(every, 2),
        "reference": ((k, 0) for k in every[1:]),
        "consecutive": ((k, k - 1) for k in every[1:]),
    }
    if not (chosen := list(pairs[kind])):
        raise InputError("A difference needs two levels or more. For a number, give values in at.")
    first, second = np.eye(len(labels))[np.transpose(chosen)]
    return first - second, [f"{labels[a]} - {labels[b]}" for a, b in chosen]
