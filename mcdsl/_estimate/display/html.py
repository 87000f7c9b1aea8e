"""An estimate as a notebook shows it."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcdsl._estimate.display.frame import shortened, side_by_side
from mcdsl._estimate.display.table import html_table, html_text
from mcdsl._estimate.display.text import describe

_LONGEST_FORMULA = 1500


def estimate_html(estimate: Any) -> str:
    results = describe(estimate._summary, estimate.level)
    ratios = [ratio_text(each) for each in np.ravel(estimate.variance_ratio)]
    level = f"({100 * estimate.level:.10g}%)"
    header = ["output", f"estimate {level}", "variance ratio"]
    rows = [list(row) for row in zip(estimate._layout.labels(), results, ratios, strict=True)]
    first = 0 if estimate._layout.shape else 1
    header, rows = header[first:], shortened([row[first:] for row in rows])
    if table := side_by_side(estimate._layout, results):
        header, rows = [name and f"{name} {level}" for name in table[0]], table[1]
    parts = [html_table(header, rows)]
    spent = f"n = {estimate.n:,}, seed {estimate.seed}, {estimate.seconds:.3g} s; {estimate.plan}"
    parts.append(f"<div><small>{html_text(spent)}</small></div>")
    parts += [_control_html(control) for control in estimate.controls]
    parts += [f"<pre>{html.escape(table)}</pre>" for table in estimate._tables]
    return f"<div>{''.join(parts)}{notes_html(map(str, estimate.warnings))}</div>"


def notes_html(notes: Iterable[str]) -> str:
    return "".join(f"<div>⚠ {html_text(note)}</div>" for note in notes)


def ratio_text(ratio: float) -> str:
    if np.isnan(ratio):
        return "-"
    return f"{ratio:,.0f}" if 100 <= ratio < 1e7 else f"{ratio:.3g}"


def _control_html(control: Any) -> str:
    formula = control.mean._repr_latex_()
    typeset = formula is not None and len(formula) <= _LONGEST_FORMULA
    mean = html.escape(formula) if typeset else html_text(repr(control.mean)[:_LONGEST_FORMULA])
    return f"<div>Mean of <code>{html.escape(control.name)}</code>: {mean}</div>"
