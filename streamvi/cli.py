"""The `streamvi` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax
import platformdirs

import streamvi
from streamvi.errors import FitWarning, InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_FIT_OPTIONS = "weights method intervals tol max_iter seed draws chains warmup".split()

_EXAMPLES = """examples:
  streamvi fit sleepstudy.csv "Reaction ~ Days + (1 + Days | Subject)"
  streamvi fit pupils.parquet "math ~ year + (1 | school/child)" --format json

exit status: 0 on success, 2 for bad input, 3 if the fit did not converge"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("streamvi", description="Fit Bayesian multilevel models.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {streamvi.__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a formula to a file and print the posterior summary",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = fit.add_argument
    add("data", metavar="DATA", help="a CSV or Parquet file")
    add("formula", metavar="FORMULA", help="an lme4 formula, in quotes")
    add("--weights", metavar="COLUMN", help="a column of precision weights")
    add("--method", choices=["mfvb", "vmp", "gibbs"], default="mfvb", help="default: mfvb")
    add("--intervals", choices=["calibrated", "exact", "mean-field"], help="default: calibrated")
    add("--format", choices=["text", "json", "csv"], default="text", help="default: text")
    add("--level", type=float, default=0.95, help="the intervals' probability; default: 0.95")
    add("--tol", type=float, help="the relative distance from the fixed point; default: 1e-6")
    add("--max-iter", type=int, metavar="N", help="the most sweeps; default: 200, or 20000 for vmp")
    add("--seed", type=int, default=0, metavar="N", help="of all draws; default: 0")
    add("--draws", type=int, metavar="N", help="for the intervals, or in each chain of gibbs")
    add("--chains", type=int, default=4, metavar="N", help="for gibbs; default: 4")
    add("--warmup", type=int, default=500, metavar="N", help="for gibbs; default: 500")
    add("--no-cache", action="store_true", help="neither read nor write compiled programs")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _fit(options)
    except InputError as error:
        print(f"streamvi: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"streamvi: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED


def _fit(options: argparse.Namespace) -> int:
    from streamvi.results import marginals, report

    marginals.probabilities(options.level)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        # A damaged or unwritable cache costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        _configure_cache(not options.no_cache)
        given = {name: getattr(options, name) for name in _FIT_OPTIONS}
        fit = streamvi.fit(options.formula, options.data, **given)
    write = {"text": report.as_text, "json": report.as_json, "csv": report.as_csv}[options.format]
    print(write(fit, options.level), flush=True)
    if options.format == "csv" and fit.dropped_rows:
        print(f"streamvi: {report.dropped_rows(fit.dropped_rows)}", file=sys.stderr)
    if options.format != "text" or not sys.stdout.isatty():
        for warning in fit.warnings:
            print(f"streamvi: warning: {warning}", file=sys.stderr)
    return 0 if fit.converged else NOT_CONVERGED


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
