"""The same unit on several rows, as after a one-to-many join or when years are stacked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._errors import Message, listing
from geochoice._typing import Array
from geochoice.geometry.shapes import shapes_in
from geochoice.weights._alignment import DECLARE_PANEL, are_copies, stacked_rows


class Repeats(NamedTuple):
    """A number for each row's unit, and the labels of the rows that share their unit with another."""

    units: Array
    labels: pd.Index

    @property
    def unit_count(self) -> int:
        return int(self.units.max()) + 1

    def note(self, effect: str) -> Message:
        """The warning, with a sentence on the ``effect`` of the repeats."""
        return Message(
            f"{len(self.labels):,} of {len(self.units):,} rows are at the very same place as another "
            f"({listing(self.labels)}), so they seem to repeat units, of which there are {self.unit_count:,}. "
            f"{effect}. ",
            DECLARE_PANEL,
            topic="stacked",
        )


def find_repeats(frame: pd.DataFrame) -> Repeats | None:
    """The rows that have the geometry of another, if they may well be copies and not flats at one address."""
    geometry = shapes_in(frame)
    if geometry is None:
        return None
    bounds = shapely.bounds(np.asarray(geometry.array))
    placed = np.flatnonzero(np.isfinite(bounds).all(axis=1))
    if len(placed) < 2:
        return None
    # Along a curve that fills the plane, copies follow each other, also if they were redrawn a little.
    order = placed[np.lexsort((*bounds[placed].T, geometry.iloc[placed].hilbert_distance()))]
    shape = len(frame), len(frame)
    to_next = sparse.csr_array((np.ones(len(order) - 1), (order[:-1], order[1:])), shape)
    pairs = stacked_rows(to_next, geometry)
    both_ways = np.hstack([pairs, pairs[::-1]])
    rows, first = np.unique(both_ways[0], return_index=True)
    if not are_copies(both_ways[:, first], frame):
        return None
    links = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape)
    _, units = connected_components(links, directed=False)
    return Repeats(units, frame.index[rows])
