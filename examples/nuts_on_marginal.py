"""NumPyro's NUTS on the variances alone, under priors of your own. β and u are integrated out.

python examples/nuts_on_marginal.py
"""

from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import streamvi as sv


def model(likelihood: sv.MarginalLikelihood) -> None:
    sigma = numpyro.sample("sigma", dist.HalfCauchy(100.0))
    sd = numpyro.sample("sd", dist.HalfCauchy(np.array([100.0, 30.0])))
    root = sd[:, None] * numpyro.sample("correlation_root", dist.LKJCholesky(2, 1.0))
    numpyro.factor("y", likelihood(sigma, (root @ root.T,)))


def main(draws: int = 2000) -> dict[str, jax.Array]:
    data = pd.read_csv(Path(__file__).parent / "data" / "sleepstudy.csv")
    X = np.column_stack([np.ones(len(data)), data.Days])
    # The rows are reduced here, once. Each of the sampler's calls then costs O(groups).
    likelihood = sv.MarginalLikelihood(
        data.Reaction, X, (X,), sv.Groups(data.Subject), flat_beta=True
    )
    sampler = MCMC(NUTS(model), num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), likelihood)
    samples = sampler.get_samples()
    for name, values in {"sigma": samples["sigma"], "sd of Days": samples["sd"][:, 1]}.items():
        print(f"{name}: 95% interval {np.quantile(values, [0.025, 0.975]).round(1)}")
    return samples


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
