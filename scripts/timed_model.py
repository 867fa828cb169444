"""Print the seconds of a first fit of one of workloads.MODELS. Used by benchmark.py.

python timed_model.py streamvi|glmm NAME DATA.csv FORMULA
"""

import importlib
import sys
import time

import pandas as pd
from timed_fit import for_glmm
from workloads import MODELS

fitter, name, path, formula = sys.argv[1:]
data, options, library = pd.read_csv(path), MODELS[name][0], importlib.import_module(fitter)
if fitter == "glmm":
    formula, data = for_glmm(formula, data)
    options = {"link": "log"} | options | {"satterthwaite": False, "anova_test": "Wald"}
start = time.perf_counter()
if fitter == "glmm":
    fit = library.fit(data, formula, **options)
else:
    (fit := library.fit(formula, data, **options)).summary()
seconds = time.perf_counter() - start
assert fit.converged
print(seconds)
