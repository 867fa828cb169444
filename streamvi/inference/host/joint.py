"""Linear predictors on the host, where crossed effects link every group to every other.

No blocks can hold that covariance, so it is kept as loadings on the noise, which cannot be averaged
over the variances. It is that at their mean, plus the covariance of the conditional means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from streamvi.inference.host import coordinates
from streamvi.inference.host.components import Components
from streamvi.inference.posterior import Effects
from streamvi.nested.coupling import Coupling
from streamvi.nested.crossed import positions

_CHUNK = 2**9  # rows


@dataclass(frozen=True)
class Joint:
    shared: list[Float[np.ndarray, "groups q columns"]]
    """For β as one group, and for each level: loadings on noise that all share, then the mean."""
    effects: tuple[Effects, ...]
    depth: int
    """How many levels are nested."""
    on_top: Any
    """A sparse matrix: how the noise of each group's effects, level by level, depends on δ."""
    inverse: Float[np.ndarray, "top top"]
    """The covariance of δ."""

    @classmethod
    def of(cls, mixture: Components) -> "Joint":
        task, betas = mixture.task, mixture.betas
        covariances = coordinates.square(coordinates.invert_upper(mixture.roots))
        root = coordinates.precision_roots(covariances.mean(-1, keepdims=True))[..., 0]
        top, effects, coupling = task.effects(root, betas[0])
        on_beta = [top[None, :, :-1], *(u._loadings[0] for u in effects)]
        means = [top[None, :, -1:], *(u.mean[..., None] for u in effects)]
        shared = []
        for loadings, each in zip(
            on_beta, mixture.means() if len(betas) > 1 else means, strict=True
        ):
            mean = each.mean(-1, keepdims=True)
            shared.append(np.concatenate([loadings, (each - mean) / len(betas) ** 0.5, mean], -1))
        on_top = _on_top(coupling, effects)
        return cls(shared, effects, len(coupling.tables), on_top, coupling.inverse)

    def predictor(self, X: np.ndarray, terms: dict[int, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean and variance. `terms` has the Z and the codes of some levels."""
        own: dict[int, Any] = dict.fromkeys(terms, 0.0)
        shared = X @ self.shared[0][0]
        for k, (z, code) in terms.items():
            shared += np.einsum("nq,nqj->nj", z, self.shared[k + 1][code])
            loadings = self.effects[k]._loadings[1:]
            for j, block in enumerate(loadings, k + 1 - len(loadings)):
                own[j] = own[j] + np.einsum("nq,nqj->nj", z, block[code])
        variance = (shared[:, :-1] ** 2).sum(1)
        if not terms:
            return shared[:, -1], variance
        variance += sum((a**2).sum(1) for k, a in own.items() if k < self.depth)
        starts = np.cumsum([0, *(u.mean.size for u in self.effects)])
        index = np.hstack(
            [
                starts[k] + terms[k][1][:, None] * a.shape[1] + np.arange(a.shape[1])
                for k, a in own.items()
            ]
        )
        return shared[:, -1], variance + self._through_top(np.hstack(list(own.values())), index)

    def _through_top(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The variance that δ gives to sums of the noise. Rows of one group share their work."""
        variance, order = np.empty(len(index)), np.lexsort(index.T[::-1])
        for rows in np.split(order, range(_CHUNK, len(order), _CHUNK)):
            used, local = np.unique(index[rows], return_inverse=True)
            starts = np.arange(len(rows) + 1) * index.shape[1]
            sums = sparse.csr_array((values[rows].ravel(), local.ravel(), starts))
            part = self.on_top[used]
            pushed = sums @ (part @ (part @ self.inverse).T)
            own = np.take_along_axis(pushed, local.reshape(len(rows), -1), 1)
            variance[rows] = (own * values[rows]).sum(1)
        return variance


def _on_top(coupling: Coupling, effects: Sequence[Effects]) -> Any:
    size = len(coupling.inverse)
    places, parts = positions(coupling.shapes), []
    for table, rows, u in zip(coupling.tables, coupling.rows, effects, strict=False):
        parts.append(sparse.csr_array((u.mean.size, size)))
        for cells, G, at in zip(table.cells, rows, places, strict=True):
            lane, tile = cells.filled.nonzero()
            row = cells.owner[tile] * len(G) + np.arange(len(G))[:, None, None]
            row, column = (
                a.ravel() for a in np.broadcast_arrays(row, at[:, cells.members[lane, tile]])
            )
            parts[-1] -= sparse.csr_array(
                (G[:, :, lane, tile].ravel(), (row, column)), parts[-1].shape
            )
    identity = sparse.eye_array(size, format="csr")
    return sparse.vstack([*parts, *(identity[at.T.ravel()] for at in places)], format="csr")
