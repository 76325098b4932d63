"""The values of factors to the columns of ordinary terms: categories by their contrasts, and products.

formulaic does the coding. It is handed values that are already worked out and checked, and keeps no state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.parser.types import Factor, Term

from geochoice._errors import InputError, listing
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.formula.columns import BYTES_PER_CELL, refuse_undefined
from geochoice.formula.expressions import as_input_error, unwrapped
from geochoice.formula.factors import Side
from geochoice.formula.quoting import with_names
from geochoice.values.ids import level_codes

_WIDE_TERM = 5  # a term with no more columns is never blamed for the size of the matrix


class Coded(NamedTuple):
    """The ordinary terms as numbers.

    Attributes
    ----------
    x, names
        The matrix and its columns' names.
    columns
        For each term of the side, its name and its columns.
    contrasts
        For the code of each category, formulaic's account of its levels and contrasts.
    """

    x: Array
    names: list[str]
    columns: list[tuple[str, list[int]]]
    contrasts: dict[str, Any]


def category(value: Any) -> pd.Series | None:
    """A factor's values if it is a category."""
    bare = unwrapped(value)
    marked = isinstance(value, FactorValues) and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    if marked or (getattr(bare, "ndim", 0) == 1 and bare.dtype.kind in "OUT"):
        values = pd.Series(bare).reset_index(drop=True)
        return values if values.dtype == "category" or values.dtype.kind in "biufM" else values.astype(object)
    return None


def require_room(side: Side, values: Mapping[str, Any], rows: int) -> None:
    """Refuse a matrix that would not fit, before its categories are coded."""

    def width(value: Any) -> int:
        found = category(value)
        if found is None:
            return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
        return len(found.cat.categories) if found.dtype == "category" else int(found.nunique())

    widths = {code: width(value) for code, value in values.items()}
    sizes = {":".join(term): math.prod(widths.get(code, 1) for code in term) for term in side.terms}
    total = sum(sizes.values()) + sum(term.k + 2 for term in side.smooths)  # a smooth has up to two lines
    widest = max(sizes, key=sizes.__getitem__, default="")
    advice = (
        f"Merge some levels of {with_names(widest)}." if sizes.get(widest, 0) > total / 4 > _WIDE_TERM else ""
    )
    require_memory(
        BYTES_PER_CELL * rows * total, f"The formula's {total:,} columns for {rows:,} rows", advice
    )


def code_terms(
    side: Side,
    frame: pd.DataFrame,
    values: Mapping[str, Any],
    levels: Mapping[str, Sequence[Any] | None],
    *,
    strict: bool,
) -> Coded:
    """The columns of a side's ordinary terms.

    Parameters
    ----------
    frame, values
        The rows, and each factor's values there.
    levels
        For the code of each category, its levels, or None to take those that occur.
    strict
        Whether a row in which a term is undefined is an error. Otherwise it gets NaN.
    """
    ready = {code: _real(value) for code, value in values.items() if code not in levels}
    fills = {}  # for a category with rows that have no level: those rows, and what their columns become
    for code in levels:
        ready[code], blank, unknown = _codable(values[code], levels[code])
        if blank.any():
            # It is no fault where the formula lets a column be missing, as in g + I(g.isna()).
            faulty = blank & frame[side.factors[code].variables].notna().all(axis=1).to_numpy()
            if strict:
                _refuse_gaps(with_names(code), frame.index[faulty], unknown)
            fills[code] = blank, np.where(faulty, np.nan, 0)[blank, None]

    def looked_up(code: str) -> Factor:
        return Factor(code, eval_method="lookup" if code in side.factors else "literal")

    terms = [Term(map(looked_up, term)) for term in side.terms]
    with as_input_error(frame, "its terms"):
        found = SimpleFormula(terms).get_model_matrix(
            pd.DataFrame(index=range(len(frame))), context=ready, na_action="ignore", output="numpy"
        )
    spec = found.model_spec
    names = [with_names(name) for name in spec.column_names]
    x = _as_matrix(found, names, len(frame))
    columns = [(with_names(str(term)), list(spec.term_indices[term])) for term in terms]
    for term, (_, places) in zip(side.terms, columns, strict=True):
        for blank, fill in (fills[code] for code in term if code in fills):
            x[np.ix_(blank, places)] = fill
    if strict and not np.isfinite(x).all():
        for name, column in zip(names, x.T, strict=True):
            refuse_undefined(name, column, frame.index)
    return Coded(x, names, columns, {factor.expr: coding for factor, coding in spec.factor_contrasts.items()})


def _real(value: Any) -> Any:
    """A factor whose integers cannot wrap around in a product with another."""
    integers = type(value) in (pd.Series, np.ndarray) and value.dtype.kind in "iu"
    return value.astype(float) if integers else value


def _as_matrix(found: Any, names: list[str], rows: int) -> Array:
    try:
        x = np.array(found, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Some of the terms {listing(names)} are not numbers: {error}") from error
    if len(x) != rows:
        raise InputError(f"The terms {listing(names)} do not give one value for each row.")
    return x


def _codable(value: Any, levels: Sequence[Any] | None) -> tuple[Any, Array, list[Any]]:
    """A category that formulaic can code with no warning, the rows that had no level, and the unknown values.

    Those rows get some level, so their columns must be overwritten.
    """
    values = category(value)
    if values is None:
        values = pd.Series(np.asarray(value))
    if levels is None:
        blank = values.isna().to_numpy()
        unknown = list[Any]()
        if blank.any() and not blank.all():
            values = values.fillna(values[~blank].iloc[0])
    else:
        codes, unknown = level_codes(values, levels)
        blank = (codes < 0) | (codes >= len(levels))
        values = pd.Series(pd.Categorical.from_codes(np.where(blank, 0, codes), levels))
    if isinstance(value, FactorValues):
        return FactorValues(values, metadata=value.__formulaic_metadata__), blank, unknown
    return values, blank, unknown


def _refuse_gaps(name: str, labels: pd.Index, unknown: list[Any]) -> None:
    """Refuse the rows with these labels, in which a category has an unknown value or none."""
    if unknown:
        raise InputError(
            f"The data has levels that the model does not know: {listing(unknown, 20)}, in {name}."
        )
    if len(labels):
        raise InputError(
            f"{name} has no level in {len(labels):,} rows ({listing(labels)}), as for a value outside the "
            "bins of a cut or the keys of a map. Cover those values, or compute it as a column to leave the rows out.",
            topic="rows",
        )
