"""Estimates or impacts of several fits, as a table for a paper."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from html import escape
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, Option, check_choice, listing
from geochoice.post.measures import telling_measures
from geochoice.report.columns import Fit, fits_by_heading, method_name, outcome_name, parameter_order
from geochoice.report.parts import kinds_of
from geochoice.report.summary import Summary
from geochoice.report.table_formats import FORMATS, Block, Number, Row
from geochoice.weights._checks import check_count

# A number is written as 1.23e-07 where plain digits would make its column wider than about twelve characters.
_MOST_DECIMALS = 6
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e9

_MINOR_MEASURE = re.compile(
    r", (constant|regional)$| of (ones|zeros)|^Hit.*, leave-one-out$"
)  # shown only if asked for
_SMOOTH_TERM = re.compile(r"(W\()?\bs\(.*\)(?=\[)")  # finds s(slope) in the coefficient s(slope)[3]


class _Style(NamedTuple):
    """The arguments of ``table`` that say how a row is written."""

    labels: Mapping[str, str]
    digits: int
    star_levels: Sequence[float]


def table(
    *fits: Fit,
    format: Literal["text", "markdown", "html", "latex"] = "text",
    what: Literal["estimates", "impacts"] = "estimates",
    by: Literal["term", "variable"] = "term",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    measures: Sequence[str] | None = None,
    digits: int = 3,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
) -> str:
    """A column for each fit: estimates with stars, their standard errors, and measures of fit.

    Parameters
    ----------
    *fits
        Fitted models, or one list of them.
    format
        ``"latex"`` is a ``tabular`` that needs no package. Names are escaped in every format.
    what
        ``"impacts"`` gives the direct, indirect and total effects of ``fit.impacts(by=by)``.
    by
        Whether impacts have a row for each term of the formula, or for each variable.
    names
        A heading for each fit. By default, the name of its model.
    labels
        Other names for rows, as ``{"np.log(area)": "Log of area"}``.
    measures
        The measures of fit to show, named as in the summary, such as ``["Log-likelihood", "AIC"]``. By default,
        the main ones under estimates, and none under impacts.
    digits
        Decimals. A cell gets more where its standard error would have under two significant digits, and fewer
        from 100 up.
    stars
        A star for each of these levels that the two-sided p-value is below. ``()`` gives none.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> fits = [model("adopted ~ owners", districts) for model in (gc.probit, gc.logit)]
    >>> gc.table(*fits, format="markdown", names=["Probit", "Logit"]).splitlines()[0]
    '|  | Probit | Logit |'
    """
    check_choice("format", format, FORMATS)
    check_choice("what", what, ("estimates", "impacts"))
    check_choice("by", by, ("term", "variable"))
    digits = check_count("digits", digits, 0)
    style = _Style(labels or {}, digits, _star_levels(stars))
    columns = fits_by_heading(fits, names, "table")
    fits = tuple(columns.values())

    facts, notes = _facts_and_notes(fits)
    if measures is None and what == "impacts":
        measures = ()
    facts.update(_measure_rows(fits, measures))
    if style.star_levels:
        notes.append(_star_note(style.star_levels))

    if what == "estimates":
        estimates = [(fit.params, fit.bse) for fit in fits]
        blocks = [Block("", _estimate_rows(parameter_order(fits), estimates, style))]
    else:
        blocks = _impact_blocks([_impacts(fit, by) for fit in fits], style)
    blocks.append(Block("", _fact_rows(facts, style)))

    text = FORMATS[format](list(columns), blocks, notes)
    html = text if format == "html" else f"<pre>{escape(text)}</pre>"
    return Summary.with_html(text, html)


def _star_levels(stars: Sequence[float]) -> list[float]:
    """The significance levels, from the one that earns the first star."""
    if not pd.api.types.is_list_like(stars) or not all(isinstance(p, float) and 0 < p < 1 for p in stars):
        raise InputError(
            Option("stars", stars), " must list levels between 0 and 1, as (0.05, 0.01), or none."
        )
    return sorted(set(stars), reverse=True)


def _star_note(levels: Sequence[float]) -> str:
    meanings = [f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, start=1)]
    return f"Stars: {', '.join(meanings)}."


# Estimates and impacts.


def _estimate_rows(
    names: Sequence[str], columns: Sequence[tuple[pd.Series, pd.Series]], style: _Style
) -> list[Row]:
    """Two rows for each name: the estimates, and their standard errors below. ``columns`` has both for each fit."""
    rows: list[Row] = []
    for name in names:
        upper: list[Number | str] = []
        lower: list[Number | str] = []
        for estimates, errors in columns:
            if name in estimates:
                estimate, error = _estimate_cells(estimates[name], errors[name], style)
                upper.append(estimate)
                lower.append(error)
            else:
                upper.append("")
                lower.append("")
        rows.append((style.labels.get(name, name), upper))
        rows.append(("", lower))
    return rows


def _impacts(fit: Fit, by: str) -> pd.DataFrame:
    """A fit's impacts, with a row for a class and a term named "class:term"."""
    if not hasattr(fit, "impacts"):
        raise InputError(f"{fit!r} has no impacts. Make a table of its estimates.")
    frame: pd.DataFrame = fit.impacts() if by == "term" else fit.impacts(by=by)
    names = [":".join(map(str, row)) if isinstance(row, tuple) else row for row in frame.index]
    return frame.set_axis(names)


