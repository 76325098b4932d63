"""From a column of years to the rows of a panel whose outcome happens once."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing, warn
from geochoice._options import require_memory
from geochoice.formula.columns import require_columns, require_frame
from geochoice.values.years import event_years

_COLUMNS = ("unit", "time", "event")
_BYTES_PER_CELL = 24  # of the result, and of the copy that taking its rows makes


def event_panel(layer: pd.DataFrame, year: str, *, start: float, end: float, step: float = 1) -> pd.DataFrame:
    """A row for each unit and period until its event, for a model with ``once=True``.

    Parameters
    ----------
    layer
        A row for each unit.
    year
        The column with the year or date of each unit's event, and missing where it has not happened.
    start, end
        The first and the last year to cover. A unit whose event came before ``start`` gets no rows, and one whose
        event came after ``end`` has none in the panel.
    step
        The years in a period.

    Returns
    -------
    pandas.DataFrame
        The layer's columns, with ``unit`` (its index), ``time`` (the period's first year) and ``event`` (0 or 1).

    Examples
    --------
    >>> import pandas as pd
    >>> import geochoice as gc
    >>> lots = pd.DataFrame({"built": [2001, None, 1950]}, ["a", "b", "c"])
    >>> gc.event_panel(lots, "built", start=2000, end=2002)[["unit", "time", "event"]].values.tolist()
    [['a', 2000, 0], ['b', 2000, 0], ['a', 2001, 1], ['b', 2001, 0], ['b', 2002, 0]]
    """
    require_frame(layer, "layer")
    require_columns(layer, [year])
    _check_span(start, end, step)
    _check_names(layer)
    notes: list[str] = []
    years = event_years(layer[year], year, [start, end], notes)
    period_count = int((end - start) // step) + 1
    last_length = end + 1 - (start + step * (period_count - 1))
    if last_length < step:
        notes.append(
            f"The last period covers only {last_length:g} of its {step:g} years, so it has fewer events, and a later "
            f"period would be predicted at its level. To leave it out, end at {end - last_length:g}."
        )
    for note in notes:
        warn(note)
    event_period = np.where(years < end + 1, np.floor((years - start) / step), np.inf)
    row_counts = np.clip(event_period + 1, 0, period_count).astype(int)
    if not row_counts.any():
        raise InputError(f"Every unit's {year!r} is before ", Option("start", start), ", so none is at risk.")
    what = f"A panel of {row_counts.sum():,} rows"
    require_memory(
        _BYTES_PER_CELL * row_counts.sum() * (layer.shape[1] + len(_COLUMNS)), what, "Use a longer step."
    )

    unit = np.repeat(np.arange(len(layer)), row_counts)
    period = np.arange(len(unit)) - np.repeat(np.cumsum(row_counts) - row_counts, row_counts)
    by_period = np.argsort(period, kind="stable")
    unit = unit[by_period]
    period = period[by_period]
    rows = layer.iloc[unit].reset_index(drop=True)
    event = (period == event_period[unit]).astype(int)
    return rows.assign(unit=layer.index.to_flat_index()[unit], time=start + step * period, event=event)


def _check_span(start: float, end: float, step: float) -> None:
    for name, value in (("start", start), ("end", end), ("step", step)):
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(Option(name, value), " must be a number of years.")
    if not (step > 0 and start + step <= end):
        raise InputError(
            Option("start", start),
            ", ",
            Option("end", end),
            " and ",
            Option("step", step),
            " must give two periods or more.",
        )


def _check_names(layer: pd.DataFrame) -> None:
    taken = [name for name in _COLUMNS if name in layer.columns]
    if taken:
        raise InputError(
            f"The panel needs the column names {listing(taken)}, which the layer has. Rename those."
        )
    if not layer.index.is_unique:
        repeated = listing(layer.index[layer.index.duplicated()].unique())
        raise InputError(
            f"The layer's index repeats {repeated}, so it cannot name the units. Give each row its own label."
        )
