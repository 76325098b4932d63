"""The classes around each unit, quick to count again at every simulated step."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from geochoice._typing import Array, GraphLike, Sparse
from geochoice.design.graphs import aligned_graph
from geochoice.geometry.shapes import geometry_of
from geochoice.models.change._history import History
from geochoice.weights._checks import check_distance

_DEFAULT_DISTANCES = (2, 7)  # in usual lengths of a link
_CELLS_PER_DISTANCE = 3  # of the counting grid, so that a unit is placed to about a third of the distance
_GRID_OFFSET = np.sqrt(2) - 1  # irrational, so that no raster's cells lie on the grid's lines


class _Disc:
    """Sums over the other units within a distance, with the Epanechnikov kernel: the nearer count more.

    The units in one cell of a grid are taken to be at their mean place, so the cost does not grow with the distance.
    """

    def __init__(self, xy: Array, distance: float) -> None:
        scaled = (xy - xy.min(axis=0)) / distance
        column, row = np.floor(scaled * _CELLS_PER_DISTANCE + _GRID_OFFSET).T
        _, self._cell = np.unique(column + 1j * row, return_inverse=True)
        centers = cKDTree(pd.DataFrame(scaled).groupby(self._cell).mean())
        pairs = centers.sparse_distance_matrix(centers, 1, output_type="ndarray")
        self._kernel = sparse.csr_array((1 - pairs["v"] ** 2, (pairs["i"], pairs["j"])))

    def __matmul__(self, values: Array) -> Array:
        around_cells = self._kernel @ np.bincount(self._cell, values)
        return np.maximum(around_cells[self._cell] - values, 0)  # without the unit itself


class Neighborhood:
    """A unit's surroundings at several scales: its neighbors in the graph, then the units within each distance.

    A ``state`` has each unit's position among the classes, and -1 for none.

    Attributes
    ----------
    links
        The graph, in the order of the history's units.
    link_length
        The median distance between neighbors, or zero if they have none.
    distances
        In meters, rising.
    """

    def __init__(self, history: History, graph: GraphLike, distances: Iterable[float] | None) -> None:
        xy = history.xy
        self.links = _links(history, graph)
        self.link_length = _median_length(self.links, xy)
        if distances is None:
            self.distances = _default_distances(self.link_length, xy)
        else:
            self.distances = sorted(
                {check_distance("distances", distance, geometry_of(history.layer)) for distance in distances}
            )
        discs = [] if xy is None else [_Disc(xy, distance) for distance in self.distances]
        self._scales = [self.links, *discs]
        self._links_and_self = sparse.csr_array(self.links + sparse.eye_array(len(history.rows)))

    def totals(self, state: Array) -> Array:
        """The weight of the neighbors that have a class, shaped (scales, units). It is never quite zero."""
        return self._sums(state >= 0).clip(1e-9)

    def terms(self, state: Array, code: int, totals: Array) -> Array:
        """The share of class ``code`` among the neighbors, and the square root of its share within each distance.

        They are shaped (scales, units), like the state's ``totals``.
        """
        shares = self._sums(state == code) / totals
        return np.vstack([shares[:1], np.sqrt(shares[1:])])

    def random_clumps(self, rng: np.random.Generator) -> Array:
        """A clump's number for each unit: the highest of the numbers that it and its neighbors draw."""
        numbers = rng.permutation(self.links.shape[0])
        links = self._links_and_self
        return np.maximum.reduceat(numbers[links.indices], links.indptr[:-1])

    def _sums(self, counted: Array) -> Array:
        values = counted.astype(float)
        return np.array([scale @ values for scale in self._scales])


def _links(history: History, graph: GraphLike) -> Sparse:
    placed = np.sort(history.rows)
    kept = np.isin(np.arange(len(history.layer)), placed)
    links = aligned_graph(graph, history.layer, name="graph", kept=kept, notes=history.notes)
    order = np.searchsorted(placed, history.rows)
    return links[order][:, order].sorted_indices()


def _median_length(links: Sparse, xy: Array | None) -> float:
    """Of the links between different places."""
    if xy is None:
        return 0.0
    first, second = links.nonzero()
    lengths = np.hypot(*(xy[first] - xy[second]).T)
    return float(np.median(lengths[lengths > 0])) if lengths.any() else 0.0


def _default_distances(link_length: float, xy: Array | None) -> list[float]:
    """Rounded to two digits, and without any that would reach halfway across the layer."""
    if xy is None or not link_length:
        return []
    extent = np.ptp(xy, axis=0).max()
    distances = [link_length * multiple for multiple in _DEFAULT_DISTANCES]
    return [float(f"{distance:.2g}") for distance in distances if distance < extent / 2]
