"""Folds of a layer, and a design with other outcomes or other weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, Weights
from geochoice.design.multinomial.units import UnitDesign
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._checks import check_count, check_distance
from geochoice.weights._geometric.points import label_ranks

_OFFSET = 0.0137  # of a block, so that the cells of a regular grid do not lie on the blocks' edges


def assign_folds(
    frame: pd.DataFrame, scored: Array, folds: int, blocks: float | str | None, seed: int
) -> Array:
    """Each row's fold. Units or whole blocks are dealt out in a random order, first those with ``scored`` rows.

    With no more blocks than folds, each is a fold.
    """
    folds = check_count("folds", folds, 2)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    block = _blocks(frame, scored, blocks)
    used = np.bincount(block, scored) > 0
    if used.sum() < 2:
        raise InputError(Option("blocks", blocks), " puts every unit in one block. Use smaller blocks.")
    turn = np.empty(len(used), int)
    turn[np.r_[rng.permutation(np.flatnonzero(used)), np.flatnonzero(~used)]] = np.arange(len(used))
    return turn[block] % min(folds, used.sum())


def _blocks(frame: pd.DataFrame, scored: Array, blocks: float | str | None) -> Array:
    """A number for each row's block, in an order that is not that of the rows."""
    if blocks is None:
        return label_ranks(frame.index)
    if isinstance(blocks, str):
        require_columns(frame, [blocks])
        codes, values = pd.factorize(blanks_as_missing(frame[blocks]).astype(object))
        if (lacking := scored & (codes < 0)).any():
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
    return np.unique(cells @ [1, 1j], return_inverse=True)[1]


def without_outcomes(design: Any, held: Array) -> Any:
    """The design in which these units have no outcome. They stay in the graph."""
    return with_outcomes_of(design, np.where(held, -1, np.arange(len(held))))


def with_outcomes_of(design: Any, givers: Array) -> Any:
    """The design in which each unit has the outcome of the unit at this position, or for -1 none."""
    if isinstance(design, ChoiceDesign):
        outcome = design.outcome.iloc[givers].set_axis(design.outcome.index).mask(givers < 0)
        return replace(design, outcome=outcome, notes=[])
    source = {"source": with_outcomes_of(design.source, givers)} if isinstance(design, UnitDesign) else {}
    return replace(design, y=np.where(givers < 0, -1, design.y[givers]), notes=[], **source)


def with_weights(design: Any, weights: Weights) -> Any:
    """The design on other weights. If those are empty, it loses its Durbin terms too."""
    if isinstance(design, ChoiceDesign):
        lagged = [] if weights.first is None else design.lagged
        names = design.names[: design.own.shape[1] + len(lagged)]
        other = replace(design, weights=weights, lagged=lagged, names=names, notes=[])
        other.x = other.with_lags(design.own)
        return other
    if isinstance(design, UnitDesign):
        source = with_weights(design.source, weights)
        return replace(design, weights=weights, source=source, x=source.x, x_names=source.names, notes=[])
    return replace(design, weights=weights, notes=[])
