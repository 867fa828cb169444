"""Open the pickles of earlier releases, which name classes where they then lay."""

import functools
import importlib
import sys
from types import ModuleType

_MOVED = {
    "inference.families.binomial": "likelihoods.families.binomial",
    "inference.families.negative_binomial": "likelihoods.families.negative_binomial",
    "inference.families.poisson": "likelihoods.families.poisson",
    "inference.nonconjugate.sites": "inference.sites",
    "inference.passing.family_fragment": "inference.passing.fragments",
    "inference.passing.gaussian_fragments": "inference.passing.fragments",
    "inference.passing.wishart_fragments": "inference.passing.fragments",
    "inference.splines": "data.splines",
    "inference.sweep": "inference.sweeps",
    "nested.blocks": "linalg.blocks",
    "nested.cells": "linalg.top.cells",
    "nested.coupling": "linalg.top.schur",
    "nested.groups": "linalg.groups",
    "nested.layout": "linalg.layout",
    "nested.passes": "linalg.passes",
    "nested.products": "linalg.cross_products",
    "nested.reduction": "linalg.reduction",
    "nested.solvers": "linalg.solvers",
    "results.storage.loading": "api.facade",
    "tables.files.file": "data.files.file",
}
_GONE = ("inference.families", "inference.nonconjugate", "nested", "tables", "tables.files")
_RENAMED = {
    "Coupling": "SchurComplement",
    "Crossing": "CellLayout",
    "Model": "LinearModel",
    "Products": "CrossProducts",
    "Reduced": "ReducedRows",
    "Table": "CellTable",
}


def _upgrade(name: str, state: dict) -> dict:
    """The fields that an old class lacked."""
    from streamvi.linalg import groups, passes
    from streamvi.linalg.top.solver import TopSolver

    if name == "Groups":
        parts = (state.pop(key) for key in ("_layout", "_places", "_crossing", "n_rows", "sizes"))
        return {"_index": groups.GroupIndex(*parts)}
    if name == "Model":
        return {"rows": state.pop("data"), "solver": TopSolver()}
    return {"column_map": None} if name == "Reduced" else {"crossed": passes.TopFactor()}


def _find(module: str, name: str) -> object:
    # Tools that search every module for some name must not set off imports.
    if module not in _MOVED or not (name[0].isupper() or name == "load"):
        raise AttributeError(f"module 'streamvi.{module}' has no attribute {name!r}")
    found = getattr(importlib.import_module(f"streamvi.{_MOVED[module]}"), _RENAMED.get(name, name))

    class Old:
        def __setstate__(self, state: dict) -> None:
            added, self.__class__ = _upgrade(name, state), found
            vars(self).update(state | added)

    return Old if name in ("Groups", "Model", "Reduced", "Factor") else found


def register() -> None:
    """Stand an empty module in the place of each that has gone."""
    for module in (*_GONE, *_MOVED):
        stub = sys.modules.setdefault(name := f"streamvi.{module}", ModuleType(name))
        vars(stub)["__getattr__"] = functools.partial(_find, module)
