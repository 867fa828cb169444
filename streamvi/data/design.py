"""The design of a fit: its standardised model, its names, and the way back to the data's units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from streamvi import progress
from streamvi.data import remarks
from streamvi.data.bases import Basis, ColumnMoments
from streamvi.data.columns import Block
from streamvi.data.encoding import Encoding, Training
from streamvi.data.levels import Level, grouping_name
from streamvi.data.model import model_of, reduced
from streamvi.data.reading import ModelMatrix, RowCounts
from streamvi.data.units import Units
from streamvi.errors import InputError, suggestion
from streamvi.frozen import Frozen
from streamvi.inference import priors
from streamvi.inference.ascent import Model
from streamvi.inference.generalised import GeneralisedModel
from streamvi.inference.priors import BlockPrior, HalfT, HuangWand, LevelPrior, Prior, VarianceTerm
from streamvi.inference.sites import Likelihood
from streamvi.likelihoods import families
from streamvi.likelihoods.family import Family
from streamvi.likelihoods.parameters import Further
from streamvi.likelihoods.residuals import sigma_coefficient
from streamvi.linalg import qr
from streamvi.linalg.groups import GroupIndex
from streamvi.linalg.kernels import block_diag
from streamvi.runtime import Array, fused, processes, sum_rows

_FLAG_SD = 50.0
"""The largest default prior sd for a column of zeros and ones. Standardising a rare one would give
it an sd in the hundreds, and if it separates the outcomes the fit would crawl that far."""


class Design(Frozen):
    """All that is known of a fit before it is solved."""

    encoding: Encoding
    groups: GroupIndex
    counts: RowCounts
    training: Training | None
    fixed: list[str]
    """The names of the fixed effects that were kept."""
    levels: list[Level]
    pooled: Float[Array, "stored stored"]
    """The R of a QR decomposition of the stored columns."""
    column_map: Float[np.ndarray, "stored columns"]
    """The matrix that takes those to the standardised [Z_L ... Z_1 X y]."""
    units: Units
    model: Model
    warnings: tuple[str, ...]

    @property
    def family(self) -> type[Family]:
        return families.named(self.encoding.family)


class _Scale(NamedTuple):
    """How the linear predictor is standardised, and the default prior sd of β on that scale."""

    response: np.ndarray
    beta_sd: np.ndarray
    centre: float = 0.0
    spread: float = 1.0
    mean_weight: float = 1.0


def standardise(read: ModelMatrix, prior: Prior | None, earlier: Array | None = None) -> Design:
    """Standardise the columns, set the default priors on that scale, and move the user's there.

    `earlier` is the `pooled` of any rows that are now known only by their sites.
    """
    encoding, groups, n_rows = read.encoding, read.groups, read.counts.n_rows
    training, q = read.training, read.outline.n_random
    likelihood, family = training and training.likelihood, families.named(encoding.family)
    progress.report(f"reducing {n_rows:,} rows")
    rows = None
    if likelihood:
        pooled = _pooled(read, likelihood, earlier)
    else:
        pooled = (rows := reduced(read.matrix, groups, q)).pooled
    moments = ColumnMoments(encoding, np.asarray(pooled))
    fixed = moments.basis(read.outline.fixed)
    prior = priors.for_fixed(prior, fixed.names)
    linear = family.has_units()
    scale = _response_scale(read, moments, fixed) if linear else _link_scale(moments, fixed)

    noise = family.sigma or scale.spread * scale.mean_weight**0.5
    sigma = moments.basis(read.outline.sigma)
    further = family.further or _of_residuals(sigma, training)
    terms = [priors.own_terms(prior, bool(family.dispersion), further, np.ones(1), n_rows, noise)]
    random, levels = [], []
    by_labels = _level_priors(prior, read)
    for k, (labels, given) in enumerate(zip(encoding.labels, by_labels, strict=True)):
        name, blocks, size = grouping_name(labels), read.outline.level(labels), int(groups.count(k))
        pairs = zip(blocks, _block_priors(given, blocks, name), strict=True)
        whole = int(processes.total(size)) if k < groups.depth else size
        found = [_random_term(moments, *pair, name, whole, scale.spread) for pair in pairs]
        random.append([basis for basis, _ in found])
        terms.append([term for _, term in found])
        effects, shared = [basis.names for basis in random[-1]], [block.shared for block in blocks]
        levels.append(Level(name, labels, effects, size, shared))

    units = Units(
        beta=scale.spread * fixed.transform,
        beta_shift=fixed.constant * scale.centre,
        levels=tuple(
            scale.spread * np.asarray(block_diag(*(b.transform for b in a))) for a in random
        ),
        noise=noise,
        log_jacobian=log_jacobian(read, n_rows, noise),
        sigma=sigma.column_map[:, 1:],
    )
    parts = [*(b.column_map for level in random[::-1] for b in level), fixed.column_map]
    column_map = np.column_stack([*parts, scale.response]) * (scale.spread / noise)
    variances = priors.variance_blocks(terms)
    beta_rows = priors.beta_rows(prior, scale.beta_sd, (units.beta, units.beta_shift))

    model = model_of(read, rows, column_map, units, beta_rows, variances)
    if training and isinstance(model, GeneralisedModel) and not linear:
        own = jax.tree.map(lambda a: a[: groups.n_rows], model.likelihood)
        training = replace(training, likelihood=own)
    warnings = *remarks.suspect_labels(encoding), *_dropped_columns(fixed, sigma, levels, random)
    counts = read.counts + RowCounts(notes=tuple(remarks.how_read(encoding)))
    names = encoding, groups, counts, training, fixed.names, levels
    return Design(*names, pooled, column_map, units, model, warnings)


def log_jacobian(read: ModelMatrix, n_rows: int, noise: float) -> float:
    """What standardising the responses of the last `n_rows` takes from their log density."""
    if likelihood := read.training and read.training.likelihood:
        return float(-np.log(noise) * sum_rows(lambda weights: weights, likelihood.weights))
    # A model whose rows have the variance one leaves out the normal density's constant too.
    known = families.named(read.encoding.family).sigma is not None
    return read.counts.log_weights / 2 - n_rows * (np.log(noise) + known * np.log(2 * np.pi) / 2)


def _of_residuals(sigma: Basis, training: Training | None) -> list[Further]:
    sds = 1 / np.diagonal(sigma.transform)[1:]
    rho = [training.series.correlation()] if training and training.series else []
    return [*map(sigma_coefficient, sigma.names[1:], sds.tolist()), *rho]


def _pooled(read: ModelMatrix, likelihood: Likelihood, earlier: Array | None) -> Array:
    """The R of a QR decomposition of the columns, where each trial counts alike and rows once."""

    def part(columns: np.ndarray, rows: Likelihood) -> Array:
        return qr.triangle((columns * np.sqrt(rows.weights * rows.family.trials)).T).T

    pooled = qr.of_all(qr.triangle(fused(part, read.matrix[:, : read.groups.n_rows], likelihood).T))
    if not pooled[0, 0]:
        raise InputError(f"The response {read.encoding.formula.response} has no trials in any row.")
    new = read.counts.n_rows - (0 if earlier is None else earlier[0, 0] ** 2)
    pooled = pooled * np.sqrt(new) / abs(pooled[0, 0])
    return pooled if earlier is None else qr.triangle(np.vstack([earlier, pooled]))


def _response_scale(read: ModelMatrix, moments: ColumnMoments, fixed: Basis) -> _Scale:
    name, sigma = read.encoding.response, families.named(read.encoding.family).sigma
    mean_weight = moments.total_weight / read.counts.n_rows
    if not (spread := float(moments.sd[-1]) or (sigma or 0) / mean_weight**0.5):
        raise InputError(f"The response {name} is constant.")
    if not sigma and moments.explained_exactly(fixed):
        raise InputError(f"The fixed effects fit {name} exactly, leaving no noise.")
    response = moments.combination(len(moments.sd) - 1, fixed.constant.any()) / spread
    size = float(np.linalg.norm(moments.root @ response)) or 1.0
    beta_sd = np.full(len(fixed.columns), priors.BETA_SD * size)
    return _Scale(response, beta_sd, moments.mean[-1], spread, mean_weight)


def _link_scale(moments: ColumnMoments, fixed: Basis) -> _Scale:
    """On the scale of a link function, the linear predictor has no units to remove."""
    index = [moments.index[column] for column in fixed.columns]
    is_flag = np.isclose(moments.sd**2, moments.mean * (1 - moments.mean), atol=0)[index]
    most = np.where(is_flag, _FLAG_SD / np.diagonal(fixed.transform), np.inf)
    return _Scale(np.eye(len(moments.mean))[-1], np.minimum(priors.LINK_BETA_SD, most))


def _random_term(
    moments: ColumnMoments, block: Block, prior: BlockPrior, level: str, groups: int, spread: float
) -> tuple[Basis, VarianceTerm]:
    if getattr(prior, "shared", 1) > 1:
        raise InputError("A formula says which effects share a variance. Leave out shared.")
    # A scale in the data's units describes the effects as they are, not centred.
    columns, centre = block.columns, prior.scale is None
    basis = moments.alike(columns) if block.shared else moments.basis(columns, centre)
    if not basis.columns:
        raise InputError(f"The random effect {columns[0].name} of {level!r} is always zero.")
    copies = len(columns) if block.shared else 1
    unit = spread * np.diagonal(basis.transform)[::copies]
    name = f"The random term for {level!r}"
    prior = priors.for_random(prior, [block.shared] if block.shared else basis.names)
    return basis, VarianceTerm(name, prior, np.ones(len(unit)), groups, copies, unit)


def _dropped_columns(
    fixed: Basis, sigma: Basis, levels: list[Level], random: list[list[Basis]]
) -> Iterator[str]:
    parts = {"fixed effects": fixed.dropped, "formula for sigma": sigma.dropped}
    for level, bases in zip(levels, random, strict=True):
        parts[f"random effects of {level.name!r}"] = [c for basis in bases for c in basis.dropped]
    for part, names in parts.items():
        if names:
            yield (
                f"Dropped from the {part}, as empty, constant or a combination of other columns: "
                f"{', '.join(names)}."
            )


def _level_priors(prior: Prior, read: ModelMatrix) -> Sequence[LevelPrior]:
    """The prior of each level. The population's smooths have priors only by name."""
    names, given = [grouping_name(g) for g in read.encoding.labels if g], prior.levels
    smooths = [str(block.shared) for block in read.outline.level(())]
    if not isinstance(given, dict):
        given = dict(zip(names, priors.by_level(prior, len(names)), strict=True))
    for name in (name for name in given if name not in names + smooths):
        hint = suggestion(str(name), names + smooths) or f" It has: {', '.join(names + smooths)}."
        raise InputError(f"The prior names a level {name!r} that the model lacks.{hint}")
    for name in (name for name in smooths if isinstance(given.get(name), Sequence)):
        raise InputError(f"The prior of {name} must be one HalfT.")
    return [*map(given.get, names), *[tuple(map(given.get, smooths))] * bool(smooths)]


def _block_priors(given: LevelPrior, blocks: list[Block], level: str) -> list[BlockPrior]:
    """One prior for each of a level's terms. A single prior is shared out among them."""
    if not isinstance(given, Sequence):
        if given is None or len(blocks) == 1 or np.ndim(given.scale) == 0:
            return _block_priors([given] * len(blocks), blocks, level)
        names = [
            [block.shared] if block.shared else [a.name for a in block.columns] for block in blocks
        ]
        edges, given = np.cumsum(list(map(len, names))), priors.for_random(given, sum(names, []))
        priors.check_block(given, int(edges[-1]), repr(level))
        return [HuangWand(df=given.df, scale=scale) for scale in np.split(given.scale, edges[:-1])]
    if len(given) != len(blocks):
        raise InputError(f"{level!r} has {len(blocks)} random terms, but {len(given)} priors.")
    pairs = zip(given, blocks, strict=True)
    return [own or (HalfT() if block.shared else HuangWand()) for own, block in pairs]
