"""The `streamvi` command: its arguments, and what it does with them."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

import streamvi
from streamvi import __version__, interrupts, progress
from streamvi.api.cache import compilation_cache
from streamvi.errors import FitWarning, InputError, import_extra
from streamvi.likelihoods import families
from streamvi.runtime import host

if TYPE_CHECKING:
    import pandas as pd

_FIT = """examples:
  streamvi fit sleepstudy.csv "Reaction ~ Days + (1 + Days | Subject)"
  streamvi fit cbpp.csv "cbind(incidence, size - incidence) ~ (1 | herd)" --family binomial
  streamvi fit pupils.xlsx "math ~ year + (1 | school/child)" --save model.svi --plot fit.png
  streamvi fit pupils.parquet "math ~ year + (1 | school/child)" --effects school --format csv

exit status: 0 on success, 2 for bad input, 3 if the fit did not converge"""

_PREDICT = """examples:
  streamvi predict model.svi new.csv --keep id > predictions.csv
  streamvi predict model.svi new.csv --kind observation --level 0.9 --format json
  streamvi predict model.svi grid.csv --groups none

There is one row of output for each row of DATA, in order."""

_BOTH = """examples:
  streamvi fit sleepstudy.csv "Reaction ~ Days + (1 + Days | Subject)" --save model.svi
  streamvi predict model.svi new.csv"""

_STYLE: dict[str, Any] = {
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}
_DATA = "a data file, a folder of Parquet files, or - for standard input"
BAD_INPUT, NOT_CONVERGED = 2, 3
_FIT_OPTIONS = "family weights method intervals tol max_iter seed draws".split()
_FIT_OPTIONS += "chains warmup stream device".split()
_FACTS = (
    "formula family method n_rows dropped_rows n_groups converged iterations elbo elbo_error "
    "intervals k_hat log_evidence warnings notes"
).split()
_PREDICT_OPTIONS = "kind scale groups through weights level".split()
_FILE_OPTIONS = "separator decimal encoding sheet missing".split()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "streamvi", description="Fit Bayesian multilevel models.", epilog=_BOTH, **_STYLE
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    command = top.add_subparsers(dest="command", required=True).add_parser
    _fit_arguments(
        command("fit", help="fit a formula to a file, and report", epilog=_FIT, **_STYLE)
    )
    _predict_arguments(
        command("predict", help="predict from a saved fit", epilog=_PREDICT, **_STYLE)
    )
    return top


def _fit_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", metavar="DATA", help=_DATA)
    add("formula", metavar="FORMULA", help="an lme4 formula, in quotes")
    _shared(command, "text")
    add("--family", choices=families.names(), default="gaussian", help="default: gaussian")
    add("--effects", metavar="LEVEL", help="print this level's effects, not the summary")
    add("--save", metavar="MODEL", help="write the fit to this file")
    add("--no-rows", action="store_true", help="leave the rows of the data out of that file")
    add("--plot", metavar="FILE", help="draw an overview, as .png, .pdf or .svg")
    add = command.add_argument_group("fitting").add_argument
    add("--method", choices=["mfvb", "vmp", "gibbs"], default="mfvb", help="default: mfvb")
    add("--intervals", choices=["calibrated", "exact", "mean-field"], help="default: by a test")
    add("--tol", type=float, help="the relative distance from the fixed point; default: 1e-6")
    add("--max-iter", type=int, metavar="N", help="the most sweeps; default: 200 or more")
    add("--seed", type=int, default=0, metavar="N", help="of all draws; default: 0")
    add("--draws", type=int, metavar="N", help="for the intervals, or in each chain of gibbs")
    add("--chains", type=int, default=4, metavar="N", help="for gibbs; default: 4")
    add("--warmup", type=int, default=500, metavar="N", help="for gibbs; default: 500")
    add("--stream", action=argparse.BooleanOptionalAction, help="default: for large files")
    add("--device", help="such as cpu, gpu, gpu:1, gpu:0,gpu:1 or all; default: JAX's first")
    add("--no-cache", action="store_true", help="neither read nor write compiled programs")


def _predict_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a file written by streamvi fit --save")
    add("data", metavar="DATA", help=_DATA)
    add("--kind", choices=["mean", "observation"], default="mean", help="default: mean")
    add("--scale", choices=["response", "link"], default="response", help="default: response")
    add(
        "--groups",
        choices=["given", "new", "none"],
        default="given",
        help="use DATA's labels (the default), treat every group as new, or leave groups out",
    )
    add("--through", metavar="LEVEL", help="the innermost level to include; default: all")
    add(
        "--keep",
        action="append",
        metavar="COLUMN",
        help="a column of DATA to print too; may be repeated",
    )
    _shared(command, "csv")


def _shared(command: argparse.ArgumentParser, default: str) -> None:
    add = command.add_argument
    add("--format", choices=["text", "json", "csv"], default=default, help=f"default: {default}")
    add("--level", type=float, default=0.95, help="the intervals' probability; default: 0.95")
    add("--weights", metavar="COLUMN", help="a column of weights")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add = command.add_argument_group("reading DATA (by default, detected)").add_argument
    add(
        "--separator",
        type=lambda mark: mark.replace(r"\t", "\t"),
        help=r"between cells; \t is a tab",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-8, cp1251 or shift_jis")
    add("--sheet", help="the name of a workbook's sheet")
    add(
        "--missing",
        action="append",
        metavar="MARK",
        help="a further mark of missing values; may be repeated",
    )


def main(words: Sequence[str] | None = None) -> int:
    options = parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.command == "predict":
            return _predict(options)
        with compilation_cache(not options.no_cache):
            return _fit(options)
    except InputError as error:
        _say(f"error: {error}")
        return BAD_INPUT
    except (ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        _say(f"error: {str(error) or 'out of memory'}")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return interrupts.INTERRUPTED


def _say(message: str) -> None:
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
        _say(report.dropped_rows(fit.dropped_rows))
    if options.format != "text" or options.effects or not sys.stdout.isatty():
        for warning in fit.warnings:
            _say(f"warning: {warning}")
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
        text = report.table_as(options.format, _with_kept(table, data, options.keep or []))
    print(text, flush=True)
    if missing := int(table["mean"].isna().sum()):
        _say(f"{missing:,} of {len(table):,} rows lack a value, and have no prediction")
    for message in (*fit.warnings[: not fit.converged], *(warning.message for warning in caught)):
        _say(f"warning: {message}")
    return 0


def _with_kept(table: "pd.DataFrame", data: object, keep: list[str]) -> "pd.DataFrame":
    """Some columns of the data, and then the predictions. Ids keep their leading zeros."""
    from streamvi.data.sources import read_table

    if not (names := list(dict.fromkeys(keep))):
        return table
    given = read_table(data, names)
    kept = {f"{name} (input)" if name in table else name: given.spelt(name) for name in names}
    if given.totals is not None:
        kept = {name: column.mask(given.totals) for name, column in kept.items()}
    return table.assign(**{name: column.array for name, column in kept.items()})[[*kept, *table]]
