"""Graphs from polygons that touch, or nearly do."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from geochoice._errors import InputError
from geochoice._typing import Array, Sparse
from geochoice.layers.geometry import repair
from geochoice.layers.projection import Ruler, in_degrees, ruler_for, total_bounds
from geochoice.weights._checks import check_distance, units_of, warn_if_degrees
from geochoice.weights._convert import check_labels, link_matrix, to_graph
from geochoice.weights._describe import TOLERANCE_ADVICE, report
from geochoice.weights._frontage import face_each_other
from geochoice.weights._overlay import box_pairs, check_pairs, meet_along_a_line, share_a_part
from geochoice.weights._points import Points

if TYPE_CHECKING:
    from libpysal.graph import Graph

# A straight edge bends when it is converted to degrees, and a corner that lay on it no longer does.
# A millimeter covers edges of about 200 m.
DEGREE_SLACK = 0.001


def contiguity(
    layer: Any, *, rook: bool = False, tolerance: float = 0, inverse_distance: bool = False
) -> Graph:
    """Link polygons that touch or overlap, whether or not they share vertices.

    Invalid polygons are repaired on a copy. Islands, empty geometry and hubs stay in the graph, and a
    warning names them.

    Parameters
    ----------
    layer
        A GeoDataFrame or GeoSeries of polygons (or lines), in any CRS.
    rook
        Ask for a stretch of common border, or an overlap: meeting at points is not enough. With a
        tolerance, sides that face each other across the gap count as a common border.
    tolerance
        Also link polygons up to this many meters apart: 0.1 closes hairline gaps, and 20 reaches across
        a street. With no CRS it is in the layer's units, with a warning.
    inverse_distance
        Weight each link by 1 / meters between centroids instead of 1: type 2 rather than type 1 in
        Hoshino, "GMM Estimation of Spatial Autoregressive Probit Models".

    Returns
    -------
    libpysal.graph.Graph
        Labelled by the layer's index, symmetric, and not standardized.

    Raises
    ------
    MemoryLimitError
        If the links would not fit in ``geochoice.options.memory_limit_gb``. They are counted first.
    """
    check_labels(units_of(layer).index)
    matrix = contiguity_matrix(layer, rook=rook, tolerance=tolerance, inverse_distance=inverse_distance)
    return to_graph(matrix, layer.index)


def contiguity_matrix(
    layer: Any, *, rook: bool = False, tolerance: float = 0, inverse_distance: bool = False
) -> Sparse:
    geometry = units_of(layer)
    tolerance = check_distance("tolerance", tolerance, geometry, zero=True)
    matrix, known = touching(geometry, rook=rook, tolerance=tolerance)
    advice = f"A tolerance above {tolerance:g} m would join more." if tolerance else TOLERANCE_ADVICE
    report(matrix, geometry.index, known, advice=advice, pieces=True)
    if not inverse_distance:
        return matrix
    warn_if_degrees(geometry)
    return Points.of(geometry).inverse_distances(matrix)


def touching(geometry: Any, *, rook: bool = False, tolerance: float = 0) -> tuple[Sparse, Array]:
    """The binary contiguity matrix, and the positions of the units that have geometry."""
    shapes = np.asarray(geometry.array)
    if shapely.get_dimensions(shapes).max() < 1:
        raise InputError(
            "Contiguity needs polygons, but the layer holds points. Use knn or distance_band "
            '(in a model, "knn:6" or "band:300").'
        )
    ruler = ruler_for(geometry.crs, shapely.bounds(shapes))
    on_globe = ruler.wraps or (ruler.geod is not None and tolerance > 0)
    shapes = repair(in_degrees(shapes, ruler) if on_globe else shapes)
    known = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_empty(shapes))
    if on_globe:
        rows, cols = _pairs_on_globe(shapes[known], ruler, rook, tolerance)
    else:
        rows, cols = _pairs_on_plane(shapes[known], ruler, rook, tolerance)
    rows, cols = known[rows], known[cols]
    return link_matrix(np.r_[rows, cols], np.r_[cols, rows], len(shapes)), known


def _pairs_on_plane(shapes: Array, ruler: Ruler, rook: bool, tolerance: float) -> tuple[Array, Array]:
    reach = None
    if tolerance:
        rounding = 1e-14 * np.abs(shapely.bounds(shapes)).max(initial=0)
        reach = np.full(len(shapes), tolerance / ruler.unit + rounding)
    rows, cols = box_pairs(shapes, reach, *_refusal(tolerance))
    linked = _linked(shapes, shapes, rows, cols, rook, None if reach is None else reach[rows])
    return rows[linked], cols[linked]


def _pairs_on_globe(shapes: Array, ruler: Ruler, rook: bool, tolerance: float) -> tuple[Array, Array]:
    """Touching is decided in degrees, and distance on Mercator's plane at each pair's own scale."""
    meters = max(tolerance, DEGREE_SLACK)
    bounds = shapely.bounds(shapes)
    _, south, _, north = bounds.T
    latitude = np.maximum(np.abs(south), np.abs(north)) + np.degrees(1.01 * meters / ruler.geod.b)
    reach = meters / np.cos(np.radians(np.minimum(latitude, 89.99)))
    # Shapes near the east edge of the map are seen a second time, beyond its west edge.
    seam = np.flatnonzero(bounds[:, 2] + np.degrees(reach / ruler.geod.a) >= total_bounds(bounds)[0] + 360)
    owner = np.r_[np.arange(len(shapes)), seam]
    shapes = np.r_[shapes, shapely.transform(shapes[seam], lambda xy: xy - [360, 0])]
    plane = shapely.transform(shapes, ruler.mercator)
    rows, cols = box_pairs(plane, reach[owner], *_refusal(tolerance))
    _, south, _, north = shapely.bounds(plane).T
    between = (np.maximum(south[rows], south[cols]) + np.minimum(north[rows], north[cols])) / 2
    linked = _linked(shapes, plane, rows, cols, rook, meters / ruler.mercator_scale(between))
    linked &= owner[rows] != owner[cols]
    return owner[rows[linked]], owner[cols[linked]]


def _linked(shapes: Array, plane: Array, rows: Array, cols: Array, rook: bool, reach: Array | None) -> Array:
    """Which of the pairs are neighbors. Each test sees only those that the cheaper ones left open."""
    linked = share_a_part(shapes, rows, cols, edge=rook)
    if rook or reach is None or plane is not shapes:
        left = np.flatnonzero(~linked)
        test = meet_along_a_line if rook else shapely.intersects
        linked[left] = check_pairs(test, shapes, rows[left], cols[left])
    if reach is not None:
        left = np.flatnonzero(~linked)
        near = left[check_pairs(shapely.dwithin, plane, rows[left], cols[left], reach[left])]
        linked[near] = face_each_other(plane, rows[near], cols[near], reach[near]) if rook else True
    return linked


def _refusal(tolerance: float) -> tuple[str, str]:
    if tolerance:
        return f"A tolerance of {tolerance:,.10g} m", "Use a smaller tolerance, or knn."
    return "Contiguity", "Many polygons lie on top of each other: dissolve or drop the copies, or use knn."
