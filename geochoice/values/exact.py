"""Values that file formats, or pandas, would change unless they are handled apart."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_EXACT = 2**53  # from here on, a float skips integers


def may_be_rounded(values: Any) -> bool:
    """Whether these are floats so large that, had they been integers, digits may be lost."""
    return values.dtype == np.float64 and bool((np.abs(values) >= _EXACT).any())


def integers(values: Sequence[int | None]) -> Any:
    """Whole numbers with every digit: int64; with gaps float64, or Int64 if wide; past 64 bits, text."""
    present = [value for value in values if value is not None]
    largest = max(map(abs, present), default=0)
    if largest >= 2**63:
        return np.array([None if value is None else str(value) for value in values], object)
    if len(present) == len(values):
        return np.array(values, np.int64)
    return pd.array(values, "Int64") if largest >= _EXACT else np.array(values, float)


def is_nested(value: object) -> bool:
    """Whether a cell holds a list or a mapping."""
    return isinstance(value, list | tuple | set | dict | np.ndarray)


def nesting(column: pd.Series) -> bool:
    """Whether a column has lists or mappings among its values."""
    return pd.api.types.infer_dtype(column).startswith("mixed") and any(map(is_nested, column))


def to_json(column: pd.Series) -> pd.Series:
    """Each value as JSON text."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, set):
            return list(value)
        return None if value is pd.NA else str(value)

    def text(value: Any) -> str:
        lenient = json.dumps(value, default=plain)  # JSON has no NaN
        return json.dumps(json.loads(lenient, parse_constant=lambda _: None), ensure_ascii=False)

    return column.map(text, na_action="ignore").astype(object).where(column.notna(), None)


def to_times(text: pd.Series) -> pd.Series:
    """ISO 8601 text as times, in UTC where the offsets differ. It stays text unless all of it converts.

    It also stays text if only some of it has a zone, since the zone of the rest is unknown.
    """
    present = text.dropna().astype(str)
    offsets = present.str.extract(r":\d\d(?:\.\d+)?(Z|[+-]\d\d(?::?\d\d)?)$")[0]
    if offsets.isna().any() and offsets.notna().any():
        return text
    try:
        times = pd.to_datetime(text, format="ISO8601", utc=offsets.nunique(dropna=False) > 1)
    except ValueError:
        return text
    return times if finer_than_milliseconds(times) else times.dt.as_unit("ms")


def finer_than_milliseconds(times: pd.Series) -> bool:
    """Whether some times have more digits than GDAL keeps."""
    return bool((times.dt.microsecond % 1000 + times.dt.nanosecond > 0).any())


def iso_text(times: pd.Series) -> pd.Series:
    """Times as ISO 8601 text, with every digit."""
    text = times.astype(object).map(pd.Timestamp.isoformat, na_action="ignore")
    return text.astype(object).where(times.notna(), None)


def only_dates(times: pd.Series) -> bool:
    """Whether times are all at midnight, in no zone."""
    return times.dt.tz is None and times.dt.normalize().equals(times)
