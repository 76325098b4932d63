"""The summary of a fit, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import Message

# How a message becomes text: ``str`` for a Python user, and in flags at the command line.
Wording: TypeAlias = Callable[[Message], str]

_WIDTH = 88


def format_number(value: object) -> str:
    """Four decimals, or four significant digits for what is very small or very large."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:,.4f}" if value == 0 or 1e-3 <= abs(float(value)) < 1e8 else f"{value:.3e}"


class Summary(str):
    """A fit's summary. It is text, which a notebook shows as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        return str(self)

    def as_html(self) -> str:
        return self._html

    _repr_html_ = as_html


def make_summary(
    title: str,
    facts: Mapping[str, object],
    table: pd.DataFrame,
    measures: Mapping[str, object],
    footnotes: Sequence[str],
    warnings: Sequence[str],
) -> Summary:
    """Lay out the facts, the coefficient table, the measures of fit, the footnotes and the warnings."""
    cells = table.map(format_number).rename_axis(None)
    cells["p"] = table["p"].map("{:.4f}".format)
    grid = cells.to_string(col_space=10)
    width = max(_WIDTH, *map(len, grid.splitlines()))
    indent = max(map(len, [*facts, *measures])) + 2

    def lines(pairs: Mapping[str, object]) -> list[str]:
        return [
            textwrap.fill(
                format_number(v), width, initial_indent=k.ljust(indent), subsequent_indent=" " * indent
            )
            for k, v in pairs.items()
        ]

    def rows(pairs: Mapping[str, object]) -> str:
        cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(cell.format(escape(k), escape(format_number(v))) for k, v in pairs.items())}</table>"

    text = [title, "=" * width, *lines(facts), "-" * width, grid, "-" * width, *lines(measures), "=" * width]
    text += [textwrap.fill(footnote, width, break_on_hyphens=False) for footnote in footnotes]
    text += [f"Warning: {warning}" for warning in warnings]
    summary = Summary("\n".join(text))
    alerts = "".join(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings)
    remarks = "".join(f'<div class="footnote"><small>{escape(remark)}</small></div>' for remark in footnotes)
    summary._html = (
        f'<div class="geochoice-summary"><h3>{escape(title)}</h3>'
        f"{rows(facts)}<div class='scroll'>{cells.to_html(border=0)}</div>{rows(measures)}{remarks}{alerts}</div>"
    )
    return summary
