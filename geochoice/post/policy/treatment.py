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
from geochoice.formula.columns import blanks_as_missing
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._checks import check_distance

#: The share of treated rows whose nearest row is treated too, below which a place says little of its treatment.
#: It is 0.8 or more for an area of a dozen rows, and the treated share for rows chosen at random.
_COMPACT = 2 / 3


class Treatment(NamedTuple):
    """A policy, on a design's kept rows.

    Attributes
    ----------
    treated
        Whether the policy holds in the row.
    in_buffer
        Whether it does not, but has come within the buffer's distance.
    start, buffer_start
        The position of the period in which it first reaches the row's place, and of that in which it first comes so
        near. They are infinite if it never does.
    by_place
        Whether some rows' starts were taken from their nearest rows in later periods.
    warnings
        If those starts are doubtful.
    """

    treated: Array
    in_buffer: Array
    start: Array
    buffer_start: Array
    by_place: bool
    warnings: list[str]


def read_treatment(design: ChoiceDesign, name: str, buffer: float | None) -> Treatment:
    """From the column ``name``, with a ``buffer`` in meters or none."""
    panel = design.panel
    assert panel is not None and design.timing is not None
    frame = design.frame
    treated = _treated_rows(design, name)
    own_start = _own_starts(panel, treated)
    _refuse_switching_off(panel, frame, name, treated, own_start)

    start = own_start
    warnings = []
    is_balanced = panel.units is not None and len(frame) == len(panel.periods) * len(panel.units)
    by_place = panel.unit is None or (design.timing.once and not is_balanced)
    if by_place:
        start = _starts_by_place(panel, frame, treated, own_start)
        warnings = _if_scattered(panel, frame, name, treated)

    buffer_start = np.full(len(frame), np.inf)
    if buffer is not None:
        buffer_start = _buffer_starts(panel, frame, panel.frame_period == own_start, buffer)
    in_buffer = ~treated & (panel.frame_period >= buffer_start)
    kept = design.kept
    return Treatment(treated[kept], in_buffer[kept], start[kept], buffer_start[kept], by_place, warnings)


def _treated_rows(design: ChoiceDesign, name: str) -> Array:
    """For every row of the frame."""
    if not isinstance(name, str):
        raise InputError(f"treated must be the name of a column, not a {type(name).__name__}.")
    frame = design.frame
    if name not in frame.columns:
        raise InputError(
            f"The fitted data has no column {name!r}, only {listing(frame.columns, 20)}. Add it before fitting. A "
            f"saved fit keeps it with save(path, columns=[{name!r}])."
        )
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
        raise InputError(
            "The data does not say which of the earlier rows lie where the policy came later. Fit it with geometry, "
            "or with a row for every unit in every period."
        )
    xy = metric_coordinates(frame.geometry)
    placed = np.isfinite(xy).all(axis=1)
    places = np.arange(len(frame)) if panel.frame_unit is None else panel.frame_unit
    untreated_period = pd.Series(np.where(treated, -1, panel.frame_period))
    last_untreated = untreated_period.groupby(places).transform("max").to_numpy()
    start = own_start.copy()
    for period in np.unique(panel.frame_period[treated]):
        now = np.flatnonzero((panel.frame_period == period) & placed)
        unknown = np.flatnonzero((start > period) & (last_untreated < period) & placed)
        _, nearest = cKDTree(xy[now]).query(xy[unknown])
        start[unknown[treated[now[nearest]]]] = period
    return start


def _if_scattered(panel: Panel, frame: pd.DataFrame, name: str, treated: Array) -> list[str]:
    """A warning if ``_starts_by_place`` cannot be trusted, since the policy does not go by area."""
    xy = metric_coordinates(frame.geometry)
    placed = np.isfinite(xy).all(axis=1)
    beside_treated = 0
    for period in np.unique(panel.frame_period[treated]):
        now = np.flatnonzero((panel.frame_period == period) & placed)
        if len(now) > 1:
            _, nearest_two = cKDTree(xy[now]).query(xy[now[treated[now]]], k=2)
            beside_treated += treated[now[nearest_two]].all(axis=1).sum()
    if beside_treated >= _COMPACT * treated.sum():
        return []
    way_out = "Put what marks such rows in the formula."
    if panel.unit is not None:
        way_out = "Give every unit a row in every period, also after its event."
    return [
        f"The rows with {name!r} are scattered, so an earlier row's place does not tell whether it would have had "
        f"it. The estimate may hold the way in which such rows always differed. {way_out}"
    ]


def _buffer_starts(panel: Panel, frame: pd.DataFrame, newly_treated: Array, buffer: float) -> Array:
    """The first period in which the policy comes within ``buffer`` of each row, measured between edges.

    It stays there even if the treated unit has no later rows, as after its event.
    """
    if not has_geometry(frame):
        raise InputError(
            Option("buffer"), " needs to know where the units are, but the data has no geometry."
        )
    meters = check_distance("buffer", buffer, frame.geometry, zero=True)
    places = frame.geometry if panel.frame_unit is None else frame.geometry.iloc[panel.first_rows]
    start = np.full(len(places), np.inf)
    for period in np.unique(panel.frame_period[newly_treated]):
        reached = frame.geometry[newly_treated & (panel.frame_period == period)]
        with withheld():  # the distance has been checked against the CRS
            near = (distance_to(places, reached) <= meters).to_numpy()
        start[near & np.isinf(start)] = period
    return start if panel.frame_unit is None else start[panel.frame_unit]
