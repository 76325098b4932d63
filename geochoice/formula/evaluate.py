"""A formula and a frame to an outcome and a checked matrix of regressors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, warn, withheld
from geochoice._typing import Array
from geochoice.formula.columns import counted, refuse_huge, require_frame
from geochoice.formula.context import caller_scope
from geochoice.formula.factors import Side, smooths_refused
from geochoice.formula.regressors import Regressors, Term, checked_columns
from geochoice.formula.response import Response
from geochoice.formula.syntax import doubtful_operators, parse_formula

__all__ = ["ModelData", "Regressors", "Term", "evaluate_formula", "parse_formula", "smooths_refused"]


@dataclass
class ModelData:
    """A formula evaluated on the rows of a frame whose regressors are complete.

    Attributes
    ----------
    kept
        For each row of the frame, whether it is among the rows of ``x`` and ``outcome``.
    outcome
        The left side as found, named and on the frame's labels. It may have missing values.
    notes
        What the user was warned of, for the summary.
    response
        The left side, to read the outcome from other data. None if the outcome was not asked for.
    """

    kept: Array
    x: Array
    outcome: pd.Series
    regressors: Regressors
    notes: list[str]
    response: Response | None = None


def evaluate_formula(
    formula: str,
    data: pd.DataFrame,
    *,
    outcome: bool = True,
    smooth: bool = True,
    codings: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> ModelData:
    """Evaluate a formula such as ``"y ~ x1 + np.log(x2)"``.

    Parameters
    ----------
    outcome
        If False, a left side is optional and ignored.
    smooth
        If False, smooth terms are refused, as by a model that cannot penalize columns.
    codings
        What the same formula learned before, from ``record_codings``. Nothing is then learned afresh.
    context
        The user's functions and constants by name. By default, those where the user's own code made the call.
    """
    require_frame(data)
    left, right = parse_formula(formula, outcome)
    notes = warned(doubtful_operators(formula, data))
    if codings is None:
        return evaluate_terms(
            formula, left if outcome else None, right, data, notes, smooth=smooth, scope=context
        )
    if codings["formula"] != formula:
        raise InputError(f"The codings were learned for the formula {codings['formula']!r}, not {formula!r}.")
    return evaluate_codings(codings, data, notes, outcome=outcome, smooth=smooth, context=context)


def evaluate_codings(
    codings: Mapping[str, Any],
    data: pd.DataFrame,
    notes: list[str],
    *,
    outcome: bool,
    smooth: bool,
    context: Mapping[str, Any] | None = None,
) -> ModelData:
    """``evaluate_formula`` by the codings alone, which adds to ``notes``. The formula's text is not read."""
    scope = caller_scope() if context is None else context
    regressors = Regressors.from_dict(codings["regressors"], scope)
    if regressors.smooths and not smooth:
        raise smooths_refused(regressors.smooths[0].term.name)
    if outcome and codings["response"] is None:
        raise InputError("The codings were learned without an outcome, so they cannot read one.")
    response = Response.from_dict(codings["response"], scope) if outcome else None
    return _evaluate_as_learned(regressors, response, data, notes)


def record_codings(formula: str, regressors: Regressors, response: Response | None) -> dict[str, Any]:
    """What both sides of a formula learned, as data for strict JSON."""
    return {
        "formula": formula,
        "regressors": regressors.to_dict(),
        "response": None if response is None else response.to_dict(),
    }


def evaluate_terms(
    formula: str,
    left: Any,
    right: Any,
    data: pd.DataFrame,
    notes: list[str],
    *,
    smooth: bool,
    scope: Mapping[str, Any] | None = None,
) -> ModelData:
    """Learn from the parsed sides of a formula, of which the left may be None, and add to ``notes``."""
    side = Side.resolve(right, data.columns, len(data), smooth=smooth, scope=scope)
    frame = side.select(data)
    kept = _kept_rows(side, frame, notes)
    frame = checked_columns(side, frame[kept])
    notes += warned(side.no_data_notes(frame))
    require_regressors(side, formula)
    warnings = list[str]()
    regressors, x = Regressors.learn(side, frame, warnings)
    notes += warned(warnings)
    if left is None:
        return ModelData(kept, x, pd.Series(np.nan, frame.index), regressors, notes)

    side = Side.resolve(left, data.columns, len(data), scope=scope)
    if not side.factors:
        raise InputError(f"The formula {formula!r} must have the form 'outcome ~ x1 + x2'.")
    notes += warned(side.no_data_notes(side.select(data)[kept]))
    warnings = []
    response, y = Response.learn(side, data, warnings)
    notes += warned(warnings)
    return ModelData(kept, x, _checked_outcome(y[kept]), regressors, notes, response)


def _evaluate_as_learned(
    regressors: Regressors, response: Response | None, data: pd.DataFrame, notes: list[str]
) -> ModelData:
    kept = _kept_rows(regressors.side, regressors.side.select(data), notes)
    warnings = list[str]()
    y = pd.Series(np.nan, data.index)
    with withheld() as said:
        x = regressors.matrix(data[kept], refit=True)
        if response is not None:
            warnings += response.side.no_data_notes(response.side.select(data)[kept])
            y = response.outcome(data, warnings)
    notes += warned([*said, *warnings])
    for name, column in zip(regressors.names, x.T, strict=True):
        refuse_huge(name, column, data.index[kept])
    return ModelData(kept, x, _checked_outcome(y[kept]), regressors, notes, response)


def _kept_rows(side: Side, frame: pd.DataFrame, notes: list[str]) -> Array:
    """Which rows have all their regressors. The user is told of the others."""
    missing = side.missing(frame)
    kept = ~missing.any(axis=1).to_numpy(bool)
    notes += report_missing(missing.sum(), int(kept.sum()), len(kept))
    return kept


def _checked_outcome(y: pd.Series) -> pd.Series:
    if y.dtype.kind == "f":
        refuse_huge(str(y.name), y.to_numpy(float, na_value=0), y.index)
    return y


def require_regressors(side: Side, formula: str) -> None:
    """Refuse a right side with no terms."""
    if not side.terms and not side.smooths:
        raise InputError(f"The formula {formula!r} has no regressors, not even an intercept.")


def warned(notes: list[str]) -> list[str]:
    """Warn of each of these, and return them for the summary."""
    for note in notes:
        warn(note)
    return notes


def report_missing(counts: pd.Series, kept: int, rows: int) -> list[str]:
    """Warn of rows left out, given each column's count of missing values, and return the warning."""
    if not kept:
        raise InputError(f"No row has all its regressors. Missing values: {counted(counts)}.")
    if kept == rows:
        return []
    note = f"{rows - kept:,} of {rows:,} rows are left out for missing values ({counted(counts)})."
    warn(note)
    return [note]
