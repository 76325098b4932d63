"""Which regions are adjacent, judged from the units that they are made of."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, cKDTree

from geochoice._typing import Array, Sparse
from geochoice.geometry.shapes import metric_coordinates
from geochoice.weights._convert import link_matrix, row_numbers
from geochoice.weights._geometric.polygons import touching

_STREET = 50  # meters


def adjacent_regions(geometry: gpd.GeoSeries, region: Array, count: int) -> Sparse:
    """The binary matrix of ``count`` regions, from each unit's region (-1 for none)."""
    geometry = geometry.iloc[np.flatnonzero(region >= 0)]
    region = region[region >= 0]
    if shapely.get_dimensions(np.asarray(geometry.array)).max() < 1:
        rows, cols = _side_by_side(metric_coordinates(geometry), region)[:2]
    else:
        matrix = touching(geometry)[0]
        rows, cols = row_numbers(matrix), matrix.indices
        blocks, block = connected_components(matrix, directed=False)
        if blocks > 1:
            first, second = _across_a_street(geometry, region, block)
            rows, cols = np.r_[rows, first], np.r_[cols, second]
    across = region[rows] != region[cols]
    return link_matrix(region[rows[across]], region[cols[across]], count)


def _across_a_street(geometry: gpd.GeoSeries, region: Array, block: Array) -> tuple[Array, Array]:
    """Pairs of polygons of different regions and blocks, with nothing but a narrow gap between them.

    Borders mostly run along streets, so touching parcels alone would miss most of them.
    """
    rows, cols, spacing = _side_by_side(metric_coordinates(geometry), region)
    apart = (region[rows] != region[cols]) & (block[rows] != block[cols])
    rows, cols = rows[apart], cols[apart]
    if not len(rows):
        return rows, cols
    used, pairs = np.unique([rows, cols], return_inverse=True)
    gap = min(2 * spacing, _STREET if geometry.crs else np.inf)
    near = touching(geometry.iloc[used], tolerance=gap)[0][tuple(pairs.reshape(2, -1))] > 0
    return rows[near], cols[near]


def _side_by_side(xy: Array, region: Array) -> tuple[Array, Array, float]:
    """Gabriel neighbors, whose circle holds no third point, and the median distance between them.

    One unit stands for all that a region has at one place.
    """
    units = np.flatnonzero(np.isfinite(xy[:, 0]))
    places, place = np.unique(xy[units] @ [1, 1j], return_inverse=True)
    places = (places - places[:1]).view(float).reshape(-1, 2)
    if len(places) > 3:
        first, ends = Delaunay(places, qhull_options="QJ Qbb").vertex_neighbor_vertices
        starts = np.repeat(np.arange(len(places)), np.diff(first))
    else:
        starts, ends = np.nonzero(~np.eye(len(places), dtype=bool))
    lengths = np.hypot(*(places[starts] - places[ends]).T)
    third = cKDTree(places).query((places[starts] + places[ends]) / 2, [3])[0][:, 0]
    clear = third > lengths / 2 * (1 + 1e-6)
    chosen = np.unique(place * (region.max() + 1) + region[units], return_index=True)[1]
    holds = link_matrix(place[chosen], units[chosen], len(xy))
    rows, cols = (holds.T @ (link_matrix(starts[clear], ends[clear], len(xy)) @ holds + holds)).nonzero()
    return rows, cols, float(np.median(lengths[clear])) if clear.any() else 0.0
