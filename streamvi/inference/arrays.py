"""From a caller's arrays and prior to a model."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from streamvi.errors import InputError
from streamvi.inference import priors
from streamvi.inference.ascent import Model
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.priors import BlockPrior, HalfT, HuangWand, LevelPrior, Prior, VarianceTerm
from streamvi.inference.sites import Likelihood
from streamvi.inference.sweeps import LinearModel
from streamvi.inference.variance import VarianceBlocks
from streamvi.inference.whitened import WhitenedModel
from streamvi.likelihoods import families
from streamvi.likelihoods.family import Family
from streamvi.likelihoods.residuals import Residuals
from streamvi.linalg import columns
from streamvi.linalg.groups import Groups
from streamvi.linalg.reduction import reduce_differentiably
from streamvi.linalg.top.choice import top_solver
from streamvi.runtime import Array, Module, Scalar, field, jnp, lax


class ModelArrays(Module):
    """All the arrays of a model, which any array function takes in place of its first four."""

    y: Float[Array, " rows"] | Float[Array, "rows 2"]
    X: Float[Array, "rows p"]
    Z: tuple[Float[Array, "rows _"], ...]
    groups: Groups
    offset: Float[Array, " rows"] | None
    weights: Float[Array, " rows"] | None
    family: str = field(static=True)
    _residuals: Residuals | None = field(default=None, kw_only=True)


class Inputs(Module):
    """The arguments that say what the model is, once they have been checked."""

    arrays: columns.Arrays
    failures: Float[Array, " rows"] | None
    """If y came as two columns, the second."""
    prior: Prior
    family: type[Family] = field(static=True)
    residuals: Residuals | None = None

    @property
    def plain(self) -> bool:
        """Whether it is the paper's model: Gaussian, with one unknown σ and independent rows."""
        return self.family.learns_sigma() and not self.residuals

    def likelihood(self) -> Likelihood:
        y, weights, offset = self.arrays.y, self.arrays.weights, self.arrays.offset
        ones = jnp.ones_like(y)
        observed = self.family(y, ones if self.failures is None else y + self.failures)
        offset = jnp.zeros_like(y) if offset is None else offset
        return Likelihood(observed, offset, ones if weights is None else weights)

    def cleaned(self) -> "Inputs":
        """Where each row of no weight is a copy of another, so that nothing in it can matter."""
        if (weights := self.arrays.weights) is None:
            return self
        (y, X, Z, _, _, offset), other = self.arrays, (weights > 0).argmax()
        y, X, Z, offset, failures = jax.tree.map(
            lambda a: jnp.where(weights > 0, a.T, lax.stop_gradient(a)[other][..., None]).T,
            (y, X, Z, offset, self.failures),
        )
        return replace(
            self, arrays=replace(self.arrays, y=y, X=X, Z=Z, offset=offset), failures=failures
        )

    def filled(self) -> list[Bool[Array, " _"]]:
        """For each level, which groups have a row that counts. It is empty if they all must."""
        groups, weights = self.arrays.groups, self.arrays.weights
        if weights is None:
            return groups.filled(np.ones(groups.n_rows, bool)) if groups.given else []
        return groups.filled(weights > 0)

    def without_empty(self, filled: Sequence[Array]) -> "Inputs":
        groups = self.arrays.groups.without_empty(filled)
        return replace(self, arrays=replace(self.arrays, groups=groups))


def checked(
    y: ArrayLike | ModelArrays,
    X: ArrayLike | None,
    Z: Sequence[ArrayLike] | None,
    groups: Groups | None,
    prior: Prior | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    family: str = "gaussian",
    crossed: bool = False,
    link: str | None = None,
) -> Inputs:
    """Check shapes, and values unless they are traced. `crossed` allows crossed factors."""
    residuals = None
    if isinstance(design := y, ModelArrays):
        if not (X is None and Z is None and groups is None):
            raise InputError("A design has its own X, Z and groups. Give any others by keyword.")
        if (
            family != "gaussian"
            and families.named(family).name != families.named(design.family).name
        ):
            raise InputError(f"The design is of the family {design.family!r}, not {family!r}.")
        y, X, Z, groups, residuals = design.y, design.X, design.Z, design.groups, design._residuals
        family = family if "(" in family and "(" not in design.family else design.family
        weights = design.weights if weights is None else weights
        prior = priors.by_position(prior, getattr(design, "columns", ()))
        offset = design.offset if offset is None else offset
    if X is None or Z is None or groups is None:
        raise InputError("Give y, X, Z and groups, or in their place a streamvi.design.")
    kind = families.named(family, link=link)
    given = y if isinstance(y, jax.core.Tracer) else np.asarray(y)
    if kind.categories == ():
        kind = families.named(kind.text, categories=_categories(given))
    paired, found = kind.has_trials and given.shape[1:] == (2,), []
    for part in (given[:, 0], given[:, 1]) if paired else (given,):
        found.append(columns.checked(part, X, Z, groups, weights, offset, crossed=crossed))
        kind.check(part, "y", "index {}".format, binary=kind.has_trials and not paired)
    prior = priors.checked(prior, found[0].X.shape[1])
    known = not (weights is None or isinstance(weights, jax.core.Tracer))
    if residuals and residuals.previous is not None and known and not np.all(np.asarray(weights)):
        raise InputError("With ar(), no weight may be zero. Leave the row out of the design.")
    return Inputs(found[0], found[1].y if paired else None, prior, kind, residuals)


