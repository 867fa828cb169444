"""The likelihood fragment of the families that are not Gaussian."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from streamvi.errors import InputError
from streamvi.inference import families
from streamvi.inference.distributions import InverseChiSquared
from streamvi.inference.nonconjugate import family_arrays
from streamvi.inference.nonconjugate.sites import Likelihood, Sites
from streamvi.inference.passing.graph import Densities, Fragment
from streamvi.inference.passing.messages import GaussianMessage, WishartMessage
from streamvi.nested.blocks import cross_products
from streamvi.nested.groups import Groups


class FamilyLikelihood(Fragment):
    """p(y | β, u) for a binomial or count response. Build it with `from_rows`.

    Its message to (β, u) is that of a Gaussian likelihood with each row's expected slope and
    curvature. The negative binomial family also sends one to the node `noise`, which is 1/θ.
    """

    _likelihood: Likelihood
    _X: Float[Array, "rows p"]
    _Z: tuple[Float[Array, "rows q"], ...]
    effects: str = eqx.field(static=True, default="effects")
    noise: str = eqx.field(static=True, default="noise")

    @classmethod
    def from_rows(
        cls,
        y: Any,
        X: Any,
        Z: Any,
        groups: Groups,
        *,
        family: str,
        offset: Any = None,
        weights: Any = None,
        effects: str = "effects",
        noise: str = "noise",
    ) -> "FamilyLikelihood":
        """The arguments are those of `streamvi.mfvb`. `effects` and `noise` name the nodes."""
        if (kind := families.named(family)) is None:
            raise InputError("The Gaussian family has its own fragment, GaussianLikelihood.")
        rows = family_arrays.checked(kind, y, X, Z, groups, weights, offset)
        groups._require_nested()
        return cls(*rows, effects, noise)

    def _sites(self, q: Densities) -> tuple[Sites, Array]:
        dispersion = None
        if self._likelihood.family.has_theta:
            dispersion = InverseChiSquared(q[self.noise].xi, q[self.noise].scale[0, 0])
        mean, variance = q[self.effects].linear_predictor(self._X, self._Z)
        return self._likelihood.sites(mean, variance, dispersion)

    def _to_effects(self, sites: Sites, groups: Groups) -> GaussianMessage:
        rows, weights = (sites.response, self._X, self._Z), self._likelihood.weights
        products = cross_products(*rows, groups.codes, groups.sizes, weights * sites.precision)
        return GaussianMessage.of(products)

    def messages(self, q: Densities) -> dict[str, Any]:
        sites = self._sites(q)[0]
        sent: dict[str, Any] = {self.effects: self._to_effects(sites, q[self.effects].groups)}
        if sites.dispersion is not None:
            count, squares = sites.dispersion
            sent[self.noise] = WishartMessage(-count / 2, -squares[None, None] / 2)
        return sent

    def expected_log(self, q: Densities) -> Array:
        return self._sites(q)[1][0] + self._likelihood.constant()
