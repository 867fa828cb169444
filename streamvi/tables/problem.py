"""The standardised problem behind a formula fit: its columns, its prior, and the way back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from streamvi.errors import InputError
from streamvi.inference import families, priors
from streamvi.inference.priors import BlockPrior, HuangWand, LevelPrior, Prior
from streamvi.inference.units import Units
from streamvi.inference.variance import VarianceBlocks
from streamvi.tables.columns import Column
from streamvi.tables.design import Design
from streamvi.tables.formula import suggestion
from streamvi.tables.standardise import Basis, Moments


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
    beta_sd: float


def _standardised(design: Design, moments: Moments, fixed: Basis) -> _Response:
    if not (spread := float(moments.sd[-1])):
        raise InputError(f"The response {design.response} is constant.")
    if moments.explained_exactly(fixed):
        raise InputError(f"The fixed effects fit {design.response} exactly, leaving no noise.")
    mix = moments.combination(len(design.stored), fixed.constant.any()) / spread
    beta_sd = priors.BETA_SD * float(np.linalg.norm(moments.root @ mix))
    return _Response(mix, moments.mean[-1], spread, moments.total_weight / design.n_rows, beta_sd)


def _on_link_scale(moments: Moments) -> _Response:
    """A linear predictor has no units to remove."""
    return _Response(np.eye(len(moments.mean))[-1], 0.0, 1.0, 1.0, priors.LINK_BETA_SD)


def pose(design: Design, pooled: np.ndarray, prior: Any) -> Problem:
    """Standardise, set the default priors on that scale, and move the user's prior there."""
    moments, family = Moments(design, pooled), families.named(design.recipe.family)
    fixed = moments.basis(design.fixed)
    prior = priors.checked(prior, len(fixed.columns))
    response = _on_link_scale(moments) if family else _standardised(design, moments, fixed)
    spread, first = response.spread, priors.first_block(prior, not family or family.has_theta)
    noise_unit = spread * response.mean_weight**0.5

    rows = [_rows(block, np.array([noise_unit]), design.n_rows) for block in first]
    random: list[list[Basis]] = []
    for name, level, given, count in zip(
        design.level_names,
        design.random,
        _by_level(prior, design),
        design.nesting.groups.sizes,
        strict=True,
    ):
        random.append([])
        for columns, block in zip(level, _by_block(given, level, name), strict=True):
            # A scale in the data's units describes the effects as they are, not centred.
            basis = moments.basis(columns, centre=block.scale is None)
            if not basis.columns:
                raise InputError(f"The random effect {columns[0].name} of {name!r} is always zero.")
            priors.check_block(block, len(basis.columns), f"The random term for {name!r}")
            rows.append(_rows(block, spread * np.diagonal(basis.transform), count))
            random[-1].append(basis)
    sizes = ((1,) * len(first), *(tuple(len(basis.columns) for basis in level) for level in random))

    units = Units(
        beta=spread * fixed.transform,
        beta_shift=fixed.constant * response.centre,
        levels=tuple(
            spread * block_diag(*(basis.transform for basis in level)) for level in random
        ),
        noise=noise_unit,
        log_jacobian=design.tally.log_weights / 2 - design.n_rows * np.log(noise_unit),
    )
    parts = [*(basis.mix for level in random[::-1] for basis in level), fixed.mix, response.mix]
    df, scale, counts = np.hstack(rows)
    return Problem(
        np.column_stack(parts) / response.mean_weight**0.5,
        _beta_rows(prior, units, response.beta_sd),
        VarianceBlocks(df, scale, counts, sizes),
        units,
        fixed.names,
        [[basis.names for basis in level] for level in random],
        tuple(_dropped_columns(design, fixed, random)),
    )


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


def _rows(block: BlockPrior, unit: np.ndarray, count: int) -> np.ndarray:
    """The degrees of freedom, standardised scale and count for each effect of a block."""
    scale = priors.SCALE if block.scale is None else block.scale / unit
    return np.stack([np.full(unit.shape, value, float) for value in (block.df, scale, count)])


def _beta_rows(prior: Prior, units: Units, default_sd: float) -> np.ndarray:
    p = len(units.beta)
    mean = (0.0 if prior.beta_mean is None else np.asarray(prior.beta_mean)) - units.beta_shift
    if prior.beta_cov is None:
        mean = np.zeros(p) if prior.beta_mean is None else np.linalg.solve(units.beta, mean)
        return priors.beta_rows(mean, np.array(default_sd**2), p)
    rows = priors.beta_rows(mean, np.asarray(prior.beta_cov), p)
    return np.linalg.qr(rows @ block_diag(units.beta, 1)).R


def _by_level(prior: Prior, design: Design) -> Sequence[LevelPrior]:
    names = design.level_names
    if not isinstance(prior.levels, dict):
        return priors.by_level(prior, len(names))
    for name in prior.levels:
        if name not in names:
            hint = suggestion(str(name), names) or f" The levels are: {', '.join(names)}."
            raise InputError(f"The prior names a level {name!r} that the model lacks.{hint}")
    return [prior.levels.get(name) for name in names]


def _by_block(given: LevelPrior, blocks: list[list[Column]], level: str) -> list[BlockPrior]:
    """One prior for each of a level's terms. A single prior is shared out among them."""
    if isinstance(given, Sequence):
        if len(given) != len(blocks):
            raise InputError(f"{level!r} has {len(blocks)} random terms, but {len(given)} priors.")
        return [block or HuangWand() for block in given]
    if given is None or len(blocks) == 1 or np.ndim(given.scale) == 0:
        return [given or HuangWand()] * len(blocks)
    edges = np.cumsum([len(block) for block in blocks])
    priors.check_block(given, int(edges[-1]), repr(level))
    return [HuangWand(df=given.df, scale=scale) for scale in np.split(given.scale, edges[:-1])]
