"""What a family must say about its responses, and the expectations that follow from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from streamvi.errors import InputError
from streamvi.nested.arraytypes import AnyArray
from streamvi.nested.kernels import matmul
from streamvi.runtime import Pytree, checkpoint, devices, jnp, lax

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
"""Gauss-Hermite quadrature for a standard normal variable."""

_CHUNK = 2**12  # rows whose nodes stay in cache


class Family(Pytree):
    """Whole-number responses `y`, whose distribution depends on a linear predictor η.

    Methods work row by row, on NumPy or JAX arrays. `theta` is None unless `has_theta`.
    """

    y: AnyArray
    trials: AnyArray
    """Ones, unless `has_trials`."""

    title: ClassVar[str]
    has_trials: ClassVar[bool] = False
    has_theta: ClassVar[bool] = False
    """Whether there is a parameter θ, whose inverse acts as a further variance of η."""
    latent_variance: ClassVar[float | None] = None
    """That of the noise, if y tells whether η plus noise is positive."""

    @abc.abstractmethod
    def kernel(self, eta: AnyArray, theta: Any) -> tuple[AnyArray, AnyArray]:
        """The part of the log likelihood that depends on η, and its slope. It must be concave."""

    @abc.abstractmethod
    def constant(self, theta: Any) -> AnyArray:
        """The rest of the log likelihood."""

    @abc.abstractmethod
    def guess(self) -> tuple[AnyArray, AnyArray]:
        """A finite η that suits y, and roughly the precision with which y tells it."""

    @staticmethod
    @abc.abstractmethod
    def inverse_link(eta: np.ndarray) -> np.ndarray:
        """The mean of one trial."""

    @abc.abstractmethod
    def variance(self, mean: np.ndarray, theta: Any) -> np.ndarray:
        """That of y, given the mean of one trial. It must be at most quadratic in it."""

    @abc.abstractmethod
    def cdf(self, eta: np.ndarray, theta: Any) -> np.ndarray:
        """The probability of y or less."""

    @classmethod
    def response_moments(cls, mean: np.ndarray, variance: np.ndarray) -> tuple[Any, Any]:
        """The mean and variance of the inverse link of a normal η."""
        first, second, centre = 0, 0, cls.inverse_link(mean)
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            change = cls.inverse_link(mean + node * np.sqrt(variance)) - centre
            first, second = first + weight * change, second + weight * change**2
        return centre + first, np.maximum(second - first**2, 0)

    def expected(self, mean: AnyArray, variance: AnyArray, theta: Any) -> tuple[Any, Any, Any]:
        """For a normal η, the expected `kernel`, its expected slope, and minus its curvature.

        The last two are the exact derivatives of the quadrature that gives the first.
        """

        def chunk(family: Family, mean: Any, variance: Any) -> Any:
            return by_quadrature(lambda eta: family.kernel(eta, theta), mean, variance)

        return in_chunks(chunk, self, jnp.asarray(mean), jnp.asarray(variance))

    @staticmethod
    def check(counts: Any, subject: str, where: Callable[[int], str], binary: bool = False) -> None:
        """Refuse values that are not counts, unless they are traced. `where` names a row."""
        if isinstance(counts, jax.core.Tracer):
            return
        given = np.asarray(counts, float)
        bad = (given < 0) | (np.abs(given - given.round()) > 1e-9 * (1 + given))
        if (bad := bad | (binary & (given > 1))).any():
            wanted = "0 or 1" if binary else "a whole number that is not negative"
            advice = (
                " Give successes and failures as two columns, as cbind(yes, no) does in a formula."
            )
            row = int(bad.argmax())
            found = f"{given[row]:.10g} in {where(row)}"
            raise InputError(f"{subject} must be {wanted}, but is {found}.{advice * binary}")


def by_quadrature(
    kernel: Callable[[Any], Any], mean: Any, variance: Any, least: float = 0
) -> tuple[Any, Any, Any]:
    """As `Family.expected`, by the nodes of the Gauss-Hermite rule that weigh over `least`."""
    sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).eps ** (2 / 3)))
    kept = least < WEIGHTS
    nodes, weights = (a[kept].astype(mean.dtype) for a in (NODES, WEIGHTS / WEIGHTS[kept].sum()))
    values, slopes = kernel(mean + sd * nodes[:, None])
    slope, spread = matmul(np.stack([weights, weights * nodes]), slopes)
    return matmul(weights[None], values)[0], slope, -spread / sd


def in_chunks(function: Callable[..., Any], *rows: Any) -> Any:
    """A function of rows, applied to a few thousand at a time on a CPU."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= 2 * _CHUNK or devices.platform() != "cpu":
        return function(*rows)
    chunks = jax.tree.map(lambda a: jnp.pad(a, (0, -n % _CHUNK)).reshape(-1, _CHUNK), rows)
    # Reverse mode then stores a few numbers a row, not a few for every node.
    results = lax.map(checkpoint(lambda chunk: function(*chunk)), chunks)
    return jax.tree.map(lambda a: a.ravel()[:n], results)
