"""Draws of a fit, for ArviZ."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from streamvi.extras import require
from streamvi.tables.labels import native
from streamvi.tables.values import level_name

if TYPE_CHECKING:
    from streamvi.results.fit import Fit
    from streamvi.results.levels import Level


def group_names(level: "Level") -> pd.Index:
    """Each group's label, or its labels joined by colons."""
    if len(level.labels) == 1:
        return native(*level.labels.values())
    names = pd.Index(
        [":".join(map(level_name, row)) for row in zip(*level.labels.values(), strict=True)]
    )
    return (
        names if names.is_unique else pd.Index(map(repr, zip(*level.labels.values(), strict=True)))
    )


def to_arviz(fit: "Fit", n: int, seed: int, with_effects: bool) -> Any:
    arviz = require("arviz", "arviz")
    draws = fit._units.restore_draws(fit._draws(n, seed, with_effects))
    values = iter(fit._variance_parameters(draws.covariances, draws.noise))
    variables: dict[str, tuple[Any, dict[str, Any]]] = {
        "beta": (draws.beta, {"coefficient": fit._fixed})
    }
    for level, effects in itertools.zip_longest(fit._levels, draws.effects):
        name = level.name.replace("/", "_") if level.labels else "smooths"
        sds, correlations = dict[str, Any](), dict[str, Any]()
        for terms in level.variances:
            sds |= {term: next(values) for term in terms}
            correlations |= {f"{a},{b}": next(values) for a, b in itertools.combinations(terms, 2)}
        for kind, axis, found in (("sd", "term", sds), ("cor", "pair", correlations)):
            if found:
                stacked = np.stack(list(found.values()), -1)
                variables[f"{kind}_{name}"] = stacked, {f"{name}_{axis}": list(found)}
        names = {f"{name}_{'effect' if any(level.shared) else 'term'}": level.effects}
        if effects is not None and level.labels:
            taken = name in ("chain", "draw", "coefficient", "beta", *fit._last_rows)
            variables[f"u_{name}"] = effects, {name + "_label" * taken: group_names(level)} | names
        elif effects is not None:
            variables[f"u_{name}"] = effects[..., 0, :], names
    variables |= {name: (next(values), {}) for name in fit._last_rows}

    posterior = {name: array for name, (array, _) in variables.items()}
    options = {
        "dims": {name: list(axes) for name, (_, axes) in variables.items()},
        "coords": {axis: a for _, axes in variables.values() for axis, a in axes.items()},
    }
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(posterior if old else {"posterior": posterior}, **options)
