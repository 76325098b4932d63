"""Folds of a layer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._checks import check_count, check_distance
from geochoice.weights._geometric.points import label_ranks

_OFFSET = 0.0137  # of a block, so that the cells of a regular grid do not lie on the blocks' edges


def assign_folds(
    frame: pd.DataFrame, scored: Array, folds: int, blocks: float | str | None, seed: int
) -> Array:
    """Each row's fold. Units or whole blocks are dealt out in a random order, first those with ``scored`` rows.

    Parameters
    ----------
    scored
        Which rows of the frame will be scored.
    folds
        How many. With no more blocks than that, each block is a fold.
    blocks
        The column that holds each row's block, the side of square blocks in meters, or None for single units.
    """
    folds = check_count("folds", folds, 2)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    block = _blocks(frame, scored, blocks)
    used = np.bincount(block, scored) > 0
    if used.sum() < 2:
        raise InputError(Option("blocks", blocks), " puts every unit in one block. Use smaller blocks.")
    order = np.r_[rng.permutation(np.flatnonzero(used)), np.flatnonzero(~used)]
    turn = np.empty(len(used), int)
    turn[order] = np.arange(len(used))
    return turn[block] % min(folds, used.sum())


def _blocks(frame: pd.DataFrame, scored: Array, blocks: float | str | None) -> Array:
    """A number for each row's block, in an order that is not that of the rows."""
    if blocks is None:
        return label_ranks(frame.index)
    if isinstance(blocks, str):
        require_columns(frame, [blocks])
        codes, values = pd.factorize(blanks_as_missing(frame[blocks]).astype(object))
        lacking = scored & (codes < 0)
        if lacking.any():
            raise InputError(
                Option("blocks", blocks),
                f" is missing for {lacking.sum():,} rows ({listing(frame.index[lacking])}). Give them a block.",
            )
        return label_ranks(values)[codes]
    if pd.api.types.is_list_like(blocks) or not has_geometry(frame):
        raise InputError(
            Option("blocks"), " must name a column, or for data with geometry be a side in meters."
        )
    size = check_distance("blocks", blocks, frame.geometry)
    xy = metric_coordinates(frame.geometry)
    cells = np.floor((xy - np.nanmin(xy, axis=0)) / size + _OFFSET)
    placeless = np.isnan(xy[:, 0])
    cells[placeless] = -1 - label_ranks(frame.index)[placeless, None]
    keys = cells @ [1, 1j]  # one sortable number for each cell
    return np.unique(keys, return_inverse=True)[1]
