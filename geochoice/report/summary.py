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

_LEAST_WIDTH = 88  # characters; the coefficient table may make a summary wider
# Below this, four decimals show under two digits. Above the other, a number outgrows its column.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e8


def format_number(value: object) -> str:
    """Four decimals, or four significant digits for what is very small or very large."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if value == 0 or _SMALLEST_PLAIN <= abs(float(value)) < _LARGEST_PLAIN:
        return f"{value:,.4f}"
    return f"{value:.3e}"


class Summary(str):
    """A fit's summary. It is text, which a notebook shows as tables."""

    _html: str

    @classmethod
    def with_html(cls, text: str, html: str) -> Summary:
        """The ``text``, which a notebook shows as ``html``."""
        summary = cls(text)
        summary._html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        """The summary as plain text."""
        return str(self)

    def as_html(self) -> str:
        """The summary as a fragment of HTML."""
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
    """Lay out a summary as text and as HTML.

    Parameters
    ----------
    title
        The model's name.
    facts
        The lines above the table, by label.
    table
        A row for each parameter. The column ``p`` holds the p-values.
    measures
        The lines below the table, by label: measures of fit and tests.
    footnotes, warnings
        The paragraphs at the end, already worded for the reader.
    """
    cells = table.map(format_number).rename_axis(None)
    cells["p"] = table["p"].map("{:.4f}".format)

    grid = cells.to_string(col_space=10)
    width = max(_LEAST_WIDTH, *map(len, grid.splitlines()))
    indent = max(map(len, [*facts, *measures])) + 2
    lines = [
        title,
        "=" * width,
        *_labeled_lines(facts, width, indent),
        "-" * width,
        grid,
        "-" * width,
        *_labeled_lines(measures, width, indent),
        "=" * width,
        *(textwrap.fill(footnote, width, break_on_hyphens=False) for footnote in footnotes),
        *(f"Warning: {warning}" for warning in warnings),
    ]

    elements = [
        f'<div class="geochoice-summary"><h3>{escape(title)}</h3>',
        _labeled_table(facts),
        f"<div class='scroll'>{cells.to_html(border=0)}</div>",
        _labeled_table(measures),
        *(f'<div class="footnote"><small>{escape(footnote)}</small></div>' for footnote in footnotes),
        *(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings),
        "</div>",
    ]
    return Summary.with_html("\n".join(lines), "".join(elements))


def _labeled_lines(values: Mapping[str, object], width: int, indent: int) -> list[str]:
    """Each value after its label, starting at column ``indent`` and wrapped at ``width``."""
    lines = []
    for label, value in values.items():
        wrapper = textwrap.TextWrapper(
            width, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
        )
        lines.append(wrapper.fill(format_number(value)))
    return lines


def _labeled_table(values: Mapping[str, object]) -> str:
    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    rows = [row.format(escape(label), escape(format_number(value))) for label, value in values.items()]
    return f"<table>{''.join(rows)}</table>"
