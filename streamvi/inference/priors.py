"""Priors, as users state them. Any part left as None takes a default scaled to the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from streamvi.errors import InputError
from streamvi.inference.loop import whole_number
from streamvi.nested import lapack
from streamvi.nested.arraytypes import AnyArray, namespace
from streamvi.runtime import Pytree, field

BETA_SD = 1e5
"""The default prior standard deviation of a fixed effect, for standardised data."""
LINK_BETA_SD = 10.0
"""The same on the scale of a link function."""
SCALE = 2.5
"""The default prior scale of a standard deviation, for standardised data."""


def numbers(value: Any, name: str, *, ndim: int, positive: bool = False) -> Any:
    """Check a hyperparameter as far as it can be checked: traced values have only a shape."""
    if value is None:
        return None
    array: Any
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        array = jax.numpy.asarray(value)
    else:
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numeric, not {value!r}.") from error
        if not np.isfinite(array).all() or (positive and (array <= 0).any()):
            raise InputError(f"{name} must be finite{' and positive' * positive}, not {value}.")
    if array.ndim > ndim:
        raise InputError(f"{name} has shape {array.shape}, but may have at most {ndim} axes.")
    return array


class HalfT(Pytree):
    """A half-t prior on one standard deviation. With `df=1` it is half-Cauchy.

    With arrays, `shared` consecutive effects may be independent with that one standard deviation,
    as the coefficients of a penalised spline are.
    """

    df: Any
    scale: Any
    shared: int = field(static=True)

    def __init__(self, *, df: Any = 1.0, scale: Any = None, shared: int = 1):
        self.df = numbers(1.0 if df is None else df, "df", ndim=0, positive=True)
        self.scale = numbers(scale, "scale", ndim=0, positive=True)
        self.shared = whole_number(shared, "shared")


class HuangWand(Pytree):
    """The prior of Huang and Wand (2013) on a covariance matrix.

    Each standard deviation is half-t with `df` degrees of freedom and its own entry of `scale`
    (or one scale for all). With `df=2`, correlations are uniform.
    """

    df: Any
    scale: Any

    def __init__(self, *, df: Any = 2.0, scale: Any = None):
        self.df = numbers(2.0 if df is None else df, "df", ndim=0, positive=True)
        self.scale = numbers(scale, "scale", ndim=1, positive=True)


BlockPrior = HalfT | HuangWand
LevelPrior = BlockPrior | Sequence[BlockPrior | None] | None


class Prior(Pytree):
    """The prior of a mixed model, in the data's own units.

    Args:
        beta_mean: the fixed effects' mean: a number, or shape (p,).
        beta_cov: their covariance: one variance, p variances, or shape (p, p).
        noise: a `HalfT` for the residual standard deviation, or the negative binomial's 1/√θ.
        levels: for each level, outermost first, a `HuangWand`, or a tuple of priors for
            consecutive blocks of effects that are independent of each other. With a formula, it
            may be a dict keyed by the levels' names.
    """

    beta_mean: Any
    beta_cov: Any
    noise: HalfT | None
    levels: Any

    def __init__(
        self,
        *,
        beta_mean: Any = None,
        beta_cov: Any = None,
        noise: HalfT | None = None,
        levels: Sequence[LevelPrior] | Mapping[str, LevelPrior] | None = None,
    ):
        self.beta_mean = numbers(beta_mean, "beta_mean", ndim=1)
        self.beta_cov = numbers(beta_cov, "beta_cov", ndim=2)
        if isinstance(self.beta_cov, np.ndarray):
            _check_covariance(self.beta_cov)
        if not isinstance(noise, HalfT | None):
            raise InputError(f"noise must be a HalfT, not {type(noise).__name__}.")
        if noise and noise.shared > 1:
            raise InputError("The prior of the noise cannot be shared.")
        self.noise = noise
        if isinstance(levels, Mapping):
            self.levels = {name: _level(level) for name, level in levels.items()}
        elif levels is None or isinstance(levels, list | tuple):
            self.levels = None if levels is None else tuple(map(_level, levels))
        else:
            raise InputError("levels must be a tuple with one prior a level, as in (HuangWand(),).")


def _level(level: Any) -> LevelPrior:
    blocks = tuple(level) if isinstance(level, list | tuple) else (level,)
    if not blocks or not all(isinstance(block, BlockPrior | None) for block in blocks):
        raise InputError(f"A level's prior must be a HuangWand or a HalfT, not {level!r}.")
    return blocks if isinstance(level, list | tuple) else level


def _check_covariance(cov: np.ndarray) -> None:
    variances = np.diagonal(cov) if cov.ndim == 2 else cov
    valid = (variances > 0).all() and len(set(cov.shape)) <= 1
    if valid and cov.ndim == 2:
        unit = cov / np.sqrt(variances) / np.sqrt(variances)[:, None]
        valid = np.allclose(unit, unit.T, atol=1e-6) and (np.linalg.eigvalsh(unit) > 0).all()
    if not valid:
        raise InputError("beta_cov must be symmetric and positive definite.")


def checked(prior: Any, p: int) -> Prior:
    """The prior (or the default), once its fixed-effects part is known to fit p columns."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a streamvi.Prior, not {type(prior).__name__}.")
    for name in ("beta_mean", "beta_cov"):
        shape = np.shape(getattr(prior, name))
        if any(size != p for size in shape):
            raise InputError(f"{name} has shape {shape}, but there are {p} fixed effects.")
    return prior


def by_level(prior: Prior, count: int) -> tuple[LevelPrior, ...]:
    """The prior of each level, outermost first."""
    if isinstance(prior.levels, dict):
        raise InputError("Levels have names only in a formula. Give their priors as a tuple.")
    if prior.levels is not None and len(prior.levels) != count:
        raise InputError(f"The prior has {len(prior.levels)} levels, but the model has {count}.")
    return prior.levels or (None,) * count


def first_block(prior: Prior, wanted: bool) -> tuple[HalfT, ...]:
    """The prior of σ or 1/√θ, if the family has either."""
    if prior.noise and not wanted:
        raise InputError("This family has no noise variance, so its prior cannot have noise.")
    return (prior.noise or HalfT(),) * wanted


def check_block(block: BlockPrior, size: int, where: str) -> None:
    """Refuse a prior that does not describe `size` correlated effects."""
    if isinstance(block, HalfT) and size > 1:
        raise InputError(f"{where} has {size} correlated effects: use HuangWand, not HalfT.")
    if np.shape(block.scale) not in ((), (size,)):
        raise InputError(f"{where} has {size} effects, but {len(block.scale)} prior scales.")


def beta_rows(mean: Any, cov: Any, p: int) -> AnyArray:
    """The prior N(mean, cov) as least-squares rows [W | W mean], where WᵀW = cov⁻¹."""
    xp = namespace(cov)
    if cov.ndim < 2:
        root = xp.diag(xp.broadcast_to(cov**-0.5, (p,)))
    else:
        root = lapack.cholesky(lapack.inverse(cov)).T
    return xp.concatenate([root, (root * mean).sum(1, keepdims=True)], axis=1)
