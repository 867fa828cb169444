"""Fit one table several times and print a line of JSON for each call. Used by benchmark.py.

python timed_fit.py FITTER DATA.parquet FORMULA FAMILY SHARE...

Each call fits that share of the rows, and gives standard errors. The fitter "stream" is streamvi
reading the file itself, and after each of its calls Arrow alone reads the file. The fitter "pass"
only adds up each column of the formula.
"""

import importlib
import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from pyarrow.parquet import ParquetFile


def arrow_alone(path: str) -> float:
    from streamvi.data.files.readers import BATCH

    start = time.perf_counter()
    for _ in ParquetFile(path, pre_buffer=False, buffer_size=2**20).iter_batches(BATCH):
        pass
    return time.perf_counter() - start


def streamvi(library: Any, formula: str, data: Any, family: str) -> bool:
    fit = library.fit(formula, data, family=family, stream=isinstance(data, str))
    fit.summary()
    return fit.converged


def numpy(library: Any, formula: str, data: pd.DataFrame, family: str) -> bool:
    names = set(re.findall(r"\w+", formula)).intersection(data)
    return all(library.isfinite(data[name].to_numpy().sum()) for name in names)


def glmm(library: Any, formula: str, data: pd.DataFrame, family: str) -> bool:
    family = family.replace("_", "")
    return library.fit(data, formula, family, satterthwaite=False, anova_test="Wald").converged


def for_glmm(formula: str, data: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """It needs groups as categoricals of text, and a term for each level. This is not timed."""
    data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
    if nested := re.search(r"\(([^(]+) \| (\w+)/(\w+)\)", formula):
        effects, outer, inner = nested.groups()
        formula = formula.replace(nested[0], f"({effects} | {outer}) + ({effects} | {inner})")
        data = data.assign(**{inner: data.groupby([outer, inner]).ngroup()})
    groups = re.findall(r"\| (\w+)", formula)
    return formula, data.assign(**{g: data[g].astype(str).astype("category") for g in groups})


def mixedlm_rs(library: Any, formula: str, data: pd.DataFrame, family: str) -> bool:
    fixed, slopes, group, *others = re.split(r" \+ \(| \| ", formula.removesuffix(")"))
    if "/" in group or others or family != "gaussian":
        raise ValueError("fits one Gaussian level only")
    fit = library.mixedlm(fixed, data, groups=group, re_formula=f"~ {slopes}").fit()
    return fit.converged and len(fit.bse) > 0


def mixedlm(library: Any, formula: str, data: pd.DataFrame, family: str) -> bool:
    if family == "gaussian":
        fit = library.lmer(formula, data)
    elif family == "negative_binomial":
        fit = library.glmer_nb(formula, data)
    else:
        fit = library.glmer(formula, data, family=getattr(library.families, family.title())())
    fit.vcov()
    return fit.converged


def gpboost(library: Any, formula: str, data: pd.DataFrame, family: str) -> bool:
    """It is given random intercepts and numeric predictors alone."""
    response, *terms = re.split(r" [~+] ", formula)
    groups, fixed = re.findall(r"\(1 \| (\w+)\)", formula), [a for a in terms if a in data]
    likelihood = {"gaussian": "gaussian", "binomial": "bernoulli_logit"}[family]
    model = library.GPModel(group_data=data[groups].to_numpy(), likelihood=likelihood)
    model.fit(data[response].to_numpy(float), data.assign(one=1)[["one", *fixed]].to_numpy(float))
    return model.get_coef(std_err=True).size > 0


def megabytes(field: str) -> float:
    """Resident now, for "VmRSS", or at the peak, for "VmHWM". Only Linux tells them apart."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def main(fitter: str, path: str, formula: str, family: str, *shares: str) -> None:
    peers = {"glmm": glmm, "mixedlm-rs": mixedlm_rs, "mixedlm": mixedlm, "gpboost": gpboost}
    fit = (peers | {"pass": numpy}).get(fitter, streamvi)
    data = path if fitter == "stream" else pd.read_parquet(path)
    if fitter == "glmm":
        formula, data = for_glmm(formula, data)
    warnings.simplefilter("ignore")
    library = importlib.import_module(fit.__name__)
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak of reading the table
    before = megabytes("VmRSS")
    print("ready", flush=True)
    for share in map(float, shares):
        rows = data if share == 1 else data.iloc[: int(share * len(data))]
        start = time.perf_counter()
        try:
            if not fit(library, formula, rows, family):
                raise ValueError("did not converge")
        except Exception as error:
            sys.exit(print(json.dumps({"failure": str(error)[:60]})))
        record = {"seconds": time.perf_counter() - start, "added": megabytes("VmHWM") - before}
        record["peak"] = megabytes("VmHWM")
        if fitter == "stream":
            record["arrow"] = arrow_alone(path)
        print(json.dumps(record), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
