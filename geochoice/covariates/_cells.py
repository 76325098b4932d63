"""How much of each cell of a grid a shape covers. Coordinates are columns and rows."""

from __future__ import annotations

import numpy as np
import shapely

from geochoice._typing import Array
from geochoice.covariates._shapes import counting, edges

_SLIVER = 1e-6  # of a cell, or of a smaller shape: what reprojection leaves past a cell's border


def coverage(single: Array, sides: Array) -> tuple[Array, Array, Array]:
    """The shape, the (column, row) and the weight of each cell that single shapes reach.

    The weight is the covered part of the cell for a polygon, the length in it for a line, and 1 for a point.
    ``sides`` are a cell's width and height on the ground, in any unit.
    """
    found = []
    for dimension, measure in enumerate([_points, lambda lines: _lines(lines, sides), _polygons]):
        which = np.flatnonzero(shapely.get_dimensions(single) == dimension)
        if len(which):
            owner, cells, weights = measure(single[which])
            found.append((which[owner], cells, weights))
    owner, cells, weights = map(np.concatenate, zip(*found, strict=True))
    return owner, cells, weights


def _points(points: Array) -> tuple[Array, Array, Array]:
    return (
        np.arange(len(points)),
        np.floor(shapely.get_coordinates(points)).astype(np.int64),
        np.ones(len(points)),
    )


def _lines(lines: Array, sides: Array) -> tuple[Array, Array, Array]:
    owner, middle, step = _steps(lines)
    real = np.hypot(*step.T) > _SLIVER * np.minimum(shapely.length(lines), 1)[owner]
    lengths = np.hypot(*(step[real] * sides).T) / np.sqrt(sides.prod())
    return owner[real], np.floor(middle[real]).astype(np.int64), lengths


def _polygons(polygons: Array) -> tuple[Array, Array, Array]:
    """Exact areas. Each step of a ring adds its height to the cells on its right, or takes it away."""
    owner, middle, step = _steps(shapely.orient_polygons(polygons, exterior_cw=True))
    low, high = np.hsplit(np.floor(shapely.bounds(polygons)).astype(np.int64), 2)
    width, height = (high - low + [2, 1]).T
    first = np.cumsum(width * height) - width * height
    cell = np.floor(middle).astype(np.int64).clip(low[owner], high[owner])
    column, row = (cell - low[owner]).T
    at = first[owner] + row * width[owner] + column
    past = middle[:, 0] - cell[:, 0]
    polygon, place = counting(width * height)
    changes = np.r_[step[:, 1] * (1 - past), step[:, 1] * past]
    covered = np.cumsum(np.bincount(np.r_[at, at + 1], changes, len(polygon)))
    covered -= np.r_[0, covered][first][polygon]  # what rounding left over from the polygons before
    real = covered > _SLIVER * np.minimum(shapely.area(polygons), 1)[polygon]
    polygon = polygon[real]
    return (
        polygon,
        low[polygon] + np.column_stack(np.divmod(place[real], width[polygon])[::-1]),
        covered[real],
    )


def _steps(single: Array) -> tuple[Array, Array, Array]:
    """The edges cut at every line of the grid: the owner, middle and (dx, dy) of each piece."""
    start, end, owner = edges(single)
    run = end - start
    edge = [np.arange(len(run))] * 2
    along = [np.zeros(len(run)), np.ones(len(run))]
    lowest = np.floor(np.minimum(start, end)) + 1
    crossings = (np.ceil(np.maximum(start, end)) - lowest).clip(0).astype(np.int64)
    for axis in (0, 1):
        crossing, number = counting(crossings[:, axis])
        edge.append(crossing)
        along.append((lowest[crossing, axis] + number - start[crossing, axis]) / run[crossing, axis])
    order = np.lexsort((np.concatenate(along), np.concatenate(edge)))
    edges_of = np.concatenate(edge)[order]
    cuts = np.concatenate(along)[order]
    piece = np.flatnonzero(edges_of[1:] == edges_of[:-1])
    of = edges_of[piece]
    before = cuts[piece, None]
    after = cuts[piece + 1, None]
    return owner[of], start[of] + run[of] * (before + after) / 2, run[of] * (after - before)
