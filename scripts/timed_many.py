"""Print the seconds of a first fit of many simulated responses. Used by benchmark.py.

python timed_many.py streamvi|glmm RANDOM_TERM LEAST_SD
"""

import importlib
import sys
import time
import warnings

import numpy as np
import pandas as pd

RESPONSES, ROWS, GROUPS = 5000, 2000, 200

if __name__ == "__main__":
    fitter, term, least = sys.argv[1:]
    rng, g = np.random.default_rng(0), np.arange(ROWS) * GROUPS // ROWS
    x, sds = rng.normal(size=ROWS), rng.uniform(float(least), 1.5, (RESPONSES, 1))
    a, b = sds * rng.normal(size=(2, RESPONSES, GROUPS))
    y = 5 + x + a[:, g] + ("x" in term) * b[:, g] * x + rng.normal(size=(RESPONSES, ROWS))
    names, formula = [f"y{k}" for k in range(RESPONSES)], f"~ x + {term}"
    shared = pd.DataFrame({"x": x, "g": pd.Categorical(g.astype(str))})
    data, library = shared.join(pd.DataFrame(y.T, columns=names)), importlib.import_module(fitter)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    if fitter == "streamvi":
        assert (library.fit_many(formula, data, names).status == "ok").all()
    else:
        options = {"satterthwaite": False, "anova_test": "Wald"}
        fits = (
            library.fit(shared.assign(y=one), f"y {formula}", "gaussian", **options) for one in y
        )
        assert all(fit.converged for fit in fits)
    print(time.perf_counter() - start)
