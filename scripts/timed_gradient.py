"""Time a fit of arrays beside its gradients, and print a line of JSON. Used by benchmark.py.

python timed_gradient.py WORKLOAD REPEATS
"""

import json
import statistics
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import workloads

import streamvi as sv


def main(name: str, repeats: str) -> None:
    jax.config.update("jax_enable_x64", True)
    *arrays, labels = workloads.as_arrays(*workloads.WORKLOADS[name]())
    y, X, Z = jax.tree.map(jnp.asarray, arrays)
    groups = jax.device_put(sv.Groups(*labels))

    def loss(y: Any, X: Any, Z: Any, groups: sv.Groups) -> Any:
        post = sv.mfvb(y, X, Z, groups)
        total = post.elbo + post.beta.mean.sum() + post.covariances[0].scale.sum()
        return total + (post.effects[-1].mean ** 2).sum(), post.converged

    programs = {
        "fit": jax.jit(loss),
        "response": jax.jit(jax.value_and_grad(loss, has_aux=True)),
        "all": jax.jit(jax.value_and_grad(loss, (0, 1, 2), has_aux=True)),
    }
    assert programs["fit"](y, X, Z, groups)[1], "the fit did not converge"
    times: dict[str, list[float]] = {name: [] for name in programs}
    for _ in range(1 + int(repeats)):
        for name, program in programs.items():
            start = time.perf_counter()
            jax.block_until_ready(program(y, X, Z, groups))
            times[name].append(time.perf_counter() - start)
    print(json.dumps({name: statistics.median(seconds[1:]) for name, seconds in times.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
