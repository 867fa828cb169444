"""The fragments of a mixed model: its likelihood, its penalization, and the variances' priors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Float

from streamvi.errors import InputError
from streamvi.inference import arrays, distributions, priors
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.passing.graph import Densities, Fragment, Messages
from streamvi.inference.passing.messages import GaussianMessage, WishartMessage
from streamvi.inference.sites import Likelihood, Sites
from streamvi.likelihoods import families
from streamvi.linalg import columns
from streamvi.linalg.blocks import LevelBlocks, cross_products
from streamvi.linalg.groups import Groups
from streamvi.linalg.kernels import block_diag, matmul
from streamvi.runtime import Array, Scalar, jnp

_LOG_2PI = math.log(2 * math.pi)


class GaussianLikelihood(Fragment):
    """p(y | β, u, σ²), by the paper's Algorithms 3 and 7. Build it with `from_rows`."""

    _products: GaussianMessage
    """The weighted CᵀC and Cᵀy, which are all that a sweep needs of the rows."""
    _squares: Float[Array, ""]
    _count: Float[Array, ""]
    _log_weights: Float[Array, ""]
    effects: str = eqx.field(static=True, default="effects")
    noise: str = eqx.field(static=True, default="noise")

    @classmethod
    def from_rows(
        cls,
        y: ArrayLike,
        X: ArrayLike,
        Z: Sequence[ArrayLike],
        groups: Groups,
        *,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        effects: str = "effects",
        noise: str = "noise",
    ) -> "GaussianLikelihood":
        """The arrays are those of `streamvi.mfvb`. `effects` and `noise` name the nodes."""
        given = columns.checked(y, X, Z, groups, weights, offset)
        y, w = given.response, jnp.ones_like(given.y) if given.weights is None else given.weights
        products = GaussianMessage.from_rows(y, X, Z, groups, weights)
        log_weights = jnp.log(jnp.where(w > 0, w, 1)).sum()
        squares, count = (w * y**2).sum(), (w > 0).sum(dtype=y.dtype)
        return cls(products, squares, count, log_weights, effects, noise)

    def _to_noise(self, q: Densities) -> WishartMessage:
        half_residuals = self._squares / 2 - q[self.effects].expected_log(self._products)
        return WishartMessage(-self._count / 2, -half_residuals[None, None])

    def messages(self, q: Densities) -> Messages:
        precision = q[self.noise].mean_inverse()[0, 0]
        return {self.effects: self._products * precision, self.noise: self._to_noise(q)}

    def expected_log(self, q: Densities) -> Array:
        constant = (self._log_weights - self._count * _LOG_2PI) / 2
        return constant + self._to_noise(q).expected_log(q[self.noise])


class GaussianPenalization(Fragment):
    """p(β, u | Σ₁, ..., Σ_L), by the paper's Algorithms 4 and 8. Build it with `from_prior`."""

    _beta_rows: Float[Array, "p p+1"]
    """[W | W mean] for an upper triangular W, where WᵀW is the prior precision of β."""
    covariances: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    effects: str = eqx.field(static=True, default="effects")

    @classmethod
    def from_prior(
        cls,
        beta_mean: ArrayLike,
        beta_cov: ArrayLike,
        covariances: Sequence[str | Sequence[str]],
        *,
        effects: str = "effects",
    ) -> "GaussianPenalization":
        """`beta_mean` has shape (p,). `covariances` names the node of each level's Σ, outermost
        first; a tuple of names splits a level into independent blocks, and a name may recur."""
        prior = priors.Prior(beta_mean=beta_mean, beta_cov=beta_cov)
        if jnp.ndim(prior.beta_mean) != 1:
            raise InputError("beta_mean must have shape (p,).")
        p = len(prior.beta_mean)
        beta_rows = priors.beta_rows(priors.checked(prior, p), jnp.ones(p))
        names = tuple((name,) if isinstance(name, str) else tuple(name) for name in covariances)
        return cls(beta_rows, names, effects)

    def _to_covariances(self, q: Densities) -> dict[str, WishartMessage]:
        effects = q[self.effects]
        messages: dict[str, WishartMessage] = {}
        sizes = [sum(len(q[name].scale) for name in names) for names in self.covariances]
        ours = (len(self._beta_rows), sizes)
        theirs = (len(effects.moments.vector), [u.vector.shape[1] for u in effects.moments.levels])
        if ours != theirs:
            raise InputError(
                f"The penalization has the sizes {ours}, but the effects have {theirs}."
            )
        for level, names in enumerate(self.covariances):
            scatter, start = effects.scatter(level), 0
            for name in names:
                block = slice(start, start := start + len(q[name].scale))
                count = jnp.asarray(effects.groups.sizes[level], scatter.dtype)
                message = WishartMessage(-count / 2, -scatter[block, block] / 2)
                messages[name] = messages[name] + message if name in messages else message
        return messages

    def messages(self, q: Densities) -> Messages:
        to_covariances, moments = self._to_covariances(q), q[self.effects].moments

        def level(like: LevelBlocks, names: tuple[str, ...]) -> LevelBlocks:
            zeros = jax.tree.map(jnp.zeros_like, like)
            precision = block_diag(*(q[name].mean_inverse() for name in names))
            return replace(zeros, own=zeros.own + precision)

        top = matmul(self._beta_rows[:, :-1].T, self._beta_rows).astype(moments.own.dtype)
        levels = tuple(map(level, moments.levels, self.covariances))
        return {self.effects: GaussianMessage(top[:, -1], top[:, :-1], levels), **to_covariances}

    def expected_log(self, q: Densities) -> Array:
        moments = q[self.effects].moments
        beta_rows = self._beta_rows.astype(moments.own.dtype)
        root, size = beta_rows[:, :-1], len(beta_rows) + sum(u.vector.size for u in moments.levels)
        departure = (root * moments.vector).sum(1) - beta_rows[:, -1]
        squares = (departure**2).sum() + (matmul(root, moments.own) * root).sum()
        total = jnp.log(jnp.abs(jnp.diagonal(root))).sum() - (squares + size * _LOG_2PI) / 2
        return total + sum(m.expected_log(q[name]) for name, m in self._to_covariances(q).items())


