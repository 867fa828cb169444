"""The `streamvi` command: its arguments, and its exit status."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

import jax

from streamvi import __version__, interrupts
from streamvi.api import commands
from streamvi.api.cache import compilation_cache
from streamvi.api.commands import BAD_INPUT, say
from streamvi.errors import InputError
from streamvi.likelihoods import families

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

_MANY = """examples:
  streamvi fit-many genes.parquet "~ treated + (1 | donor)" "gene*" > genes.csv
  streamvi fit-many visits.csv "~ week + (1 | patient)" cough fever --family binomial

There is one row of output for each parameter of each response.
exit status: 0 unless all failed, or the input is bad, which give 2"""
_MEANS = """examples:
  streamvi means model.svi treatment --by sex --at age=30,60
  streamvi means model.svi treatment --contrast pairwise --simultaneous"""
_AVERAGE = """examples:
  streamvi average model.svi census.csv --by state --weights people"""
_BOTH = """examples:
  streamvi fit sleepstudy.csv "Reaction ~ Days + (1 + Days | Subject)" --save model.svi
  streamvi predict model.svi new.csv"""

_STYLE: dict[str, Any] = {
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}
_DATA = "a data file, a folder of Parquet files, or - for standard input"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "streamvi", description="Fit Bayesian multilevel models.", epilog=_BOTH, **_STYLE
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    command = top.add_subparsers(dest="command", required=True).add_parser
    _fit_arguments(
        command("fit", help="fit a formula to a file, and report", epilog=_FIT, **_STYLE)
    )
    _many_arguments(
        command("fit-many", help="fit one formula to many columns", epilog=_MANY, **_STYLE)
    )
    _predict_arguments(
        command("predict", help="predict from a saved fit", epilog=_PREDICT, **_STYLE)
    )
    _means_arguments(
        command("means", help="marginal means from a saved fit", epilog=_MEANS, **_STYLE)
    )
    _average_arguments(
        command("average", help="average a saved fit's predictions", epilog=_AVERAGE, **_STYLE)
    )
    return top


def _sigma(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _family_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the distribution of the response").add_argument
    add("--family", default="gaussian", help=f"{', '.join(families.names())}; default: gaussian")
    add("--link", help="logit, probit or cloglog, where the family has a choice")
    add("--sigma", type=_sigma, help="its known value, or a formula for its log such as '~ sex'")
    add("--df", type=float, help="the degrees of freedom of student_t; default: estimated")


def _fit_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", metavar="DATA", help=_DATA)
    add("formula", metavar="FORMULA", help="an lme4 formula, in quotes")
    _shared(command, "text")
    _family_arguments(command)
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
    add("--dtype", choices=["float64", "float32"], default="float64", help="of the sweeps")
    add("--no-cache", action="store_true", help="neither read nor write compiled programs")


def _many_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", metavar="DATA", help=_DATA)
    add("formula", metavar="FORMULA", help="with no response, as in '~ x + (1 | g)'")
    add("responses", nargs="+", metavar="RESPONSE", help="a column, or a pattern such as 'gene*'")
    _family_arguments(command)
    add("--seed", type=int, default=0, metavar="N", help="of all draws; default: 0")
    _shared(command, "csv")


def _predict_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a file written by streamvi fit --save")
    add("data", metavar="DATA", help=_DATA)
    add(
        "--kind",
        choices=["mean", "observation", "probability"],
        default="mean",
        help="default: mean",
    )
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


def _question_arguments(command: argparse.ArgumentParser, *groups: str) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a file written by streamvi fit --save")
    add(
        "--by", action="append", metavar="COLUMN", help="one answer for each value; may be repeated"
    )
    add("--scale", choices=["response", "link"], default="response", help="default: response")
    add("--groups", choices=groups, default=groups[0], help=f"default: {groups[0]}")


def _means_arguments(command: argparse.ArgumentParser) -> None:
    _question_arguments(command, "typical", "averaged")
    add = command.add_argument
    add("factors", nargs="*", metavar="FACTOR", help="a predictor whose levels are to be compared")
    add("--at", action="append", metavar="NAME=VALUES", help="as in age=30,60; may be repeated")
    add("--contrast", choices=["pairwise", "reference", "consecutive"], help="give differences")
    add("--simultaneous", action="store_true", help="make the intervals hold together")
    add("--data", metavar="DATA", help="for the predictors' means; default: the rows of the fit")
    _shared(command, "text", weighted=False)


def _average_arguments(command: argparse.ArgumentParser) -> None:
    _question_arguments(command, "given", "typical", "averaged")
    command.add_argument(
        "data", nargs="?", metavar="DATA", help=f"{_DATA}; default: the fit's rows"
    )
    _shared(command, "text")


def _shared(command: argparse.ArgumentParser, default: str, weighted: bool = True) -> None:
    add = command.add_argument
    add("--format", choices=["text", "json", "csv"], default=default, help=f"default: {default}")
    add("--level", type=float, default=0.95, help="the intervals' probability; default: 0.95")
    if weighted:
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
        if options.command != "fit":
            return commands.RUN[options.command](options)
        with compilation_cache(not options.no_cache):
            return commands.RUN["fit"](options)
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except (ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return interrupts.INTERRUPTED
