"""The plans whose inner links a graph has lost, and the same plans moved at random."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import cKDTree

from geochoice._errors import InputError
from geochoice._typing import Array, Seed, Sparse
from geochoice.weights._convert import among, row_numbers

_CHUNK = 1_000_000
_TRIES = 20
_INSIDE = 0.7  # spacings; a unit this close to a point of a plan's pattern lies within its shape


@dataclass(frozen=True, eq=False)
class Plans:
    """A graph before its cut, and which units (rows of ``member``) are in which plans (its columns)."""

    uncut: Sparse
    member: Sparse

    @property
    def covered(self) -> Array:
        """Whether each unit has a plan."""
        return np.diff(self.member.indptr) > 0

    def cut(self) -> Sparse:
        """The weights without the links between units that share a plan."""
        matrix = self.uncut.copy()
        rows, cols = row_numbers(matrix), matrix.indices
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            matrix.data[part] *= np.diff((self.member[rows[part]] * self.member[cols[part]]).indptr) == 0
        matrix.eliminate_zeros()
        return matrix

    def among(self, units: Array) -> Plans:
        return Plans(among(self.uncut, units), self.member[units])


def moved_plans(plans: Plans, xy: Array | None, draws: int, seed: Seed = 0) -> Iterator[Plans]:
    """The plans dropped at random, ``draws`` times. Each has its outcome in ``covered`` and graph in ``cut()``.

    A plan keeps its number of units. Its pattern is turned or mirrored, put on a random unit, and scaled
    to the units there; the plan then grows over the links to fill it, and bends where the map ends. Plans
    overlap only if the real ones do. ``xy`` holds the units' planar coordinates.
    """
    if xy is None or np.isfinite(xy).all(axis=1).sum() < 2:
        raise InputError("Plans can be moved only on a layer with geometry.")
    drawn = np.flatnonzero(np.isfinite(xy).all(axis=1))
    rng = np.random.default_rng(seed)
    ground = _Ground(among(plans.uncut, drawn), xy[drawn])
    member = plans.member[drawn].tocsc()
    groups = sorted(filter(len, np.split(member.indices, member.indptr[1:-1])), key=len, reverse=True)
    patterns = [ground.pattern(units) for units in groups]
    exclusive = np.diff(plans.member.indptr).max() <= 1
    plan = np.repeat(np.arange(len(groups)), [len(units) for units in groups])
    for _ in range(draws):
        free = np.ones(len(drawn), bool)
        placed = [np.empty(0, int)]
        for pattern in patterns:
            placed.append(ground.fill(*ground.drop(pattern, free, rng), free))
            free[placed[-1]] = not exclusive
        units = drawn[np.concatenate(placed)]
        shape = (len(xy), max(len(groups), 1))
        yield replace(plans, member=sparse.csr_array((np.ones(len(units), bool), (units, plan)), shape=shape))


class _Ground:
    """The units on which plans are laid."""

    def __init__(self, links: Sparse, xy: Array) -> None:
        self.links = sparse.csr_array(links + links.T)
        self.xy = xy
        self.tree = cKDTree(xy)
        self.outline = shapely.convex_hull(shapely.linestrings(xy))
        gaps = self.tree.query(xy, [2])[0][:, 0]
        self.gaps = np.where(gaps > 0, gaps, np.median(gaps[gaps > 0]) if gaps.any() else 1)

    def pattern(self, units: Array) -> Array:
        """Where a plan's units lie around its middle one, in spacings."""
        points = self.xy[units]
        middle = units[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
        return (points - self.xy[middle]) / self._spacing(middle, len(units))

    def drop(self, pattern: Array, free: Array, rng: np.random.Generator) -> tuple[int, Array, float]:
        """A random free unit, the pattern's points around it, and the spacing there; on the map if it fits."""
        for _ in range(_TRIES):
            start = int(rng.integers(len(free)))
            while not free[start]:
                start = int(rng.integers(len(free)))
            spacing = self._spacing(start, len(pattern))
            points = self.xy[start] + pattern[:, rng.permutation(2)] * rng.choice([-spacing, spacing], 2)
            if shapely.dwithin(self.outline, shapely.points(points), _INSIDE * spacing).all():
                break
        return start, points, spacing

    def fill(self, start: int, points: Array, spacing: float, free: Array) -> Array:
        """As many free units as there are points, linked to ``start`` as far as there are such."""
        size = len(points)
        n = len(self.xy)
        k = 8
        near = np.unique(np.r_[start, self.tree.query(points, min(k, n))[1].ravel()])
        near = near[free[near]]
        while len(near) < size:
            k = 2 * max(k, size)
            near = np.union1d(near, self.tree.query(self.xy[start], min(k, n))[1])
            near = near[free[near]]
        outside = np.maximum(cKDTree(points).query(self.xy[near])[0] - _INSIDE * spacing, 0)
        near = near[np.lexsort((np.linalg.norm(self.xy[near] - self.xy[start], axis=1), outside))].tolist()
        waiting = {unit: rank for rank, unit in enumerate(near)}  # the best fit first
        edge = [waiting.pop(start)]
        chosen = list[int]()
        while len(chosen) < size:
            unit = near[heapq.heappop(edge) if edge else waiting.pop(next(iter(waiting)))]
            chosen.append(unit)
            for other in self.links.indices[self.links.indptr[unit] : self.links.indptr[unit + 1]].tolist():
                if other in waiting:
                    heapq.heappush(edge, waiting.pop(other))
        return np.array(chosen)

    def _spacing(self, unit: int, size: int) -> float:
        """The usual distance from one unit to the next, over a plan's reach around this unit."""
        return float(np.median(self.gaps[self.tree.query(self.xy[unit], min(size + 8, len(self.xy)))[1]]))
