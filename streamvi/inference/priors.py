"""Priors as users state them, and the one place where their defaults are filled in."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from streamvi.errors import InputError, suggestion, warn, whole_number
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods.parameters import Further
from streamvi.linalg import lapack
from streamvi.linalg.kernels import block_diag
from streamvi.runtime import Array, Module, Scalar, at, field, jnp

BETA_SD = 1e5
"""The default prior standard deviation of a fixed effect, for standardised data."""
LINK_BETA_SD = 10.0
"""The same standard deviation, on the scale of a link function."""
SCALE = 2.5
"""The default prior scale of a standard deviation, for standardised data."""


def numbers(value: ArrayLike | None, name: str, *, ndim: int, positive: bool = False) -> Any:
    """Check a hyperparameter as far as it can be checked: traced values have only a shape."""
    if value is None:
        return None
    array: Array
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


Names = tuple[str, ...]
"""The labels of a hyperparameter's entries, if it came from pandas with text as its index."""


def _names(value: object) -> Names:
    index = value.index if hasattr(value, "axes") and hasattr(value, "index") else ()
    return tuple(index) if all(isinstance(name, str) for name in index) else ()


def _reordered(values: Any, given: Names, wanted: Sequence[str], what: str) -> Any:
    """Match labelled entries to a model's effects. With no labels, they go by position."""
    if not given:
        return values
    if len(set(given)) == len(given) and set(wanted) <= set(given) and len(given) == len(wanted):
        return values[np.ix_(*[list(map(given.index, wanted))] * np.ndim(values))]
    pairs = f"{what} has the labels {', '.join(given)}, but the effects are {', '.join(wanted)}."
    if len(given) != len(wanted) or any(
        a != b and a in wanted for a, b in zip(given, wanted, strict=True)
    ):
        raise InputError(pairs)
    warn(f"{pairs} Its entries were taken by position.")
    return values


class HalfT(Module):
    """A half-t prior on one standard deviation. With `df=1` it is half-Cauchy.

    With arrays, `shared` consecutive effects may be independent with that one standard deviation,
    as the coefficients of a penalised spline are.
    """

    df: Array
    scale: Any
    shared: int = field(static=True)

    def __init__(self, *, df: ArrayLike = 1.0, scale: ArrayLike | None = None, shared: int = 1):
        self.df = numbers(1.0 if df is None else df, "df", ndim=0, positive=True)
        self.scale = numbers(scale, "scale", ndim=0, positive=True)
        self.shared = whole_number(shared, "shared")


class HuangWand(Module):
    """The prior of Huang and Wand (2013) on a covariance matrix.

    Each standard deviation is half-t with `df` degrees of freedom and its own entry of `scale`
    (or one scale for all). With `df=2`, correlations are uniform. With a formula, a pandas Series
    of scales is matched to the effects by name.
    """

    df: Array
    scale: Any
    _labels: Names = field(static=True, default=(), repr=False)

    def __init__(self, *, df: ArrayLike = 2.0, scale: ArrayLike | None = None):
        self.df = numbers(2.0 if df is None else df, "df", ndim=0, positive=True)
        self.scale = numbers(scale, "scale", ndim=1, positive=True)
        self._labels = _names(scale)


class Normal(Module):
    """A normal prior on one coefficient or parameter, with this mean and standard deviation."""

    mean: Array
    sd: Array

    def __init__(self, mean: ArrayLike, sd: ArrayLike):
        if mean is None or sd is None:
            raise InputError("A Normal needs both a mean and an sd.")
        self.mean = numbers(mean, "mean", ndim=0)
        self.sd = numbers(sd, "sd", ndim=0, positive=True)


BlockPrior = HalfT | HuangWand
LevelPrior = BlockPrior | Sequence[BlockPrior | None] | None


