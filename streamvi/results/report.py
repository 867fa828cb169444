"""A fit as text, HTML, JSON or CSV."""

import html
import json
import math
import re
import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from streamvi.results.marginals import COLUMNS

if TYPE_CHECKING:
    from streamvi.results.fit import Fit

_WIDTH = 88


def dropped_rows(counts: dict[str, int]) -> str:
    total = sum(counts.values())
    reasons = ", ".join(f"{count:,} for {reason}" for reason, count in counts.items())
    return f"{total:,} row{'s' * (total > 1)} dropped: {reasons}"


def _facts(fit: "Fit", level: float) -> tuple[str, dict[str, str]]:
    """The title, and the lines below it."""
    method, progress = fit._provenance()
    family = fit._kind.title if fit._kind else "Gaussian"
    groups = [
        f"{name} {count:,}" + " (crossed)" * (k >= len(fit._recipe.parents))
        for k, (name, count) in enumerate(fit.n_groups.items())
    ]
    return f"{family} mixed model, by streamlined {method}", {
        "Formula": fit.formula,
        "Rows": f"{fit.n_rows:,}" + f" ({dropped_rows(fit.dropped_rows)})" * bool(fit.dropped_rows),
        "Groups": ", ".join(groups) or "none",
        "Fit": progress,
        "Intervals": f"{100 * level:g}% credible, {fit.intervals} ({fit._interval_details()})",
    }


def _sections(fit: "Fit", level: float) -> dict[str, list[list[str]]]:
    """The summary's cells, under their headings."""
    rows = [[name, *_digits(*a)] for name, *a in fit.summary(level).itertuples()]
    p = len(fit._fixed)
    end, last = len(rows) - len(fit._last_rows), "Dispersion" if fit._kind else "Residual"
    middle = end - sum(len(fit._levels[k].blocks) for k in fit._recipe.population)
    parts = {"Fixed effects": rows[:p], "Groups": rows[p:middle], "Smooths": rows[middle:end]}
    parts[last] = rows[end:]
    return {title: part for title, part in parts.items() if part}


def _remarks(fit: "Fit") -> list[str]:
    return [f"Warning: {w}" for w in fit.warnings] + [f"Note: {note}" for note in fit.notes]


def as_text(fit: "Fit", level: float = 0.95) -> str:
    (title, facts), sections, remarks = _facts(fit, level), _sections(fit, level), _remarks(fit)
    header = ["", *COLUMNS]
    widths = [
        max(map(len, cells)) for cells in zip(header, *sum(sections.values(), []), strict=True)
    ]

    def line(cells: list[str]) -> str:
        return "  ".join(["", cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])])

    lines = [title, *(f"{name + ':':11}{value}" for name, value in facts.items()), "", line(header)]
    for heading, rows in sections.items():
        lines += [heading, *map(line, rows)]
    lines += [""] * bool(remarks)
    lines += [textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks]
    return "\n".join(lines)


def as_html(fit: "Fit", level: float = 0.95) -> str:
    def tag(name: str, text: str, align: str = "left") -> str:
        return f'<{name} style="text-align: {align}">{html.escape(text)}</{name}>'

    def table(rows: list[list[str]]) -> str:
        return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in rows)}</table>"

    (title, facts), rows = _facts(fit, level), []
    for k, (heading, part) in enumerate(_sections(fit, level).items()):
        rows.append(
            [tag("th", heading), *(tag("th", name * (k == 0), "right") for name in COLUMNS)]
        )
        rows += [
            [tag("td", name), *(tag("td", v, "right") for v in cells)] for name, *cells in part
        ]
    head = table([[tag("th", name), tag("td", value)] for name, value in facts.items()])
    body = [tag("h4", title), head, table(rows), *(tag("p", remark) for remark in _remarks(fit))]
    # These classes stop a notebook from typesetting names that have dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(body)}</div>'


def _digits(mean: float, sd: float, *quantiles: float) -> list[str]:
    """Write a row to the third significant digit of its standard deviation."""
    values = (mean, sd, *quantiles)
    if not 1e-6 <= sd < 1e9:
        return [f"{value:.5g}" for value in values]
    return [f"{value:.{max(2 - math.floor(math.log10(sd)), 0)}f}" for value in values]


def as_json(fit: "Fit", level: float = 0.95) -> str:
    names = (
        "formula family method n_rows dropped_rows n_groups converged iterations elbo intervals "
        "k_hat log_evidence warnings notes"
    )
    record = {name: getattr(fit, name) for name in names.split()} | {"level": level}
    rows = fit.summary(level).reset_index(names="parameter").to_dict("records")
    return json.dumps(record | {"summary": rows}, indent=2, ensure_ascii=False)


def as_csv(fit: "Fit", level: float = 0.95) -> str:
    return table_as("csv", fit.summary(level).reset_index(names="parameter"))


def table_as(form: str, table: pd.DataFrame) -> str:
    """A table's columns as "text", "json" or "csv". Numbers keep every digit except in text."""
    if form == "text":
        return str(table.to_string(index=False, float_format="{:.6g}".format))
    if form == "json":
        records = table.astype(object).where(table.notna(), None).to_dict("records")
        return json.dumps(records, default=str, ensure_ascii=False)
    words = [name for name, dtype in table.dtypes.items() if dtype.kind not in "biufmM"]
    table = table.assign(**{name: table[name].map(_inert) for name in words}).rename(columns=_inert)
    return str(table.to_csv(index=False, lineterminator="\n")).removesuffix("\n")


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    risky = isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell)
    return f"'{cell}" if risky else cell
