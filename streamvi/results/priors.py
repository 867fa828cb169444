"""The priors of a fit in the data's units: in words, and whether they conflict with the data."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from streamvi.inference import newton
from streamvi.inference.ascent import Model, Result, ascend
from streamvi.inference.priors import BETA_SD, LINK_BETA_SD, SCALE, log_f
from streamvi.inference.sweeps import LinearModel, Sweep
from streamvi.inference.variance import VarianceBlocks
from streamvi.likelihoods.parameters import Further
from streamvi.results import parameters, summary
from streamvi.results.record import Record

CENTRED = "* This prior is for the effects at the means of the term's other columns."
_MEAN_SIGMA = "sigma at the means of its columns"
_SUSPECT, _CONFLICT = 1.5, 3.5  # standard deviations between a prior and the data
_IMPROBABLE = 1e-3


def _of_beta(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The prior means and standard deviations of the fixed effects."""
    rows, units = record.model.beta_rows, record.units
    root = units.beta @ np.linalg.inv(rows[:, :-1])
    mean, sd = root @ rows[:, -1] + units.beta_shift, np.linalg.norm(root, axis=1)
    return np.where(np.abs(mean) > 1e-12 * sd, mean, 0), sd


def described(record: Record) -> dict[str, str]:
    """The prior of each parameter."""
    blocks, own = record.model.blocks, record.family.dispersion
    T = np.asarray(record.units.of_variances(blocks))
    centred = np.count_nonzero(T, axis=1) > 1
    scales = zip(blocks.df, blocks.scale * np.diagonal(T), centred, strict=True)
    halves = [f"half-t({df:g}, {scale:.3g}){'*' * int(flag)}" for df, scale, flag in scales]
    found = [f"normal({mean:.3g}, {sd:.3g})" for mean, sd in zip(*_of_beta(record), strict=True)]
    for span in itertools.chain(*blocks.spans()[1:]):
        kind = "uniform" if (df := blocks.df[span.start]) == 2 else f"Huang-Wand({df:g})"
        pairs = itertools.combinations(centred[span], 2)
        found += [*halves[span], *(kind + "*" * any(pair) for pair in pairs)]
    if own:
        scale = (
            f"1/sqrt({own.name})" if own.power < 0 else _MEAN_SIGMA * bool(record.units.sigma.size)
        )
        found.append(halves[0] + f" on {scale}" * bool(scale))
    found += map(
        _log_f, blocks.further, *(a[blocks.dispersed :] for a in (blocks.df, blocks.scale))
    )
    if record.family.categories:
        found[0] += " on minus the mean threshold"
    return dict(zip(summary.parameter_names(record), found, strict=True))


def _log_f(own: Further, df: float, scale: float) -> str:
    mean, sd = round(np.log(df * scale**2) / own.rate, 12) + 0.0, 2 / (abs(own.rate) * df**0.5)
    name = own.name if own.power == 1 else f"{own.name}^{1 / own.power:.3g}"
    if own.scale in ("logit", "atanh") and np.allclose([mean, df], [0, 2]):
        return "uniform" + f" on {name}" * (own.power != 1)
    return f"log-F({mean:.3g}, {sd:.3g})" + f" on {own.scale}({name})" * bool(own.scale)


def _weak(blocks: VarianceBlocks) -> VarianceBlocks:
    """The same blocks, with no prior tighter than its default."""
    df, scale = np.array(blocks.df).clip(max=2), np.array(blocks.scale).clip(SCALE)
    for k, own in enumerate(map(log_f, blocks.further), blocks.dispersed):
        df[k], scale[k] = own.df, own.scale
    return replace(blocks, df=df, scale=scale)


def _are_given(blocks: VarianceBlocks) -> np.ndarray:
    """Which rows are further parameters whose priors are not their defaults."""
    weak = _weak(blocks)
    return blocks.is_further & ~np.isclose([blocks.df, blocks.scale], [weak.df, weak.scale]).all(0)


def from_data_alone(record: Record, model: Model, result: Result) -> tuple[LinearModel, Sweep]:
    """The fit under weak priors. It is made anew only if those of `result` may have moved it far.

    A variance can grow to absorb a conflict, so the fit itself need not show one.
    """
    rows, blocks, swept = np.asarray(model.beta_rows), model.blocks, result.sweep
    whitened = rows[:, :-1] @ swept.beta
    left, vectors = np.linalg.eigh(np.eye(len(rows)) - whitened[:, :-1] @ whitened[:, :-1].T)
    gaps = vectors.T @ (whitened[:, -1] - rows[:, -1]) / np.sqrt(left.clip(1e-12))
    tight = ((blocks.scale < 1) | (blocks.df > 2)) & (_sds(swept) > blocks.scale / 2)
    if (np.abs(gaps) > _SUSPECT).any() or np.where(
        blocks.is_further, _are_given(blocks), tight
    ).any():
        sd = BETA_SD if record.family.has_units() else 10 * LINK_BETA_SD
        model = replace(model, beta_rows=np.eye(*rows.shape) / sd, blocks=_weak(blocks)).placed()
        result = ascend(model, 1e-2, True, 30)[0]
    return result.working, result.sweep


def _sds(swept: Sweep) -> np.ndarray:
    return np.linalg.norm(np.linalg.inv(swept.root), axis=1)


def conflicts(record: Record, model: LinearModel, alone: Sweep) -> Iterator[str]:
    """Warn of each parameter that the data `alone` put far outside its prior."""
    (mean, sd), beta = _of_beta(record), record.units.beta @ alone.beta
    estimates = dict(zip(record.fixed, beta[:, -1] + record.units.beta_shift, strict=True))
    gaps = np.abs(list(estimates.values()) - mean) / np.hypot(
        sd, np.linalg.norm(beta[:, :-1], axis=1)
    )
    found = [record.fixed[k] for k in np.argsort(-gaps) if gaps[k] > _CONFLICT]

    # A standard deviation conflicts if even the low end of its plausible values is improbable.
    blocks, sds = record.model.blocks, _sds(alone)
    i, j = np.triu(blocks.same_block).nonzero()
    information = np.diagonal(newton.likelihood_derivatives(model, alone)[1][0])[i == j]
    slack = (information.clip(0) + 0.5) ** -0.5
    tails = 2 * special.stdtr(blocks.df, -sds * np.exp(-slack) / blocks.scale)
    # A further parameter can lie too far on either side.
    beyond = np.abs(np.log(sds**2 / (blocks.df * blocks.scale**2))) - 2 * slack
    two_sided = 2 * special.fdtr(blocks.df, blocks.df, np.exp(-beyond))
    tails = np.where(blocks.is_further, np.where(_are_given(blocks), two_sided, 1), tails)
    values = sds * np.diagonal(record.units.of_variances(blocks))
    values[: blocks.first] = parameters.values(record, list(values[: blocks.first] ** 2))
    names = (n for n in summary.parameter_names(record)[len(mean) :] if not n.startswith("cor("))
    for name, k in zip(names, np.roll(np.arange(len(sds)), -blocks.first), strict=True):
        estimates[name], found = values[k], found + [name] * int(tails[k] < _IMPROBABLE)
    if found:
        name, others = found[0], f" So do those of {', '.join(found[1:6])}." * (len(found) > 1)
        yield (
            f"The prior of {name}, {described(record)[name].rstrip('*')}, conflicts with the data, "
            f"which alone put it near {estimates[name]:.3g}.{others} The fit is a poor compromise. "
            "Check that the prior is in the data's units, or widen it."
        )
