"""What streamvi raises and warns."""


class InputError(ValueError):
    """The data, formula, prior or options cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A fit was made, but not quite the one asked for, or it needs care."""


class ConvergenceWarning(FitWarning):
    """The iteration stopped before it reached the fixed point."""
