"""Periods in time's order, whether they come as numbers, dates or text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Option, listing
from geochoice._typing import Array
from geochoice.values.ids import level_codes

_DIGITS = re.compile(r"\d+")
_WORDS_IN_ORDER = (("before", "during", "after"), ("pre", "post"))
_DAY = pd.Timedelta(days=1)


def period_times(labels: pd.Index, name: str, order: Sequence[Any] | None = None) -> Array:
    """A number for each distinct period that rises with time, by the time between them if that is known.

    Parameters
    ----------
    name
        The column's, for messages.
    order
        The categories, if the column declares their order.
    """
    if order is not None:
        positions, unknown = level_codes(labels, list(order))
        if not unknown:
            return positions.astype(float)
    times = _numbers(labels)
    if times is None:
        times = _dates(labels)
    if times is None:
        times = _texts([str(label).strip() for label in labels])
    if times is None or not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        raise InputError(
            f"The order in time of the periods in {name!r} ({listing(labels)}) is not clear. Give ",
            Option("time"),
            " years, numbers or dates such as 2020-03-31",
            Advice(", or an ordered pandas.Categorical.", "."),
        )
    return times


def _numbers(labels: pd.Index) -> Array | None:
    if labels.dtype.kind in "mM" or isinstance(labels.dtype, pd.PeriodDtype):
        return None
    if isinstance(labels.dtype, pd.IntervalDtype):
        return _numbers(labels.left)
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return None


def _dates(labels: pd.Index) -> Array | None:
    """In days."""
    if not all(hasattr(label, "year") for label in labels):
        return None
    starts = [label.start_time if isinstance(label, pd.Period) else label for label in labels]
    return _in_days(pd.to_datetime(starts, utc=True))


def _in_days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates - dates.min()) / _DAY, float)


def _texts(texts: list[str]) -> Array | None:
    """For ``wave 2``, ``1993-95``, ``2019Q4``, ``Q4 2019``, ``March 2020``, ``31/03/2020`` and ``before``."""
    for words in _WORDS_IN_ORDER:
        if all(text.lower() in words for text in texts):
            return np.array([words.index(text.lower()) for text in texts], float)
    digits = [_DIGITS.findall(text) for text in texts]
    if not all(digits):
        return None
    if (
        len({_DIGITS.sub("0", text).lower() for text in texts}) > 1
    ):  # they differ in their words, such as months
        return _written_dates(texts)
    numbers = np.array(digits, float)
    is_year = [all(len(row[j]) == 4 for row in digits) for j in range(numbers.shape[1])]
    if len(is_year) >= 3 or (len(is_year) == 2 and not any(is_year)):
        return _written_dates(texts) if any(is_year) else None
    if not is_year[0]:
        numbers = numbers[:, ::-1]
    if len(np.unique(numbers[:, 0])) == len(numbers):
        return numbers[:, 0]
    year, part = numbers.T if numbers.shape[1] == 2 else (numbers[:, 0], np.ones(len(numbers)))
    return year + part / (part.max() - part.min() + 1)


def _written_dates(texts: list[str]) -> Array | None:
    """None unless every way of reading them, with the day or the month first, gives the same order."""
    readings = []
    for format_ in ("ISO8601", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y/%m/%d"):
        dates = pd.to_datetime(texts, format=format_, errors="coerce", utc=True)
        if dates.notna().all():
            readings.append(_in_days(dates))
    if not readings and all(re.search(r"[A-Za-z]{3}", text) and re.search(r"\d{4}", text) for text in texts):
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        readings += [_in_days(dates)] if dates.notna().all() else []
    if not readings or any((np.argsort(other) != np.argsort(readings[0])).any() for other in readings):
        return None
    return readings[0]
