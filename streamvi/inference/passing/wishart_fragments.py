"""The fragments of a Huang-Wand prior: p(A), and p(Σ | A)."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from streamvi.inference.distributions import InverseGWishart
from streamvi.inference.passing.graph import Densities, Fragment
from streamvi.inference.passing.messages import WishartMessage
from streamvi.runtime import jnp


class InverseGWishartPrior(Fragment):
    """A fixed Inverse G-Wishart `density` on the node named `node`."""

    density: InverseGWishart
    node: str = eqx.field(static=True)

    def messages(self, q: Densities) -> dict[str, Any]:
        return {self.node: WishartMessage.of(self.density)}

    def expected_log(self, q: Densities) -> Array:
        return self.density._log_density(q[self.node].mean_log_det(), q[self.node].mean_inverse())


class IteratedInverseGWishart(Fragment):
    """Σ | A ~ Inverse-G-Wishart(xi, A⁻¹) on Σ's own graph, for the nodes that are named."""

    xi: Any
    covariance: str = eqx.field(static=True)
    auxiliary: str = eqx.field(static=True)

    def _conditional(self, q: Densities) -> InverseGWishart:
        scale = q[self.auxiliary].mean_inverse()
        xi = jnp.asarray(self.xi, scale.dtype)
        return InverseGWishart(xi, scale, diagonal=q[self.covariance].diagonal)

    def messages(self, q: Densities) -> dict[str, Any]:
        conditional, precision = self._conditional(q), q[self.covariance].mean_inverse()
        return {
            self.covariance: WishartMessage.of(conditional),
            self.auxiliary: WishartMessage(-conditional._dofs[0] / 2, -precision / 2),
        }

    def expected_log(self, q: Densities) -> Array:
        conditional = self._conditional(q)
        normaliser = conditional._log_normaliser(-q[self.auxiliary].mean_log_det())
        return normaliser + WishartMessage.of(conditional).expected_log(q[self.covariance])
