"""What the sections of a report are made of. Each part is HTML, in which the user's words stay text.

A result joins these in its ``_sections``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import Message
from geochoice._typing import Array, Axes
from geochoice.report import plots
from geochoice.report.summary import Wording, format_number

Sections: TypeAlias = dict[str, Callable[[], str]]

_TESTS = {"pinkse": "Pinkse", "pinkse_slade": "Pinkse and Slade", "kelejian_prucha": "Kelejian and Prucha"}
_MOST_PLOTS = 12


def note(text: str) -> str:
    """A paragraph."""
    return f'<p class="note">{escape(text, quote=False)}</p>'


def frame(table: pd.DataFrame, corner: str = "") -> str:
    """A table of numbers, with ``corner`` above its index."""
    cells = table.astype(object).map(lambda value: "" if pd.isna(value) else escape(format_number(value)))
    return _table([corner, *table.columns], zip(table.index, cells.to_numpy(), strict=True))


def plot(draw: Callable[[Axes], object], caption: str) -> str:
    """The figure that ``draw`` puts on the axes that it is given."""
    return _figure(plots.drawn(lambda figure: draw(figure.subplots()), (6.4, 3.6)), caption, caption)


def checks(table: pd.DataFrame, wording: Wording) -> str:
    """The frame of a fit's ``check()``: a verdict for each row, and the advice of those that fail."""
    items = []
    for name, statistic, p, passed, advice in table[
        ["statistic", "p_value", "passed", "advice"]
    ].itertuples():
        verdict = "untested" if pd.isna(passed) else "passed" if passed else "failed"
        numbers = [f"statistic {format_number(statistic)}"] * pd.notna(statistic)
        numbers += [] if pd.isna(p) else ["p < 0.0001" if p < 1e-4 else f"p = {p:.4f}"]
        items.append(
            f'<li class="{verdict}"><span class="verdict">{verdict}</span> '
            f"<strong>{escape(str(name).replace('_', ' ').capitalize())}</strong> "
            f'<span class="interval">{escape(", ".join(numbers))}</span>'
            f"{note(wording(Message(advice))) if isinstance(advice, str) and advice else ''}</li>"
        )
    return f'{note("Does this model suit these data?")}<ul class="checks">{"".join(items)}</ul>' * bool(items)


def dependence(tests: pd.DataFrame, model: str, graph: str) -> str:
    """The frame of ``diagnostics()``, for the ordinary ``model`` ("probit") on a ``graph`` ("the model's weights")."""
    rows = [
        (_TESTS.get(name, name), ["z" if pd.isna(df) else f"χ²({df:g})", f"{statistic:,.3f}", f"{p:.4f}"])
        for name, statistic, df, p in tests[["statistic", "df", "p_value"]].itertuples()
    ]
    signed = tests["statistic"][tests["df"].isna()]  # a chi-squared statistic has no direction
    if not (tests["p_value"] < 0.05).any():
        finding = "None finds dependence between neighbors at the 5% level."
    elif (signed < 0).any():
        finding = "The dependence is negative: neighbors' residuals differ more than chance would have it."
    else:
        finding = "The dependence is positive: neighbors' residuals are more alike than chance would have it."
    text = (
        f"Is a spatial model needed? These test the residuals of the ordinary {model} with the same "
        f"regressors, on {graph}. {finding}"
    )
    return note(text) + _table(["Test", "distribution", "statistic", "p"], rows, "narrow")


def confusion(table: pd.DataFrame) -> str:
    """The frame of ``confusion()``."""
    text = "Units by observed class (rows) and most likely class (columns). A rare class is seldom the most likely."
    return note(text) + frame(table, "Observed")


def kinds_of(table: pd.DataFrame) -> list[str]:
    """The effects worth showing in a frame of ``impacts()``: the total alone if nothing spills over."""
    spills = (table["indirect"].abs() > 1e-9 * table["total"].abs().max()).any()
    return ["direct", "indirect", "total"] if spills else ["total"]


def impacts(table: pd.DataFrame, of: str = "probability") -> str:
    """The frame of ``impacts()`` with its 95% intervals. ``of`` is what changes."""
    if table.empty:
        return ""
    by = str(table.index.names[-1] or "term")
    kinds = kinds_of(table)
    spills = len(kinds) > 1

    def cell(row: pd.Series, kind: str) -> str:
        value, low, high = (format_number(row[kind + end]) for end in ("", "_low", "_high"))
        return f'{value} <span class="interval">({low} to {high})</span>'

    rows = [(name, [cell(row, kind) for kind in kinds]) for name, row in table.iterrows()]
    text = f"The average change in {of}, with 95% intervals: per unit of a {by}, or from a category's base. "
    text += (
        "Direct is on the unit itself; indirect spills over to others."
        if spills
        else "Nothing spills over to other units."
    )
    return note(text) + _table([by.capitalize(), *kinds], rows, "" if spills else "narrow")


def calibration(series: Mapping[str, tuple[Array, Array]]) -> str:
    """A plot for each caption's probabilities and outcomes (0, 1, or NaN for unknown)."""
    common = sorted(series, key=lambda name: -np.nansum(series[name][1]))[:_MOST_PLOTS]
    text = (
        "Units are grouped by their fitted probability; in a calibrated model each group lies near the diagonal. "
        "The bars are 95% intervals for independent units, and so too short where neighbors are alike. The "
        "histogram shows how the probabilities are spread."
    ) + f" Only the {_MOST_PLOTS} most common classes are shown." * (len(series) > _MOST_PLOTS)
    figures = "".join(
        _figure(plots.calibration(*pair), name, "Observed shares against fitted probabilities")
        for name, pair in series.items()
        if name in common
    )
    return f'{note(text)}<div class="figures">{figures}</div>'


def scatter(fitted: Array, observed: Array) -> str:
    """A continuous outcome against its fitted values."""
    return _figure(
        plots.scatter(fitted, observed), "Observed against fitted", "Observed against fitted values"
    )


def _table(header: Iterable[object], rows: Iterable[tuple[object, Iterable[str]]], kind: str = "") -> str:
    """The header and the rows' names are text; the cells are HTML."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in header)
    body = "".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for name, cells in rows
    )
    table = f'<table class="numbers {kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _figure(picture: str, caption: str, alt: str) -> str:
    return f'<figure><figcaption>{escape(caption)}</figcaption><img src="{picture}" alt="{escape(alt)}"></figure>'
