"""Fit 1,000 differently shaped models in one process, on Linux. The data are simulated.

After each hundred it prints the fits so far, the resident megabytes, and the memory mappings.
"""

import warnings
from pathlib import Path

import numpy as np

import streamvi as sv

RANDOM = ["(1 | g)", "(x1 | g)", "(x1 + x2 || g)", "(1 | h/g)"]


def fit(k: int) -> None:
    rng, groups, rows, p = np.random.default_rng(k), 12 + k // 5, 4 + k % 13, 2 + k % 5
    g = np.arange(groups).repeat(rows)
    data = {f"x{j}": rng.normal(size=len(g)) for j in range(1, p + 1)}
    formula = f"y ~ {' + '.join(data)} + {RANDOM[k % 4]}"
    y = data["x1"] + rng.normal(size=groups)[g] + rng.normal(size=len(g))
    result = sv.fit(formula, data | {"y": y, "g": g, "h": g // 3})
    result.summary()
    result.fitted()


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.FitWarning)
    for k in range(1, 1001):
        fit(k)
        if k % 100 == 0:
            status = Path("/proc/self/status").read_text()
            megabytes = int(status.split("VmRSS:")[1].split()[0]) * 1024 // 10**6
            print(k, megabytes, len(Path("/proc/self/maps").read_text().splitlines()), flush=True)
