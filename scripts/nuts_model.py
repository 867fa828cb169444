"""The model of streamvi in NumPyro, as an independent check on the samplers and fits."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median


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


def nuts(
    y: Any,
    X: Any,
    Z: Sequence[Any],
    codes: Sequence[Any],
    prior: Any,
    draws: int,
    warmup: int,
    family: str = "gaussian",
    trials: Any = 1,
    offset: Any = 0.0,
) -> dict[str, np.ndarray]:
    """One chain of `beta`, `sigma`, and `Sigma0`, `u0`, `Sigma1` and so on, under a full prior.

    In the negative binomial family, `sigma` is 1/√θ.
    """

    def sigma() -> jax.Array:
        half_t = dist.FoldedDistribution(dist.StudentT(prior.noise.df, 0, prior.noise.scale))
        return numpyro.sample("sigma", half_t)

    likelihood = {
        "gaussian": lambda eta: dist.Normal(eta, sigma()),
        "binomial": lambda eta: dist.Binomial(trials, logits=eta),
        "poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
        "negative_binomial": lambda eta: dist.NegativeBinomial2(jnp.exp(eta), sigma() ** -2),
    }[family]

    def model() -> None:
        beta = numpyro.sample("beta", dist.MultivariateNormal(prior.beta_mean, prior.beta_cov))
        mean = X @ beta + offset
        for k, (z, code, level) in enumerate(zip(Z, codes, prior.levels, strict=True)):
            root = _covariance_root(f"Sigma{k}", level.df, level.scale)
            unit = numpyro.sample(f"z{k}", dist.Normal().expand([code.max() + 1, z.shape[1]]))
            mean += (z * numpyro.deterministic(f"u{k}", unit @ root.T)[code]).sum(1)
        numpyro.sample("y", likelihood(mean), obs=y)

    kernel = NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0))
    return {name: np.asarray(values) for name, values in sampler.get_samples().items()}
