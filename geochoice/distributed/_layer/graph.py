"""The layer as parts that know their links, what the whole graph is like, and the growing of halos."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._errors import InputError, Message, listing, warn
from geochoice._typing import Array, Sparse
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.links import Linker
from geochoice.distributed._layer.partition import groups_of
from geochoice.distributed._layer.source import Layout
from geochoice.distributed._layer.space import Space, dots
from geochoice.weights._alignment import copies_note, stacked_rows
from geochoice.weights._checks import argument
from geochoice.weights._convert import link_matrix, row_numbers
from geochoice.weights._description import HUB_NEIGHBORS, HUB_RATIO, TOLERANCE_ADVICE, name_hubs
from geochoice.weights._spec import GraphSpec


@dataclass
class Part:
    """A tile's own units, numbered from ``first``, with a row for each in matrices as wide as the layer.

    Attributes
    ----------
    links
        The neighbors in each graph.
    around
        The units linked in either direction, in any graph.
    """

    units: Units
    first: int
    links: list[Sparse]
    around: Sparse

    def __sizeof__(self) -> int:
        return self.units.__sizeof__() + 9 * sum(matrix.nnz for matrix in (*self.links, self.around))


def _part(units: Units, *graphs: list[Array], first: int, total: int, geometry: str) -> Part:
    def rows(links: Array) -> Sparse:
        focal, neighbor = links[:, (links[0] >= first) & (links[0] < first + len(units))]
        return sparse.csr_array((np.ones(len(focal), bool), (focal - first, neighbor)), (len(units), total))

    links = [np.hstack(pieces) for pieces in graphs]
    either_way = np.hstack([np.empty((2, 0), int), *links, *(pairs[::-1] for pairs in links)])
    return Part(units.without_geometry(geometry), first, [rows(pairs) for pairs in links], rows(either_way))


class Parts:
    """The parts on the workers. ``starts`` holds each one's first number, then the number of units.

    ``stacked`` has a warning for each part whose rows seem to be copies.
    """

    def __init__(
        self, workers: Workers, tiles: list[Future], linkers: Sequence[Linker], layout: Layout
    ) -> None:
        self.workers = workers
        self._layout = layout
        self.starts = np.r_[0, np.cumsum(workers.collect(len, tiles))]
        graphs = [linker.build(workers, tiles, self.starts) for linker in linkers]
        fixed = {"total": int(self.starts[-1]), "geometry": layout.geometry}
        self.parts = [
            workers.submit(
                _part,
                tiles[t],
                *(graph[t] for graph in graphs),
                near=home,
                first=int(self.starts[t]),
                **fixed,
            )
            for t, home in enumerate(workers.homes(len(tiles)))
        ]
        notes = (
            workers.collect(_stacked, tiles, self.parts, space=linkers[0].space, layout=layout)
            if linkers
            else []
        )
        self.stacked: list[Message] = [note for note in notes if note]
        self._reached = [{t} for t in range(len(tiles))]

    def surroundings(self, steps: int) -> list[list[Future]]:
        """For each part, itself followed by the others that lie within so many steps of it."""

        def known(t: int) -> list[Future]:
            return [self.parts[s] for s in (t, *sorted(self._reached[t] - {t}))]

        homes = self.workers.homes(len(self.parts))
        pending = list(range(len(self.parts)))
        while pending:
            tries = [
                self.workers.submit(_reached, *known(t), near=homes[t], steps=steps, starts=self.starts)
                for t in pending
            ]
            found = dict(zip(pending, self.workers.gather(tries), strict=True))
            pending = [t for t in pending if found[t] - self._reached[t]]
            for t in pending:
                self._reached[t] |= found[t]
        return [known(t) for t in range(len(self.parts))]

    @property
    def mean_neighbors(self) -> float:
        """The mean number of a unit's neighbors, in the densest of the graphs."""
        return float(max(self.workers.total(_link_counts, self.parts), default=0) / self.starts[-1])

    def differ(self, one: int, other: int) -> bool:
        """Whether two of the graphs have different links."""
        return any(self.workers.collect(_differ, self.parts, one=one, other=other))

    def describe(self, graph: int, name: str, rule: GraphSpec) -> str:
        """One line on a graph for the summary, after warnings of its islands, fragments and hubs."""
        shapes: list[_Shape] = self.workers.collect(_shape, self.parts, graph=graph, layout=self._layout)
        degrees = pd.concat([shape.degrees for shape in shapes]).groupby(level=0).sum()
        n = int(degrees.sum())
        islands = int(degrees.get(0, 0))
        links = int(degrees @ degrees.index)
        advice = (
            TOLERANCE_ADVICE if rule.contiguity else "Use a larger radius, or knn, which leaves no island."
        )
        if not links:
            raise InputError(argument(name), " has no links among these rows. ", advice)
        components, largest = _components(shapes)
        if islands:
            labels = listing(label for shape in shapes for label in shape.islands)
            warn(
                f"{islands:,} of {n:,} units are islands, with no neighbors or with empty geometry ({labels}), "
                f"and the graph has {components:,} components. Islands stay in the graph. "
                + (advice if rule.kind != "knn" else "")
            )
        elif rule.contiguity and components >= 4 and 2 * largest < n:
            warn(f"The graph falls into {components:,} components with no links between them. " + advice)
        busiest = pd.concat([shape.busiest for shape in shapes]).sort_values(ascending=False, kind="stable")
        median = degrees.index[np.searchsorted(degrees.cumsum(), n / 2)]
        hubs = busiest[busiest >= max(HUB_NEIGHBORS, HUB_RATIO * median)]
        if len(hubs):
            warn(
                f"The graph has hubs: {name_hubs(hubs)}; the median unit has {median} neighbors. Every halo that "
                "reaches a hub takes in all its neighbors. Drop such rows unless they are real units."
            )
        counts = []
        for count, noun in ((islands, "island"), (components, "component")):
            counts.append(f"1 {noun}" if count == 1 else f"{count:,} {noun}s")
        return f"{links / n:.1f} neighbors on average, {', '.join(counts)}"


