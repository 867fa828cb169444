"""The standardised problem behind a formula fit: its columns, its prior, and the way back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamvi.errors import InputError
from streamvi.inference import families, priors
from streamvi.inference.host.units import Units
from streamvi.inference.priors import BlockPrior, HalfT, HuangWand, LevelPrior, Prior
from streamvi.inference.variance import VarianceBlocks
from streamvi.nested.kernels import block_diag
from streamvi.tables.design import Block, Design
from streamvi.tables.formula import suggestion
from streamvi.tables.nesting import level_name
from streamvi.tables.standardise import Basis, ColumnMoments

_FLAG_SD = 50.0
"""The most for a column of zeros and ones. Standardising a rare one would give it a prior sd in the
hundreds, and if it separates the outcomes the fit would crawl that far."""


@dataclass(frozen=True)
class Problem:
    mix: np.ndarray
    """Takes the design's stored columns to the standardised [Z_L ... Z_1 X y]."""
    beta_rows: np.ndarray
    blocks: VarianceBlocks
    units: Units
    fixed: list[str]
    """The names of the columns that were kept."""
    random: list[list[list[str]]]
    cautions: tuple[str, ...]


@dataclass(frozen=True)
class _Response:
    mix: np.ndarray
    centre: float
    spread: float
    mean_weight: float
    beta_sd: Any


def _standardised(design: Design, moments: ColumnMoments, fixed: Basis) -> _Response:
    if not (spread := float(moments.sd[-1])):
        raise InputError(f"The response {design.response} is constant.")
    if moments.explained_exactly(fixed):
        raise InputError(f"The fixed effects fit {design.response} exactly, leaving no noise.")
    mix = moments.combination(len(design.stored), fixed.constant.any()) / spread
    beta_sd = priors.BETA_SD * float(np.linalg.norm(moments.root @ mix))
    return _Response(mix, moments.mean[-1], spread, moments.total_weight / design.n_rows, beta_sd)


def _on_link_scale(moments: ColumnMoments, fixed: Basis) -> _Response:
    """A linear predictor has no units to remove."""
    index = [moments.index[column] for column in fixed.columns]
    is_flag = np.isclose(moments.sd**2, moments.mean * (1 - moments.mean), atol=0)[index]
    most = np.where(is_flag, _FLAG_SD / np.diagonal(fixed.transform), np.inf)
    beta_sd = np.minimum(priors.LINK_BETA_SD, most)
    return _Response(np.eye(len(moments.mean))[-1], 0.0, 1.0, 1.0, beta_sd)


def pose(design: Design, pooled: np.ndarray, prior: Any) -> Problem:
    """Standardise, set the default priors on that scale, and move the user's prior there."""
    moments, family = ColumnMoments(design, pooled), families.named(design.recipe.family)
    fixed = moments.basis(design.fixed)
    prior = priors.checked(prior, len(fixed.columns))
    response = _on_link_scale(moments, fixed) if family else _standardised(design, moments, fixed)
    spread, first = response.spread, priors.first_block(prior, not family or family.has_theta)
    noise_unit = spread * response.mean_weight**0.5

    rows = [_rows(block, np.array([noise_unit]), design.n_rows, 1) for block in first]
    random: list[list[Basis]] = []
    sizes = [(1,) * len(first)]
    levels = (
        design.level_names,
        design.random,
        _by_level(prior, design),
        design.nesting.groups.sizes,
    )
    for name, level, given, count in zip(*levels, strict=True):
        pairs = list(zip(level, _by_block(given, level, name), strict=True))
        random.append([_basis(moments, *pair, name) for pair in pairs])
        for (block, own), basis in zip(pairs, random[-1], strict=True):
            copies = len(block.columns) if block.shared else 1
            rows.append(_rows(own, spread * np.diagonal(basis.transform)[::copies], count, copies))
        sizes.append(tuple(part.shape[1] for part in rows[-len(level) :]))
    df, scale, counts, copies = np.hstack(rows)
    blocks = VarianceBlocks(df, scale, counts, tuple(sizes), tuple(map(int, copies)))

    units = Units.of(
        blocks,
        beta=spread * fixed.transform,
        beta_shift=fixed.constant * response.centre,
        levels=tuple(
            spread * block_diag(*(basis.transform for basis in level)) for level in random
        ),
        noise=noise_unit,
        log_jacobian=design.tally.log_weights / 2 - design.n_rows * np.log(noise_unit),
    )
    parts = [*(basis.mix for level in random[::-1] for basis in level), fixed.mix, response.mix]
    return Problem(
        np.column_stack(parts) / response.mean_weight**0.5,
        _beta_rows(prior, units, response.beta_sd),
        blocks,
        units,
        fixed.names,
        [[basis.names for basis in level] for level in random],
        tuple(_dropped_columns(design, fixed, random)),
    )


