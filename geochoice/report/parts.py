"""What the sections of a report are made of. Each part is HTML, in which the user's words stay text.

A result joins these in its ``_sections``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import Message
from geochoice._typing import Array, Axes
from geochoice.report import plots
from geochoice.report.summary import Wording, format_number

Sections: TypeAlias = dict[str, Callable[[], str]]

_TEST_NAMES = {
    "pinkse": "Pinkse",
    "pinkse_slade": "Pinkse and Slade",
    "kelejian_prucha": "Kelejian and Prucha",
}
_MOST_PLOTS = 12  # of calibration; about one screen of them
_MOST_COLUMNS = 7  # of numbers, which fit across A4 beside the rows' names
_TEST_LEVEL = 0.05
_SMALLEST_P = 1e-4  # the least that four decimals show
_ROUNDING_ERROR = 1e-9  # an indirect effect below this share of the largest total effect is zero


def note(text: str) -> str:
    """A paragraph that explains what stands beside it."""
    return f'<p class="note">{escape(text, quote=False)}</p>'


def paragraph(*sentences: str) -> str:
    """Running text; nothing if there are no sentences."""
    return f"<p>{escape(' '.join(sentences), quote=False)}</p>" if sentences else ""


def warning(text: str) -> str:
    return f'<p class="warning">{escape(text, quote=False)}</p>'


def heading(text: str) -> str:
    """Within a section."""
    return f"<h3>{escape(text, quote=False)}</h3>"


def bullets(sentences: Iterable[str], css_class: str = "plain") -> str:
    """A list; nothing if there are no sentences."""
    items = "".join(f"<li>{escape(text, quote=False)}</li>" for text in sentences)
    return f'<ul class="{css_class}">{items}</ul>' if items else ""


def mentions(code: str, name: object) -> bool:
    """Whether a formula or a term has this name as a whole word."""
    return re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", code) is not None


def glossary(formula: str, labels: Mapping[str, str]) -> str:
    """The labels of the formula's variables, which the technical part calls by their names."""
    rows = [(name, [escape(label)]) for name, label in labels.items() if mentions(formula, name)]
    return _table(["In the tables", "In the text"], rows, css_class="narrow words") if rows else ""


def frame(table: pd.DataFrame, corner: str = "") -> str:
    """A table of numbers, with ``corner`` above its index. One too wide for paper comes in several."""
    cells = table.astype(object).map(_number_cell).to_numpy()
    block_count = max(math.ceil(table.shape[1] / _MOST_COLUMNS), 1)
    return "".join(
        _table([corner, *table.columns[columns]], zip(table.index, cells[:, columns], strict=True))
        for columns in np.array_split(np.arange(table.shape[1]), block_count)
    )


def _number_cell(value: Any) -> str:
    return "" if pd.isna(value) else escape(format_number(value))


def plot(draw: Callable[[Axes], object], caption: str) -> str:
    """The figure that ``draw`` puts on the axes that it is given."""
    picture = plots.drawn(lambda figure: draw(figure.subplots()), inches=(6.4, 3.6))
    return _figure(picture, caption, alt=caption)


def checks(table: pd.DataFrame, wording: Wording) -> str:
    """The frame of a fit's ``check()``: a verdict for each row, and the advice of those that fail."""
    rows = table[["statistic", "p_value", "passed", "advice"]].itertuples()
    items = "".join(_check_item(*row, wording=wording) for row in rows)
    if not items:
        return ""
    return note("Does this model suit these data?") + f'<ul class="checks">{items}</ul>'


def _check_item(
    name: str, statistic: float, p_value: float, passed: Any, advice: object, *, wording: Wording
) -> str:
    if pd.isna(passed):
        verdict = "untested"
    elif passed:
        verdict = "passed"
    else:
        verdict = "failed"
    numbers = []
    if pd.notna(statistic):
        numbers.append(f"statistic {format_number(statistic)}")
    if pd.notna(p_value):
        numbers.append("p < 0.0001" if p_value < _SMALLEST_P else f"p = {p_value:.4f}")
    paragraph = ""
    if isinstance(advice, str) and advice:
        paragraph = note(wording(Message(advice)))
    heading = str(name).replace("_", " ").capitalize()
    return (
        f'<li class="{verdict}"><span class="verdict">{verdict}</span> '
        f"<strong>{escape(heading)}</strong> "
        f'<span class="interval">{escape(", ".join(numbers))}</span>{paragraph}</li>'
    )


