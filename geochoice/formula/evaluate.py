"""A formula and a frame to an outcome and a checked matrix of regressors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, warn
from geochoice._typing import Array
from geochoice.formula.column_types import ColumnType
from geochoice.formula.columns import (
    Usage,
    check_regressor,
    counted,
    missing_values,
    plain,
    require_frame,
    select,
)
from geochoice.formula.expressions import evaluate, find_names
from geochoice.formula.factors import factor_codes
from geochoice.formula.quoting import with_names
from geochoice.formula.regressors import Regressors, Term, refuse_huge
from geochoice.formula.response import Response
from geochoice.formula.syntax import doubtful_operators, parse_formula, smooth_term
from geochoice.values.suspect_codes import no_data_note

__all__ = ["ModelData", "Regressors", "Side", "Term", "evaluate_formula", "parse_formula", "report_missing"]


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
    formula: str, data: pd.DataFrame, *, outcome: bool = True, smooth: bool = True
) -> ModelData:
    """Evaluate ``"y ~ x1 + np.log(x2)"``. With ``outcome=False`` a left side is optional and ignored.

    Names that are not columns are looked up where the user's own code made the call. A model that cannot
    penalize columns passes ``smooth=False``, which refuses smooth terms.
    """
    require_frame(data)
    left, right = parse_formula(formula, outcome)
    notes = warned(doubtful_operators(formula, data))
    return evaluate_terms(formula, left if outcome else None, right, data, notes, smooth=smooth)


def evaluate_terms(
    formula: str, left: Any, right: Any, data: pd.DataFrame, notes: list[str], *, smooth: bool
) -> ModelData:
    """Evaluate the parsed sides of a formula, of which the left may be None, and add to ``notes``."""
    side = Side(right, data.columns, len(data), smooth=smooth)
    missing = side.missing(data)
    kept = ~missing.any(axis=1).to_numpy(bool)
    notes += report_missing(missing.sum(), int(kept.sum()), len(kept))
    frame = side.prepared(data, kept)
    notes += warned(side.no_data_notes(frame))
    x, regressors = side.learn(frame, formula, notes=notes)
    y = pd.Series(np.nan, data.index)
    response = None
    if left is not None:
        side = Side(left, data.columns, len(data))
        notes += warned(side.no_data_notes(select(data, side.usage)[kept]))
        response = side.response()
        warnings = list[str]()
        y = response.learn(data, warnings)
        notes += warned(warnings)
        if y.dtype.kind == "f":
            refuse_huge(str(y.name), y[kept].to_numpy(float, na_value=0), data.index[kept])
    return ModelData(kept, x, y[kept], regressors, notes, response)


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


def smooths_refused(name: str) -> InputError:
    """The error of a model or method that cannot penalize the smooth term of this name."""
    return InputError(
        f"This model cannot estimate how smooth {name} is: that takes a probit by full likelihood (",
        Option("method", "ml"),
        ") on one machine. For a curve here, use a spline with a set number of columns, as in bs(x, df=5).",
    )


class Side:
    """One side of a parsed formula, its names resolved for a table with these columns and so many rows.

    The methods take any of that table's rows. ``terms`` are the ordinary terms, and ``smooths`` the others.
    """

    def __init__(self, terms: Any, columns: pd.Index, rows: int, *, smooth: bool = False) -> None:
        self.usage = _usage(factor_codes(terms), _lookups(terms))
        self.context = find_names(self.usage, columns, rows)
        found = {term: smooth_term(term, self.context) for term in terms}
        self.terms = [term for term in terms if found[term] is None]
        self.smooths = [term for term in found.values() if term is not None]
        if self.smooths and not smooth:
            raise smooths_refused(self.smooths[0].name)

    @property
    def _codes(self) -> list[str]:
        arguments = [code for term in self.smooths for code in term.arguments]
        return list(dict.fromkeys(factor_codes(self.terms) + arguments))

    def missing(self, data: pd.DataFrame) -> pd.DataFrame:
        """Which of the values that the formula needs are missing."""
        return missing_values(select(data, self.usage), self.usage)

    def prepared(self, data: pd.DataFrame, kept: Array | slice = slice(None)) -> pd.DataFrame:
        """The formula's columns on complete rows, checked and with plain types."""
        frame = select(data, self.usage)[kept].copy()
        for name in self.usage.values:
            frame[name] = plain(frame[name])
            check_regressor(name, frame[name], self.usage)
        return frame

    def no_data_notes(self, frame: pd.DataFrame) -> list[str]:
        """A warning for each column that seems to hold a no-data code."""
        numbers = [name for name in frame if name not in self.usage.categories]
        return [note for name in numbers for note in no_data_note(name, frame[name], " ".join(self._codes))]

    def learn(
        self,
        frame: pd.DataFrame,
        formula: str,
        state: dict[str, Any] | None = None,
        notes: list[str] | None = None,
    ) -> tuple[Array, Regressors]:
        """The matrix and regressors of prepared rows. ``state`` is what transforms have learned already."""
        if not self.terms and not self.smooths:
            raise InputError(f"The formula {formula!r} has no regressors, not even an intercept.")
        types = {name: ColumnType.of(frame[name]) for name in self.usage.values}
        lookups = _lookups(self.terms)
        warnings = list[str]()
        reads = {code: [n for n in _usage([code], lookups).values if n in types] for code in self._codes}
        regressors = Regressors(self.usage, self.context, dict(state or {}), types, reads)
        x = regressors.learn(self.terms, self.smooths, frame, warnings)
        warned(warnings)
        if notes is not None:
            notes += warnings
        return x, regressors

    def expression(self, code: str, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        """The value of one Python factor. Transforms use what ``state`` holds, and add what they learn."""
        columns = pd.DataFrame({name: plain(frame[name]) for name in self.usage.values if name in frame})
        return evaluate(code, columns, self.context, state, [])

    def response(self) -> Response:
        """A left side, ready to learn from the fit's rows."""
        return Response(self.terms[0].factors[0].expr, self.usage, self.context)

    def outcome(self, data: pd.DataFrame) -> pd.Series:
        """A left side's values, on the data's labels."""
        return self.response().learn(data, [])


def _lookups(terms: Iterable[Any]) -> set[str]:
    """The factors that are plain names."""
    return {factor.expr for term in terms for factor in term.factors if factor.eval_method.value == "lookup"}


def _usage(codes: Iterable[str], lookups: set[str]) -> Usage:
    usage = Usage()
    for code in codes:
        if code in lookups:
            usage.add_column(with_names(code))
        else:
            usage.add_expression(code)
    usage.values = list(dict.fromkeys(usage.values))
    return usage
