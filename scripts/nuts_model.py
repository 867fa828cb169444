"""The model of streamvi in NumPyro, as an independent check on the samplers and fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy import special
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_value


def _covariance_root(name: str, df: float, scale: Any) -> jax.Array:
    """A square root of a Huang-Wand covariance, built by Bartlett's decomposition."""
    q = len(scale)
    inverse_a = numpyro.sample(f"{name}_a", dist.Chi2(1.0).expand([q])) * df * jnp.square(scale)
    lower = jnp.diag(numpyro.sample(f"{name}_c", dist.Chi2(df + q - 1 - jnp.arange(q))) ** 0.5)
    if q > 1:
        below = numpyro.sample(f"{name}_n", dist.Normal().expand([q * (q - 1) // 2]))
        lower = lower.at[np.tril_indices(q, -1)].set(below)
    root = jnp.sqrt(inverse_a)[:, None] * jnp.linalg.inv(lower).T
    numpyro.deterministic(name, root @ root.T)
    return jnp.linalg.cholesky(root @ root.T)


@dataclass
class Response:
    """The family, as its name and link, and what it needs of the rows."""

    family: str = "gaussian"
    link: str = "identity"
    trials: Any = 1
    """Or in the Gaussian family the weights."""
    offset: Any = 0.0
    further: Sequence[tuple[float, float]] = ()
    """For each further parameter v, the d and c of its prior: v / c is F(d, d)."""
    known: bool = False
    covariates: Any = None
    """log σ² has the coefficient log v on each."""
    series: tuple[Any, Any, bool] | None = None
    """Each row's previous one, the steps between them, and whether ρ may be negative."""


def _gaussian(y: Any, eta: Any, sigma: Any, v: list[Any], rows: Response) -> dist.Distribution:
    sd = sigma / jnp.sqrt(rows.trials)
    for column, ratio in zip(() if rows.covariates is None else rows.covariates, v, strict=False):
        sd = sd * ratio ** (column / 2)
    if not rows.series:
        return dist.Normal(eta, sd)
    previous, gaps, signed = rows.series
    rho = (v[-1] - 1) / (v[-1] + 1) if signed else v[-1] / (1 + v[-1])
    lag = jnp.where(gaps > 0, rho ** (gaps.astype(int) if signed else gaps), 0)
    return dist.Normal(eta + lag * sd * ((y - eta) / sd)[previous], sd * jnp.sqrt(1 - lag**2))


def _likelihood(y: Any, eta: Any, sigma: Any, v: list[Any], rows: Response) -> dist.Distribution:
    """`sigma` is a function that draws it. In a family that has a dispersion θ, it is 1/√θ."""
    cdf = {"probit": special.ndtr, "cloglog": lambda z: -jnp.expm1(-jnp.exp(z))}.get(
        rows.link, special.expit
    )
    match rows.family.removeprefix("zero_inflated_"):
        case "gaussian":
            return _gaussian(y, eta, 1.0 if rows.known else sigma(), v, rows)
        case "student_t":
            return dist.StudentT(1 / v[0], eta, sigma())
        case "binomial" if rows.link == "logit":
            return dist.Binomial(rows.trials, logits=eta)
        case "binomial":
            return dist.Binomial(rows.trials, cdf(eta).clip(1e-15, 1 - 1e-15))
        case "ordinal":
            cuts = jnp.cumsum(jnp.array([0.0, *(1 / gap for gap in v)]))
            below = cdf(cuts - cuts.mean() - eta[:, None])
            return dist.Categorical(jnp.diff(below, prepend=0.0, append=1.0).clip(1e-300))
        case "gamma":
            return dist.Gamma(shape := sigma() ** -2, shape * jnp.exp(-eta))
        case "beta":
            return dist.BetaProportion(cdf(eta), sigma() ** -2)
        case "poisson":
            counts = dist.Poisson(jnp.exp(eta))
        case _:
            counts = dist.NegativeBinomial2(jnp.exp(eta), sigma() ** -2)
    return dist.ZeroInflatedDistribution(counts, gate=v[0] / (1 + v[0])) if v else counts


def nuts(
    y: Any,
    X: Any,
    Z: Sequence[Any],
    codes: Sequence[Any],
    prior: Any,
    draws: int,
    warmup: int,
    response: Response | None = None,
) -> dict[str, np.ndarray]:
    """One chain of `beta`, `sigma`, `v0` and so on, and `Sigma0`, `u0` and so on, under a full
    prior. An ordinal y counts its categories from zero."""
    rows = response or Response()

    def sigma() -> jax.Array:
        half_t = dist.FoldedDistribution(dist.StudentT(prior.noise.df, 0, prior.noise.scale))
        return numpyro.sample("sigma", half_t)

    def model() -> None:
        beta = numpyro.sample("beta", dist.MultivariateNormal(prior.beta_mean, prior.beta_cov))
        mean, v = X @ beta + rows.offset, []
        for k, (z, code, level) in enumerate(zip(Z, codes, prior.levels, strict=True)):
            root = _covariance_root(f"Sigma{k}", level.df, level.scale)
            unit = numpyro.sample(f"z{k}", dist.Normal().expand([code.max() + 1, z.shape[1]]))
            mean += (z * numpyro.deterministic(f"u{k}", unit @ root.T)[code]).sum(1)
        for k, (df, centre) in enumerate(rows.further):
            share = numpyro.sample(f"share{k}", dist.Beta(df / 2, df / 2))
            v.append(numpyro.deterministic(f"v{k}", centre * share / (1 - share)))
        numpyro.sample("y", _likelihood(y, mean, sigma, v, rows), obs=y)

    start = init_to_value(values={"beta": prior.beta_mean + 0.0}) if response else init_to_median
    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=start)
    sampler = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0))
    return {name: np.asarray(values) for name, values in sampler.get_samples().items()}
