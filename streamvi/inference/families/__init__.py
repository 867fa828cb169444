"""Responses that are not Gaussian. Each family is one module here, which defines `FAMILY`."""

import importlib
import pkgutil
from typing import Any

from streamvi.errors import choose
from streamvi.inference.families._base import NODES, WEIGHTS, Family

__all__ = ["NAMES", "NODES", "WEIGHTS", "Family", "named"]

NAMES = ("gaussian", *(m.name for m in pkgutil.iter_modules(__path__) if m.name[0] != "_"))


def named(name: Any) -> type[Family] | None:
    """None stands for the Gaussian family, whose likelihood needs no approximation."""
    choose("family", name, *NAMES)
    return None if name == "gaussian" else importlib.import_module(f"{__name__}.{name}").FAMILY
