"""The type that a column had in the fit, given to the same column of other data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing
from geochoice.formula.columns import plain
from geochoice.values.ids import level_codes
from geochoice.values.plain_data import from_plain, to_plain

_TRUTH = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


@dataclass(frozen=True)
class ColumnType:
    """The type of a plain column.

    Attributes
    ----------
    kind
        "category", "text" (or other objects), "number" (or boolean), "date" or "other".
    dtype
        A number's NumPy type, or the unit in which dates count.
    levels, ordered
        The values of a category or of text, and whether their order has a meaning.
    limits
        A number's least and greatest value.
    """

    kind: str
    dtype: str = ""
    levels: Sequence[Any] = ()
    ordered: bool = False
    limits: tuple[float, float] | None = None

    @classmethod
    def of(cls, column: pd.Series) -> ColumnType:
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return cls("category", levels=list(dtype.categories), ordered=bool(dtype.ordered))
        if pd.api.types.is_object_dtype(dtype):
            return cls("text", levels=list(column.dropna().unique()))
        if dtype.kind == "M":
            return cls("date", getattr(column.dt, "unit", "ns"))
        if dtype.kind not in "biuf":
            return cls("other")
        limits = None if dtype.kind == "b" else (float(column.min()), float(column.max()))
        return cls("number", str(getattr(dtype, "numpy_dtype", dtype)), limits=limits)

    def to_dict(self) -> dict[str, Any]:
        return {name: to_plain(value) for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> ColumnType:
        return cls(**{name: from_plain(value) for name, value in data.items()})

    def given_to(self, name: str, column: pd.Series) -> pd.Series:
        """The column with this type, as far as no value changes by it: 2.5 stays 2.5 where integers were fitted."""
        if self.levels:
            return self._as_levels(name, column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        column = plain(column)
        try:
            if self.kind == "date" and column.dtype.kind in "OM":  # a span of time counts in its unit
                return pd.to_datetime(column, format="ISO8601").dt.as_unit(self.dtype)
            return self._as_numbers(column) if self.kind == "number" else column
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name!r} held {self.kind}s in the fit, but here it holds "
                f"{listing(column.dropna().unique(), 3)}. Convert it."
            ) from error

    def _as_numbers(self, column: pd.Series) -> pd.Series:
        if column.dtype.kind in "mM":
            raise TypeError("Times are not numbers.")
        if column.dtype == object:
            words = _TRUTH if self.dtype == "bool" else {}
            column = pd.to_numeric(column.map(lambda value: words.get(str(value).strip().lower(), value)))
        with np.errstate(invalid="ignore"):
            typed = column.to_numpy().astype(self.dtype)
        return pd.Series(typed, column.index) if (typed == column).all() else column.astype(float)

    def _as_levels(self, name: str, column: pd.Series) -> pd.Series:
        """Values that are not levels are kept, since only a term that codes the levels must refuse them."""
        codes, unknown = level_codes(column, self.levels, name)
        values = pd.Categorical.from_codes(codes, pd.Index([*self.levels, *unknown], tupleize_cols=False))
        if self.kind == "text":
            return pd.Series(np.asarray(values, object), column.index, object)
        return pd.Series(values.as_ordered() if self.ordered else values, column.index)
