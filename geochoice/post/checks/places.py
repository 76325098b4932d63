"""Where a fit's units are: compact cells of them, and variances that allow for their dependence."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from geochoice._typing import Array
from geochoice.design.choice import OnUnits
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.covariance.sandwich import Clustered, LongRunVariance, Network

# A cluster should be much larger than a neighborhood, and there should be enough for a stable variance.
_CLUSTER_SIZE = 5  # units, and
_CLUSTER_SIZE_PER_NEIGHBOR = 4  # so many more for each neighbor that a unit has
_CLUSTER_COUNTS = (16, 200)
_FEWEST_CLUSTERS = 8  # that may remain where many units share a place


class Places:
    """The units of a design, ordered along a Hilbert curve, any stretch of which covers a compact area."""

    def __init__(self, design: OnUnits) -> None:
        self._design = design

    @cached_property
    def along_curve(self) -> Array | None:
        """Each unit's distance along the curve, and NaN if it has no shape. None if the layer has no extent."""
        frame = self._design.frame
        kept = self._design.kept
        if not has_geometry(frame):
            return None
        geometry = frame.geometry if kept.all() else frame.geometry[kept]
        west, south, east, north = geometry.total_bounds
        side = max(east - west, north - south)
        if not side > 0:
            return None
        placed = ~(geometry.isna() | geometry.is_empty).to_numpy()
        distances = np.full(len(geometry), np.nan)
        distances[placed] = geometry[placed].hilbert_distance([west, south, west + side, south + side])
        return distances

    @cached_property
    def mean_neighbors(self) -> float:
        """The mean number of a unit's neighbors, in the densest of the weights."""
        weights = self._design.weights
        return max((w.nnz / w.shape[0] for w in (*weights.lags, weights.error) if w is not None), default=0)

    def cells(self, units: Array, count: int) -> Array:
        """The cell of each of these ``units``, among ``count`` compact ones of about equal size.

        Units at one place stay together.
        """
        assert self.along_curve is not None
        _, place, units_at_place = np.unique(self.along_curve[units], return_inverse=True, return_counts=True)
        units_before_place = np.cumsum(units_at_place) - units_at_place
        return units_before_place[place] * count // len(place)

    def variance(self, seen: Array) -> LongRunVariance:
        """For sums of the ``seen`` units' residuals, which may be dependent whether or not the model says so."""
        if self.along_curve is not None and np.isfinite(self.along_curve[seen]).all():
            size = _CLUSTER_SIZE + _CLUSTER_SIZE_PER_NEIGHBOR * self.mean_neighbors
            clusters = np.zeros(len(seen), int)
            clusters[seen] = self.cells(seen, int(np.clip(seen.sum() / size, *_CLUSTER_COUNTS)))
            if len(np.unique(clusters[seen])) >= _FEWEST_CLUSTERS:
                return Clustered(clusters, seen)
        w = self._design.weights.first
        return LongRunVariance() if w is None else Network([w], None, seen)
