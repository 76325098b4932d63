"""Nearest-neighbor search whose ties do not depend on the order of the rows."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from geochoice._options import options
from geochoice._typing import Array

_CELLS = 2_000_000  # query results held at once
_THREADED_POINTS = 10_000  # a smaller query is too quick to gain from threads


class Sites:
    """Units grouped by place, so that a stack of thousands costs no more than one point.

    Places are numbered along a slanted line, which lines up with no grid, and the units of a place by
    rank. Equally distant units are taken in that order.
    """

    def __init__(self, points: Array, ranks: Array, resolution: float) -> None:
        grain = 2.0 ** np.floor(np.log2(resolution / 8))
        points = np.round(points / grain) * grain  # copies of a polygon differ in their centroids' last bits
        along = np.zeros(len(points))
        for axis, values in enumerate(points.T):
            along += values * np.exp(-axis / np.pi)
        self.units = np.argsort(along)
        if (np.diff(along[self.units]) == 0).any():
            self.units = np.lexsort((ranks, *points.T, along))
        ordered = points[self.units]
        self.first = np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)])
        self.size = np.diff(self.first, append=len(points))
        self.tree = cKDTree(ordered[self.first], balanced_tree=False)
        self.resolution = resolution

    def nearest_units(self, points: Array, k: int, turn: Array) -> tuple[Array, Array]:
        """The k nearest units to each point, nearest first, and their distances.

        A stack is entered at its ``turn``-th unit and followed in a ring, so that different points
        choose different units of it and none becomes a hub.
        """
        units = np.empty((len(points), k), np.intp)
        distances = np.empty((len(points), k))
        step = max(1, _CELLS // (k + 1))
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            far, sites = self._nearest_sites(points[part], min(k, self.tree.n))
            if self.tree.n == len(self.units):
                units[part] = self.units[sites]
                distances[part] = far
                continue
            sizes = self.size[sites]
            taken = np.diff(np.minimum(sizes.cumsum(axis=1), k), prepend=0).ravel()
            site = np.repeat(sites.ravel(), taken).reshape(-1, k)
            place = np.arange(site.size) - np.repeat(taken.cumsum() - taken, taken)
            place = (place.reshape(-1, k) + turn[part, None]) % self.size[site]
            units[part] = self.units[self.first[site] + place]
            distances[part] = np.repeat(far.ravel(), taken).reshape(-1, k)
        return units, distances

    def _nearest_sites(self, points: Array, k: int, asked: int = 0) -> tuple[Array, Array]:
        asked = min(asked or k + 1, self.tree.n)
        workers = options.threads if len(points) > _THREADED_POINTS else 1
        far, sites = self.tree.query(points, np.arange(1, asked + 1), workers=workers)
        steps = np.diff(far, axis=1) > self.resolution
        tied = np.flatnonzero(~steps.all(axis=1))
        level = np.c_[np.zeros(len(tied), int), steps[tied].cumsum(axis=1)]
        order = np.argsort(level * self.tree.n + sites[tied], axis=1)
        sites[tied] = np.take_along_axis(sites[tied], order, axis=1)
        if asked < self.tree.n:
            unfinished = tied[level[:, k - 1] == level[:, -1]]
            step = max(1, _CELLS // asked)
            for start in range(0, len(unfinished), step):
                again = unfinished[start : start + step]
                far[again, :k], sites[again, :k] = self._nearest_sites(points[again], k, 2 * asked)
        return far[:, :k], sites[:, :k]

    def neighbors(self, k: int) -> Array:
        """For each of the units themselves, its k nearest others."""
        site = np.repeat(np.arange(self.tree.n), self.size)
        place = np.arange(len(site)) - self.first[site]
        found = self.nearest_units(self.tree.data[site], k + 1, place)[0]
        itself = found == self.units[:, None]
        itself[~itself.any(axis=1), -1] = True  # crowded out by places that differ only by rounding
        result = np.empty((len(site), k), np.intp)
        result[self.units] = found[~itself].reshape(-1, k)
        return result
