"""Graphs from polygons that touch, or nearly do."""

from __future__ import annotations

from functools import partial

import numpy as np
import shapely

from geochoice._errors import Advice, InputError
from geochoice._typing import Array, GeoSeries, Sparse
from geochoice.geometry.projection import Ruler, in_degrees, ruler_for, total_bounds
from geochoice.geometry.shapes import repair
from geochoice.weights._convert import link_matrix
from geochoice.weights._geometric.edges import (
    MAX_CURVATURE_OFFSET,
    any_edges,
    corner_on_edge,
    curvature_offset,
    on_one_line,
    side_by_side,
)
from geochoice.weights._geometric.overlay import Test, box_pairs, check_pairs, meet_along_a_line, share_a_part

_METERS_PER_DEGREE = 111_000


def touching(geometry: GeoSeries, *, rook: bool = False, tolerance: float = 0) -> tuple[Sparse, Array]:
    """The binary contiguity matrix, and the positions of the units that have geometry."""
    shapes = np.asarray(geometry.array)
    if shapely.get_dimensions(shapes).max() < 1:
        raise InputError(
            "Contiguity needs polygons, but the layer holds points. ",
            Advice('Use knn or distance_band (in a model, "knn:6" or "band:300").', "Use knn:6 or band:300."),
        )
    ruler = ruler_for(geometry.crs, shapely.bounds(shapes))
    on_globe = ruler.wraps or (ruler.geod is not None and tolerance > 0)
    shapes = repair(in_degrees(shapes, ruler) if on_globe else shapes, keep_lines=True)
    known = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_empty(shapes))
    if not len(known):
        raise InputError("Every geometry has NaN or infinite coordinates. Check how the layer was projected.")
    # Repairs leave collections of polygons and lines, which GEOS cannot index: they are taken apart.
    mixed = shapely.get_type_id(shapes[known]) == shapely.GeometryType.GEOMETRYCOLLECTION
    parts, within = shapely.get_parts(shapes[known[mixed]], return_index=True)
    parts = np.r_[shapes[known[~mixed]], parts]
    owner = np.r_[known[~mixed], known[mixed][within]]
    find_pairs = _pairs_on_globe if on_globe else _pairs_on_plane
    rows, cols = find_pairs(parts, ruler, rook, tolerance)
    rows, cols = owner[rows], owner[cols]
    rows, cols = rows[rows != cols], cols[rows != cols]
    return link_matrix(np.r_[rows, cols], np.r_[cols, rows], len(shapes)), known


def _pairs_on_plane(shapes: Array, ruler: Ruler, rook: bool, tolerance: float) -> tuple[Array, Array]:
    """Gaps and overlaps in the last digits, as between cells made from a raster, count as touching."""
    rounding = 1e-14 * np.abs(shapely.bounds(shapes)).max(initial=0)
    reach = tolerance / ruler.unit + rounding
    rows, cols = box_pairs(shapes, np.full(len(shapes), reach), *_refusal(tolerance))
    if rook and not tolerance:  # boxes that have only a corner in common hold no common border
        sides = (_in_common(shapes, rows, cols) > rounding).any(axis=1)
        rows, cols = rows[sides], cols[sides]
    linked = _touch(shapes, rows, cols, meet_along_a_line) if rook else share_a_part(shapes, rows, cols)
    along = partial(side_by_side, least=1e5 * rounding)  # the tip of a narrow wedge is no common border
    _add_near(linked, shapes, rows, cols, np.full(len(rows), reach), along if rook else None)
    return rows[linked], cols[linked]


def _pairs_on_globe(shapes: Array, ruler: Ruler, rook: bool, tolerance: float) -> tuple[Array, Array]:
    """Touching is decided in degrees, and distance on Mercator's plane at each pair's own scale."""
    meters = max(tolerance, MAX_CURVATURE_OFFSET)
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
    scale = ruler.mercator_scale(between)
    linked = _touch(shapes, rows, cols, _meet_beyond_curvature if rook else None)
    if rook or tolerance < MAX_CURVATURE_OFFSET:
        _add_near(
            linked, plane, rows, cols, MAX_CURVATURE_OFFSET / scale, on_one_line if rook else corner_on_edge
        )
    if tolerance:
        _add_near(linked, plane, rows, cols, tolerance / scale, side_by_side if rook else None)
    return owner[rows[linked]], owner[cols[linked]]


def _touch(shapes: Array, rows: Array, cols: Array, rook_test: Test | None) -> Array:
    """Which pairs touch. The exact test sees only those that share no vertex (for rook, no edge)."""
    linked = share_a_part(shapes, rows, cols, edge=rook_test is not None)
    left = np.flatnonzero(~linked)
    if rook_test:
        common = _in_common(shapes, rows[left], cols[left])
        left = left[(common >= 0).all(axis=1) & (common > 0).any(axis=1)]
    linked[left] = check_pairs(rook_test or shapely.intersects, shapes, rows[left], cols[left])
    return linked


def _in_common(shapes: Array, rows: Array, cols: Array) -> Array:
    """The width and height of what two shapes' boxes have in common."""
    bounds = shapely.bounds(shapes)
    return np.minimum(bounds[rows, 2:], bounds[cols, 2:]) - np.maximum(bounds[rows, :2], bounds[cols, :2])


def _add_near(linked: Array, plane: Array, rows: Array, cols: Array, reach: Array, test: Test | None) -> None:
    """Link the pairs that are within reach and, if there is a test, have two edges that pass it."""
    left = np.flatnonzero(~linked)
    near = left[check_pairs(shapely.dwithin, plane, rows[left], cols[left], reach[left])]
    linked[near] = any_edges(test, plane, rows[near], cols[near], reach[near]) if test else True


def _meet_beyond_curvature(first: Array, second: Array) -> Array:
    """Rook contact in degrees, where a corner that lay on an edge may now poke through it."""
    meet = meet_along_a_line(first, second)
    longest = np.maximum(shapely.length(first[meet]), shapely.length(second[meet])) * _METERS_PER_DEGREE / 2
    common = shapely.length(shapely.intersection(first[meet], second[meet])) * _METERS_PER_DEGREE
    meet[meet] = common > 10 * np.minimum(curvature_offset(longest / 2, longest / 2), MAX_CURVATURE_OFFSET)
    return meet


def _refusal(tolerance: float) -> tuple[str, str]:
    if tolerance:
        return f"A tolerance of {tolerance:,.10g} m", "Use a smaller tolerance, or knn."
    return "Contiguity", "Many polygons lie on top of each other: dissolve or drop the copies, or use knn."
