"""Whether some fixed effects can predict the responses at the ends of their range perfectly."""

import numpy as np

_SAMPLE = 2_000


def endless_direction(X: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """A direction that moves rows only toward their `ends`, which are those of `Family.ends`.

    It is found by linear programs on ever more of the rows.
    """
    inner, toward = np.asarray(np.linalg.qr(X[ends == 0], "r")), X * ends[:, None]
    if _balanced(toward[ends != 0], inner):
        return None
    from scipy.optimize import linprog

    inner /= np.abs(inner).max(initial=1)
    rows = np.arange(0, len(X), 1 + len(X) // _SAMPLE)
    for _ in range(50):
        limits = -toward[rows], np.zeros(len(rows)), inner, np.zeros(len(inner))
        direction = linprog(-toward.mean(0), *limits, bounds=(-1, 1)).x
        if direction is None or (moves := toward @ direction).max() < 1e-4:
            return None
        if moves.min() > -1e-6:
            return direction
        rows = np.union1d(rows, moves.argsort()[: _SAMPLE // 4])
    return None


def _balanced(toward: np.ndarray, inner: np.ndarray) -> bool:
    """Whether a few Newton steps prove that there is no such direction. They usually do.

    There is none if some positive weights on the rows of `toward` sum them to a combination of
    the rows of `inner` (Stiemke's lemma). A Newton step on Σ exp(-toward d) + ‖inner d‖²/2 gives
    such weights, exp(-toward d) (1 - toward step), as soon as it is short.
    """
    direction, squares = np.zeros(toward.shape[1]), inner.T @ inner
    for _ in range(8):
        weights = np.exp(-toward @ direction)
        curvature = toward.T * weights @ toward + squares
        if not np.linalg.cond(curvature) < 1e10:
            return False
        step = np.linalg.solve(curvature, weights @ toward - squares @ direction)
        if (moves := toward @ step).max(initial=0) < 0.5:
            return True
        direction += step / max(-moves.min() / 2, 1)
    return False
