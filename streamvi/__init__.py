"""Bayesian multilevel models by streamlined variational inference, on JAX.

The names in `__all__`, here and in `sparse`, `fragments` and `sklearn`, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import HalfT, HuangWand, Prior
from streamvi.inference.splines import Spline
from streamvi.nested.groups import Groups

if TYPE_CHECKING:
    from streamvi import fragments, sparse
    from streamvi.fitting import fit
    from streamvi.inference.gibbs import gibbs
    from streamvi.inference.marginal import MarginalLikelihood, log_marginal
    from streamvi.inference.mfvb import mfvb
    from streamvi.inference.passing.vmp import vmp
    from streamvi.results.comparison import compare
    from streamvi.results.fit import Fit
    from streamvi.results.storage.loading import load
    from streamvi.tables.files.file import File

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "File",
    "Fit",
    "FitWarning",
    "Groups",
    "HalfT",
    "HuangWand",
    "InputError",
    "InverseChiSquared",
    "InverseGWishart",
    "MarginalLikelihood",
    "Posterior",
    "Prior",
    "Spline",
    "compare",
    "fit",
    "fragments",
    "gibbs",
    "load",
    "log_marginal",
    "mfvb",
    "sparse",
    "vmp",
]


# Loaded on first use, so that arrays need no table library and formulas start sooner.
_MODULES = {
    "fit": "fitting",
    "Fit": "results.fit",
    "File": "tables.files.file",
    "compare": "results.comparison",
    "load": "results.storage.loading",
    **dict.fromkeys(("log_marginal", "MarginalLikelihood"), "inference.marginal"),
    "mfvb": "inference.mfvb",
    "vmp": "inference.passing.vmp",
    "gibbs": "inference.gibbs",
}


def __getattr__(name: str) -> Any:
    if name in ("fragments", "sklearn", "sparse"):
        return importlib.import_module(f"streamvi.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'streamvi' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamvi.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
