"""Rows that come to a design later: which fitted units they are, or how they stand among them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice._typing import Array, Sparse
from geochoice.formula.response import Response
from geochoice.geometry.places import Places
from geochoice.geometry.shapes import has_geometry, metric_coordinates, shapes_in
from geochoice.values.ids import label_positions

_NEW = Message("If they are further units, predict for them with ", Option("new", True), ".")
_SAME_SPOT = 0.01  # of a new unit's longest link
_SAME_SPOT_METERS = (1e-6, 1)  # that distance is at least rounding's, and at most a meter


def positions_of(kept: Array) -> Array:
    """Each row's position among the kept rows, or -1."""
    return np.where(kept, np.cumsum(kept) - 1, -1)


def fitted_rows(frame: pd.DataFrame, data: pd.DataFrame) -> Array:
    """The row of the fitted frame that each row of the data is: by label, and checked by place."""
    rows = _rows_by_label(frame, data)
    fitted = shapes_in(frame)
    shapes = None if fitted is None else shapes_in(data)
    if fitted is None or shapes is None:
        return rows
    places = Places(fitted)
    moved = places.elsewhere(shapes, rows)
    if not moved.any():
        return rows
    found = (
        f"{moved.sum():,} of {len(data):,} rows ({listing(data.index[moved])}) are not at the places of the fitted "
        "units that have their labels. "
    )
    better = places.rematched(shapes, rows, moved)
    if better is not None:
        warn(Message(found, "It seems that the index was reset, and they are matched by place instead."))
        return better
    if not places.vouch_for(shapes, rows, moved):
        raise InputError(found, _NEW, " If they are fitted units, give them the fitted index and CRS.")
    warn(Message(found, "They are taken to be those units, with the neighbors that they had. ", _NEW))
    return rows


def _rows_by_label(frame: pd.DataFrame, data: pd.DataFrame) -> Array:
    if data.index.equals(frame.index):
        return np.arange(len(frame))
    if not (frame.index.is_unique and data.index.is_unique):
        raise InputError(
            "Rows are matched to the fitted units by label, but the index has repeated labels. ", _NEW
        )
    rows = label_positions(data.index, frame.index)
    unknown = rows < 0
    if unknown.any():
        raise InputError(
            f"{unknown.sum():,} labels are not among the fitted units: {listing(data.index[unknown])}. ", _NEW
        )
    return rows


def outcome_in(response: Response | None, data: pd.DataFrame) -> pd.Series | None:
    """The fitted formula's left side on other data; None if that lacks its columns."""
    if response is None or any(name not in data.columns for name in response.variables):
        return None
    return response.outcome(data)


def overwritten(column: pd.Series, values: pd.Series, rows: Array) -> pd.Series:
    """A copy of a column with these values in these rows, in a type that holds both."""
    take = np.full(len(column), -1)
    take[rows] = np.arange(len(rows))
    others = take < 0
    if others.any():
        take[others] = len(rows) + np.arange(others.sum())
        values = pd.concat([values, column[others]], ignore_index=True)
    return values.iloc[take].set_axis(column.index).rename(column.name)


def with_values(frame: pd.DataFrame, data: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """A copy of the frame with the data's values in these rows. The units keep their geometry."""
    changed = frame.copy()
    single = frame.columns.drop_duplicates(keep=False)  # a name that repeats matches no column
    for name in single.intersection(data.columns.drop_duplicates(keep=False)):
        if "geometry" not in (frame[name].dtype.name, data[name].dtype.name):
            changed[name] = overwritten(frame[name], data[name], rows).array
    return changed


def review_further(matrices: list[Sparse], layer: pd.DataFrame, count: int) -> None:
    """Warn if the last ``count`` units have no neighbors, or are linked to a fitted unit at their own place."""
    first = len(layer) - count
    labels = layer.index[-count:]
    links = sparse.coo_array(sum(matrix[first:] for matrix in matrices))
    alone = np.bincount(links.row, minlength=count) == 0
    if alone.any():
        warn(
            f"{alone.sum():,} of {count:,} new units have no neighbors, so no spillover: {listing(labels[alone])}."
        )
    if not (has_geometry(layer) and links.nnz):
        return
    units, ends = np.unique([first + links.row, links.col], return_inverse=True)
    points = metric_coordinates(layer.geometry.iloc[units]) @ [1, 1j]
    here, there = points[ends.reshape(2, -1)]
    length = pd.Series(np.abs(here - there))
    longest = length.groupby(links.row).transform("max")
    same_spot = (length <= (_SAME_SPOT * longest).clip(*_SAME_SPOT_METERS)).to_numpy()
    twins = np.unique(links.row[same_spot & (links.col < first)])
    if len(twins):
        warn(
            Message(
                f"{len(twins):,} of {count:,} new units stand at the place of a fitted unit, and become its "
                f"neighbor: {listing(labels[twins])}. If they are the fitted units with other values, leave out ",
                Option("new", True),
                ".",
            )
        )
