"""Bayesian multilevel models by streamlined variational inference, on JAX.

The names in `__all__`, here and in `sparse`, `fragments` and `sklearn`, are the public interface.
"""

import gc
import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from streamvi import interrupts  # isort: skip (it must act before the slow imports)
from streamvi import legacy
from streamvi.data.splines import Spline
from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference.distributions import InverseChiSquared, InverseGWishart
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import HalfT, HuangWand, Normal, Prior
from streamvi.linalg.groups import Groups

if TYPE_CHECKING:
    from streamvi import fragments, sparse
    from streamvi.api.arrays import design
    from streamvi.api.comparison import compare, regression_table
    from streamvi.api.facade import Fit, load
    from streamvi.api.fitting import fit
    from streamvi.api.many import fit_many
    from streamvi.data.files.file import File
    from streamvi.inference.gibbs import gibbs
    from streamvi.inference.marginal import MarginalLikelihood, log_marginal
    from streamvi.inference.mfvb import mfvb
    from streamvi.inference.passing.vmp import vmp

legacy.register()

__version__ = "0.1.0"

# Loaded on first use, so that arrays need no table library and formulas start sooner.
_MODULES = {
    "fit": "api.fitting",
    **dict.fromkeys(("Fit", "load"), "api.facade"),
    "design": "api.arrays",
    "fit_many": "api.many",
    "File": "data.files.file",
    **dict.fromkeys(("compare", "regression_table"), "api.comparison"),
    **dict.fromkeys(("log_marginal", "MarginalLikelihood"), "inference.marginal"),
    "mfvb": "inference.mfvb",
    "vmp": "inference.passing.vmp",
    "gibbs": "inference.gibbs",
}
__all__ = ["ConvergenceWarning", "FitWarning", "Groups", "HalfT", "HuangWand", "InputError"]
__all__ += ["InverseChiSquared", "InverseGWishart", "Normal", "Posterior", "Prior", "Spline"]
__all__ = sorted([*__all__, *_MODULES, "fragments", "sparse"])


def _imported(name: str) -> ModuleType:
    """An import makes objects and no garbage. Counting them would bring on a full collection,
    which with JAX loaded takes as long as a small fit."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"streamvi.{name}")
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name in ("fragments", "sklearn", "sparse"):
        return _imported(name)
    if name not in _MODULES:
        raise AttributeError(f"module 'streamvi' has no attribute {name!r}")
    return getattr(_imported(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
