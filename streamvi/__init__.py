"""Bayesian multilevel models by streamlined variational inference, on JAX.

The names in `__all__` are the public interface. Submodules are private.
"""

from typing import TYPE_CHECKING, Any

from streamvi.errors import ConvergenceWarning, FitWarning, InputError
from streamvi.inference.mfvb import mfvb
from streamvi.inference.posterior import Posterior
from streamvi.inference.priors import HalfT, HuangWand, Prior
from streamvi.nested.groups import Groups

if TYPE_CHECKING:
    from streamvi.fitting import fit
    from streamvi.results.fit import Fit

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Fit",
    "FitWarning",
    "Groups",
    "HalfT",
    "HuangWand",
    "InputError",
    "Posterior",
    "Prior",
    "fit",
    "mfvb",
]


def __getattr__(name: str) -> Any:
    """Load the table libraries only when a formula is fitted."""
    if name not in ("fit", "Fit"):
        raise AttributeError(f"module 'streamvi' has no attribute {name!r}")
    from streamvi import fitting

    return getattr(fitting, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
