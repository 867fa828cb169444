"""Write a record in the current format. Every key is spelt out, so no renaming can change it."""

import contextlib
import os
from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd

from streamvi.data.encoding import Encoding, Training
from streamvi.errors import InputError
from streamvi.inference.gibbs import Chains
from streamvi.inference.intervals.draws import VarianceDraws
from streamvi.inference.posterior import FixedPoint
from streamvi.results.posterior import crossed_moments, nested_moments
from streamvi.results.record import Record, require_whole
from streamvi.results.storage import archive, indexes, models
from streamvi.results.storage.archive import Document


def save(record: Record, file: str | os.PathLike | IO[bytes], rows: bool) -> None:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, "write"):
        raise InputError(f"A fit is saved to a path or a binary file, not {type(file).__name__}.")
    require_whole(record, "saved")
    found, units = record.solution, record.units
    document = {
        "fit": _facts(record),
        "recipe": recipe(record.encoding),
        "model": models.encode(record, record.model),
        "units": {
            "beta": units.beta,
            "beta_shift": units.beta_shift,
            "levels": units.levels,
            "noise": units.noise,
            "log_jacobian": units.log_jacobian,
            "sigma": units.sigma,
        },
        "answer": _variational(record, found) if isinstance(found, FixedPoint) else _chains(found),
        "moments": None if record.groups.cells else _moments(record),
        "crossed_moments": _crossed_moments(record) if record.groups.cells else None,
        "rows": _rows(record, record.training) if rows and record.training else None,
    }
    if isinstance(file, str | os.PathLike):
        with archive.replacing(file) as stream:
            archive.write(stream, document)
    else:
        archive.write(file, document)


def _facts(record: Record) -> Document:
    return {
        "formula": record.encoding.formula.text,
        "method": record.method,
        "automatic": record.automatic,
        "elbo_error": record.elbo_error,
        "warnings": record.warnings,
        "notes": record.notes,
        "dropped_rows": list(record.counts.dropped.items()),
        "fixed": record.fixed,
        "levels": [level.blocks for level in record.levels],
        "shared": [level.shared for level in record.levels],
    }


def _named(labels: dict[str, pd.Index]) -> list[object]:
    """Users' names are never keys of the document."""
    return [[name, indexes.encode(values)] for name, values in labels.items()]


def recipe(encoding: Encoding) -> Document:
    return {
        "columns": [[c.name, sorted(c.factors), c.indicator] for c in encoding.stored],
        "shifts": encoding.shifts,
        "parts": encoding.parts,
        "weights": encoding.weights,
        "family": encoding.family,
        "labels": _named(encoding.codebook.labels),
        "factors": _named(encoding.codebook.factors),
        "transforms": list(encoding.codebook.transforms.items()),
        "readings": [[name, *reading] for name, reading in encoding.codebook.readings.items()],
        "header": encoding.formula.header,
        "groups": list(map(_named, encoding.labels)),
        "parents": encoding.parents,
        "categories": None if encoding.categories is None else indexes.encode(encoding.categories),
        "sigma": [encoding.formula.sigma_text, encoding.sigma],
        "series": _named(encoding.series),
    }


def _variational(record: Record, point: FixedPoint) -> Document:
    outcome, draws = point.outcome, record.draws
    about = draws.about if draws and not record.family.conjugate else None
    measured = draws.about.curvature if draws and (about or record.model.blocks.further) else None
    return {
        "root": point.root,
        "beta": point.beta,
        "scales": [point.scale[k, k] for level in record.model.blocks.spans() for k in level],
        "curvature": measured
        and {
            "gradient": measured.gradient,
            "expected": measured.expected,
            "observed": measured.observed,
            "volume": measured.volume,
            "tilts": measured.tilts,
            "responsive": measured.responsive,
        },
        "refined": about
        and {
            "model": models.encode(record, about.model),
            "root": about.root,
            "beta": about.beta,
            "third": about.third,
        },
        "elbo_history": outcome.elbo_history[: outcome.iterations],
        "max_iter": len(outcome.elbo_history),
        "distance": np.asarray(outcome.distance),
        "status": int(outcome.status),
        "mixture": draws and _draws(draws),
    }


def _draws(draws: VarianceDraws) -> Document:
    return {
        "points": draws.points,
        "weights": draws.weights,
        "beta": draws.beta,
        "effective_size": float(draws.effective_size),
        "exact": None if draws.k_hat is None else np.array([draws.k_hat, draws.log_evidence]),
    }


def _chains(chains: Chains) -> Document:
    return {
        "beta": chains.draws.beta,
        "effects": chains.draws.effects,
        "noise": chains.draws.noise,
        "covariances": chains.draws.covariances,
        "effect_moments": [[u.mean, u.cov] for u in chains.effects],
    }


def _moments(record: Record) -> Document:
    effects, variances = nested_moments(record)
    return {
        "beta": [effects.vector, effects.own],
        "levels": [[u.vector, u.own, u.top, *u.ancestors] for u in effects.levels],
        "variances": variances,
    }


def _crossed_moments(record: Record) -> Document:
    root, means, estimate = crossed_moments(record)
    by_label = (
        mean[..., :size] for mean, size in zip(means, [1, *record.groups.sizes], strict=True)
    )
    return {"root": root, "means": list(by_label), "estimate": estimate}


def _predictors(training: Training) -> Iterator[list[object]]:
    """Each one's name, its values or levels, and for a factor the codes."""
    for name, column in training.predictors.items():
        factor = column.array if isinstance(column.dtype, pd.CategoricalDtype) else None
        with contextlib.suppress(InputError):  # a question that needs it then asks for a table
            known = indexes.encode(pd.Index(column) if factor is None else factor.categories)
            yield [name, known, None if factor is None else factor.codes]


def _rows(record: Record, training: Training) -> Document:
    codes, depth = record.groups.codes(), record.groups.depth
    index, given = None, training.likelihood
    if training.index is not None and not training.index.equals(pd.RangeIndex(len(training.index))):
        with contextlib.suppress(InputError):  # it only names the rows of results
            index = indexes.encode(training.index)
    return {
        "matrix": training.matrix,
        "offset": training.offset,
        "kept": training.kept,
        "outcomes": given and np.stack([given.family.y, given.family.trials, given.weights]),
        "index": index,
        "predictors": list(_predictors(training)),
        "streamed": training.index is None,
        "groups": codes[depth - 1] if depth else None,
        "crossed": codes[depth:],
        "series": training.series and [training.series.codes, training.series.time],
    }
