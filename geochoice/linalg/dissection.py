"""The order of elimination: nested dissection that needs no coordinates.

Steps from a few far-apart vertices place a part of the graph in a plane. Of several straight cuts through its
middle the shortest is kept, and a maximum flow finds the smallest separator in a band around it. The separator
goes last, and the two sides are cut in turn. Small parts are ordered by least fill. Nothing is random, and no
part depends on another, so the order is the same on any number of threads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from geochoice._typing import Array, Sparse
from geochoice.linalg import cuts as _cuts
from geochoice.linalg.cuts import LEFT, RIGHT, SEPARATOR
from geochoice.linalg.threads import run_all, serial_blas

_SMALL = 2500  # vertices; larger parts are cut
_LANDMARKS = 6  # the vertices that steps are counted from
_LIFETIME = 4  # cuts in a row that use the same landmarks
_BAND = 0.2  # the share of a part, on each side of its middle, in which the separator may lie
_HUB = 3  # a hub has this many times the mean number of links
_SAMPLE = 500  # vertices that stand for a part, for its axes and quantiles

_ANGLES = np.linspace(0, np.pi, 8, endpoint=False)
_DIRECTIONS = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]
_BITS = 1 << np.arange(len(_ANGLES), dtype=np.uint8)
_MOST_UNEVEN = 0.9  # a cut that leaves more of the units on one side makes too little progress


class _Part(NamedTuple):
    members: Array  # a view of the order, which is rearranged in place
    steps: Array | None = None  # from each landmark to each member
    age: int = 0  # cuts since the landmarks were chosen


@serial_blas()
def nested_dissection(structure: Sparse) -> Array:
    """The vertices in an order that makes the Cholesky factor cheap. ``structure`` is a symmetric CSR matrix
    with its whole diagonal."""
    dissection = _Dissection(structure)
    order = np.arange(structure.shape[0], dtype=np.int32)
    parts = [_Part(order)]
    while parts:
        parts = [piece for pieces in run_all(dissection.divide, parts) for piece in pieces]
    return order.astype(np.int64)


def flops_of_a_map(structure: Sparse) -> float:
    """The most operations that a factor takes if the dissection has gone well. Links to hubs do not count:
    where there are few others, steps say little about places."""
    degree = np.diff(structure.indptr)
    return 2.5 * max(structure.nnz - 2.0 * degree[degree > _HUB * degree.mean()].sum(), 0) ** 1.5


class _Dissection:
    def __init__(self, structure: Sparse) -> None:
        self._structure = structure
        self._graph = structure.indptr.astype(np.int64), structure.indices.astype(np.int32, copy=False)
        self._degree = np.diff(structure.indptr)
        self._hub = int(_HUB * self._degree.mean())
        self._marks = np.zeros(structure.shape[0], np.int32)

    def divide(self, part: _Part) -> list[_Part]:
        """Rearrange a part's members, and return the smaller parts that are still to be ordered."""
        members, steps, age = part
        if len(members) <= _SMALL:
            self._order_by_fill(members)
            return []
        if steps is None or age == _LIFETIME:
            steps = self._steps(members, 0 if steps is None else steps[0].argmax())
            age = 0
        if steps is None:
            return self._components(members)
        side = self._sides(members, steps)
        left, right, separator = (np.flatnonzero(side == which) for which in (LEFT, RIGHT, SEPARATOR))
        members[:] = members[np.r_[left, right, separator]]
        halves = members[: len(left)], members[len(left) : len(left) + len(right)]
        return [
            _Part(half, steps.take(kept, axis=1), age + 1)
            for half, kept in zip(halves, (left, right), strict=True)
        ]

    def _steps(self, members: Array, root: int) -> Array | None:
        """Steps from landmarks, each the farthest from those before it. None if the part is not connected."""
        n = len(members)
        steps = np.empty((_LANDMARKS, n), np.float32)
        work = np.empty(2 * n, np.int32)
        for k in range(_LANDMARKS):
            if _cuts.count_steps(n, *self._graph, members, self._marks, members[root], self._hub, work) < n:
                return None
            steps[k] = self._marks[members]
            root = steps[: k + 1].min(axis=0).argmax()
        return steps

    def _components(self, members: Array) -> list[_Part]:
        """Each large component as a part, and the small ones in bundles."""
        label = connected_components(self._structure[members][:, members], connection="strong")[1]
        size = np.bincount(label)
        large = size > _SMALL // 2
        bundle = np.where(large, -1 - np.arange(len(size)), np.cumsum(size * ~large) // (_SMALL // 2))[label]
        by_bundle = np.argsort(bundle, kind="stable")
        members[:] = members[by_bundle]
        return [_Part(piece) for piece in np.split(members, np.flatnonzero(np.diff(bundle[by_bundle])) + 1)]

    def _sides(self, members: Array, steps: Array) -> Array:
        """LEFT, RIGHT or SEPARATOR for each member."""
        n = len(members)
        marks = self._marks
        sample = slice(None, None, max(n // _SAMPLE, 1))
        plane = np.linalg.eigh(np.cov(steps[:, sample]))[1][:, :-3:-1]
        along = (_DIRECTIONS @ plane.T).astype(np.float32) @ steps
        along += np.linspace(0, 0.05, n, dtype=np.float32)  # breaks ties
        ranked = np.sort(along[:, sample])
        low, middle, high = ranked[:, (ranked.shape[1] * (0.5 + _BAND * np.arange(-1, 2))).astype(int)].T
        is_right = along > middle[:, None]
        is_hub = self._degree[members] > self._hub

        # Hubs take no side: if they link both, the flow puts them in the separator.
        marks[members] = (is_right * _BITS[:, None]).sum(axis=0, dtype=np.uint8)
        marks[members[is_hub]] = LEFT
        borders = np.empty(n, np.int32)
        _cuts.find_borders(n, *self._graph, members, marks, borders)
        best = np.count_nonzero(borders[borders != 0, None] & _BITS, axis=0).argmin()

        near = (along[best] > low[best]) & (along[best] < high[best])
        band = members[near | is_hub | (borders & _BITS[best] != 0)]
        marks[members] = np.where(is_right[best], RIGHT, LEFT)
        work = np.empty(7 * len(band) + self._degree[band].sum() + 2, np.int32)
        _cuts.cut_band(len(band), *self._graph, band, marks, work)
        if max(np.count_nonzero(marks[members] == side) for side in (LEFT, RIGHT)) > _MOST_UNEVEN * n:
            # All is close to all, so that no cut is both small and even. Take the straight one.
            marks[members] = np.where(is_right[best], RIGHT, LEFT)
            marks[members[is_hub | (borders & _BITS[best] != 0)]] = SEPARATOR
        return marks[members]

    def _order_by_fill(self, members: Array) -> None:
        n = len(members)
        rows = self._structure[members]
        self._marks[members] = np.arange(n)
        columns = self._marks[rows.indices]
        outside = columns == SEPARATOR
        beyond, number = np.unique(rows.indices[outside], return_inverse=True)
        columns[outside] = n + number
        words = (n + len(beyond) + 63) // 64
        bits = np.zeros((n + 2) * words + n, np.int64)
        _cuts.order_by_fill(n, rows.indptr.astype(np.int64), columns, members.copy(), words, bits, members)