def _basis(moments: ColumnMoments, block: Block, prior: BlockPrior, level: str) -> Basis:
    if getattr(prior, "shared", 1) > 1:
        raise InputError("A formula says which effects share a variance. Leave out shared.")
    # A scale in the data's units describes the effects as they are, not centred.
    columns, centre = block.columns, prior.scale is None
    basis = moments.alike(columns) if block.shared else moments.basis(columns, centre)
    if not basis.columns:
        raise InputError(f"The random effect {columns[0].name} of {level!r} is always zero.")
    size = 1 if block.shared else len(basis.columns)
    priors.check_block(prior, size, f"The random term for {level!r}")
    return basis


def _dropped_columns(design: Design, fixed: Basis, random: list[list[Basis]]) -> Iterator[str]:
    parts = {"fixed effects": fixed.dropped}
    for name, level in zip(design.level_names, random, strict=True):
        parts[f"random effects of {name!r}"] = [c for basis in level for c in basis.dropped]
    for part, names in parts.items():
        if names:
            yield (
                f"Dropped from the {part}, as empty, constant or a combination of other columns: "
                f"{', '.join(names)}."
            )


def _rows(block: BlockPrior, unit: np.ndarray, groups: int, copies: int) -> np.ndarray:
    """The degrees of freedom, standardised scale, count and copies for each row of a block."""
    scale = priors.SCALE if block.scale is None else block.scale / unit
    values = block.df, scale, groups * copies, copies
    return np.stack([np.full(unit.shape, value, float) for value in values])


def _beta_rows(prior: Prior, units: Units, default_sd: Any) -> np.ndarray:
    p = len(units.beta)
    mean = (0.0 if prior.beta_mean is None else np.asarray(prior.beta_mean)) - units.beta_shift
    if prior.beta_cov is None:
        mean = np.zeros(p) if prior.beta_mean is None else np.linalg.solve(units.beta, mean)
        return priors.beta_rows(mean, np.array(default_sd**2), p)
    rows = priors.beta_rows(mean, np.asarray(prior.beta_cov), p)
    return np.linalg.qr(rows @ block_diag(units.beta, 1)).R


def _by_level(prior: Prior, design: Design) -> Sequence[LevelPrior]:
    """The population's smooths have priors only by name."""
    names, given = [level_name(g) for g in design.nesting.groupings if g], prior.levels
    smooths = [str(block.shared) for block in design.outline.level(())]
    if not isinstance(given, dict):
        given = dict(zip(names, priors.by_level(prior, len(names)), strict=True))
    for name in (name for name in given if name not in names + smooths):
        hint = suggestion(str(name), names + smooths) or f" It has: {', '.join(names + smooths)}."
        raise InputError(f"The prior names a level {name!r} that the model lacks.{hint}")
    for name in (name for name in smooths if isinstance(given.get(name), Sequence)):
        raise InputError(f"The prior of {name} must be one HalfT.")
    return [*map(given.get, names), *[tuple(map(given.get, smooths))] * bool(smooths)]


def _by_block(given: LevelPrior, blocks: list[Block], level: str) -> list[BlockPrior]:
    """One prior for each of a level's terms. A single prior is shared out among them."""
    if not isinstance(given, Sequence):
        if given is None or len(blocks) == 1 or np.ndim(given.scale) == 0:
            return _by_block([given] * len(blocks), blocks, level)
        edges = np.cumsum([1 if block.shared else len(block.columns) for block in blocks])
        priors.check_block(given, int(edges[-1]), repr(level))
        return [HuangWand(df=given.df, scale=scale) for scale in np.split(given.scale, edges[:-1])]
    if len(given) != len(blocks):
        raise InputError(f"{level!r} has {len(blocks)} random terms, but {len(given)} priors.")
    pairs = zip(given, blocks, strict=True)
    return [own or (HalfT() if block.shared else HuangWand()) for own, block in pairs]
