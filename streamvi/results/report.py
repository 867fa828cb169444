"""A fit as text, HTML, JSON or CSV."""

import html
import json
import math
import re
import textwrap

import pandas as pd

from streamvi.inference.posterior import FixedPoint
from streamvi.results import convergence, priors, summary
from streamvi.results.marginals import COLUMNS
from streamvi.results.record import Record, n_groups

_WIDTH = 88
_INTERVALS = {
    "calibrated": "by linear response",
    "mean-field": "often too narrow for variances",
    "sampled": "quantiles of the draws",
}


def dropped_rows(counts: dict[str, int]) -> str:
    total = sum(counts.values())
    reasons = ", ".join(f"{count:,} for {reason}" for reason, count in counts.items())
    return f"{total:,} row{'s' * (total > 1)} dropped: {reasons}"


def _provenance(record: Record) -> tuple[str, str]:
    """The method, and how it went."""
    failed, steps = convergence.complaint(record), convergence.iterations(record)
    if isinstance(record.solution, FixedPoint):
        method = "message passing" if record.method == "vmp" else "Bayes"
        state = "NOT CONVERGED after" if failed else "converged in"
        elbo = convergence.elbo_history(record)[-1]
        error = f" (estimated, with standard error {record.elbo_error:.2g})" * bool(
            record.elbo_error
        )
        return f"variational {method}", f"{state} {steps:,} sweeps, ELBO {elbo:.2f}{error}"
    worst = convergence.diagnostics(record)
    return "Gibbs sampling", "NOT CONVERGED: " * bool(failed) + (
        f"{len(record.solution.draws.beta)} chains of {steps:,} draws, largest R-hat "
        f"{worst.r_hat.max():.3f}, least effective size {worst.ess_bulk.min():,.0f}"
    )


def _facts(record: Record, level: float) -> tuple[str, dict[str, str]]:
    """The title, and the lines below it."""
    method, progress = _provenance(record)
    dropped, intervals = record.counts.dropped, convergence.intervals(record)
    details = _INTERVALS.get(intervals)
    if record.draws and not details:
        evidence = convergence.log_evidence(record)
        details = f"k-hat {record.draws.k_hat:.2f}, log evidence {evidence:.2f}"
    groups = [
        f"{name} {count:,}" + " (crossed)" * (k >= len(record.encoding.parents))
        for k, (name, count) in enumerate(n_groups(record).items())
    ]
    family = record.family
    link = f" ({family.link})" * (not family.has_units())
    fixed = {"sigma": family.sigma or record.encoding.formula.sigma_text, "df": family.df}
    given = "".join(f", {name} = {value}" for name, value in fixed.items() if value)
    return f"{family.title}{link} mixed model, by streamlined {method}", {
        "Formula": record.encoding.formula.text + given,
        "Rows": f"{record.counts.n_rows:,}" + f" ({dropped_rows(dropped)})" * bool(dropped),
        "Groups": ", ".join(groups) or "none",
        "Fit": progress,
        "Intervals": f"{100 * level:g}% credible, {intervals} ({details})",
    }


def _sections(record: Record, level: float) -> dict[str, list[list[str]]]:
    """The summary's cells, under their headings."""
    headings, parts = summary.headings(record), dict[str, list[list[str]]]()
    for name, *numbers in summary.summary(record, level).itertuples():
        parts.setdefault(headings[name], []).append([name, *digits(*numbers)])
    return parts


def _remarks(record: Record) -> list[str]:
    footnote = [priors.CENTRED] * any(
        prior.endswith("*") for prior in priors.described(record).values()
    )
    warnings = [f"Warning: {warning}" for warning in record.warnings]
    return footnote + warnings + [f"Note: {note}" for note in record.notes]


def as_text(record: Record, level: float = 0.95) -> str:
    title, facts = _facts(record, level)
    sections = _sections(record, level)
    remarks, given = _remarks(record), priors.described(record)
    header = ["", *COLUMNS]
    columns = zip(header, *sum(sections.values(), []), strict=True)
    widths = [max(map(len, cells)) for cells in columns]

    def line(cells: list[str]) -> str:
        return "  ".join(["", cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])])

    lines = [title, *(f"{name + ':':11}{value}" for name, value in facts.items()), "", line(header)]
    for heading, rows in sections.items():
        lines += [heading, *map(line, rows)]
    lines += ["", "Priors", *(f"  {name:{widths[0]}}  {prior}" for name, prior in given.items())]
    lines += [""] * bool(remarks)
    lines += [textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks]
    return "\n".join(lines)


def as_html(record: Record, level: float = 0.95) -> str:
    def tag(name: str, text: str, align: str = "left") -> str:
        return f'<{name} style="text-align: {align}">{html.escape(text)}</{name}>'

    def table(rows: list[list[str]]) -> str:
        return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in rows)}</table>"

    (title, facts), rows = _facts(record, level), []
    for k, (heading, part) in enumerate(_sections(record, level).items()):
        headings = (tag("th", name * (k == 0), "right") for name in COLUMNS)
        rows.append([tag("th", heading), *headings])
        for name, *cells in part:
            rows.append([tag("td", name), *(tag("td", cell, "right") for cell in cells)])
    head = table([[tag("th", name), tag("td", value)] for name, value in facts.items()])
    given = [[tag("td", name), tag("td", text)] for name, text in priors.described(record).items()]
    body = [tag("h4", title), head, table(rows), table([[tag("th", "Priors")], *given])]
    body += [tag("p", remark) for remark in _remarks(record)]
    # These classes stop a notebook from typesetting names that have dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(body)}</div>'


def digits(mean: float, sd: float, *quantiles: float) -> list[str]:
    """Write a row to the third significant digit of its standard deviation."""
    values = (mean, sd, *quantiles)
    if not 1e-6 <= sd < 1e9:
        return [f"{value:.5g}" for value in values]
    return [f"{value:.{max(2 - math.floor(math.log10(sd)), 0)}f}" for value in values]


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