def by_part(ids: Array, starts: Array) -> dict[int, Array]:
    """Units' places in their parts, by each part's first number."""
    owners = starts[np.searchsorted(starts, ids, side="right") - 1]
    return {first: ids[which] - first for first, which in groups_of(owners).items()}


def halo_of(parts: Sequence[Part], steps: int, starts: Array) -> Array:
    """The sorted numbers of the units within so many steps of the first part, as far as these parts tell."""
    own = parts[0]
    around = {part.first: part.around for part in parts}
    halo = np.empty(0, int)
    front = own.around.indices
    for _ in range(steps):
        front = np.setdiff1d(front[(front < own.first) | (front >= own.first + len(own.units))], halo)
        if not len(front):
            break
        halo = np.r_[halo, front]
        onward = [
            around[first][rows].indices for first, rows in by_part(front, starts).items() if first in around
        ]
        front = np.concatenate([front[:0], *onward])
    return np.sort(halo)


def _reached(*parts: Part, steps: int, starts: Array) -> set[int]:
    return set(np.searchsorted(starts, list(by_part(halo_of(parts, steps, starts), starts))).tolist())


def _stacked(units: Units, part: Part, *, space: Space, layout: Layout) -> Message | None:
    """Units at one place share a part, so each part is judged as a layer of its own."""
    xy = units.places[:, -2:]
    known = np.flatnonzero(np.isfinite(xy).all(axis=1))
    if pd.Index(xy[known] @ [1, 1j]).is_unique:
        return None
    marks = dots(xy[known], points=space.landmarks.geom_type.iloc[0] == "Point")
    places = gpd.GeoSeries(marks, layout.frame(*units.rows).index[known])
    return copies_note(stacked_rows(part.around[known][:, part.first + known], places), places)


def _link_counts(part: Part) -> tuple[int, ...]:
    return tuple(links.nnz for links in part.links)


def _differ(part: Part, *, one: int, other: int) -> bool:
    first = part.links[one]
    second = part.links[other]
    return not (np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices))


class _Shape(NamedTuple):
    """A part's share of a graph. Its pieces are its components by its own links; each has a number."""

    degrees: pd.Series  # how many units have each number of neighbors
    islands: list[Any]
    busiest: pd.Series
    closed: tuple[int, int]  # how many pieces have no unit on the border, and the size of the largest
    sizes: pd.Series  # of the other pieces
    ties: Array  # from those pieces to their units on the border, and to their neighbors beyond it


def _shape(part: Part, *, graph: int, layout: Layout) -> _Shape:
    matrix = part.links[graph]
    n = len(part.units)
    degree = pd.Series(np.diff(matrix.indptr), layout.frame(*part.units.rows).index)
    rows = row_numbers(matrix)
    cols = matrix.indices - part.first
    inside = (cols >= 0) & (cols < n)
    piece = connected_components(link_matrix(rows[inside], cols[inside], n), directed=False)[1]
    beyond = (part.around.indices < part.first) | (part.around.indices >= part.first + n)
    border = np.unique(row_numbers(part.around)[beyond])
    number = part.first + np.unique(piece, return_index=True)[1]
    sizes = pd.Series(np.bincount(piece), number)
    opened = number[np.unique(piece[border])]
    ties = np.array([number[piece[np.r_[border, rows[~inside]]]], part.first + np.r_[border, cols[~inside]]])
    closed = sizes.drop(opened).to_numpy()
    return _Shape(
        degree.value_counts(), list(degree.index[degree == 0][:6]), degree.nlargest(6),
        (len(closed), int(closed.max(initial=0))), sizes[opened], np.unique(ties, axis=1),
    )  # fmt: skip


def _components(shapes: Sequence[_Shape]) -> tuple[int, int]:
    """The number of the whole graph's components, and the size of the largest."""
    closed, largest = np.array([shape.closed for shape in shapes]).T
    nodes, ties = np.unique(np.hstack([shape.ties for shape in shapes]), return_inverse=True)
    if not len(nodes):
        return int(closed.sum()), int(largest.max())
    rows, cols = ties.reshape(2, -1)
    count, component = connected_components(link_matrix(rows, cols, len(nodes)), directed=False)
    sizes = pd.concat([shape.sizes for shape in shapes])
    joined = np.bincount(component[np.searchsorted(nodes, sizes.index)], sizes)
    return int(closed.sum() + count), int(max(largest.max(), joined.max()))
