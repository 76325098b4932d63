"""A column with the year in which something happened to each unit, and the codes that stand in for no year."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, listing
from geochoice._typing import Array
from geochoice.values.suspect_codes import no_data_note

_FIRST_CALENDAR_YEAR = 1000  # the first with four digits; beside such dates, 0, 1, 87 and 255 are no years
_LAST_CALENDAR_YEAR = 2200  # past any plan's horizon, and short of the codes 2222, 2999 and 9999
_WIDEST_REACH = 1000  # from dates that are not the calendar's, beyond which a value is a code such as -9999
_PLACEHOLDER_GAP = 50  # years without any event; real records thin out, and do not leap so far
_PLACEHOLDER_ROWS = 3  # one or two old buildings may well stand alone


def event_years(values: pd.Series, name: object, dates: Sequence[float], notes: list[str]) -> Array:
    """Each row's year as a float, and NaN where the event has not happened.

    That is so where the value is missing, or cannot be a year. Nothing is warned of here: see ``notes``.

    Parameters
    ----------
    values, name
        Numbers or dates, and their column's name for messages.
    dates
        The years at which the column will be read. They tell whether it counts in the calendar's years.
    notes
        Gains a warning for codes, for a likely placeholder, and for records that end before the last date.

    Examples
    --------
    >>> notes = []
    >>> event_years(pd.Series([1987, 0, 2004, 9999]), "built", [1990, 2000], notes).tolist()
    [1987.0, nan, 2004.0, nan]
    >>> len(notes)
    1
    """
    years = _as_numbers(values, name)
    first = min(dates)
    last = max(dates)
    is_calendar = first > _FIRST_CALENDAR_YEAR
    if is_calendar:
        is_code = (years <= _FIRST_CALENDAR_YEAR) | (years > max(last, _LAST_CALENDAR_YEAR))
    else:
        is_code = (years < first - _WIDEST_REACH) | (years > max(last + _WIDEST_REACH, _LAST_CALENDAR_YEAR))
    codes = listing([int(code) if code.is_integer() else code for code in np.unique(years[is_code]).tolist()])
    years = np.where(is_code, np.nan, years)

    if np.isnan(years).all():
        held = f" It holds {codes}, which do not go with the date {last:g}." if codes else ""
        raise InputError(f"{name!r} has no years.{held} Write years in full, or name another column.")
    if codes:
        notes.append(
            f"{name!r} is {codes} in {is_code.sum():,} rows ({listing(values.index[is_code], 3)}). That is no year, "
            "so they count like the rows without one, where nothing has happened yet. If it has, give them "
            "their year in full, or leave them out."
        )
    if is_calendar:
        notes += _placeholder_note(years, name)
    else:
        notes += no_data_note(str(name), pd.Series(years, values.index))
    latest = np.nanmax(years)
    if latest < last - 1:
        notes.append(
            f"The last year in {name!r} is {latest:g}, so the years from then to {last:g} count as years in which "
            "nothing happened. If the records end there, choose an earlier date."
        )
    return years


def _as_numbers(values: pd.Series, name: object) -> Array:
    """Floats, with NaN for missing values. A date gives its year."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = pd.api.types.infer_dtype(values.dropna())
    if kind == "boolean":
        raise InputError(f"{name!r} holds booleans, not years.")
    if kind == "datetime64":
        return values.dt.year.to_numpy(float, na_value=np.nan)
    if kind in ("date", "datetime", "period"):
        values = values.map(lambda date: date.year, na_action="ignore")
    elif kind not in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        raise InputError(
            f"Years must be numbers or dates, but {name!r} holds {listing(values.dropna().unique(), 3)}. Convert it ",
            Advice("with pandas.to_numeric or pandas.to_datetime.", "in the file."),
        )
    return values.to_numpy(float, na_value=np.nan)


def _placeholder_note(years: Array, name: object) -> list[str]:
    """A warning if many rows share an earliest year, such as 1111 or 1800, that lies far from all the others."""
    distinct, counts = np.unique(years[~np.isnan(years)], return_counts=True)
    if len(distinct) < 3 or counts[0] < _PLACEHOLDER_ROWS or distinct[1] - distinct[0] < _PLACEHOLDER_GAP:
        return []
    return [
        f"{name!r} is {distinct[0]:g} in {counts[0]:,} rows, and no other year is before {distinct[1]:g}. That looks "
        "like a placeholder, but is used as a year. If it marks rows where nothing has happened, make it missing."
    ]
