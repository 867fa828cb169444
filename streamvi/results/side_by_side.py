"""Several fits in one table, as text, Markdown, HTML or LaTeX. Users' text stays text in each."""

import html
import re
from collections.abc import Sequence

from streamvi.errors import choose
from streamvi.results import report, summary
from streamvi.results.record import Record, n_groups

Cells = list[list[str]]
_PARTS = {summary.FIXED: 0, summary.GROUPS: 1, summary.SMOOTHS: 1}
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"},
    **{"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"},
}


def _cells(records: Sequence[Record], titles: list[str], level: float) -> Cells:
    """The fixed effects, then the other parameters, and then the sizes."""
    parts: list[dict[str, list[str]]] = [{}, {}, {}, {}]
    for k, record in enumerate(records):
        headings, entries = summary.headings(record), []
        for name, *numbers in summary.summary(record, level).itertuples():
            mean, _, lower, _, upper = report.digits(*numbers)
            entries.append((_PARTS.get(headings[name], 2), name, f"{mean} [{lower}, {upper}]"))
        entries += [(3, "Rows", f"{record.counts.n_rows:,}")]
        entries += [(3, f"Groups: {name}", f"{size:,}") for name, size in n_groups(record).items()]
        for part, name, cell in entries:
            parts[part].setdefault(name, [""] * len(records))[k] = cell
    rows = [[f"mean [{100 * level:g}% interval]", *titles]]
    rows += [[name, *cells] for part in parts for name, cells in part.items()]
    return [[re.sub(r"[\s\x00-\x1f]", " ", cell) for cell in row] for row in rows]


def _text(cells: Cells) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in cells)
    return "\n".join(line.rstrip() for line in lines)


def _markdown(cells: Cells) -> str:
    head, *body = (
        [re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", cell) for cell in row] for row in cells
    )
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))


def _html(cells: Cells) -> str:
    def row(k: int) -> str:
        tags = ("td" if k and j else "th" for j in range(len(cells[k])))
        pairs = zip(tags, map(html.escape, cells[k]), strict=True)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for tag, text in pairs)}</tr>"

    rows = "\n".join(map(row, range(len(cells))))
    return f'<table class="tex2jax_ignore mathjax_ignore">\n{rows}\n</table>'


def _latex(cells: Cells) -> str:
    escapes = str.maketrans(_LATEX)
    head, *body = (" & ".join(cell.translate(escapes) for cell in row) + r" \\" for row in cells)
    start = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    return "\n".join([start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def table(records: Sequence[Record], titles: list[str], form: str, level: float) -> str:
    forms = {"text": _text, "markdown": _markdown, "html": _html, "latex": _latex}
    choose("format", form, *forms)
    return forms[form](_cells(records, titles, level))
