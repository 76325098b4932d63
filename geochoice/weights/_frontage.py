"""Rook contiguity across a gap: whether two polygons have sides that face each other."""

from __future__ import annotations

import numpy as np
import shapely

from geochoice._typing import Array
from geochoice.weights._overlay import segments

_PARALLEL = np.cos(np.radians(30))
_LEAST_SHARE = 0.1
_CHUNK = 5_000


def face_each_other(shapes: Array, rows: Array, cols: Array, reach: Array) -> Array:
    """Whether each pair has two edges within 30 degrees of parallel that run side by side within reach.

    They must do so for longer than the reach, or than a tenth of the shorter edge, so that corners
    which are slightly out of line do not count.
    """
    facing = np.zeros(len(rows), bool)
    if not len(rows):
        return facing
    used, inverse = np.unique(np.r_[rows, cols], return_inverse=True)
    rows, cols = inverse.reshape(2, -1)
    keys = rows * len(used) + cols
    order = np.argsort(keys)
    widest = np.zeros(len(used))
    np.maximum.at(widest, rows, reach)

    start, end, owner = segments(shapes[used])
    low, high = np.minimum(start, end), np.maximum(start, end)
    tree = shapely.STRtree(shapely.linestrings(np.stack([start, end], axis=1)))
    asking, done, step = np.flatnonzero(widest[owner] > 0), 0, 64
    while done < len(asking):
        edges = asking[done : done + step]
        margin = widest[owner[edges], None]
        found, other = tree.query(shapely.box(*(low[edges] - margin).T, *(high[edges] + margin).T))
        done, step = done + step, int(np.clip(1e6 * step / (len(found) + 1), 1, _CHUNK))
        one = edges[found]
        key = owner[one] * len(used) + owner[other]
        pair = order[np.searchsorted(keys, key, sorter=order).clip(max=len(keys) - 1)]
        wanted = (keys[pair] == key) & ~facing[pair]
        one, other, pair = one[wanted], other[wanted], pair[wanted]
        facing[pair[_side_by_side(start[one], end[one], start[other], end[other], reach[pair])]] = True
    return facing


def _side_by_side(a0: Array, a1: Array, b0: Array, b1: Array, reach: Array) -> Array:
    """Both edges are measured along the line that halves their angle, so their order does not matter."""
    a, b, offset = ((end - start) @ [1, 1j] for start, end in ((a0, a1), (b0, b1), (a0, b0)))
    backward = (a * b.conj()).real < 0
    offset, b = np.where(backward, offset + b, offset), np.where(backward, -b, b)
    parallel = (a * b.conj()).real >= _PARALLEL * np.abs(a * b)
    axis = a / np.abs(a) + b / np.abs(b)
    a, b, offset = (value * np.abs(axis) / axis for value in (a, b, offset))

    first, last = np.maximum(0, offset.real), np.minimum(a.real, offset.real + b.real)
    gaps = [offset.imag + (x - offset.real) * b.imag / b.real - x * a.imag / a.real for x in (first, last)]
    low, high = np.minimum(*gaps), np.maximum(*gaps)
    inside = np.minimum(high, reach) - np.maximum(low, -reach)
    share = np.divide(inside, high - low, out=(inside >= 0).astype(float), where=high > low)
    length = (last - first).clip(min=0) * share
    return parallel & (length > np.minimum(reach, _LEAST_SHARE * np.minimum(a.real, b.real)))