def _categories(y: Array) -> tuple[float, ...]:
    if isinstance(y, jax.core.Tracer):
        raise InputError(
            "A traced ordinal response does not show its categories. Use a streamvi.design, or "
            "name them, as in family='ordinal(categories = c(1, 2, 3))'."
        )
    if y.dtype.kind not in "biuf" or not np.isfinite(y).all():
        raise InputError("y must hold finite numbers.")
    return tuple(np.unique(y).astype(float).tolist())


def build_model(inputs: Inputs) -> Model:
    if not inputs.family.conjugate:
        return _generalised_model(inputs)
    return _whitened_model(inputs, inputs.residuals) if inputs.residuals else linear_model(inputs)


def linear_model(inputs: Inputs) -> LinearModel:
    """Reduce the rows, and scale the default priors to the response."""
    stored, crossed, q, beta_rows, blocks, log_jacobian = _gaussian_parts(inputs)
    groups = inputs.arrays.groups
    rows = reduce_differentiably(stored, groups.layout, q)
    solver = top_solver(stored, crossed, groups.cells, q)
    return LinearModel(rows, groups.layout.tree, solver, beta_rows, blocks, log_jacobian)


def _whitened_model(inputs: Inputs, residuals: Residuals) -> WhitenedModel:
    stored, crossed, q, beta_rows, blocks, log_jacobian = _gaussian_parts(inputs)
    used = 1 if inputs.arrays.weights is None else inputs.arrays.weights > 0
    covariates, gaps = jax.tree.map(
        lambda a: (a * used).astype(stored.dtype), (residuals.covariates, residuals.gaps)
    )
    residuals = replace(residuals, covariates=covariates, gaps=gaps)
    rows = stored, None, crossed, inputs.arrays.groups, residuals
    return WhitenedModel(*rows, beta_rows, blocks, q, log_jacobian)


def _gaussian_parts(
    inputs: Inputs,
) -> tuple[Array, tuple[Array, ...], int, Array, VarianceBlocks, Array]:
    """The weighted columns, those of each crossed factor, how many of the first are random, the
    priors of β and of the variances, and the log Jacobian."""
    inputs, sigma = inputs.cleaned(), inputs.family.sigma
    (_, X, Z, groups, weights, _), y = inputs.arrays, inputs.arrays.response
    weights = jnp.ones_like(y) if weights is None else weights
    used, nested = weights > 0, Z[: groups.depth]
    positive, n_rows = jnp.where(used, weights / (sigma or 1) ** 2, 1), used.sum()
    root, q = jnp.sqrt(positive) * used, sum(z.shape[1] for z in nested)
    stored = columns.side_by_side(y, X, nested) * root
    beta_rows, blocks = _in_units_of(y, inputs, weights, weights.sum() / n_rows, n_rows)
    log_jacobian = jnp.log(positive / (2 * np.pi) if sigma else positive)
    crossed = tuple(z.T * root for z in Z[groups.depth :])
    return stored, crossed, q, beta_rows, blocks, (log_jacobian * used).sum() / 2


def _in_units_of(
    y: Array, inputs: Inputs, weights: Array, mean_weight: Scalar, n_rows: Array
) -> tuple[Array, VarianceBlocks]:
    """The priors of β and of the variances, with their defaults scaled to a response."""
    spread = _size(y - (y * weights).sum() / weights.sum(), weights)
    blocks = _variance_blocks(inputs, weights, spread, spread * mean_weight**0.5, n_rows)
    beta_sd = priors.BETA_SD * _size(y, weights) / _size(inputs.arrays.X, weights)
    return priors.beta_rows(inputs.prior, beta_sd), blocks


