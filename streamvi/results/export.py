"""Draws of a fit, for ArviZ."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from streamvi.data.levels import Level
from streamvi.data.values import level_name, native
from streamvi.errors import import_extra
from streamvi.results import summary
from streamvi.results.posterior import joint_draws
from streamvi.results.record import Record
from streamvi.runtime import Array


def group_names(level: Level) -> pd.Index:
    """Each group's label, or its labels joined by colons."""
    if len(level.labels) == 1:
        return native(*level.labels.values())
    rows = list(zip(*level.labels.values(), strict=True))
    names = pd.Index([":".join(map(level_name, row)) for row in rows])
    return names if names.is_unique else pd.Index(map(repr, rows))


def to_arviz(record: Record, n: int, seed: int, with_effects: bool) -> Any:
    arviz = import_extra("arviz", "arviz")
    draws = record.units.draws(joint_draws(record, n, seed, with_effects), record.model.blocks)
    values = iter(summary.variance_parameters(record, draws.covariances, draws.noise))
    variables: dict[str, tuple[Array, dict[str, object]]] = {
        "beta": (draws.beta, {"coefficient": record.fixed})
    }
    for level, effects in itertools.zip_longest(record.levels, draws.effects):
        name = level.name.replace("/", "_") if level.labels else "smooths"
        sds, correlations = dict[str, Array](), dict[str, Array]()
        for terms in level.variances:
            sds |= {term: next(values) for term in terms}
            correlations |= {f"{a},{b}": next(values) for a, b in itertools.combinations(terms, 2)}
        for kind, axis, found in (("sd", "term", sds), ("cor", "pair", correlations)):
            if found:
                stacked = np.stack(list(found.values()), -1)
                variables[f"{kind}_{name}"] = stacked, {f"{name}_{axis}": list(found)}
        names = {f"{name}_{'effect' if any(level.shared) else 'term'}": level.effects}
        if effects is not None and level.labels:
            taken = name in ("chain", "draw", "coefficient", "beta", *summary.family_names(record))
            variables[f"u_{name}"] = effects, {name + "_label" * taken: group_names(level)} | names
        elif effects is not None:
            variables[f"u_{name}"] = effects[..., 0, :], names
    variables |= {name: (next(values), {}) for name in summary.family_names(record)}

    posterior = {name: array for name, (array, _) in variables.items()}
    options = {
        "dims": {name: list(axes) for name, (_, axes) in variables.items()},
        "coords": {axis: a for _, axes in variables.values() for axis, a in axes.items()},
    }
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(posterior if old else {"posterior": posterior}, **options)
