"""Which shapes meet: cheap ways to find and settle pairs, and the exact tests for the rest."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely
from scipy import sparse

from geochoice._options import options
from geochoice._typing import Array
from geochoice.weights._checks import require_links

Test = Callable[..., Array]

_LARGE = 64  # vertices, from which a shape is worth an index of its own
_CHUNK = 50_000
_SAMPLE = 1_024
_FOUND_AT_ONCE = 2_000_000


def box_pairs(shapes: Array, reach: Array | None, what: str, advice: str) -> tuple[Array, Array]:
    """Pairs i < j whose bounding boxes meet once i's has grown by its reach. Too many are refused."""
    tree = shapely.STRtree(shapes)
    n = len(shapes)

    def query(rows: Array) -> tuple[Array, Array]:
        boxes = shapes[rows]
        if reach is not None:
            boxes = shapely.box(*(shapely.bounds(boxes) + reach[rows, None] * [-1, -1, 1, 1]).T)
        found, cols = tree.query(boxes)
        return rows[found], cols

    sample = np.random.default_rng(0).choice(n, min(n, _SAMPLE), replace=False)
    seen = 0
    for start in range(0, len(sample), 8):
        seen += len(query(sample[start : start + 8])[0])
        if seen > _FOUND_AT_ONCE:
            break
    expected = seen * n / min(start + 8, len(sample))
    require_links(expected - n, what, advice)

    step = int(np.clip(_FOUND_AT_ONCE * n / max(expected, 1), 1, _CHUNK))
    pairs = []
    total = 0
    for start in range(0, n, step):
        rows, cols = query(np.arange(start, min(start + step, n)))
        pairs.append(np.array([rows[rows < cols], cols[rows < cols]], np.int32))
        total += 2 * pairs[-1].shape[1]
        require_links(total, what, advice)
    rows, cols = np.concatenate(pairs, axis=1)
    return rows, cols


def segments(shapes: Array) -> tuple[Array, Array, Array]:
    """The start, end and owner of every edge of some length."""
    parts = shapes
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owner = owner[within]
    holed = shapely.get_num_interior_rings(parts) > 0
    rings, within = shapely.get_rings(parts[holed], return_index=True)
    parts = np.r_[parts[~holed], rings]
    owner = np.r_[owner[~holed], owner[holed][within]]
    xy, line = shapely.get_coordinates(parts, return_index=True)
    edge = np.flatnonzero((line[1:] == line[:-1]) & (xy[1:] != xy[:-1]).any(axis=1))
    return xy[edge], xy[edge + 1], owner[line[edge]]


def _place_numbers(xy: Array) -> Array:
    """A number for each point that only equal points share (and that nearly all equal points do)."""
    order = np.argsort(xy[:, 0] + xy[:, 1] / np.pi)
    x, y = xy[order, 0], xy[order, 1]
    numbers = np.zeros(len(xy), np.int64)
    numbers[order[1:]] = np.cumsum((x[1:] != x[:-1]) | (y[1:] != y[:-1]))
    return numbers


def share_a_part(shapes: Array, rows: Array, cols: Array, *, edge: bool = False) -> Array:
    """Pairs that certainly meet, because both have the very same vertex, or the very same edge."""
    if edge:
        start, end, owner = segments(shapes)
        first, second = np.sort(_place_numbers(np.r_[start, end]).reshape(2, -1), axis=0)
        part = np.unique(first * 2 * len(owner) + second, return_inverse=True)[1]
    else:
        xy, owner = shapely.get_coordinates(shapes, return_index=True)
        part = _place_numbers(xy)
    if not len(part) or not len(rows):
        return np.zeros(len(rows), bool)
    has = sparse.csr_array((np.ones(len(part), bool), (owner, part)), shape=(len(shapes), part.max() + 1))
    shared = has @ has.T  # no larger than the list of pairs, whose boxes all meet
    shared.sort_indices()
    return shared[rows, cols]


def check_pairs(test: Test, shapes: Array, rows: Array, cols: Array, *extra: Array) -> Array:
    """Apply a symmetric test to pairs of shapes. Large shapes are indexed; the others go to threads."""
    result = np.zeros(len(rows), bool)
    if not len(rows):
        return result
    vertices = shapely.get_num_coordinates(shapes)
    swap = vertices[cols] > vertices[rows]
    rows, cols = np.where(swap, cols, rows), np.where(swap, rows, cols)
    # Preparing changes a geometry, so it is done on copies; a prepared one is not safe in threads.
    indexed = (vertices >= _LARGE) | shapely.is_prepared(shapes)
    first = shapes.copy()
    wanted = np.unique(rows[indexed[rows]])
    first[wanted] = shapely.force_2d(shapes[wanted])
    shapely.prepare(first[wanted])

    def run(part: Array) -> None:
        result[part] = test(first[rows[part]], shapes[cols[part]], *(values[part] for values in extra))

    def in_chunks(part: Array) -> list[Array]:
        return np.array_split(part, len(part) // _CHUNK + 1)

    for chunk in in_chunks(np.flatnonzero(indexed[rows])):
        run(chunk)
    with ThreadPoolExecutor(max(1, options.threads)) as pool:
        list(pool.map(run, in_chunks(np.flatnonzero(~indexed[rows]))))
    return result


def meet_along_a_line(first: Array, second: Array) -> Array:
    """Whether shapes have more in common than separate points."""
    meet = shapely.intersects(first, second)
    cells = shapely.relate(first[meet], second[meet]).astype("S9").view("S1").reshape(-1, 9)
    meet[meet] = np.isin(cells[:, [0, 1, 3, 4]], [b"1", b"2"]).any(axis=1)
    return meet