class Prior(Module):
    """The prior of a mixed model, in the data's own units.

    Args:
        beta: a dict from the names of some fixed effects, or with arrays their positions, to their
            `Normal` priors. The others keep their defaults. It takes the place of the next two.
        beta_mean: the fixed effects' mean: a number, or shape (p,).
        beta_cov: their covariance: one variance, p variances, or shape (p, p).
        noise: a `HalfT` for the residual standard deviation, or for 1/√θ where θ is another
            family's dispersion: theta, shape or phi.
        parameters: a dict from the names of the likelihood's further parameters, such as "df" or
            "rho", to `Normal` priors on their unbounded scales. Each is fitted as the log-F
            distribution that has the same centre and curvature, whose tails are a little longer.
        levels: for each level, outermost first, a `HuangWand`, or a tuple of priors for
            consecutive blocks of effects that are independent of each other. With a formula, it
            may be a dict keyed by the levels' names.

    With a formula, a pandas Series or DataFrame is matched to the fixed effects by name.
    """

    beta_mean: Any
    beta_cov: Any
    noise: HalfT | None
    levels: Any
    _labels: tuple[Names, Names] = field(static=True, default=((), ()), repr=False)
    beta: dict[Any, Normal] | None = None
    parameters: dict[str, Normal] | None = None

    def __init__(
        self,
        *,
        beta: Mapping[str, Normal] | Mapping[int, Normal] | None = None,
        beta_mean: ArrayLike | None = None,
        beta_cov: ArrayLike | None = None,
        noise: HalfT | None = None,
        levels: Sequence[LevelPrior] | Mapping[str, LevelPrior] | None = None,
        parameters: Mapping[str, Normal] | None = None,
    ):
        if parameters is not None and not (
            isinstance(parameters, Mapping)
            and all(isinstance(a, str) and isinstance(b, Normal) for a, b in parameters.items())
        ):
            raise InputError('parameters must be a dict of priors, as in {"df": Normal(2, 1)}.')
        self.parameters = dict(parameters) if parameters else None
        if beta is not None and not (
            isinstance(beta, Mapping)
            and all(isinstance(own, Normal) for own in beta.values())
            and {type(key) for key in beta} in ({str}, {int}, set())
        ):
            raise InputError('beta must be a dict of priors by name, as in {"x": Normal(0, 1)}.')
        if beta and not (beta_mean is None and beta_cov is None):
            raise InputError("Give either beta, or beta_mean and beta_cov.")
        self.beta = dict(beta.items()) if beta else None
        self.beta_mean = numbers(beta_mean, "beta_mean", ndim=1)
        self._labels = _names(beta_mean), _names(beta_cov)
        if set(getattr(beta_cov, "columns", [None])) == set(self._labels[1]):
            beta_cov = beta_cov[list(self._labels[1])]  # type: ignore[index, call-overload]
        self.beta_cov = numbers(beta_cov, "beta_cov", ndim=2)
        if isinstance(cov := self.beta_cov, np.ndarray) and cov.size:
            least = least_eigenvalue(cov) if cov.ndim == 2 else cov.min()
            if least <= 0:
                raise InputError("beta_cov must be symmetric and positive definite.")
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


def _level(level: LevelPrior) -> LevelPrior:
    blocks = tuple(level) if isinstance(level, list | tuple) else (level,)
    if not blocks or not all(isinstance(block, BlockPrior | None) for block in blocks):
        raise InputError(f"A level's prior must be a HuangWand or a HalfT, not {level!r}.")
    return blocks if isinstance(level, list | tuple) else level


def least_eigenvalue(cov: np.ndarray) -> float:
    """That of a covariance's correlation matrix, or -inf if it is not square and symmetric."""
    if cov.shape != cov.T.shape:
        return -np.inf
    sd = np.sqrt(np.abs(np.diagonal(cov)))
    unit = cov / np.outer(*[np.where(sd > 0, sd, 1)] * 2)
    return np.linalg.eigvalsh(unit)[0] if np.allclose(unit, unit.T, atol=1e-6) else -np.inf


