"""The columns that a formula names, found and made fit for it."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice._typing import Array
from geochoice.values.ids import id_codes, spellings

_NUMBER = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+]?(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\)?")
_FEW_CODES = 12  # digits in text are taken for class codes up to so many values, as of the months
MANY_LEVELS = 200  # text with more values than any zoning code has is an id or an address
_LARGEST = 1e150  # whose square is still a number
BYTES_PER_CELL = 32.0  # of a matrix of regressors: four copies of a float while it is built
TO_NUMERIC = Advice("with pandas.to_numeric", "in the file")
SET_MISSING = Advice("NaN", "missing")


def require_frame(data: object, name: str = "data") -> None:
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{name} must be a GeoDataFrame or DataFrame, not {type(data).__name__}.")
    if not len(data):
        raise InputError(f"{name} has no rows.")


def require_columns(data: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse names that are not exactly one column each."""
    for name in names:
        count = int((data.columns == name).sum())
        if count > 1:
            raise InputError(f"The data has {count} columns named {name!r}. Rename or drop all but one.")
        if count == 0 and name in map(str, data.columns):
            raise InputError(
                f"The column {name} is labeled by a number, and a model needs text. Rename it, as add_prefix does."
            )
        if count == 0:
            known = {str(column).lower(): str(column) for column in data.columns}
            close = difflib.get_close_matches(str(name).lower(), known, n=1)
            hint = f"Its columns: {listing(data.columns, 12)}."
            if close:
                hint = f"Did you mean {known[close[0]]!r}?"
            raise InputError(
                f"The data has no column {name!r}. {hint} In a formula, put a name with spaces or "
                "symbols in backticks."
            )


def counted(missing: pd.Series) -> str:
    """Each column's count of missing values, as words."""
    return ", ".join(f"{name}: {count:,}" for name, count in missing.items() if count)


def blanks_as_missing(column: pd.Series) -> pd.Series:
    """Text cells that are empty or all spaces become missing. Other columns pass unchanged."""
    if not (types.is_object_dtype(column) or types.is_string_dtype(column)):
        return column
    blank = [value for value in column.dropna().unique() if isinstance(value, str) and not value.strip()]
    return column.mask(column.isin(blank)) if blank else column


def plain(column: pd.Series) -> pd.Series:
    """The column with a dtype that formulas handle: NumPy numbers, bool, a category in use, or objects."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = types.infer_dtype(column, skipna=True)
    complete = not column.hasnans
    if kind == "boolean" and complete:
        return column.astype(bool)
    if kind == "integer" and complete and (column.dtype.kind == "i" or column.max() < 2**63):
        return column.astype(np.int64)  # a narrow or unsigned type would wrap around in I(x**2) or I(a - b)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if kind.startswith("mixed"):
        texts = column.to_numpy(object, copy=True)
        texts[column.notna()] = spellings(column.dropna())
        return pd.Series(texts, column.index, object, column.name)
    return column.astype(object) if kind == "string" else column


def spelled_alike(column: pd.Series) -> pd.Series:
    """A plain column in which each level has one spelling, by the rule for ids."""
    if column.dtype != object:
        return column
    codes, levels = id_codes(column)
    return pd.Series(np.r_[levels.to_numpy(object), [np.nan]][codes], column.index, object, column.name)


def refuse_infinite(name: str, column: pd.Series) -> None:
    """Refuse a column of the data that holds an infinite value."""
    if not types.is_float_dtype(column):
        return
    infinite = np.isinf(column)
    if infinite.any():
        raise InputError(
            f"{name!r} is infinite in {infinite.sum():,} rows ({listing(column.index[infinite])}). "
            "Correct them, or set them to ",
            SET_MISSING,
            " to leave those rows out.",
            topic="rows",
        )


def refuse_undefined(name: str, column: Array, labels: pd.Index) -> None:
    """Refuse a computed column that is not finite, naming the rows by these labels."""
    bad = ~np.isfinite(column)
    if bad.any():
        raise InputError(
            f"{name} is infinite or undefined in {bad.sum():,} rows ({listing(labels[bad])}), as the logarithm "
            "of zero or less would be. Correct those rows, or set the column to ",
            SET_MISSING,
            " there to leave them out.",
            topic="rows",
        )


def refuse_huge(name: str, column: Array, labels: pd.Index) -> None:
    """Refuse values such as the lowest double, on which any estimator would overflow."""
    huge = np.isfinite(column) & (np.abs(column) >= _LARGEST)
    if huge.any():
        raise InputError(
            f"{name} is {column[huge][0]:.3g} in {huge.sum():,} rows ({listing(labels[huge])}), too large to compute "
            "with. If that means no data, set it to ",
            SET_MISSING,
            ".",
            topic="rows",
        )


def check_regressor(name: str, column: pd.Series) -> None:
    """Refuse a column that, as a term by itself, would silently become something else than its user meant."""
    if types.is_numeric_dtype(column) or column.dtype == "category":
        return
    if types.infer_dtype(column) != "string":
        raise InputError(
            f"{name!r} holds {types.infer_dtype(column)} values, which cannot be a regressor. "
            "Derive a number from it first, such as a year or an area."
        )
    levels = column.dropna().unique()
    way_out = Message(
        "Convert it ", TO_NUMERIC, f" if it is a number, or write C({name}) if it is a category."
    )
    if looks_numeric(levels):
        if len(levels) > _FEW_CODES or not all(level.strip().isdigit() for level in levels):
            raise InputError(f"{name!r} holds numbers stored as text ({listing(levels, 3)}). ", way_out)
        warn(f"{name!r} holds digits stored as text ({listing(levels, 3)}), taken as a category. " + way_out)
    elif len(levels) > MANY_LEVELS:
        raise InputError(
            f"{name!r} is text with {len(levels):,} different values ({listing(levels, 3)}). ", way_out
        )


def looks_numeric(levels: Iterable[object]) -> bool:
    """Whether most of these distinct values are numbers written as text."""
    found = [isinstance(level, str) and bool(_NUMBER.fullmatch(level.strip())) for level in levels]
    return 2 * sum(found) > len(found)
