"""Fit one table several times and print a line of JSON for each call. Used by benchmark.py.

python timed_fit.py FITTER DATA.parquet FORMULA CALLS FAMILY

The fitter "stream" is streamvi reading the file itself. After each call, Arrow alone reads it.
"""

import importlib
import json
import re
import resource
import sys
import time
import warnings
from typing import Any

import pandas as pd
from pyarrow.parquet import ParquetFile


def arrow_alone(path: str) -> float:
    from streamvi.tables.files.readers import BATCH

    start = time.perf_counter()
    for _ in ParquetFile(path, pre_buffer=False, buffer_size=2**20).iter_batches(BATCH):
        pass
    return time.perf_counter() - start


def streamvi(library: Any, formula: str, data: Any, family: str) -> dict[str, Any]:
    fit = library.fit(formula, data, family=family)
    fit.summary()
    return {"converged": fit.converged, "sweeps": fit.iterations}


def mixedlm_rs(library: Any, formula: str, data: pd.DataFrame, _: str) -> dict[str, Any]:
    fixed, slopes, group = re.split(r" \+ \(| \| ", formula.removesuffix(")"))
    if "/" in group:
        return {"failure": "fits one level only"}
    fit = library.mixedlm(fixed, data, groups=group, re_formula=f"~ {slopes}").fit()
    return {"converged": bool(fit.converged)}


def mixedlm(library: Any, formula: str, data: pd.DataFrame, family: str) -> dict[str, Any]:
    if family == "gaussian":
        return {"converged": bool(library.lmer(formula, data).converged)}
    fit = library.glmer(formula, data, family=library.families.Binomial())
    return {"converged": bool(fit.converged)}


def gpboost(library: Any, _: str, data: pd.DataFrame, __: str) -> dict[str, Any]:
    """The binary workload. GPBoost has no correlation between an intercept and its slope."""
    slope = {"group_rand_coef_data": data[["x"]].to_numpy(), "ind_effect_group_rand_coef": [1]}
    model = library.GPModel(group_data=data.g.to_numpy(), likelihood="bernoulli_logit", **slope)
    model.fit(data.y.to_numpy(), data.assign(one=1.0)[["one", "x"]].to_numpy())
    return {"converged": model._get_num_optim_iter() < 1000}  # its default limit


def peak_megabytes() -> float:
    # Linux lets a new process inherit its parent's ru_maxrss, but not its VmHWM.
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(fitter: str, path: str, formula: str, calls: str, family: str) -> None:
    fit = {"mixedlm-rs": mixedlm_rs, "mixedlm": mixedlm, "gpboost": gpboost}.get(fitter, streamvi)
    data = path if fitter == "stream" else pd.read_parquet(path)
    warnings.simplefilter("ignore")
    print("ready", flush=True)
    try:
        library = importlib.import_module(fit.__name__)
        before = peak_megabytes()
        for _ in range(int(calls)):
            start = time.perf_counter()
            record = fit(library, formula, data, family)
            record["seconds"] = time.perf_counter() - start
            record |= {"peak": peak_megabytes(), "added": peak_megabytes() - before}
            if fitter == "stream":
                record["arrow"] = arrow_alone(path)
            if not record.get("converged"):
                record.setdefault("failure", "did not converge")
            print(json.dumps(record), flush=True)
    except Exception as error:
        print(json.dumps({"failure": f"{type(error).__name__}: {str(error)[:60]}"}))


if __name__ == "__main__":
    main(*sys.argv[1:])