def checked(prior: Prior | None, p: int) -> Prior:
    """The prior (or the default), once its fixed-effects part is known to fit p columns."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a streamvi.Prior, not {type(prior).__name__}.")
    for key in (key for key in prior.beta or () if key not in range(p)):
        raise InputError(
            f"beta has the key {key!r}, but with arrays needs positions from 0 to {p - 1}."
        )
    for name in ("beta_mean", "beta_cov"):
        shape = np.shape(getattr(prior, name))
        if any(size != p for size in shape):
            raise InputError(f"{name} has shape {shape}, but there are {p} fixed effects.")
    return prior


def for_fixed(prior: Prior | None, effects: Sequence[str]) -> Prior:
    """As `checked`, for fixed effects that have names."""
    if isinstance(prior, Prior) and any(prior._labels):
        parts = zip(("beta_mean", "beta_cov"), prior._labels, strict=True)
        mean, cov = (_reordered(getattr(prior, name), own, effects, name) for name, own in parts)
        prior = _with_beta(prior, beta_mean=mean, beta_cov=cov)
    return checked(by_position(prior, effects), len(effects))


def by_position(prior: Prior | None, effects: Sequence[str]) -> Prior | None:
    """The prior with any names in its `beta` replaced by their positions among the effects."""
    if not (isinstance(prior, Prior) and prior.beta and isinstance(next(iter(prior.beta)), str)):
        return prior
    for name in (name for name in prior.beta if name not in effects):
        raise InputError(
            f"The prior names a fixed effect {name!r} that the model "
            f"lacks.{suggestion(name, effects)} "
            f"It has: {', '.join(effects) or 'none'}."
        )
    beta = {effects.index(name): own for name, own in prior.beta.items()}
    return _with_beta(prior, beta=beta)


def _with_beta(prior: Prior, **beta: Any) -> Prior:
    return Prior(**beta, noise=prior.noise, levels=prior.levels, parameters=prior.parameters)


def without_own(prior: Prior) -> Prior:
    """The prior less its parts for the likelihood's own parameters, so that it suits any family."""
    vars(copied := copy.copy(prior)).update(noise=None, parameters=None)
    return copied


def for_random(prior: BlockPrior, effects: Sequence[str]) -> BlockPrior:
    """The prior with any labelled scales in the order of some random effects."""
    if not (isinstance(prior, HuangWand) and prior._labels):
        return prior
    return HuangWand(df=prior.df, scale=_reordered(prior.scale, prior._labels, effects, "scale"))


def by_level(prior: Prior, count: int) -> tuple[LevelPrior, ...]:
    """The prior of each level, outermost first."""
    if isinstance(prior.levels, dict):
        raise InputError("Levels have names only in a formula. Give their priors as a tuple.")
    if prior.levels is not None and len(prior.levels) != count:
        raise InputError(f"The prior has {len(prior.levels)} levels, but the model has {count}.")
    return prior.levels or (None,) * count


def check_block(block: BlockPrior, size: int, where: str) -> None:
    """Refuse a prior that does not describe `size` correlated effects."""
    if isinstance(block, HalfT) and size > 1:
        raise InputError(f"{where} has {size} correlated effects: use HuangWand, not HalfT.")
    if np.shape(block.scale) not in ((), (size,)):
        raise InputError(f"{where} has {size} effects, but {len(block.scale)} prior scales.")


class VarianceTerm(NamedTuple):
    """A block of effects that have a covariance of their own, or the noise."""

    name: str
    prior: BlockPrior
    spread: Float[Array, " size"]
    """A typical size of each effect in the model's units, which sets the default scale."""
    draws: Scalar
    """The number of groups, or for the noise that of rows."""
    copies: int = 1
    """How many of a group's effects share the variance."""
    unit: Scalar = 1.0
    """The factor from the model's units to those in which the user gives scales."""
    further: Further | None = None


