"""What streamvi raises and warns, and the checks of options and of extras that do so."""

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The data, formula, prior or options cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was made, but not quite the one asked for, or it needs care."""


class ConvergenceWarning(FitWarning):
    """The iteration stopped before it reached the fixed point."""


def choose(option: str, value: object, *choices: str) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def whole_number(value: object, name: str, least: int = 1, most: int = 10**7) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and 0 < float(value) < 1e100
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def suggestion(name: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """A sentence that offers the nearest known name, if one is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=likeness)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn, and point at the line of the user's program that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("streamvi", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which could not be imported ({error}). "
            f'In a clone of streamvi, run: pip install ".[{extra}]"'
        ) from error
