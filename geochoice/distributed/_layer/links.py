"""Each tile's rows of the whole layer's graph, exact across the tiles' borders.

Units are numbered tile after tile. Links are (2, links) arrays of those numbers: the unit, then its neighbor.
No task sees more than two tiles, or one tile and its units' nearest neighbors in the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geochoice._errors import Advice, InputError
from geochoice._typing import Array
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.source import Layout
from geochoice.distributed._layer.space import Space, coordinates
from geochoice.weights._checks import require_links
from geochoice.weights._geometric.distance import count_links
from geochoice.weights._geometric.edges import MAX_CURVATURE_OFFSET
from geochoice.weights._geometric.nearest import Sites
from geochoice.weights._geometric.points import label_ranks
from geochoice.weights._geometric.polygons import touching
from geochoice.weights._spec import GraphSpec

_ROUNDING = 1e3  # times the resolution: wider than any run of distances that count as tied


class _Numbered(NamedTuple):
    units: Units
    ids: Array

    def take(self, which: Array) -> _Numbered:
        return _Numbered(self.units.take(which), self.ids[which])


def _together(pieces: tuple[_Numbered, ...]) -> _Numbered:
    return _Numbered(
        Units.joined(*(piece.units for piece in pieces)), np.concatenate([p.ids for p in pieces])
    )


def _all_of(units: Units, first: int) -> _Numbered:
    return _Numbered(units, first + np.arange(len(units)))


def _meet(boxes: Array, other: Array) -> Array:
    """Which boxes, each its low corner followed by its high one, meet another."""
    half = boxes.shape[1] // 2
    return np.all((boxes[:, :half] <= other[half:]) & (boxes[:, half:] >= other[:half]), axis=1)


def _hull(boxes: Array) -> Array:
    low, high = np.hsplit(boxes, 2)
    return np.r_[np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)]


@dataclass(frozen=True)
class Linker:
    """The tasks that find one graph."""

    rule: GraphSpec
    space: Space
    layout: Layout

    def build(self, workers: Workers, tiles: list[Future], starts: Array) -> list[list[Future]]:
        """For each tile, pieces that hold every link from or to its units, and may hold others."""
        firsts = starts[:-1].tolist()
        reaches = workers.map(self._reaches, tiles)
        hulls, sought = (
            np.array(workers.collect(_hull, boxes)) for boxes in (workers.map(self._boxes, tiles), reaches)
        )
        pairs = [
            (t, s)
            for t in range(len(tiles))
            for s in np.flatnonzero(_meet(hulls, sought[t])).tolist()
            if s != t
        ]
        if self.rule.kind != "knn":
            pieces = [[own] for own in workers.map(self._within, tiles, firsts)]
            for t, s in sorted({(min(pair), max(pair)) for pair in pairs}):
                strips = [
                    workers.submit(self._strip, tiles[a], first=firsts[a], box=sought[b])
                    for a, b in ((t, s), (s, t))
                ]
                across = workers.submit(self._across, *strips)
                pieces[t].append(across)
                pieces[s].append(across)
            return pieces
        offers: list[list[Future]] = [[] for _ in tiles]
        for t, s in pairs:
            asking = workers.submit(_asking, reaches[t], box=hulls[s])
            offers[t].append(workers.submit(self._offer, tiles[s], asking, first=firsts[s]))
        pieces = [
            [workers.submit(self._nearest, tile, *offers[t], first=firsts[t])] for t, tile in enumerate(tiles)
        ]
        for t, s in pairs:
            pieces[s].append(
                workers.submit(_ending_in, pieces[t][0], first=firsts[s], stop=int(starts[s + 1]))
            )
        return pieces

    def _boxes(self, units: Units) -> Array:
        return units.boxes if self.rule.contiguity else np.tile(coordinates(units.places), 2)

    def _reaches(self, units: Units) -> Array:
        """A box around each unit that meets the box of each of its neighbors."""
        points = self.space.points(units.places)
        boxes = self._boxes(units)
        curvature = 0.0 if points.ruler.geod is None else MAX_CURVATURE_OFFSET
        reach = np.full(len(units), 1.1 * (self.rule.size + curvature))
        if self.rule.kind == "knn":  # no farther than the k-th place in its own tile
            xyz = points.xyz[points.known]
            reach[points.known] = _kth_distance(xyz, xyz, int(self.rule.size) + 1)
        reach = np.minimum(reach + _ROUNDING * points.resolution, 1e15 * points.resolution)
        return boxes + reach[:, None] * np.repeat([-1, 1], boxes.shape[1] // 2)

    # Contiguity and distance bands: a pair's link depends on that pair alone.

    def _pairs(self, piece: _Numbered) -> Array:
        if self.rule.contiguity:
            shapes = self.layout.shapes(piece.units.rows.table[self.layout.geometry])
            matrix = touching(
                self.space.marked(shapes), rook=self.rule.kind == "rook", tolerance=self.rule.size
            )[0]
            links = np.array(matrix.nonzero())
            return piece.ids[links[:, (links < len(shapes)).all(axis=0)]]
        points = self.space.points(piece.units.places)
        radius = self.rule.size
        if not len(points.known):
            return np.empty((2, 0), int)
        tree = cKDTree(points.xyz[points.known], balanced_tree=False)
        reach = radius + points.resolution
        require_links(
            count_links(tree.data, tree, reach), f"In one tile, {radius:,.10g} m", "Use a smaller radius."
        )
        links = points.known[tree.query_pairs(reach, output_type="ndarray").T]
        links = piece.ids[links[:, points.within(links[0], links[1], radius)]]
        return np.hstack([links, links[::-1]])

    def _within(self, units: Units, first: int) -> Array:
        return self._pairs(_all_of(units, first))

    def _strip(self, units: Units, *, first: int, box: Array) -> _Numbered:
        return _all_of(units, first).take(np.flatnonzero(_meet(self._boxes(units), box)))

    def _across(self, earlier: _Numbered, later: _Numbered) -> Array:
        if not len(earlier.ids) or not len(later.ids):
            return np.empty((2, 0), int)
        links = self._pairs(_together((earlier, later)))
        return links[:, np.not_equal(*(links < later.ids[0]))]

    # Nearest neighbors: other tiles offer their nearest units, and the unit's own tile chooses.

    def _offer(self, units: Units, asking: Array, *, first: int) -> _Numbered:
        points = self.space.points(units.places)
        if not len(asking):
            return _all_of(units, first).take(np.arange(0))
        low, high = np.hsplit(asking, 2)
        near = np.flatnonzero(_meet(self._boxes(units), _hull(asking)))
        places, place = np.unique(points.xyz[near], axis=0, return_inverse=True)
        middles = (low + high) / 2
        slack = _ROUNDING * points.resolution
        reach = np.minimum(_kth_distance(places, middles, int(self.rule.size)), (high - low)[:, 0] / 2)
        found = cKDTree(places).query_ball_point(middles, reach + slack)
        return _all_of(units, first).take(near[np.isin(place.ravel(), np.concatenate(found))])

    def _nearest(self, units: Units, *offers: _Numbered, first: int) -> Array:
        everyone = _together((_all_of(units, first), *offers))
        k = int(self.rule.size)
        everyone = everyone.take(np.argsort(everyone.units.rows.numbers))
        points = self.space.points(everyone.units.places)
        known = points.known
        ids = everyone.ids[points.known]
        own = (ids >= first) & (ids < first + len(units))
        if not own.any():
            return np.empty((2, 0), int)
        if k >= len(known):
            raise InputError(
                Advice(f"k={k}", f"k = {k}"),
                f" is too many for the layer's {len(known):,} units with geometry. Use a smaller k.",
            )
        require_links(len(known) * k, f"In one tile, {self.rule}", "Use a smaller k.")
        labels: pd.Index = self.layout.frame(*everyone.units.rows).index
        neighbors = Sites(points.xyz[known], label_ranks(labels)[known], points.resolution).neighbors(k)
        return np.array([np.repeat(ids[own], k), ids[neighbors[own]].ravel()])


def _kth_distance(points: Array, queries: Array, k: int) -> Array:
    """How far the k-th distinct point is from each query; infinite if there are fewer."""
    return cKDTree(np.unique(points, axis=0), balanced_tree=False).query(queries, [k])[0][:, 0]


def _asking(reaches: Array, *, box: Array) -> Array:
    return np.unique(reaches[_meet(reaches, box)], axis=0)


def _ending_in(links: Array, *, first: int, stop: int) -> Array:
    return links[:, (links[1] >= first) & (links[1] < stop)]