def own_terms(
    prior: Prior,
    dispersed: bool,
    further: Sequence[Further],
    spread: Float[Array, " 1"],
    n_rows: Scalar,
    unit: Scalar = 1.0,
) -> list[VarianceTerm]:
    """Those of the likelihood's own parameters. The `spread` and `unit` are the dispersion's."""
    if prior.noise and not dispersed:
        raise InputError("This family has no noise variance, so its prior cannot have noise.")
    given, names = prior.parameters or {}, [own.name for own in further]
    for name in (name for name in given if name not in names):
        raise InputError(
            f"The prior names a parameter {name!r} that the model lacks.{suggestion(name, names)} "
            f"It has: {', '.join(names) or 'none'}."
        )
    terms = [VarianceTerm("The noise", prior.noise or HalfT(), spread, n_rows, 1, unit)] * dispersed
    for own in further:
        terms.append(
            VarianceTerm(own.name, log_f(own, given.get(own.name)), spread, n_rows, further=own)
        )
    return terms


def log_f(parameter: Further, given: Normal | None = None) -> HalfT:
    """A further parameter's prior, as the `df` and `scale` that `VarianceBlocks` holds."""
    mean, sd = (given.mean, given.sd) if given else (parameter.mean, parameter.sd)
    df = 4 / (parameter.rate * sd) ** 2
    return HalfT(df=df, scale=jnp.exp(parameter.rate * mean / 2) / df**0.5)


def variance_blocks(levels: Sequence[Sequence[VarianceTerm]]) -> VarianceBlocks:
    """Fill in the defaults. The first level holds the likelihood's own parameters."""
    terms, rows = [term for level in levels for term in level], []
    for name, prior, spread, draws, copies, unit, _ in terms:
        check_block(prior, len(spread), name)
        scale = SCALE * spread if prior.scale is None else prior.scale / unit
        values = prior.df, scale, draws * copies
        rows.append([jnp.full(len(spread), value, spread.dtype) for value in values])
    df, scale, count = map(jnp.concatenate, zip(*rows, strict=True)) if rows else np.zeros((3, 0))
    sizes = tuple(tuple(len(term.spread) for term in level) for level in levels)
    every = tuple(term.copies for term in terms for _ in range(len(term.spread)))
    further = tuple(term.further for term in terms if term.further)
    return VarianceBlocks(df, scale, count, sizes, every, further)


def beta_rows(
    prior: Prior, default_sd: Float[Array, " p"], units: tuple[Array, Array] | None = None
) -> Float[Array, "p p+1"]:
    """The prior N(mean, cov) of β as least-squares rows [W | W mean], where WᵀW = cov⁻¹.

    With `units` (T, shift), the user's coefficients are Tβ + shift. The defaults are for β itself.
    """
    mean = jnp.asarray(0.0 if prior.beta_mean is None else prior.beta_mean, default_sd.dtype)
    cov = jnp.asarray(default_sd**2 if prior.beta_cov is None else prior.beta_cov, mean.dtype)
    if units and prior.beta_cov is not None:
        mean = mean - units[1]
    elif units and prior.beta_mean is not None:
        mean = jnp.asarray(np.linalg.solve(units[0], mean - units[1]))
    if cov.ndim < 2:
        root = jnp.diag(jnp.broadcast_to(cov**-0.5, default_sd.shape))
    else:
        root = lapack.cholesky(lapack.inverse(cov)).T
    rows = jnp.concatenate([root, (root * mean).sum(1, keepdims=True)], axis=1)
    for k, own in (prior.beta or {}).items():
        T, shift = units or (np.eye(len(rows), dtype=rows.dtype), np.zeros(len(rows), rows.dtype))
        rows = at(rows)[k].set((jnp.append(T[k], own.mean - shift[k]) / own.sd).astype(rows.dtype))
    if units and prior.beta:
        return lapack.qr(rows)
    if units and prior.beta_cov is not None:
        return lapack.qr(rows @ block_diag(units[0], 1))
    return rows