def _generalised_model(inputs: Inputs) -> GeneralisedModel:
    """On the scale of a link function, the default priors have no units."""
    inputs = inputs.cleaned()
    (y, X, Z, groups, *_), likelihood = inputs.arrays, inputs.likelihood()
    weights, one = likelihood.weights * likelihood.family.trials, jnp.ones((), y.dtype)
    if inputs.family.has_units():
        beta_rows, blocks = _in_units_of(
            inputs.arrays.response, inputs, weights, 1.0, weights.sum()
        )
    else:
        blocks = _variance_blocks(inputs, weights, one, one, weights.sum())
        beta_rows = priors.beta_rows(inputs.prior, priors.LINK_BETA_SD / _size(X, weights))
    stored, crossed = columns.side_by_side(y, X, Z[: groups.depth])[:-1], Z[groups.depth :]
    rows = stored, None, tuple(z.T for z in crossed), groups, groups.layout.row_slots(len(y))
    return GeneralisedModel(*rows, likelihood, beta_rows, blocks, len(stored) - X.shape[1])


def _size(values: Array, weights: Array) -> Array:
    """The weighted root mean square of each column, or one for a column of zeros."""
    square = (values.T**2 * weights).sum(-1) / weights.sum()
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def _variance_blocks(
    inputs: Inputs, weights: Array, spread: Array, noise: Array, n_rows: Array
) -> VarianceBlocks:
    """`spread` is the typical size of the linear predictor, and `noise` that of the noise."""
    family = inputs.family
    further = (inputs.residuals or family).further
    levels = [priors.own_terms(inputs.prior, bool(family.dispersion), further, noise[None], n_rows)]
    Z, groups = inputs.arrays.Z, inputs.arrays.groups
    for k, given in enumerate(priors.by_level(inputs.prior, len(Z))):
        name, terms, sizes = f"Z[{k}]", [], _size(Z[k], weights)
        known = groups.blocks[k] if groups.blocks else ()
        for prior, size, copies in _blocks(given, known, len(sizes), name):
            own, sizes = sizes[: size * copies], sizes[size * copies :]
            own = jnp.sqrt((own**2).sum(keepdims=True)) if copies > 1 else own
            terms.append(VarianceTerm(name, prior, spread / own, groups.count(k), copies))
        levels.append(terms)
    return priors.variance_blocks(levels)


def _blocks(
    given: LevelPrior, known: Sequence[tuple[int, int]], total: int, where: str
) -> list[tuple[BlockPrior, int, int]]:
    """The prior, size and copies of each block of a level that has a `total` of columns.

    The blocks that are `known` from a formula hold, unless the priors describe others.
    """
    listed = list(given) if isinstance(given, Sequence) else [given]
    for_all = len(listed) == 1 and not np.ndim(getattr(listed[0], "scale", 0))
    alike = listed * len(known) if for_all else listed
    plain = all(getattr(prior, "shared", 1) == 1 for prior in listed)
    if plain and len(alike) == len(known) and sum(a * b for a, b in known) == total:
        pairs = zip(alike, known, strict=True)
        return [(a or (HalfT() if n > 1 else HuangWand()), size, n) for a, (size, n) in pairs]
    blocks = [prior or HuangWand() for prior in listed]
    copies = [getattr(prior, "shared", 1) for prior in blocks]
    sizes = np.floor_divide(_widths(blocks, total, where), copies).tolist()
    return list(zip(blocks, sizes, copies, strict=True))


def _widths(blocks: Sequence[BlockPrior], total: int, where: str) -> list[int]:
    """The lengths of the scales give the blocks' sizes. One without any takes what is left."""
    widths = [b.shared if isinstance(b, HalfT) else int(np.size(b.scale)) for b in blocks]
    unsized = (isinstance(b, HuangWand) and not np.ndim(b.scale) for b in blocks)
    loose = np.flatnonzero(list(unsized))
    if len(blocks) == 1 and getattr(blocks[0], "shared", 1) == 1:
        return [total]
    if len(loose) == 1:
        widths[loose[0]] += max(total - sum(widths), 0)
    if sum(widths) != total:
        raise InputError(f"{where} has {total} columns, but its priors cover {sum(widths)}.")
    return widths
