"""Which rows a policy reached, since when, and which lie next to them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geochoice._errors import InputError, Option, listing, withheld
from geochoice._typing import Array
from geochoice.covariates import distance_to
from geochoice.design.binary import meaning
from geochoice.design.choice import ChoiceDesign
from geochoice.design.time.panel import Panel
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._checks import check_distance


class Treatment(NamedTuple):
    """A policy, on a design's kept rows.

    Attributes
    ----------
    treated
        Whether the policy holds in the row.
    start
        The position of the period in which it first reaches the row's place, or infinity if it never does.
    in_buffer, ever_in_buffer
        Whether the row is untreated and near a treated row of its period; and whether its place, which is never
        treated, is near one of any period.
    """

    treated: Array
    start: Array
    in_buffer: Array
    ever_in_buffer: Array


def read_treatment(design: ChoiceDesign, name: str, buffer: float | None) -> Treatment:
    """From the column ``name``, with a ``buffer`` in meters or none."""
    panel = design.panel
    assert panel is not None and design.timing is not None
    frame = design.frame
    treated = _treated_rows(design, name)
    start = _own_starts(panel, treated)
    _refuse_switching_off(panel, frame, name, treated, start)
    if panel.unit is None or design.timing.once:
        start = _starts_by_place(panel, frame, treated, start)
    in_buffer = np.zeros(len(frame), bool)
    ever_in_buffer = np.zeros(len(frame), bool)
    if buffer is not None:
        if not has_geometry(frame):
            raise InputError(
                Option("buffer"), " needs to know where the units are, but the data has no geometry."
            )
        buffer = check_distance("buffer", buffer, frame.geometry, zero=True)
        for period in np.unique(panel.frame_period[treated]):
            now = panel.frame_period == period
            in_buffer |= _within(frame, now & ~treated, now & treated, buffer)
        ever_in_buffer = _within(frame, np.isinf(start), treated, buffer)
    kept = design.kept
    return Treatment(treated[kept], start[kept], in_buffer[kept], ever_in_buffer[kept])


def _treated_rows(design: ChoiceDesign, name: str) -> Array:
    """For every row of the frame."""
    if not isinstance(name, str):
        raise InputError(f"treated must be the name of a column, not a {type(name).__name__}.")
    frame = design.frame
    require_columns(frame, [name])
    if name in design.regressors.variables:
        raise InputError(
            f"{name!r} is in the formula. The effect is found by predicting what would have happened without the "
            "policy, so fit the model without it."
        )
    codes, values = pd.factorize(blanks_as_missing(frame[name]))
    if (codes < 0).any():
        raise InputError(
            f"{name!r} is missing in {(codes < 0).sum():,} rows ({listing(frame.index[codes < 0])}). It must be 1 "
            "where the policy holds, and 0 in every other row."
        )
    meanings = [meaning(value) for value in values]
    if set(meanings) != {0.0, 1.0}:
        raise InputError(
            f"{name!r} holds {listing(values)}. It must be 1 in the rows where the policy holds, and 0 before that "
            "and elsewhere."
        )
    return np.array(meanings)[codes] == 1


def _own_starts(panel: Panel, treated: Array) -> Array:
    """The first period in which each row's unit is treated. A row with no unit knows only of itself."""
    start = np.where(treated, panel.frame_period, np.inf)
    if panel.frame_unit is None:
        return start
    return pd.Series(start).groupby(panel.frame_unit).transform("min").to_numpy(copy=True)


def _refuse_switching_off(panel: Panel, frame: pd.DataFrame, name: str, treated: Array, start: Array) -> None:
    off = ~treated & (panel.frame_period > start)
    if off.any():
        assert panel.units is not None and panel.frame_unit is not None
        raise InputError(
            f"{name!r} switches off in {off.sum():,} rows ({listing(frame.index[off])}), of the units "
            f"{listing(panel.units[np.unique(panel.frame_unit[off])])}. A policy may have lasting effects, so those "
            "rows are no comparison. Keep it at 1 once it has begun, or leave those rows out."
        )


def _starts_by_place(panel: Panel, frame: pd.DataFrame, treated: Array, own_start: Array) -> Array:
    """The starts, where a place that has no row in a period counts as treated if its nearest row then is.

    Sales have no rows in other periods, and a unit whose event came before the policy has none after it. Without
    them, the places that will be treated would seem to be those where nothing had happened.
    """
    if not has_geometry(frame):
        if panel.frame_unit is not None and len(frame) == len(panel.periods) * (panel.frame_unit.max() + 1):
            return own_start  # every unit has every period's row
        raise InputError(
            "The data does not say which of the earlier rows lie where the policy came later. Fit it with geometry, "
            "or with a row for every unit in every period."
        )
    xy = metric_coordinates(frame.geometry)
    placed = np.isfinite(xy).all(axis=1)
    places = np.arange(len(frame)) if panel.frame_unit is None else panel.frame_unit
    last_untreated = (
        pd.Series(np.where(treated, -1, panel.frame_period)).groupby(places).transform("max").to_numpy()
    )
    start = own_start.copy()
    for period in np.unique(panel.frame_period[treated]):
        now = np.flatnonzero((panel.frame_period == period) & placed)
        unknown = np.flatnonzero((start > period) & (last_untreated < period) & placed)
        _, nearest = cKDTree(xy[now]).query(xy[unknown])
        start[unknown[treated[now[nearest]]]] = period
    return start


def _within(frame: pd.DataFrame, rows: Array, others: Array, meters: float) -> Array:
    """Which of the ``rows`` come so near to any of the ``others``, measured between their edges."""
    near = np.zeros(len(frame), bool)
    if rows.any():
        with withheld():  # the distance has been checked against the CRS
            near[rows] = distance_to(frame.geometry[rows], frame.geometry[others]) <= meters
    return near
