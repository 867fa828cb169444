"""What each of the `streamvi` commands does with its arguments."""

import argparse
import fnmatch
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import streamvi
from streamvi import interrupts, progress
from streamvi.errors import FitWarning, InputError, import_extra
from streamvi.runtime import host

if TYPE_CHECKING:
    import pandas as pd

BAD_INPUT, NOT_CONVERGED = 2, 3
_FIT_OPTIONS = "family link sigma df weights method intervals tol max_iter seed draws".split()
_FIT_OPTIONS += "chains warmup stream device dtype".split()
_FACTS = (
    "formula family link method n_rows dropped_rows n_groups converged iterations elbo elbo_error "
    "intervals k_hat log_evidence warnings notes"
).split()
_PREDICT_OPTIONS = "kind scale groups through weights level".split()
_FILE_OPTIONS = "separator decimal encoding sheet missing".split()


def say(message: str) -> None:
    print(f"streamvi: {message}", file=sys.stderr)


def _some(options: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _fit(options: argparse.Namespace) -> int:
    from streamvi.results import marginals, report

    marginals.probabilities(options.level)
    _check_outputs(options)
    warnings.simplefilter("ignore", FitWarning)
    with progress.shown(options.progress):
        data = streamvi.File(options.data, **_some(options, _FILE_OPTIONS))
        fit = streamvi.fit(options.formula, data, **_some(options, _FIT_OPTIONS))
        if options.save:
            with interrupts.raised():
                fit.save(options.save, rows=not options.no_rows)
        if options.plot:
            _plot(fit, options)
        text = _output(fit, options)
    print(text, flush=True)
    if (options.format == "csv" or options.effects) and fit.dropped_rows:
        say(report.dropped_rows(fit.dropped_rows))
    if options.format != "text" or options.effects or not sys.stdout.isatty():
        for warning in fit.warnings:
            say(f"warning: {warning}")
    return 0 if fit.converged else NOT_CONVERGED


def _output(fit: "streamvi.Fit", options: argparse.Namespace) -> str:
    from streamvi.results import record, report

    if options.effects:
        return report.table_as(options.format, fit.random_effects(options.effects, options.level))
    if options.format == "text":
        with host():
            return report.as_text(record.record_of(fit), options.level)
    table = fit.summary(options.level).reset_index(names="parameter")
    if options.format == "csv":
        return report.table_as("csv", table)
    facts = _some(fit, _FACTS) | {"level": options.level, "summary": table.to_dict("records")}
    return json.dumps(facts, indent=2, ensure_ascii=False)


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse before the fit what would fail after it, or destroy the data."""
    taken = [Path(options.data).expanduser().resolve()]
    for name in filter(None, (options.save, options.plot)):
        if (path := Path(name).expanduser().resolve()) in taken:
            raise InputError(f"Cannot write {name}: this command already uses that file.")
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {name}: there is no folder {path.parent}.")
        taken.append(path)
    if options.plot:
        import_extra("matplotlib", "plot").use("agg")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"The plot {options.plot} must end in .png, .pdf or .svg.")


def _plot(fit: "streamvi.Fit", options: argparse.Namespace) -> None:
    from streamvi.results.storage.archive import replacing

    figure = fit.plot(level=options.level)
    with interrupts.raised(), replacing(options.plot) as file:
        figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=130)


def _predict(options: argparse.Namespace) -> int:
    from streamvi.data import sources
    from streamvi.results import report

    with progress.shown(options.progress), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = streamvi.load(options.model)
        data = sources.opened(streamvi.File(options.data, **_some(options, _FILE_OPTIONS)))
        table = fit.predict(data, **_some(options, _PREDICT_OPTIONS))
        each = len(table.index.levels[-1]) if options.kind == "probability" else 1
        if options.kind == "probability":
            table = table.reset_index(-1)
        text = report.table_as(options.format, _with_kept(table, data, options.keep or [], each))
    print(text, flush=True)
    if missing := int(table["mean"].isna().sum()) // each:
        say(f"{missing:,} of {len(table) // each:,} rows lack a value, and have no prediction")
    for message in (*fit.warnings[: not fit.converged], *(warning.message for warning in caught)):
        say(f"warning: {message}")
    return 0


def _with_kept(table: "pd.DataFrame", data: object, keep: list[str], each: int) -> "pd.DataFrame":
    """Some columns of the data, and then the predictions, of which `each` row has so many.

    Ids keep their leading zeros.
    """
    from streamvi.data.sources import read_table

    if not (names := list(dict.fromkeys(keep))):
        return table
    given = read_table(data, names)
    kept = {f"{name} (input)" if name in table else name: given.spelt(name) for name in names}
    if given.totals is not None:
        kept = {name: column.mask(given.totals) for name, column in kept.items()}
    return table.assign(**{name: column.array.repeat(each) for name, column in kept.items()})[
        [*kept, *table]
    ]


def _fit_many(options: argparse.Namespace) -> int:
    from streamvi.data import sources, syntax
    from streamvi.data.files import readers
    from streamvi.results import report

    with progress.shown(options.progress), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        data = sources.opened(streamvi.File(options.data, **_some(options, _FILE_OPTIONS)))
        right = syntax.parse(options.formula.rpartition("~")[2])
        used = [*syntax.column_names(right), *filter(None, [options.weights])]
        if isinstance(options.sigma, str):
            used += syntax.column_names(syntax.parse(options.sigma.rpartition("~")[2]))
        names = _matching(options.responses, readers.header(data, used), used)
        given = _some(options, ["family", "link", "sigma", "df", "weights", "level", "seed"])
        table = streamvi.fit_many(options.formula, data, names, **given)
    print(report.table_as(options.format, table.reset_index()), flush=True)
    for warning in caught:
        say(f"warning: {warning.message}")
    return BAD_INPUT if (table.status == "failed").all() else 0


def _matching(patterns: Sequence[str], header: Sequence[object], used: Sequence[str]) -> list[str]:
    """The columns that some names or patterns stand for. A pattern skips those that are `used`."""
    columns, names = [str(name).strip() for name in header], []
    for pattern in patterns:
        if pattern in columns or set("*?[").isdisjoint(pattern):
            names.append(pattern)
        elif found := [a for a in columns if fnmatch.fnmatchcase(a, pattern) and a not in used]:
            names += found
        else:
            raise InputError(f"No column that could be a response matches {pattern!r}.")
    return list(dict.fromkeys(names))


def _values_at(fit: "streamvi.Fit", given: Sequence[str]) -> dict[str, list[object]]:
    """Read each NAME=VALUES as the levels of that name, or else as numbers."""
    from streamvi.data.values import level_name
    from streamvi.results.questions import grids
    from streamvi.results.record import record_of

    found: dict[str, list[object]] = {}
    for name, sign, text in (item.partition("=") for item in given):
        grids.require_predictors(record_of(fit), [name] if sign else [])
        levels = grids.levels_of(record_of(fit), name, None)
        known = {} if levels is None else {level_name(level): level for level in levels}
        try:
            words = [text] if text in known else text.split(",")
            found[name] = [known[word] if known else float(word) for word in words]
        except (KeyError, ValueError):
            wanted = f"some of {', '.join(known)}" if known else "numbers"
            raise InputError(
                f"--at needs NAME=VALUES, where those of {name!r} are {wanted}."
            ) from None
    return found


def _question(options: argparse.Namespace) -> int:
    from streamvi.results import report

    with progress.shown(options.progress), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = streamvi.load(options.model)
        given = _some(options, ["by", "scale", "groups", "level"])
        data = options.data and streamvi.File(options.data, **_some(options, _FILE_OPTIONS))
        if options.command == "average":
            table = fit.average(data, weights=options.weights, **given)
        else:
            given |= _some(options, ["factors", "contrast", "simultaneous"])
            table = fit.marginal_means(at=_values_at(fit, options.at or []), data=data, **given)
    names = [f"{name} (input)" if name in table else name or "rows" for name in table.index.names]
    print(
        report.table_as(options.format, table.rename_axis(columns=None).reset_index(names=names)),
        flush=True,
    )
    if table.columns.name:
        say(f"these are for {table.columns.name}".replace("for averaged", "averaged"))
    for message in (*fit.warnings[: not fit.converged], *(warning.message for warning in caught)):
        say(f"warning: {message}")
    return 0


RUN = {
    "fit": _fit,
    "fit-many": _fit_many,
    "predict": _predict,
    "means": _question,
    "average": _question,
}
