"""Gaussian residuals that have unequal variances, or follow an autoregression, or both.

Row t has the standard deviation σ exp(γᵀvₜ), over the root of its weight. Two rows of one series
that lie d units of time apart have the correlation ρᵈ.
"""

from jaxtyping import Float, Int

from streamvi.likelihoods.parameters import Further, Theta
from streamvi.linalg import kernels
from streamvi.runtime import Array, Module, Scalar, by_spans, field, jnp


def sigma_coefficient(column: str, sd: float) -> Further:
    """The γ of a column that has this standard deviation. Its θ is that of the standardised one."""
    return Further(f"log_sigma({column})", "Residual", "", 2 * sd, 0, 1 / sd, 0)


def correlation(step: float | None) -> Further:
    """ρ, whose default prior is uniform. If time is continuous, it is fitted as the correlation
    across a usual `step` of time, which cannot be negative."""
    if step is None:
        return Further("rho", "Residual", "atanh", 2, 0, 0.5**0.5, 0.2)
    return Further("rho", "Residual", "logit", 1, 0, 2**0.5, -1, power=1 / step)


def carried(gaps: Array, theta: Scalar, signed: bool) -> Array:
    """The correlations across some gaps, given ρ's θ. A gap of zero has none."""
    rho = (1 - theta) / (1 + theta) if signed else 1 / (1 + theta)
    size = jnp.exp(gaps * jnp.log(jnp.abs(rho) + jnp.finfo(gaps.dtype).tiny ** 0.5))
    size = jnp.where((rho < 0) & (gaps % 2 == 1), -size, size)
    return jnp.where(gaps == 1, rho, size) * (gaps > 0)


class Residuals(Module):
    """The structure of some rows' residuals. Its θ are those of each γ, and then that of any ρ."""

    covariates: Float[Array, "_ rows"]
    """The standardised v of each row. It is zero in padding, and in a row of no weight."""
    previous: Int[Array, " rows"] | None
    """In an autoregression, the row before each in its series, or else the row itself."""
    gaps: Float[Array, " rows"] | None
    """The steps of time since that row."""
    further: tuple[Further, ...] = field(static=True)

    def scales(self, theta: Theta) -> Float[Array, " rows"]:
        """exp(-γᵀv), which gives each row's residual the standard deviation σ."""

        def some(covariates: Array) -> Array:
            terms = (v * jnp.log(own) / 2 for v, own in zip(covariates, theta, strict=False))
            return jnp.exp(kernels.add([0 * covariates.sum(0), *terms]))

        return by_spans(some, self.covariates)

    def whitening(self, theta: Theta) -> tuple[Array, Array | None]:
        """a and b such that the a eₜ - b eₜ₋₁ are independent, each with the variance σ²."""
        scales = self.scales(theta)
        if self.previous is None or self.gaps is None:
            return scales, None

        def some(own: Array, previous: Array, gaps: Array) -> tuple[Array, Array]:
            rho = carried(gaps, theta[-1], self.further[-1].scale == "atanh")
            spread = jnp.sqrt(1 - rho * rho)
            return own / spread, rho * kernels.take(scales, previous) / spread

        return by_spans(some, scales, self.previous, self.gaps)
