"""The priors of a fit in the data's units: in words, and whether they conflict with the data."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from streamvi.inference import newton
from streamvi.inference.ascent import Model, Result, ascend
from streamvi.inference.priors import BETA_SD, LINK_BETA_SD, SCALE
from streamvi.inference.sweeps import LinearModel, Sweep
from streamvi.results import summary
from streamvi.results.record import Record

CENTRED = "* This prior is for the effects at the means of the term's other columns."
_SUSPECT, _CONFLICT = 1.5, 3.5  # standard deviations between a prior and the data
_IMPROBABLE = 1e-3


def _of_beta(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The prior means and standard deviations of the fixed effects."""
    rows, units = record.model.beta_rows, record.units
    root = units.beta @ np.linalg.inv(rows[:, :-1])
    mean, sd = root @ rows[:, -1] + units.beta_shift, np.linalg.norm(root, axis=1)
    return np.where(np.abs(mean) > 1e-12 * sd, mean, 0), sd


def described(record: Record) -> dict[str, str]:
    """The prior of each row of the summary."""
    blocks, own = record.model.blocks, record.family.parameter
    T = np.asarray(record.units.of_variances(blocks))
    centred = np.count_nonzero(T, axis=1) > 1
    scales = zip(blocks.df, blocks.scale * np.diagonal(T), centred, strict=True)
    halves = [f"half-t({df:g}, {scale:.3g}){'*' * int(flag)}" for df, scale, flag in scales]
    found = [f"normal({mean:.3g}, {sd:.3g})" for mean, sd in zip(*_of_beta(record), strict=True)]
    for span in itertools.chain(*blocks.spans()[1:]):
        kind = "uniform" if (df := blocks.df[span.start]) == 2 else f"Huang-Wand({df:g})"
        pairs = itertools.combinations(centred[span], 2)
        found += [*halves[span], *(kind + "*" * any(pair) for pair in pairs)]
    found += [halves[0] + f" on 1/sqrt({own.name})" * (own.power < 0)] if own else []
    return dict(zip(summary.parameter_names(record), found, strict=True))


def from_data_alone(record: Record, model: Model, result: Result) -> tuple[LinearModel, Sweep]:
    """The fit under weak priors. It is made anew only if those of `result` may have moved it far.

    A variance can grow to absorb a conflict, so the fit itself need not show one.
    """
    rows, blocks, swept = np.asarray(model.beta_rows), model.blocks, result.sweep
    whitened = rows[:, :-1] @ swept.beta
    left, vectors = np.linalg.eigh(np.eye(len(rows)) - whitened[:, :-1] @ whitened[:, :-1].T)
    gaps = vectors.T @ (whitened[:, -1] - rows[:, -1]) / np.sqrt(left.clip(1e-12))
    tight = (blocks.scale < 1) | (blocks.df > 2)
    if (np.abs(gaps) > _SUSPECT).any() or (tight & (_sds(swept) > blocks.scale / 2)).any():
        sd = BETA_SD if record.family.conjugate else 10 * LINK_BETA_SD
        blocks = replace(blocks, df=blocks.df.clip(max=2), scale=blocks.scale.clip(SCALE))
        model = replace(model, beta_rows=np.eye(*rows.shape) / sd, blocks=blocks).placed()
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
    blocks, own, sds = record.model.blocks, record.family.parameter, _sds(alone)
    i, j = np.triu(blocks.same_block).nonzero()
    information = np.diagonal(newton.likelihood_derivatives(model, alone)[1][0])[i == j]
    low = sds * np.exp(-((information.clip(0) + 0.5) ** -0.5))
    tails = 2 * special.stdtr(blocks.df, -low / blocks.scale)
    values = sds * np.diagonal(record.units.of_variances(blocks))
    values[: blocks.first] **= 2 * own.power if own else 1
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
