"""Python, NumPy and pandas values to strict JSON and back, with their exact types.

None, booleans, integers, finite floats, text and lists stand for themselves. Any other value becomes a
dictionary with one key, which names its type. Reading such data imports nothing and runs no code of its choosing.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def to_plain(value: Any) -> Any:
    """The value as data that ``json.dumps(allow_nan=False)`` takes. Raises TypeError if there is no such form.

    >>> to_plain([1, (2.5, float("inf"))])
    [1, {'tuple': [2.5, {'float': 'inf'}]}]
    """
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is list:
        return [to_plain(item) for item in value]
    for tag, (kind, take_apart, _) in _FORMS.items():
        if type(value) is kind or (kind in _FAMILIES and isinstance(value, kind)):
            return {tag: to_plain(take_apart(value))}
    raise TypeError(f"A {type(value).__name__} cannot be stored as plain data.")


def from_plain(data: Any) -> Any:
    """The value that ``to_plain`` was given."""
    if isinstance(data, list):
        return [from_plain(item) for item in data]
    if not isinstance(data, dict):
        return data
    [(tag, parts)] = data.items()
    put_together = _FORMS[tag][2]
    return put_together(from_plain(parts))


def _array_parts(array: Any) -> list[Any]:
    if array.dtype.kind not in "biufmMOU":
        raise TypeError(f"An array of {array.dtype} cannot be stored as plain data.")
    cells = array.astype(np.int64) if array.dtype.kind in "mM" else array
    return [array.dtype.str, list(array.shape), cells.ravel().tolist()]


def _array(parts: list[Any]) -> Any:
    dtype, shape, cells = parts
    if np.dtype(dtype).kind == "O":
        return np.fromiter(cells, object).reshape(shape)  # np.array would take tuples for rows
    return np.array(cells, dtype).reshape(shape)


def _index_parts(index: pd.Index) -> list[Any]:
    name = [] if index.name is None else [index.name]
    if isinstance(index.dtype, pd.CategoricalDtype):
        return ["category", index.array, *name]
    return [str(index.dtype), index.tolist(), *name]


def _index(parts: list[Any]) -> pd.Index:
    dtype, cells, *name = parts
    return pd.Index(cells, dtype=dtype, name=name[0] if name else None, tupleize_cols=False)


def _series_parts(series: pd.Series) -> list[Any]:
    positional = series.index.equals(pd.RangeIndex(len(series)))
    return [pd.Index(series, dtype=series.dtype), None if positional else series.index, series.name]


def _series(parts: list[Any]) -> pd.Series:
    cells, labels, name = parts
    return pd.Series(cells, labels, dtype=cells.dtype, name=name)


def _timestamp_parts(time: pd.Timestamp) -> list[Any]:
    return [time.to_datetime64(), None if time.tz is None else str(time.tz)]


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    instant, zone = parts
    time = pd.Timestamp(instant)
    return time if zone is None else time.tz_localize("UTC").tz_convert(zone)


# Any other subclass, such as a defaultdict, may behave in ways that its values do not show.
_FAMILIES = (np.generic, pd.Index)

# By tag: the type, how to take a value apart, and how to put it together.
_FORMS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "scalar": (np.generic, lambda value: _array_parts(np.asarray(value)), lambda parts: _array(parts)[()]),
    "array": (np.ndarray, _array_parts, _array),
    "float": (float, repr, float),
    "decimal": (Decimal, str, Decimal),
    "tuple": (tuple, list, tuple),
    "set": (set, lambda items: sorted(items, key=repr), set),
    "range": (range, lambda steps: [steps.start, steps.stop, steps.step], lambda parts: range(*parts)),
    "dict": (dict, lambda mapping: [list(pair) for pair in mapping.items()], dict),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, _timestamp_parts, _timestamp),
    "timedelta": (pd.Timedelta, pd.Timedelta.to_timedelta64, pd.Timedelta),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "interval": (
        pd.Interval,
        lambda interval: [interval.left, interval.right, interval.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "categorical": (
        pd.Categorical,
        lambda values: [values.codes, values.categories, values.ordered],
        lambda parts: pd.Categorical.from_codes(*parts),
    ),
    "index": (pd.Index, _index_parts, _index),
    "series": (pd.Series, _series_parts, _series),
}
