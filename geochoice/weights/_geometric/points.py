"""Units as points, between which distances are meters."""

from __future__ import annotations

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from geochoice._typing import Array, Sparse
from geochoice.geometry.projection import Ruler
from geochoice.geometry.shapes import centroids
from geochoice.weights._convert import row_numbers

_CHORD_IS_ARC = 5_000  # meters; below this the two differ by about a tenth of a millimeter at most
_CHUNK = 1_000_000


@dataclass(frozen=True)
class Points:
    """Centroids in a space that a k-d tree can search: the plane, or three dimensions for the globe.

    Attributes
    ----------
    xyz
        One row per unit, NaN for empty geometry.
    known
        The positions of the other rows.
    resolution
        Distances that differ by no more than this differ only by rounding.
    """

    xyz: Array
    known: Array
    resolution: float
    ruler: Ruler
    degrees: Array

    @classmethod
    def of(cls, geometry: gpd.GeoSeries) -> Points:
        xy, ruler = centroids(geometry)
        xyz = xy if ruler.geod is None else ruler.geocentric(xy)
        known = np.flatnonzero(np.isfinite(xyz).all(axis=1))
        return cls(xyz, known, 1e-12 * np.abs(xyz[known]).max(initial=1e-100), ruler, xy)

    def distances(self, rows: Array, cols: Array) -> Array:
        """Meters between pairs of units; on the globe, along the geodesic."""
        meters = np.empty(len(rows))
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            meters[part] = np.linalg.norm(self.xyz[rows[part]] - self.xyz[cols[part]], axis=1)
            if self.ruler.geod is not None:
                far = start + np.flatnonzero(meters[part] > _CHORD_IS_ARC)
                ends = np.sort([rows[far], cols[far]], axis=0)  # so that both directions agree exactly
                meters[far] = self.ruler.geod.inv(*self.degrees[ends[0]].T, *self.degrees[ends[1]].T)[2]
        return meters

    def within(self, rows: Array, cols: Array, radius: float) -> Array:
        """Which pairs, whose straight line is no longer than the radius, are that close on the ground."""
        if self.ruler.geod is None or radius <= _CHORD_IS_ARC:
            return np.ones(len(rows), bool)
        return self.distances(rows, cols) <= radius + self.resolution

    def inverse_distances(self, matrix: Sparse) -> Sparse:
        """The same links, weighted by 1 / meters.

        Units at one place count as half as far apart as the nearest neighbor that either has elsewhere.
        """
        rows, cols = row_numbers(matrix), matrix.indices
        meters = self.distances(rows, cols)
        stacked = meters <= self.resolution
        if stacked.any():
            nearest = np.full(matrix.shape[0], np.inf)
            np.minimum.at(nearest, rows[~stacked], meters[~stacked])
            gap = np.minimum(nearest[rows[stacked]], nearest[cols[stacked]])
            typical = 2.0 if stacked.all() else np.median(nearest[np.isfinite(nearest)])
            meters[stacked] = np.where(np.isfinite(gap), gap, typical) / 2
        matrix.data = 1 / meters
        return matrix


def label_ranks(index: pd.Index) -> Array:
    """Each unit's place when the labels are sorted: a tie-break that ignores the order of the rows."""
    try:
        order = index.argsort()
    except TypeError:  # labels of mixed types
        order = np.argsort([repr(label) for label in index], kind="stable")
    ranks = np.empty(len(index), np.intp)
    ranks[order] = np.arange(len(index))
    return ranks
