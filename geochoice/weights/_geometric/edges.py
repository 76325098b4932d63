"""Tests between the edges of two nearby polygons."""

from __future__ import annotations

import numpy as np
import shapely

from geochoice._typing import Array
from geochoice.weights._geometric.overlay import Test, segments

MAX_CURVATURE_OFFSET = 0.05  # meters; enough for edges of a kilometer and a half

_EARTH_RADIUS = 6.371e6
_ROUNDING = 2e-8  # meters, in coordinates that have been through degrees
_PARALLEL = np.cos(np.radians(30))
_LEAST_SHARE = 0.1
_CHUNK = 5_000


def any_edges(test: Test, shapes: Array, rows: Array, cols: Array, reach: Array) -> Array:
    """Whether each pair of shapes has two edges within reach that pass a test.

    The test gets the ends of both edges as complex numbers, and the reach.
    """
    passed = np.zeros(len(rows), bool)
    if not len(rows):
        return passed
    used, inverse = np.unique(np.r_[rows, cols], return_inverse=True)
    rows, cols = inverse.reshape(2, -1)
    keys = rows * len(used) + cols
    order = np.argsort(keys)
    widest = np.zeros(len(used))
    np.maximum.at(widest, rows, reach)

    start, end, owner = segments(shapes[used])
    low, high = np.minimum(start, end), np.maximum(start, end)
    tree = shapely.STRtree(shapely.linestrings(np.stack([start, end], axis=1)))
    asking = np.flatnonzero(widest[owner] > 0)
    done = 0
    step = 64
    while done < len(asking):
        edges = asking[done : done + step]
        margin = widest[owner[edges], None]
        found, other = tree.query(shapely.box(*(low[edges] - margin).T, *(high[edges] + margin).T))
        done = done + step
        step = int(np.clip(1e6 * step / (len(found) + 1), 1, _CHUNK))
        one = edges[found]
        key = owner[one] * len(used) + owner[other]
        pair = order[np.searchsorted(keys, key, sorter=order).clip(max=len(keys) - 1)]
        wanted = (keys[pair] == key) & ~passed[pair]
        one = one[wanted]
        other = other[wanted]
        pair = pair[wanted]
        ends = (xy @ [1, 1j] for xy in (start[one], end[one], start[other], end[other]))
        passed[pair[test(*ends, reach[pair])]] = True
    return passed


def side_by_side(a0: Array, a1: Array, b0: Array, b1: Array, reach: Array, least: float = 0) -> Array:
    """Whether edges are within 30 degrees of parallel and face each other across a gap within reach.

    They must do so for longer than the reach and ``least``, or than a tenth of the shorter edge, so that corners
    which are slightly out of line do not count. Both are measured along the line that halves their angle.
    """
    a = a1 - a0
    b = b1 - b0
    offset = b0 - a0
    backward = (a * b.conj()).real < 0
    offset = np.where(backward, offset + b, offset)
    b = np.where(backward, -b, b)
    parallel = (a * b.conj()).real >= _PARALLEL * np.abs(a * b)
    axis = a / np.abs(a) + b / np.abs(b)
    a, b, offset = (value * np.abs(axis) / axis for value in (a, b, offset))

    first = np.maximum(0, offset.real)
    last = np.minimum(a.real, offset.real + b.real)
    gaps = [offset.imag + (x - offset.real) * b.imag / b.real - x * a.imag / a.real for x in (first, last)]
    low, high = np.minimum(*gaps), np.maximum(*gaps)
    inside = np.minimum(high, reach) - np.maximum(low, -reach)
    share = np.divide(inside, high - low, out=(inside >= 0).astype(float), where=high > low)
    length = (last - first).clip(min=0) * share
    return parallel & (
        length > np.minimum(np.maximum(reach, least), _LEAST_SHARE * np.minimum(a.real, b.real))
    )


def curvature_offset(before: Array, after: Array) -> Array:
    """How far off its edge a point can be after a conversion to degrees, from its distances to the ends.

    A straight edge becomes a curve, but is stored by its ends alone. So the corner of a T-junction
    leaves the edge, while a gap between two vertices is as real as it was.
    """
    return 0.75 * before * after / _EARTH_RADIUS + _ROUNDING


def _lies_on(point: Array, start: Array, end: Array, reach: Array) -> Array:
    length = np.abs(end - start)
    local = (point - start) * length / (end - start)
    along = local.real.clip(0, length)
    return np.abs(local - along) <= np.minimum(curvature_offset(along, length - along), reach)


def _ends_on_edges(a0: Array, a1: Array, b0: Array, b1: Array, reach: Array) -> Array:
    cases = ((a0, b0, b1), (a1, b0, b1), (b0, a0, a1), (b1, a0, a1))
    return np.array([_lies_on(*case, reach) for case in cases])


def corner_on_edge(a0: Array, a1: Array, b0: Array, b1: Array, reach: Array) -> Array:
    """Whether an end of one edge lies on the other, but for bending."""
    return np.logical_or.reduce(_ends_on_edges(a0, a1, b0, b1, reach))


def on_one_line(a0: Array, a1: Array, b0: Array, b1: Array, reach: Array) -> Array:
    """Whether edges have a stretch in common, but for bending."""
    on = _ends_on_edges(a0, a1, b0, b1, reach)
    along = ((np.array([a0, a1, b0, b1]) - a0) * np.abs(a1 - a0) / (a1 - a0)).real
    return np.where(on, along, -np.inf).max(axis=0) - np.where(on, along, np.inf).min(axis=0) > reach
