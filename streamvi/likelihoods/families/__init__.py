"""Each module here is one family, which it defines as `FAMILY`. Users choose it by its name."""

import importlib
import pkgutil
import sys

from streamvi.errors import choose
from streamvi.likelihoods.family import Family


def names() -> list[str]:
    """The names of all the families, with the default first."""
    return sorted((m.name for m in pkgutil.iter_modules(__path__)), key="gaussian".__ne__)


def named(name: str) -> type[Family]:
    if not isinstance(name, str) or f"{__name__}.{name}" not in sys.modules:
        choose("family", name, *names())
    return importlib.import_module(f"{__name__}.{name}").FAMILY
