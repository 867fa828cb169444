"""Summaries of many Gaussian responses at once. It leaves aside any that needs a fit of its own."""

import enum

import numpy as np
from jaxtyping import Bool, Float

from streamvi.data.design import Design
from streamvi.data.reading import ModelMatrix
from streamvi.inference.intervals.batch import Calibrated, SharedDesign, calibrate
from streamvi.inference.intervals.importance import normal_points
from streamvi.inference.intervals.response import power
from streamvi.inference.intervals.weighing import MORE_DRAWS, USUAL_DRAWS
from streamvi.linalg.columns import by_level
from streamvi.linalg.projection import Projection
from streamvi.results import marginals, summary
from streamvi.runtime import devices

_NUMBERS = 2**20  # that one step of a batch works on
_IDENTIFIED = 0.03  # three times the share of the information below which a fit warns
_EXTREME = 1e-4, 20.0  # standardised sds, beyond which a fit may warn, or a projection lose digits
_NARROW = 0.14  # the sd of a log sd, beyond which a few draws may miss its tail towards zero
_ALIKE = 1.5  # the factor within which missing rows may change the columns' mean squares


class Effort(enum.IntEnum):
    """How hard a batch tries. Each takes about eight times the draws of the one before."""

    QUICK = 0
    """Few sweeps and draws, for well determined variances."""
    USUAL = 1
    UTMOST = 2
    """For variances that may be near zero."""


class BatchedFits:
    """The default fits of other responses in the rows of a design."""

    def __init__(self, read: ModelMatrix, design: Design, at: np.ndarray, seed: int):
        self.design, self.at, self.seed, blocks = design, at, seed, design.model.blocks
        root_weight = abs(design.pooled[0, 0]) / design.counts.n_rows**0.5
        # The design's own response gives way to one that is already standardised.
        self._spread, column_map = design.units.noise / root_weight, design.column_map.copy()
        column_map[:, -1] = np.eye(len(column_map))[-1] / root_weight
        crossed, nested = by_level(column_map.T, blocks.widths[design.groups.depth :])
        columns = read.matrix[:-1], tuple(W @ read.matrix for W in crossed), nested.T
        groups, q = design.groups, read.outline.n_random
        projection = Projection.of(read.matrix[:-1], groups.layout, q, groups.n_rows)
        arrays = *columns, groups, projection, design.units.beta / self._spread
        priors = tuple(map(tuple, np.array([blocks.df, blocks.scale, blocks.count]).tolist()))
        self._shared = devices.resident(
            SharedDesign(*arrays, q, priors, blocks.sizes, blocks.copies)
        )
        self._weights = read.matrix[0, : design.counts.n_rows] ** 2
        work = design.model.linearised().work + read.matrix.size // 4 + 256 * len(blocks.basis)
        self.size = max(_NUMBERS // work, 1)
        """How many responses to take at a time."""

    def summaries(
        self, responses: Float[np.ndarray, "responses rows"], effort: Effort
    ) -> tuple[Float[np.ndarray, "responses parameters 5"], Bool[np.ndarray, " responses"]]:
        """Their tables, and which can be trusted. A missing value is NaN."""
        used = ~np.isnan(responses)
        known, total = np.where(used, responses, 0), used @ self._weights
        mean = (known @ self._weights / total)[:, None]
        spread = np.sqrt(((known - mean) ** 2 * used) @ self._weights / total)[:, None]
        constant = self.design.units.beta_shift != 0
        centre = mean * constant.any()
        padding = (0, 0), (0, self._shared.columns.shape[1] - responses.shape[1])
        standardised = np.pad((responses - centre) / spread, padding)
        k = len(self._shared.blocks.basis)
        thorough = effort > Effort.QUICK
        last = MORE_DRAWS if effort == Effort.UTMOST else USUAL_DRAWS
        counts = (512, 512, last) if thorough else (2 ** min(k + 5, 10),)
        normals = [normal_points(k, n, self.seed) for n in counts]
        found = calibrate(
            self._shared, standardised, normals, gaps=not used.all(), max_iter=40 if thorough else 6
        )
        table, good = self._summarised(found, thorough)
        if effort == Effort.USUAL:
            good &= ~np.asarray(found.rough)
        names = summary.parameter_names(self.design)
        scaled = np.array(
            [j < len(constant) or not name.startswith("cor(") for j, name in enumerate(names)]
        )
        table *= np.where(scaled, spread, 1)[..., None]
        table[:, : len(constant)] += (centre * constant)[..., None] * [1, 0, 1, 1, 1]
        ordinary = (spread > 1e-9 * np.abs(mean)) & (spread > 1e-90) & (spread < 1e90)
        good &= ordinary[:, 0] & np.isfinite(table).all((1, 2)) & _unremarkable(found)
        return table, good & (used.all(1) | self._alike(found))

    def _summarised(self, found: Calibrated, thorough: bool) -> tuple[np.ndarray, np.ndarray]:
        blocks, weights = self._shared.blocks, np.asarray(found.weights)
        T = np.asarray(self.design.units.of_variances(blocks)) / self._spread
        factors, n = np.einsum("ij,rjkn->rikn", T, found.factors), weights.shape[1]
        whole = np.moveaxis(np.einsum("rikn,rjkn->rijn", factors, factors), -1, 1)
        values = np.stack(summary.of_matrices(self.design, whole), 1)
        values = np.where(weights[:, None] > 0, values, 0)
        means, variances = np.asarray(found.beta).swapaxes(0, 1)
        even = 1 / (weights**2).sum(1) > n / (8 if thorough else 3)
        pairs = (means, variances), (values, 0.0)
        parts = (marginals.by_moments(a, b, weights[:, None], self.at) for a, b in pairs)
        table, normal = (np.concatenate(part, 1) for part in zip(*parts, strict=True))
        if not thorough:
            return table, even & normal.all(1) & (np.asarray(found.widest) < _NARROW)
        for r in np.flatnonzero(even):
            table[r, (p := means.shape[1]) :] = marginals.weighted(values[r], weights[r], self.at)
            if not normal[r, :p].all():
                table[r, :p] = marginals.mixture(means[r], variances[r], weights[r], self.at)
        return table, even

    def _alike(self, found: Calibrated) -> np.ndarray:
        """Which responses' rows give nearly the columns, and so the priors, that all rows do."""
        every = np.asarray(self.design.pooled)[:-1, :-1]
        sizes = np.linalg.norm(every, axis=0).clip(1e-300)
        unit = power((every / sizes).T @ (every / sizes), -0.5) / sizes[:, None] * every[0, 0]
        own = found.pooled / found.pooled[:, :1, :1]
        rank = np.linalg.matrix_rank(every @ unit, 1e-3)
        ratios = np.linalg.svd(np.nan_to_num(own @ unit), compute_uv=False)[:, :rank] ** 2
        # A basis that is learned from the rows, as that of poly is, would differ too.
        learned = bool(self.design.encoding.codebook.transforms)
        return (np.abs(np.log(ratios)) < np.log(_ALIKE)).all(1) & (not learned)


def _unremarkable(found: Calibrated) -> np.ndarray:
    """Which fits would have nothing to warn of."""
    sds = 1 / np.abs(np.diagonal(found.root, axis1=1, axis2=2))
    moderate = (sds[:, 0] > _EXTREME[0]) & (sds.max(1) < _EXTREME[1])
    return np.asarray(moderate & (found.identified > _IDENTIFIED) & found.converged)
