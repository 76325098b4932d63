"""Periods in time's order, whether they come as numbers, dates or text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Option, listing
from geochoice._typing import Array
from geochoice.values.ids import level_codes, spelling

_DIGITS = re.compile(r"\d+")
_WORDS_IN_ORDER = (("before", "during", "after"), ("pre", "post"))
_YEAR = pd.Timedelta(days=365.25)
_CALENDAR_YEARS = (1000, 2200)  # those with four digits, short of codes such as 9999
_LEAP = 50  # years written with two digits leap by more than half a century where one ends


def period_times(labels: pd.Index, name: str, order: Sequence[Any] | None = None) -> Array:
    """A number for each distinct period that rises with time, by the time between them if that is known.

    Parameters
    ----------
    name
        The column's, for messages.
    order
        The categories, if the column declares their order.
    """
    times = _own_times(labels)
    if order is not None:
        positions, unknown = level_codes(labels, list(order))
        rises = times is not None and (np.diff(times[np.argsort(positions)]) > 0).all()
        if not (unknown or rises):  # labels that agree with the order also tell its gaps
            return positions.astype(float)
    if times is None or not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        raise InputError(
            f"The order in time of the periods in {name!r} ({listing(labels)}) is not clear. Give ",
            Option("time"),
            " years, numbers or dates such as 2020-03-31",
            Advice(", or an ordered pandas.Categorical.", "."),
        )
    return times


def period_text(period: object) -> str:
    """A period as in a name: 2015 and not 2015.0, and a day without its midnight."""
    if isinstance(period, pd.Timestamp) and period == period.normalize():
        return period.date().isoformat()
    return spelling(period)


def leap_note(periods: pd.Index, times: Array, name: str) -> list[str]:
    """A warning if periods, which are in order, leap as a code for no data or the end of a century makes them."""
    gaps = np.diff(times)
    widest = gaps.argmax()
    if _are_years(times) or gaps[widest] <= max(_LEAP, gaps.sum() - gaps[widest]):
        return []
    return [
        f"The periods of {name!r} are taken in the order {listing(periods, 8)}, with a leap from "
        f"{period_text(periods[widest])} to {period_text(periods[widest + 1])}. If one is a code for no data, leave "
        "its rows out. If they are years, write them in full."
    ]


def _are_years(numbers: Array) -> bool:
    return bool(((numbers > _CALENDAR_YEARS[0]) & (numbers < _CALENDAR_YEARS[1])).all())


def _own_times(labels: pd.Index) -> Array | None:
    """What the labels themselves say. Dates are given in years."""
    if isinstance(labels.dtype, pd.IntervalDtype):
        return _own_times(labels.left)
    if labels.dtype.kind == "m":
        return np.asarray(labels / _YEAR, float)
    if all(hasattr(label, "year") for label in labels):
        starts = [label.start_time if isinstance(label, pd.Period) else label for label in labels]
        return _in_years(pd.to_datetime(starts, utc=True))
    try:
        numbers = np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return _texts([str(label).strip() for label in labels])
    return _unpacked(numbers)


def _in_years(dates: pd.DatetimeIndex) -> Array:
    return 1970 + np.asarray((dates - pd.Timestamp(0, tz="UTC")) / _YEAR, float)


def _unpacked(numbers: Array) -> Array:
    """In years, if they are quarters, months or days such as 20194, 201912 and 20191231. Others stay as they are."""
    if not np.isfinite(numbers).all():
        return numbers
    for base, parts_in_year in ((10, 4), (100, 12)):
        year, part = np.divmod(numbers, base)
        if _are_years(year) and np.isin(part - 1, range(parts_in_year)).all():
            return year + (part - 1) / parts_in_year
    if _are_years(numbers // 10_000):
        dates = pd.to_datetime(list(map(spelling, numbers)), format="%Y%m%d", errors="coerce", utc=True)
        if dates.notna().all():
            return _in_years(dates)
    return numbers


def _texts(texts: list[str]) -> Array | None:
    """For ``wave 2``, ``1993-95``, ``2019Q4``, ``Q4 2019``, ``March 2020``, ``31/03/2020`` and ``before``."""
    for words in _WORDS_IN_ORDER:
        if all(text.lower() in words for text in texts):
            return np.array([words.index(text.lower()) for text in texts], float)
    digits = [_DIGITS.findall(text) for text in texts]
    if not all(digits):
        return None
    wordings = {_DIGITS.sub("0", text).lower() for text in texts}
    if len(wordings) > 1 or len(digits[0]) > 2:  # months by name, or days
        return _written_dates(texts)
    numbers = np.array(digits, float).T
    if len(numbers) == 1:
        return _unpacked(numbers[0])
    if _are_years(numbers[0]):
        return _parts_of_years(numbers[0], numbers[1])
    return _parts_of_years(numbers[1], numbers[0]) if _are_years(numbers[1]) else None


def _parts_of_years(year: Array, part: Array) -> Array:
    """The second number, such as a quarter or a span's last year, matters only if some year has several."""
    if len(np.unique(year)) == len(year):
        return year
    return year + (part - part.min()) / (np.ptp(part) + 1)


def _written_dates(texts: list[str]) -> Array | None:
    """None unless every way of reading them, with the day or the month first, gives the same order."""
    if not all(re.search(r"\d{4}", text) for text in texts):
        return None
    formats = ["ISO8601", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y/%m/%d"]
    if all(re.search(r"[A-Za-z]{3}", text) for text in texts):  # a month's name leaves no doubt
        formats = ["mixed"]
    parsed = [pd.to_datetime(texts, format=each, errors="coerce", utc=True) for each in formats]
    readings = [_in_years(dates) for dates in parsed if dates.notna().all()]
    if not readings or any((np.argsort(other) != np.argsort(readings[0])).any() for other in readings):
        return None
    return readings[0]
