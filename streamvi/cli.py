"""The `streamvi` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

import streamvi
from streamvi import arguments, progress
from streamvi.errors import FitWarning, InputError
from streamvi.extras import require

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_FIT_OPTIONS = (
    "family weights method intervals tol max_iter seed draws chains warmup stream device".split()
)
_PREDICT_OPTIONS = "kind scale groups through weights level".split()
_FILE_OPTIONS = "separator decimal encoding sheet".split()


def main(words: Sequence[str] | None = None) -> int:
    options = arguments.parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            # A damaged or unwritable cache costs only time.
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            return _fit(options) if options.command == "fit" else _predict(options)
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
        return INTERRUPTED


def _say(message: str) -> None:
    print(f"streamvi: {message}", file=sys.stderr)


def _some(options: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _fit(options: argparse.Namespace) -> int:
    from streamvi.results import marginals, report

    marginals.probabilities(options.level)
    _check_outputs(options)
    _configure_cache(not options.no_cache)
    warnings.simplefilter("ignore", FitWarning)
    with progress.shown(options.progress):
        data = streamvi.File(options.data, **_some(options, _FILE_OPTIONS))
        fit = streamvi.fit(options.formula, data, **_some(options, _FIT_OPTIONS))
        if options.save:
            fit.save(options.save, rows=not options.no_rows)
        if options.plot:
            _plot(fit, options)
        if options.effects:
            text = report.table_as(
                options.format, fit.random_effects(options.effects, options.level)
            )
        else:
            write = {"text": report.as_text, "json": report.as_json, "csv": report.as_csv}
            text = write[options.format](fit, options.level)
    print(text, flush=True)
    if (options.format == "csv" or options.effects) and fit.dropped_rows:
        _say(report.dropped_rows(fit.dropped_rows))
    if options.format != "text" or options.effects or not sys.stdout.isatty():
        for warning in fit.warnings:
            _say(f"warning: {warning}")
    return 0 if fit.converged else NOT_CONVERGED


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
        require("matplotlib", "plot").use("agg")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"The plot {options.plot} must end in .png, .pdf or .svg.")


def _plot(fit: Any, options: argparse.Namespace) -> None:
    from streamvi.results.storage.archive import replacing

    figure = fit.plot(level=options.level)
    with replacing(options.plot) as file:
        figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=130)


def _predict(options: argparse.Namespace) -> int:
    from streamvi.results import report

    with progress.shown(options.progress), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = streamvi.load(options.model)
        data = streamvi.File(options.data, **_some(options, _FILE_OPTIONS))
        table = fit.predict(data, **_some(options, _PREDICT_OPTIONS))
        text = report.table_as(options.format, table)
    print(text, flush=True)
    if missing := int(table["mean"].isna().sum()):
        _say(f"{missing:,} of {len(table):,} rows lack a value, and have no prediction")
    for message in (*filter(None, [fit._complaint()]), *(warning.message for warning in caught)):
        _say(f"warning: {message}")
    return 0


def _configure_cache(enabled: bool) -> None:
    """Keep compiled programs in the user's cache folder, unless JAX was given a folder."""
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = platformdirs.user_cache_path("streamvi") / "jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