def _impact_blocks(impacts: Sequence[pd.DataFrame], style: _Style) -> list[Block]:
    """Direct, indirect and total effects; the total alone if nothing spills over in any fit."""
    order = list(dict.fromkeys(name for frame in impacts for name in frame.index))
    kinds = max((kinds_of(frame) for frame in impacts), key=len)
    blocks = []
    for kind in kinds:
        columns = []
        for frame in impacts:
            zero_by_design = kind == "indirect" and kind not in kinds_of(frame)
            shown = frame.iloc[:0] if zero_by_design else frame
            columns.append((shown[kind], shown[f"{kind}_se"]))
        names = [name for name in order if any(name in estimates for estimates, _ in columns)]
        blocks.append(Block(f"{kind.capitalize()} effects", _estimate_rows(names, columns, style)))
    return blocks


# The foot of the table.


def _facts_and_notes(fits: Sequence[Fit]) -> tuple[dict[str, Sequence[object]], list[str]]:
    """What a reader needs beside the numbers: a row where the fits differ, and a note where they agree."""
    rows: dict[str, Sequence[object]] = {}
    notes = []

    outcomes = [outcome_name(fit) for fit in fits]
    if len(set(outcomes)) > 1:
        rows["Outcome"] = outcomes

    methods = [method_name(fit) for fit in fits]
    if len(set(methods)) > 1:
        rows["Method"] = methods
    else:
        notes.append(f"Method: {methods[0]}.")

    # Without the details that follow a parenthesis or a colon.
    cov_types = [re.split(r" \(|:", fit._description.estimate.cov_type)[0] for fit in fits]
    if len(set(cov_types)) > 1:
        rows["Standard errors"] = cov_types
        notes.append("Standard errors in parentheses.")
    else:
        notes.append(f"Standard errors in parentheses: {cov_types[0]}.")

    rows.update(_hidden_term_rows(fits))
    rows["Observations"] = [fit.nobs for fit in fits]
    if not all(fit.converged for fit in fits):
        rows["Converged"] = ["yes" if fit.converged else "NO" for fit in fits]
    return rows, notes


def _hidden_term_rows(fits: Sequence[Fit]) -> dict[str, list[str]]:
    """Which fits have a field and each smooth term, since those have no row among the estimates."""
    rows = {}
    has_field = [fit._has_field for fit in fits]
    if any(has_field):
        rows["Regional field"] = ["yes" if present else "no" for present in has_field]
    smooth_terms = [_smooth_terms(fit) for fit in fits]
    for term in sorted(set().union(*smooth_terms)):
        rows[term] = ["yes" if term in terms else "no" for terms in smooth_terms]
    return rows


def _smooth_terms(fit: Fit) -> set[str]:
    matches = [_SMOOTH_TERM.search(name) for name in fit._description.hidden]
    return {match[0] for match in matches if match}


def _measure_rows(fits: Sequence[Fit], wanted: Sequence[str] | None) -> dict[str, Sequence[object]]:
    """The measures of fit; the main ones if ``wanted`` is None. Unlike objectives have rows of their own."""
    if wanted is not None and len(wanted) == 0:
        return {}
    columns = [fit._measures() for fit in fits]
    available = _merged_order(columns)
    if wanted is None:
        telling = _merged_order([telling_measures(column) for column in columns])
        wanted = [name for name in telling if not _MINOR_MEASURE.search(name)]
    elif isinstance(wanted, str):
        wanted = [wanted]
    unknown = [name for name in wanted if name not in available]
    if unknown:
        raise InputError(
            Option("measures"), f" names {listing(unknown)}, but these fits have {listing(available, 30)}."
        )
    return {name: [column.get(name, "") for column in columns] for name in wanted}


def _merged_order(columns: Sequence[Mapping[str, object]]) -> list[str]:
    """The names of all columns. A new name goes after the one that it follows in its own column."""
    order: list[str] = []
    for column in columns:
        position = 0
        for name in column:
            if name not in order:
                order.insert(position, name)
            position = order.index(name) + 1
    return order


def _fact_rows(facts: Mapping[str, Sequence[object]], style: _Style) -> list[Row]:
    rows: list[Row] = []
    for name, values in facts.items():
        cells = [_fact_cell(value, style.digits) for value in values]
        rows.append((style.labels.get(name, name), cells))
    return rows


# Rounding.


def _estimate_cells(estimate: float, error: float, style: _Style) -> tuple[Number, Number | str]:
    """An estimate with its stars, and its standard error to the same decimal place."""
    if not 0 < error < math.inf:
        decimals = _decimals(estimate, estimate, style.digits)
        return Number(_rounded(estimate, decimals)), ""
    decimals = _decimals(max(abs(estimate), error), error, style.digits)
    p_value = 2 * special.ndtr(-abs(estimate) / error)
    star_count = sum(p_value < level for level in style.star_levels)
    return Number(_rounded(estimate, decimals), "*" * star_count), Number(f"({_rounded(error, decimals)})")


def _fact_cell(value: object, digits: int) -> Number | str:
    if isinstance(value, int | np.integer):
        return Number(f"{value:,}")
    if not isinstance(value, float | np.floating):
        return str(value)
    number = float(value)
    if math.isnan(number):
        return ""
    decimals = max(2, _decimals(number, number, digits))
    return Number(_rounded(number, decimals))


def _decimals(largest: float, smallest: float, digits: int) -> int:
    """``digits``, less one for each power of ten from 100 up, but enough for two digits of the smallest number."""
    if not 0 < abs(smallest) < math.inf or not math.isfinite(largest):
        return digits
    usual = digits - max(0, _exponent(largest) - 1)
    for_two_digits = 1 - _exponent(smallest)
    return max(usual, for_two_digits, 0)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _rounded(value: float, decimals: int) -> str:
    too_large = abs(value) >= _LARGEST_PLAIN
    too_small = decimals > _MOST_DECIMALS and abs(value) < _SMALLEST_PLAIN
    if too_large or too_small:
        return f"{value:.2e}"
    rounded = round(value, decimals) + 0.0  # adding zero turns -0.0 into 0.0
    return f"{rounded:,.{decimals}f}"
