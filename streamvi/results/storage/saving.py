"""A fit, to the document of the current format."""

import contextlib
import os
from typing import IO, Any

import numpy as np
import pandas as pd

from streamvi.errors import InputError
from streamvi.inference.posterior import scales_of
from streamvi.results.fit import Fit
from streamvi.results.storage import archive, indexes, models


def save(fit: Fit, file: str | os.PathLike | IO[bytes], rows: bool) -> None:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, "write"):
        raise InputError(f"A fit is saved to a path or a binary file, not {type(file).__name__}.")
    document = {
        "fit": _facts(fit),
        "recipe": _recipe(fit),
        "model": models.encode(fit._task),
        "units": {name: value for name, value in vars(fit._units).items() if name != "variances"},
        "answer": _chains(fit) if fit.method == "gibbs" else _variational(fit),
        "moments": None if fit._task.model.data.crossed else _moments(fit),
        "rows": _rows(fit) if rows and fit._training else None,
    }
    if isinstance(file, str | os.PathLike):
        with archive.replacing(file) as stream:
            archive.write(stream, document)
    else:
        archive.write(file, document)


def _facts(fit: Fit) -> dict[str, Any]:
    return {
        **{name: getattr(fit, name) for name in ("formula", "method", "warnings", "notes")},
        "dropped_rows": list(fit.dropped_rows.items()),
        "fixed": fit._fixed,
        "levels": [level.blocks for level in fit._levels],
        "shared": [level.shared for level in fit._levels],
    }


def _named(labels: dict[str, pd.Index]) -> list[Any]:
    """Users' names are never keys of the document."""
    return [[name, indexes.encode(values)] for name, values in labels.items()]


def _recipe(fit: Fit) -> dict[str, Any]:
    recipe = fit._recipe
    return {
        "columns": [[c.name, sorted(c.factors), c.indicator] for c in recipe.stored],
        "shifts": recipe.shifts,
        "parts": recipe.parts,
        "weights": recipe.weights,
        "family": recipe.family,
        "labels": _named(recipe.memory.labels),
        "factors": _named(recipe.memory.factors),
        "transforms": list(recipe.memory.transforms.items()),
        "groups": list(map(_named, recipe.labels)),
        "parents": recipe.parents,
    }


def _variational(fit: Fit) -> dict[str, Any]:
    q, mixture = fit._solution.population, getattr(fit, "_mixture", None)
    return {
        "root": fit._solution.root,
        "beta": np.column_stack([q.beta._loadings, q.beta.mean]),
        "scales": scales_of(q),
        "curvature": fit._solution.measured and vars(fit._solution.measured),
        "elbo_history": q.elbo_history[: q.iterations],
        "max_iter": len(q.elbo_history),
        "distance": np.asarray(q.distance),
        "status": int(q.status),
        "mixture": mixture
        and {
            **{name: getattr(mixture, name) for name in ("points", "weights", "beta")},
            "effective_size": float(mixture.effective_size),
            "exact": None
            if mixture.k_hat is None
            else np.array([mixture.k_hat, mixture.log_evidence]),
        },
    }


def _chains(fit: Fit) -> dict[str, Any]:
    draws = fit._solution.draws
    return {
        **{name: getattr(draws, name) for name in ("beta", "effects", "noise", "covariances")},
        "effect_moments": [[u.mean, u.cov] for u in fit._solution.effects],
    }


def _moments(fit: Fit) -> dict[str, Any]:
    effects = fit._moments.effects
    return {
        "beta": [effects.vector, effects.own],
        "levels": [[u.vector, u.own, u.top, *u.ancestors] for u in effects.levels],
        "variances": fit._moments.variances,
    }


def _rows(fit: Fit) -> dict[str, Any]:
    training: Any = fit._training
    index = None
    if not training.index.equals(pd.RangeIndex(len(training.index))):
        with contextlib.suppress(InputError):  # it only names the rows of results
            index = indexes.encode(training.index)
    rows = {name: getattr(training, name) for name in ("matrix", "offset", "kept")}
    outcomes = training.outcomes and np.stack(
        [training.outcomes.y, training.outcomes.trials, training.outcomes.weights]
    )
    codes, depth = fit._task.groups._host_codes(), len(fit._recipe.parents)
    groups = {"groups": codes[depth - 1] if depth else None, "crossed": codes[depth:]}
    return rows | {"outcomes": outcomes, "index": index} | groups
