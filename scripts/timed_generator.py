"""Print the seconds to make some simulated Gaussian rows, the seconds to fit them as they are made,
and the peak of memory in MB.

python timed_generator.py ROWS GROUPS
"""

import sys
import time

import numpy as np
import pandas as pd
from timed_fit import megabytes

import streamvi as sv

BATCH = 2**18


def batches(rows, groups):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(2, groups))
    for start in range(0, rows, BATCH):
        g = rng.integers(0, groups, n := min(BATCH, rows - start))
        x, noise = rng.standard_normal((2, n))
        y = 1 + effects[0, g] + (2 + 0.5 * effects[1, g]) * x + noise
        yield pd.DataFrame({"y": y, "x": x, "g": g}, copy=False)


if __name__ == "__main__":
    sizes, start = list(map(int, sys.argv[1:])), time.perf_counter()
    assert sum(map(len, batches(*sizes))) == sizes[0]
    made = time.perf_counter()
    fit = sv.fit("y ~ x + (1 + x | g)", batches(*sizes))
    assert fit.converged
    assert abs(fit.summary().loc["sigma", "mean"] - 1) < 0.01
    print(made - start, time.perf_counter() - made, megabytes("VmHWM"))