def dependence(tests: pd.DataFrame, model: str, graph: str) -> str:
    """The tests for spatial dependence, under a sentence on what they find.

    Parameters
    ----------
    tests
        The frame of ``diagnostics()``.
    model
        The ordinary model whose residuals were tested, such as "probit".
    graph
        Words for the weights, such as "the model's weights".
    """
    rows = []
    for name, statistic, df, p_value in tests[["statistic", "df", "p_value"]].itertuples():
        distribution = "z" if pd.isna(df) else f"χ²({df:g})"
        rows.append((_TEST_NAMES.get(name, name), [distribution, f"{statistic:,.3f}", f"{p_value:.4f}"]))
    signed = tests["statistic"][tests["df"].isna()]  # a chi-squared statistic has no direction
    if not (tests["p_value"] < _TEST_LEVEL).any():
        finding = f"None finds dependence between neighbors at the {_TEST_LEVEL:.0%} level."
    elif (signed < 0).any():
        finding = "The dependence is negative: neighbors' residuals differ more than chance would have it."
    else:
        finding = "The dependence is positive: neighbors' residuals are more alike than chance would have it."
    text = (
        f"Is a spatial model needed? These test the residuals of the ordinary {model} with the same "
        f"regressors, on {graph}. {finding}"
    )
    return note(text) + _table(["Test", "distribution", "statistic", "p"], rows, css_class="narrow")


def confusion(table: pd.DataFrame) -> str:
    """The frame of ``confusion()``."""
    text = "Units by observed class (rows) and most likely class (columns). A rare class is seldom the most likely."
    return note(text) + frame(table, "Observed")


def kinds_of(table: pd.DataFrame) -> list[str]:
    """The effects worth showing in a frame of ``impacts()``: the total alone if nothing spills over."""
    negligible = _ROUNDING_ERROR * table["total"].abs().max()
    spills_over = (table["indirect"].abs() > negligible).any()
    return ["direct", "indirect", "total"] if spills_over else ["total"]


def impacts(table: pd.DataFrame, of: str = "probability") -> str:
    """The frame of ``impacts()`` with its 95% intervals. ``of`` is what changes."""
    if table.empty:
        return ""
    by = str(table.index.names[-1] or "term")
    kinds = kinds_of(table)
    header = [by.capitalize(), *kinds]
    rows = [(name, [_impact_cell(row, kind) for kind in kinds]) for name, row in table.iterrows()]
    text = f"The average change in {of}, with 95% intervals: per unit of a {by}, or from a category's base. "
    if "indirect" in kinds:
        text += "Direct is on the unit itself; indirect spills over to others."
        return note(text) + _table(header, rows)
    text += "Nothing spills over to other units."
    return note(text) + _table(header, rows, css_class="narrow")


def _impact_cell(row: pd.Series, kind: str) -> str:
    estimate = format_number(row[kind])
    low = format_number(row[f"{kind}_low"])
    high = format_number(row[f"{kind}_high"])
    return f'{estimate} <span class="interval">({low} to {high})</span>'


def calibration(series: Mapping[str, tuple[Array, Array]], weights: Array | None = None) -> str:
    """A plot for each caption's probabilities and outcomes (0, 1, or NaN for unknown), with any ``weights``."""
    ones = {name: np.nansum(outcomes) for name, (_, outcomes) in series.items()}
    most_common = sorted(ones, key=lambda name: -ones[name])[:_MOST_PLOTS]
    text = (
        "Units are grouped by their fitted probability; in a calibrated model each group lies near the diagonal. "
        "The bars are 95% intervals for independent units, and so too short where neighbors are alike. The "
        "histogram shows how the probabilities are spread."
    )
    if len(series) > _MOST_PLOTS:
        text += f" Only the {_MOST_PLOTS} most common classes are shown."
    figures = []
    for name, (prob, outcomes) in series.items():
        if name in most_common:
            picture = plots.calibration(prob, outcomes, weights)
            figures.append(_figure(picture, name, alt="Observed shares against fitted probabilities"))
    return f'{note(text)}<div class="figures">{"".join(figures)}</div>'


def scatter(fitted: Array, observed: Array) -> str:
    """A continuous outcome against its fitted values."""
    picture = plots.scatter(fitted, observed)
    return _figure(picture, "Observed against fitted", alt="Observed against fitted values")


def _table(
    header: Iterable[object], rows: Iterable[tuple[object, Iterable[str]]], css_class: str = ""
) -> str:
    """The header and the rows' names are text; the cells are HTML."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in header)
    body = ""
    for name, cells in rows:
        values = "".join(f"<td>{cell}</td>" for cell in cells)
        body += f"<tr><th>{escape(str(name))}</th>{values}</tr>"
    table = f'<table class="numbers {css_class}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _figure(picture: str, caption: str, alt: str) -> str:
    return f'<figure><figcaption>{escape(caption)}</figcaption><img src="{picture}" alt="{escape(alt)}"></figure>'
