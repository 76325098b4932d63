"""Folds of a layer."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geochoice._errors import InputError, Option, listing, warn
from geochoice._typing import Array
from geochoice.design.repeats import find_repeats
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.values.ids import id_codes
from geochoice.weights._checks import check_count, check_distance, short_length_note
from geochoice.weights._geometric.points import label_ranks

_OFFSET = 0.0137  # of a block, so that the cells of a regular grid do not lie on the blocks' edges
_USUAL_FOLDS = 1_000  # up to this, more folds than units are a way to ask for a fold each
_MOST_FOLDS = 10_000  # each takes two fits, so these are hours of work on a layer that has so many units


def assign_folds(
    frame: pd.DataFrame,
    scored: Array,
    folds: int,
    blocks: float | str | None,
    seed: int,
    *,
    periods: Array | None = None,
    units: Array | None = None,
) -> Array:
    """Each row's fold, or -1 if it is never held out.

    Units or whole blocks are dealt out in a random order, first those with ``scored`` rows.

    Parameters
    ----------
    scored
        Which rows of the frame will be scored.
    folds
        How many. With no more blocks than that, each block is a fold.
    blocks
        The column that holds each row's block, the side of square blocks in meters, None for single units, or
        ``"last"`` for one fold of the last period.
    periods, units
        In a panel, each row's position among its periods, and among its units if those last.
    """
    folds = _checked_count(folds, int(scored.sum()))
    rng = np.random.default_rng(check_count("seed", seed, 0))
    if isinstance(blocks, str) and blocks == "last" and blocks not in frame.columns:
        return _last_period(periods, scored)
    repeats = find_repeats(frame) if periods is None and units is None else None
    if repeats is not None:
        units = repeats.units
    if isinstance(blocks, str):
        block = _by_column(frame, scored, blocks)
    elif blocks is None:
        block = _least_in_unit(label_ranks(frame.index), units)
    else:
        block = _least_in_unit(_squares(frame, blocks), units)
    if repeats is not None:
        apart = (block != _least_in_unit(block, units)).any()
        effect = (
            "The blocks part them, so held-out units are not new ones"
            if apart
            else "They are held out together"
        )
        if apart or not _is_indexed_by_unit(frame, repeats.unit_count):
            warn(repeats.note(effect))

    used = np.bincount(block, scored) > 0
    if used.sum() < 2:
        raise InputError(Option("blocks", blocks), " puts every unit in one block. Use smaller blocks.")
    order = np.r_[rng.permutation(np.flatnonzero(used)), np.flatnonzero(~used)]
    turn = np.empty(len(used), int)
    turn[order] = np.arange(len(used))
    return turn[block] % min(folds, used.sum())


def _is_indexed_by_unit(frame: pd.DataFrame, unit_count: int) -> bool:
    """Whether the index already says that rows are periods of units, as in a model of transitions."""
    index = frame.index
    return index.nlevels == 2 and any(len(index.unique(level)) == unit_count for level in (0, 1))


def _checked_count(folds: int, row_count: int) -> int:
    folds = check_count("folds", folds, 2)
    if folds > np.clip(row_count, _USUAL_FOLDS, _MOST_FOLDS):
        raise InputError(
            Option("folds", folds),
            f" is too many for {row_count:,} rows with an outcome: the model is fitted again for each fold. "
            "Five or ten are usual.",
        )
    return folds


def _last_period(periods: Array | None, scored: Array) -> Array:
    """One fold, of the last period that has outcomes."""
    if periods is None or np.ptp(periods[scored]) == 0:
        raise InputError(
            Option("blocks", "last"),
            " holds out the last period, so it needs a fit with ",
            Option("time"),
            ", and outcomes in two periods or more.",
        )
    return np.where(periods == periods[scored].max(), 0, -1)


def _least_in_unit(numbers: Array, units: Array | None) -> Array:
    """For each row, the least of these numbers among the rows of its unit."""
    if units is None:
        return numbers
    return pd.Series(numbers).groupby(units).transform("min").to_numpy()


def _by_column(frame: pd.DataFrame, scored: Array, name: str) -> Array:
    """A number for each row's value, in an order that is not that of the rows."""
    require_columns(frame, [name])
    codes, values = id_codes(blanks_as_missing(frame[name]), sort=False)
    lacking = scored & (codes < 0)
    if lacking.any():
        raise InputError(
            Option("blocks", name),
            f" is missing for {lacking.sum():,} rows ({listing(frame.index[lacking])}). Give them a block.",
        )
    return label_ranks(values)[codes]


def _squares(frame: pd.DataFrame, side: float) -> Array:
    """A number for each row's square. A row with no geometry has one of its own."""
    if pd.api.types.is_list_like(side) or not has_geometry(frame):
        raise InputError(
            Option("blocks"), " must name a column, or for data with geometry be a side in meters."
        )
    size = check_distance("blocks", side, frame.geometry)
    xy = metric_coordinates(frame.geometry)
    cells = np.floor((xy - np.nanmin(xy, axis=0)) / size + _OFFSET)
    placeless = np.isnan(xy[:, 0])
    cells[placeless] = -1 - label_ranks(frame.index)[placeless, None]
    keys = cells @ [1, 1j]  # one sortable number for each cell
    squares, numbers = np.unique(keys, return_inverse=True)
    gave = f"{len(squares):,} blocks for {len(frame):,} rows, which is like holding units out singly"
    note = short_length_note("blocks", size, xy, gave)
    if note:
        warn(note)
    return numbers


def buffered_folds(frame: pd.DataFrame, kept: Array, folds: Array, buffer: float) -> dict[int, Array]:
    """For each fold, the positions of the other rows whose centroids lie within ``buffer`` meters of one of its own.

    Parameters
    ----------
    kept, folds
        Which rows of the frame are in the fit, and the fold of each of those, or -1.
    """
    if not has_geometry(frame):
        raise InputError(Option("buffer"), " is a distance in meters, but the data has no geometry.")
    buffer = check_distance("buffer", buffer, frame.geometry, zero=True)
    xy = metric_coordinates(frame.geometry[kept])
    placed = np.isfinite(xy).all(axis=1)
    near = {}
    for number in np.unique(folds[folds >= 0]).tolist():
        others = np.flatnonzero(placed & (folds != number))
        tree = cKDTree(xy[placed & (folds == number)])
        distances, _ = tree.query(xy[others], distance_upper_bound=np.nextafter(buffer, np.inf))
        near[number] = others[np.isfinite(distances)]
    mean_count = np.mean([len(rows) for rows in near.values()])
    note = short_length_note("buffer", buffer, xy, f"buffers of {mean_count:,.0f} rows on average")
    if note and buffer:
        warn(note)
    return near
