"""NumPyro's NUTS on the variances alone, under priors of your own. β and u are integrated out.

python examples/nuts_on_marginal.py
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import streamvi as sv

MODELS = {
    # The likelihood is exact in the first two, and in the binomial family it is a lower bound.
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian", 100.0),
    "Penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian", 5.0),
    "cbpp": ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial", 2.5),
}


def model(
    likelihood: sv.MarginalLikelihood, levels: dict[str, list[str]], noisy: bool, scale: float
) -> None:
    sigma, covariances = numpyro.sample("sigma", dist.HalfCauchy(scale)) if noisy else None, []
    for name, effects in levels.items():
        root = jnp.diag(
            jnp.stack([numpyro.sample(f"sd({a}|{name})", dist.HalfCauchy(scale)) for a in effects])
        )
        if len(effects) > 1:
            root = root @ numpyro.sample(
                f"correlation root of {name}", dist.LKJCholesky(len(effects))
            )
        covariances.append(root @ root.T)
    numpyro.factor("y", likelihood(sigma, covariances))


def main(name: str, draws: int = 2000) -> dict[str, jax.Array]:
    formula, family, scale = MODELS[name]
    d = sv.design(formula, Path(__file__).parent / "data" / f"{name}.csv", family=family)
    # Gaussian rows are reduced here, once. Each of the sampler's calls then costs O(groups).
    likelihood = sv.MarginalLikelihood(d, flat_beta=True)
    sampler = MCMC(NUTS(model), num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), likelihood, d.levels, family == "gaussian", scale)
    samples = {key: values for key, values in sampler.get_samples().items() if values.ndim == 1}
    for key, values in samples.items():
        print(f"{name}, {key}: 95% interval {np.quantile(values, [0.025, 0.975]).round(2)}")
    return samples


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in MODELS:
        main(name)
