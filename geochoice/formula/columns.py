"""The columns that a formula names, found and made fit for it."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice.formula.quoting import with_names

_NUMBER = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+]?(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\)?")
HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_FEW_CODES = 12
_MANY_LEVELS = 200
TO_NUMERIC = Advice("with pandas.to_numeric", "in the file")
SET_MISSING = Advice("NaN", "missing")


@dataclass
class Usage:
    """The names in a piece of a formula, by the way in which they are used."""

    values: list[str] = field(default_factory=list)
    functions: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # a term of its own
    explicit: set[str] = field(default_factory=set)  # inside C()
    categories: set[str] = field(default_factory=set)  # all that is inside C()
    may_be_missing: set[str] = field(default_factory=set)  # inside fillna() and the like

    def add_column(self, name: str) -> None:
        self.values.append(name)
        self.bare.add(name)

    def add_expression(self, code: str) -> None:
        def names(node: ast.AST) -> list[str]:
            found = [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and n not in called]
            return [with_names(name) for name in found if name not in bound]

        tree = ast.parse(code.strip(), mode="eval")
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        called = {call.func for call in calls}
        bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}  # by a lambda
        self.values += names(tree)
        for call in calls:
            name = getattr(call.func, "id", None) or getattr(call.func, "attr", "")
            if isinstance(call.func, ast.Name):
                self.functions.add(name)
            if name == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                self.values.append(str(call.args[0].value))
            elif name == "C":
                self.explicit.update(names(call))
                self.categories.update(with_names(n.id) for n in call.args[:1] if isinstance(n, ast.Name))
            elif name in HANDLES_MISSING:
                self.may_be_missing.update(names(call))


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
        if count == 0:
            known = {str(column).lower(): str(column) for column in data.columns}
            close = difflib.get_close_matches(str(name).lower(), known, n=1)
            hint = (
                f"Did you mean {known[close[0]]!r}?"
                if close
                else f"Its columns: {listing(data.columns, 12)}."
            )
            raise InputError(
                f"The data has no column {name!r}. {hint} In a formula, put a name with spaces or "
                "symbols in backticks."
            )


def select(data: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    """The columns that a formula reads, with blanks as missing values."""
    require_columns(data, usage.values)
    return pd.DataFrame({name: blanks_as_missing(data[name]).array for name in usage.values}, data.index)


def missing_values(frame: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    """Which of the selected values that the formula needs are missing."""
    return frame[[name for name in frame if name not in usage.may_be_missing]].isna()


def counted(missing: pd.Series) -> str:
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
        return column.map(str, na_action="ignore").astype(object)
    return column.astype(object) if kind == "string" else column


def refuse_infinite(name: str, column: pd.Series) -> None:
    if types.is_float_dtype(column) and (infinite := np.isinf(column)).any():
        raise InputError(
            f"{name!r} is infinite in {infinite.sum():,} rows ({listing(column.index[infinite])}). "
            "Correct them, or set them to ",
            SET_MISSING,
            " to leave those rows out.",
            topic="rows",
        )


def check_regressor(name: str, column: pd.Series, usage: Usage) -> None:
    """Refuse a column that would silently become something other than what its user meant."""
    refuse_infinite(name, column)
    if name not in usage.bare or types.is_numeric_dtype(column) or column.dtype == "category":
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
    elif len(levels) > _MANY_LEVELS:
        raise InputError(
            f"{name!r} is text with {len(levels):,} different values ({listing(levels, 3)}). ", way_out
        )


def looks_numeric(levels: Iterable[object]) -> bool:
    """Whether most of these distinct values are numbers written as text."""
    found = [isinstance(level, str) and bool(_NUMBER.fullmatch(level.strip())) for level in levels]
    return 2 * sum(found) > len(found)
