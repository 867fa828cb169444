"""How skewed groups follow their variances, beyond what the Gaussian model of their sites says.

Add D to the prior precision of effects that have the mean μ and the third central moments κ. To
first order, their mean then moves by -κD/2 more than a Gaussian's, and their covariance by -κDμ.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from streamvi.frozen import Frozen
from streamvi.inference.intervals.coordinates import Matrices
from streamvi.inference.variance import VarianceBlocks
from streamvi.linalg.blocks import Blocks
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.inverse import in_slots
from streamvi.runtime import Array

_LEAST, _MOST = 0.7, 3.0  # factors by which a group's covariance may change


class Skewness(Frozen):
    third: Float[np.ndarray, "groups q q q"]
    """Those of the innermost groups' effects."""
    root: Float[Array, "size size"]
    """The root of the precisions at which they were found."""

    def _changes(self, roots: Matrices, blocks: VarianceBlocks, level: int) -> np.ndarray:
        """D for each root. A skewed group grows like the prior's sd, and vanishes with it."""
        old, new = (blocks.by_effect(U)[level] for U in (self.root, roots.transpose(2, 0, 1)))
        _, sizes, axes = np.linalg.svd(new @ np.linalg.inv(old))
        axes, changes = axes @ old, 2 * (1 - 1 / sizes) / sizes.clip(1) ** 2
        return axes.mT @ (changes[..., None] * axes)

    def follow(
        self, stack: Blocks, roots: Matrices, blocks: VarianceBlocks, groups: GroupIndex
    ) -> Blocks:
        """Correct the stacked moments, by slot, of the Gaussians that have these roots."""
        levels, k = list(stack.levels), groups.depth - 1
        mean, own, D = levels[k].vector, levels[k].own, self._changes(roots, blocks, k)
        third = in_slots(self.third, groups)
        shift = np.einsum("kabcg,nbc->nkag", third, D) / 2
        # Scaling the whole matrix to the new trace keeps it positive definite.
        lost = np.einsum("kaacg,nkcg->nkg", third, D[:, None] @ mean)
        factor = (1 - lost / np.einsum("nkaag->nkg", own).clip(1e-300)).clip(_LEAST, _MOST)
        levels[k] = replace(levels[k], vector=mean - shift, own=own * factor[:, :, None, None])
        return replace(stack, levels=tuple(levels))
