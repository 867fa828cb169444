"""What streamvi raises and warns."""

from typing import Any


class InputError(ValueError):
    """The data, formula, prior or options cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was made, but not quite the one asked for, or it needs care."""


class ConvergenceWarning(FitWarning):
    """The iteration stopped before it reached the fixed point."""


def choose(option: str, value: Any, *choices: str) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")