def require_fragment(inputs: arrays.Inputs) -> None:
    """Refuse a likelihood that `FamilyLikelihood` cannot stand for."""
    family = inputs.family
    if family.conjugate or family.further or not (family.concave or family.latent):
        raise InputError(
            f"No fragment stands for this likelihood ({family.text}), since its messages are "
            "not all to Gaussian and inverse Wishart nodes. Fit it with streamvi.mfvb."
        )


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
        y: ArrayLike,
        X: ArrayLike,
        Z: Sequence[ArrayLike],
        groups: Groups,
        *,
        family: str,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        effects: str = "effects",
        noise: str = "noise",
    ) -> "FamilyLikelihood":
        """The arguments are those of `streamvi.mfvb`. `effects` and `noise` name the nodes."""
        if families.named(family).conjugate:
            raise InputError("The Gaussian family has its own fragment, GaussianLikelihood.")
        inputs = arrays.checked(y, X, Z, groups, None, weights, offset, family)
        require_fragment(inputs)
        return cls(inputs.likelihood(), inputs.arrays.X, inputs.arrays.Z, effects, noise)

    def _sites(self, q: Densities) -> tuple[Sites, Array]:
        dispersion = None
        if self._likelihood.family.dispersion:
            dispersion = InverseChiSquared(q[self.noise].xi, q[self.noise].scale[0, 0])
        mean, variance = q[self.effects].linear_predictor(self._X, self._Z)
        return self._likelihood.sites(mean, variance, dispersion)

    def _to_effects(self, sites: Sites, groups: Groups) -> GaussianMessage:
        rows, weights = (sites.response, self._X, self._Z), self._likelihood.weights
        products = cross_products(*rows, groups.codes, groups.sizes, weights * sites.precision)
        return GaussianMessage.of(products)

    def messages(self, q: Densities) -> Messages:
        sites = self._sites(q)[0]
        sent: Messages = {self.effects: self._to_effects(sites, q[self.effects].groups)}
        if sites.message is not None:
            count, squares = sites.message[:, 0]
            sent[self.noise] = WishartMessage(-count / 2, -squares[None, None] / 2)
        return sent

    def expected_log(self, q: Densities) -> Array:
        return self._sites(q)[1][0] + self._likelihood.constant()


class InverseGWishartPrior(Fragment):
    """A fixed Inverse G-Wishart `density` on the node named `node`."""

    density: InverseGWishart
    node: str = eqx.field(static=True)

    def messages(self, q: Densities) -> Messages:
        return {self.node: WishartMessage.of(self.density)}

    def expected_log(self, q: Densities) -> Array:
        moments = q[self.node].mean_log_det(), q[self.node].mean_inverse()
        return distributions.log_density(self.density, *moments)


class IteratedInverseGWishart(Fragment):
    """Σ | A ~ Inverse-G-Wishart(xi, A⁻¹) on Σ's own graph, for the nodes that are named."""

    xi: Scalar
    covariance: str = eqx.field(static=True)
    auxiliary: str = eqx.field(static=True)

    def _conditional(self, q: Densities) -> InverseGWishart:
        scale = q[self.auxiliary].mean_inverse()
        xi = jnp.asarray(self.xi, scale.dtype)
        return InverseGWishart(xi, scale, diagonal=q[self.covariance].diagonal)

    def messages(self, q: Densities) -> Messages:
        conditional, precision = self._conditional(q), q[self.covariance].mean_inverse()
        to_auxiliary = WishartMessage(-distributions.pivot_dofs(conditional)[0] / 2, -precision / 2)
        return {self.covariance: WishartMessage.of(conditional), self.auxiliary: to_auxiliary}

    def expected_log(self, q: Densities) -> Array:
        conditional = self._conditional(q)
        normaliser = distributions.log_normaliser(conditional, -q[self.auxiliary].mean_log_det())
        return normaliser + WishartMessage.of(conditional).expected_log(q[self.covariance])
