"""A fit as text, JSON or CSV."""

import json
import math
import textwrap
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_WIDTH = 88


def dropped_rows(counts: dict[str, int]) -> str:
    total = sum(counts.values())
    reasons = ", ".join(f"{count:,} for {reason}" for reason, count in counts.items())
    return f"{total:,} row{'s' * (total > 1)} dropped: {reasons}"


def as_text(fit: "Fit", level: float = 0.95) -> str:
    method, progress = fit._provenance()
    facts = {
        "Formula": fit.formula,
        "Rows": f"{fit.n_rows:,}" + f" ({dropped_rows(fit.dropped_rows)})" * bool(fit.dropped_rows),
        "Groups": ", ".join(f"{name} {count:,}" for name, count in fit.n_groups.items()),
        "Fit": progress,
        "Intervals": f"{100 * level:g}% credible, {fit.intervals} ({fit._interval_details()})",
    }
    lines = [f"Gaussian mixed model, by streamlined {method}"]
    lines += [f"{name + ':':11}{value}" for name, value in facts.items()]

    header, *rows = _table(fit.summary(level))
    p = len(fit._fixed)
    lines += ["", header]
    for title, part in (
        ("Fixed effects", rows[:p]),
        ("Groups", rows[p:-1]),
        ("Residual", rows[-1:]),
    ):
        lines += [title, *part] if part else []
    remarks = [f"Warning: {w}" for w in fit.warnings] + [f"Note: {note}" for note in fit.notes]
    lines += [""] * bool(remarks)
    lines += [textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks]
    return "\n".join(lines)


def _table(summary: pd.DataFrame) -> list[str]:
    cells = [["", *summary.columns]]
    cells += [[name, *_digits(*values)] for name, *values in summary.itertuples()]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(["", name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
        for name, *values in cells
    ]


def _digits(mean: float, sd: float, *quantiles: float) -> list[str]:
    """Write a row to the third significant digit of its standard deviation."""
    values = (mean, sd, *quantiles)
    if not 1e-6 <= sd < 1e9:
        return [f"{value:.5g}" for value in values]
    return [f"{value:.{max(2 - math.floor(math.log10(sd)), 0)}f}" for value in values]


def as_json(fit: "Fit", level: float = 0.95) -> str:
    names = (
        "formula method n_rows dropped_rows n_groups converged iterations elbo intervals k_hat "
        "log_evidence warnings notes"
    )
    record = {name: getattr(fit, name) for name in names.split()} | {"level": level}
    rows = fit.summary(level).reset_index(names="parameter").to_dict("records")
    return json.dumps(record | {"summary": rows}, indent=2, ensure_ascii=False)


def as_csv(fit: "Fit", level: float = 0.95) -> str:
    # A spreadsheet would run a name that starts like a formula. An apostrophe keeps it text.
    summary = fit.summary(level).rename(lambda name: "'" * (name[0] in "=+-@\t\r") + name)
    return str(summary.to_csv(index_label="parameter", lineterminator="\n")).rstrip("\n")
