"""The classes around each unit, quick to count again at every simulated step."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree

from geochoice._typing import Array, GraphLike, Sparse
from geochoice.design.graphs import aligned_graph
from geochoice.geometry.shapes import geometry_of
from geochoice.models.change._history import History
from geochoice.weights._checks import check_distance

_LINKS = (2, 7)  # the default distances, in usual lengths of a link
_CELLS = 3  # of the counting grid, in a distance
_OFFSET = np.sqrt(2) - 1  # of that grid, so that no raster's cells lie on its lines


class _Disc:
    """Sums over the other units within a distance, the nearer counting more.

    The units in one cell of a grid are taken to be at their mean place, so the cost does not grow with the distance.
    """

    def __init__(self, xy: Array, distance: float) -> None:
        scaled = (xy - xy.min(axis=0)) / distance
        self._cell = np.unique(np.floor(scaled * _CELLS + _OFFSET) @ [1, 1j], return_inverse=True)[1]
        tree = cKDTree(pd.DataFrame(scaled).groupby(self._cell).mean())
        pairs = tree.sparse_distance_matrix(tree, 1, output_type="ndarray")
        self._kernel = sparse.csr_array((1 - pairs["v"] ** 2, (pairs["i"], pairs["j"])))

    def __matmul__(self, values: Array) -> Array:
        return np.maximum((self._kernel @ np.bincount(self._cell, values))[self._cell] - values, 0)


class Neighborhood:
    """A unit's neighbors in the graph, and then the units within each of some distances.

    ``link`` is the usual distance between neighbors, or zero if they have none.
    """

    def __init__(self, history: History, graph: GraphLike, distances: Iterable[float] | float | None) -> None:
        placed = np.sort(history.rows)
        xy = history.xy
        kept = np.isin(np.arange(len(history.layer)), placed)
        order = np.searchsorted(placed, history.rows)
        links = aligned_graph(graph, history.layer, name="graph", kept=kept, notes=history.notes)
        self.links: Sparse = links[order][:, order].sorted_indices()
        self.link = 0.0
        extent = 0.0
        if (
            xy is not None
            and (lengths := np.hypot(*np.subtract(*xy[np.array(self.links.nonzero())]).T)).any()
        ):
            self.link = float(np.median(lengths[lengths > 0]))
            extent = np.ptp(xy, axis=0).max()
        usual = [float(f"{self.link * times:.2g}") for times in _LINKS if self.link * times < extent / 2]
        self.distances = usual if distances is None else _checked(distances, history.layer)
        self._scales = [self.links, *(_Disc(xy, distance) for distance in self.distances if xy is not None)]
        self._with_self = sparse.csr_array(self.links + sparse.eye_array(len(order)))

    def totals(self, state: Array) -> Array:
        """The weight of the neighbors that have a class, at each scale."""
        return np.array([scale @ (state >= 0).astype(float) for scale in self._scales]).clip(1e-9)

    def terms(self, state: Array, code: int, totals: Array) -> Array:
        """A class's share among the neighbors, and the square root of its share within each distance."""
        has = (state == code).astype(float)
        shares = np.array([scale @ has for scale in self._scales]) / totals
        return np.vstack([shares[:1], np.sqrt(shares[1:])])

    def clumps(self, rng: np.random.Generator) -> Array:
        """Random clumps of neighbors: each unit takes the highest of the numbers that it and they draw."""
        numbers = rng.permutation(self.links.shape[0])
        reach = self._with_self
        return np.maximum.reduceat(numbers[reach.indices], reach.indptr[:-1])


def _checked(distances: Any, layer: pd.DataFrame) -> list[float]:
    given = list(distances) if pd.api.types.is_list_like(distances) else [distances]
    return sorted({check_distance("distances", distance, geometry_of(layer)) for distance in given})
