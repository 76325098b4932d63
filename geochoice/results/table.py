"""Estimates or impacts of several fits, as a table for a paper."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from html import escape
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, Option, check_choice, listing
from geochoice.report.parts import kinds_of
from geochoice.report.summary import Summary
from geochoice.report.table_formats import FORMATS, Block, Number, Row
from geochoice.results.base import Result
from geochoice.results.compare import headed, parameter_order
from geochoice.weights._checks import check_count

_MOST_DECIMALS = 6
_MINOR = re.compile(r", (constant|regional)$| of (ones|zeros)|^Hit rate,")  # measures shown only if asked for
_SMOOTH = re.compile(r"(W\()?\bs\(.*\)(?=\[)")  # the term, in the name of one of its coefficients


def table(
    *fits: Result,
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
    format
        ``"latex"`` is a ``tabular`` that needs no package. Names are escaped in every format.
    what
        ``"impacts"`` gives the direct, indirect and total effects of ``fit.impacts(by=by)``.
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
    levels = _levels(stars)
    columns = headed(fits, names, "table")
    fits = tuple(columns.values())
    label = (labels or {}).get

    def rows(order: Sequence[str], pairs: Sequence[tuple[pd.Series, pd.Series]]) -> list[Row]:
        found: list[Row] = []
        for name in order:
            cells = [
                _cells(values[name], errors[name], digits, levels) if name in values else ("", "")
                for values, errors in pairs
            ]
            found += [
                (label(name, name), [cell[0] for cell in cells]),
                ("", [cell[1] for cell in cells]),
            ]
        return found

    facts, notes = _facts(fits)
    facts |= _measures(fits, () if measures is None and what == "impacts" else measures)
    if levels:
        notes.append(
            "Stars: " + ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, 1)) + "."
        )
    if what == "estimates":
        blocks = [Block("", rows(parameter_order(fits), [(fit.params, fit.bse) for fit in fits]))]
    else:
        impacts = [_impacts(fit, by) for fit in fits]
        order = list(dict.fromkeys(name for frame in impacts for name in frame.index))
        blocks = []
        for kind in max(map(kinds_of, impacts), key=len):
            # Where nothing spills over, the indirect effect is no estimate.
            shown = [
                frame[:0] if kind == "indirect" and kind not in kinds_of(frame) else frame
                for frame in impacts
            ]
            pairs = [(frame[kind], frame[f"{kind}_se"]) for frame in shown]
            present = [name for name in order if any(name in frame.index for frame in shown)]
            blocks.append(Block(f"{kind.capitalize()} effects", rows(present, pairs)))
    footer: list[Row] = [
        (label(name, name), [_fact(value, digits) for value in row]) for name, row in facts.items()
    ]
    blocks.append(Block("", footer))
    text = Summary(FORMATS[format](list(columns), blocks, notes))
    text._html = str(text) if format == "html" else f"<pre>{escape(text)}</pre>"
    return text


def _levels(stars: Sequence[float]) -> list[float]:
    if not pd.api.types.is_list_like(stars) or not all(isinstance(p, float) and 0 < p < 1 for p in stars):
        raise InputError(
            Option("stars", stars), " must list levels between 0 and 1, as (0.05, 0.01), or none."
        )
    return sorted(set(stars), reverse=True)


def _impacts(fit: Result, by: str) -> pd.DataFrame:
    if not hasattr(fit, "impacts"):
        raise InputError(f"{fit!r} has no impacts. Make a table of its estimates.")
    frame: pd.DataFrame = fit.impacts() if by == "term" else fit.impacts(by=by)
    return frame.set_axis([":".join(map(str, row)) if isinstance(row, tuple) else row for row in frame.index])


def _cells(value: float, error: float, digits: int, levels: Sequence[float]) -> tuple[Number, Number | str]:
    """An estimate and its error, to the same decimal place."""
    if not 0 < error < math.inf:
        return Number(_rounded(value, _decimals(value, value, digits))), ""
    decimals = _decimals(max(abs(value), error), error, digits)
    p = 2 * special.ndtr(-abs(value) / error)
    estimate = Number(_rounded(value, decimals), "*" * sum(p < level for level in levels))
    return estimate, Number(f"({_rounded(error, decimals)})")


def _decimals(largest: float, smallest: float, digits: int) -> int:
    if not 0 < abs(smallest) < math.inf or not math.isfinite(largest):
        return digits
    usual = digits - max(0, math.floor(math.log10(abs(largest))) - 1)
    return max(usual, 1 - math.floor(math.log10(abs(smallest))), 0)


def _rounded(value: float, decimals: int) -> str:
    if abs(value) >= 1e9 or (decimals > _MOST_DECIMALS and abs(value) < 1e-3):
        return f"{value:.2e}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _facts(fits: Sequence[Result]) -> tuple[dict[str, Sequence[object]], list[str]]:
    """What a reader needs beside the numbers: rows, and notes for what all fits share."""
    rows: dict[str, Sequence[object]] = {
        "Outcome": [fit.formula.partition("~")[0].strip() for fit in fits],
        "Method": [fit._estimate.method.partition(" (")[0] for fit in fits],
        "Standard errors": [re.split(r" \(|:", fit._estimate.cov_type)[0] for fit in fits],
    }
    shared = {name: rows.pop(name)[0] for name in list(rows) if len(set(rows[name])) == 1}
    notes = [f"Method: {shared['Method']}."] if "Method" in shared else []
    kind = f": {shared['Standard errors']}" if "Standard errors" in shared else ""
    notes.append(f"Standard errors in parentheses{kind}.")
    # A field and smooth terms have no row among the estimates.
    if any(fields := [getattr(fit, "_has_field", False) for fit in fits]):
        rows["Regional field"] = ["yes" if field else "no" for field in fields]
    smooths = [{found[0] for name in fit._hidden if (found := _SMOOTH.search(name))} for fit in fits]
    for term in sorted(set().union(*smooths)):
        rows[term] = ["yes" if term in terms else "no" for terms in smooths]
    rows["Observations"] = [fit.nobs for fit in fits]
    if not all(fit.converged for fit in fits):
        rows["Converged"] = ["yes" if fit.converged else "NO" for fit in fits]
    return rows, notes


def _measures(fits: Sequence[Result], wanted: Sequence[str] | None) -> dict[str, Sequence[object]]:
    """Unlike objectives have rows of their own, as in ``compare``."""
    if wanted is not None and not len(wanted):
        return {}
    columns = [fit._measures() for fit in fits]
    order = list[str]()
    for column in columns:  # a further measure goes after the one that it follows in its own fit
        for before, name in pairwise([None, *column]):
            if name not in order:
                order.insert(0 if before is None else order.index(before) + 1, str(name))
    if wanted is None:
        wanted = [name for name in order if not _MINOR.search(name)]
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if unknown := [name for name in wanted if name not in order]:
        raise InputError(
            Option("measures"), f" names {listing(unknown)}, but these fits have {listing(order, 30)}."
        )
    return {name: [column.get(name, "") for column in columns] for name in wanted}


def _fact(value: object, digits: int) -> Number | str:
    if isinstance(value, float | np.floating):
        value = float(value)
        return "" if np.isnan(value) else Number(_rounded(value, max(2, _decimals(value, value, digits))))
    return Number(f"{value:,}") if isinstance(value, int | np.integer) else str(value)
