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

_STEPS = 1.9e9  # across the layer; with the offset, under 2**31
_OFFSET = 1.37e7  # steps, so that the cells of a regular grid do not lie where the curve jumps
# The steps that put a zero between every two bits of a 32-bit number.
_SPREAD_BITS = [
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
]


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
    order = placed[np.argsort(_along_curve(bounds[placed]))]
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


def _along_curve(bounds: Array) -> Array:
    """Each box's place along Morton's curve, which interleaves the bits of two coordinates."""
    # Not the middle, which a lot shares with the ring around it.
    xy = 0.4 * bounds[:, :2] + 0.6 * bounds[:, 2:]
    xy -= xy.min(axis=0)
    bits = (xy / (xy.max() or 1) * _STEPS + _OFFSET).astype(np.int64)
    for shift, mask in _SPREAD_BITS:
        bits = (bits | bits << shift) & mask
    return np.asarray(bits[:, 0] << 1 | bits[:, 1])
