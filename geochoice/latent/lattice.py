"""A square lattice of knots near some points, and the prior of a field on it.

The precision is a(L + εI) + bL², where L is the lattice's Laplacian. The first term has no range of its own
and varies at every scale up to the whole layer's, which is what keeps the errors of smooth regressors honest
(Besag and Mondal, "First-order intrinsic autoregressions and the de Wijs process"). The second smooths it.

That prior is centered on random multiples of how crowded the units are. Where units lie is itself informative
(Diggle, Menezes and Su, "Geostatistical inference under preferential sampling"): an outcome that falls off toward
every edge of town would otherwise make any distance look significant, since every distance rises there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.linalg import Pattern

_MARGIN = 3  # knots around the occupied cells, since a field varies too much at its own edge
_EAST, _NORTH = 2**31, 1  # a knot's number is its steps in each direction times these
_CORNERS = np.array([0, _NORTH, _EAST, _EAST + _NORTH])
_CROWDING_SCALES = 2
_LEAST_DENSITY = 0.01  # units to a knot; keeps the logarithm finite in empty country
_BYTES_PER_KNOT = 4000
_BISECTIONS = 11  # narrow a range of 1 to a million down to 1%, finer than the two digits kept


def _cells(xy: Array, origin: Array, spacing: float) -> tuple[Array, Array]:
    """The number of each point's lower left knot, and the point's place within that cell."""
    places = (xy - origin) / spacing + 0.5
    steps = np.floor(places)
    east, north = steps.astype(np.int64).T
    return east * _EAST + north * _NORTH, places - steps


def _distinct(numbers: Array) -> Array:
    """As ``np.unique``, which hashes whole numbers and is several times slower."""
    ordered = np.sort(numbers, axis=None)
    return np.r_[ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]]


def _center(xy: Array) -> Array:
    return (xy.min(axis=0) + xy.max(axis=0)) / 2


def _bilinear(within: Array) -> Array:
    """The weights of a cell's corners at these places within it."""
    east, north = within.T
    return np.c_[(1 - east) * (1 - north), (1 - east) * north, east * (1 - north), east * north]


def occupied_cells(xy: Array, origin: Array, spacing: float) -> Array:
    """The numbers of the cells that hold these points."""
    return _distinct(_cells(xy, origin, spacing)[0])


class Census(NamedTuple):
    """All that a lattice needs of its points. It can be taken in parts.

    Attributes
    ----------
    cells, counts
        The occupied cells, and the points that each gives to each of its corners.
    """

    origin: Array
    spacing: float
    cells: Array
    counts: Array

    @classmethod
    def of(cls, xy: Array, spacing: float, origin: Array | None = None) -> Census:
        """By default the ``origin`` is the middle of these points' bounds."""
        origin = _center(xy) if origin is None else origin
        cells, within = _cells(xy, origin, spacing)
        return cls.joined([cls(origin, spacing, cells, _bilinear(within))])

    @classmethod
    def joined(cls, parts: Sequence[Census]) -> Census:
        cells, position = np.unique(np.concatenate([part.cells for part in parts]), return_inverse=True)
        by_corner = np.concatenate([part.counts for part in parts]).T
        counts = np.column_stack([np.bincount(position, corner) for corner in by_corner])
        return parts[0]._replace(cells=cells, counts=counts)


def default_spacing(xy: Array, *, is_panel: bool = False) -> float:
    """A round spacing at which n places occupy 10√n cells, with at least 10 places to a cell.

    A panel sees its places several times, so a cell needs only 10 rows, from two places or more.
    """
    distinct = pd.unique(xy[:, 0] + 1j * xy[:, 1])
    n = len(distinct)
    most_cells = min(len(xy) / 10, n / 2) if is_panel else None
    xy = np.array([distinct.real, distinct.imag]).T  # by columns, on which the arithmetic is quicker
    origin = _center(xy)
    extent = np.ptp(xy, axis=0).max()
    return spacing_for(n, extent, lambda spacing: len(occupied_cells(xy, origin, spacing)), most_cells)


def spacing_for(
    n: int, extent: float, cell_count: Callable[[float], int], most_cells: float | None = None
) -> float:
    """``default_spacing`` for n distinct places that lie elsewhere, given how many cells they occupy at a spacing."""
    most_cells = n / 10 if most_cells is None else most_cells
    wanted = max(min(10 * np.sqrt(n), most_cells), min(4, n - 1))
    wide = extent
    narrow = wide / 1e6
    for _ in range(_BISECTIONS):
        middle = np.sqrt(narrow * wide)
        if cell_count(middle) > wanted:
            narrow = middle
        else:
            wide = middle
    return float(f"{wide:.2g}")


class Lattice:
    """The knots near the points of a census. Its effects are the field at each knot, then the slopes on crowding.

    Attributes
    ----------
    knots
        Their numbers, in ascending order.
    counts
        The points at each knot.
    penalties
        The two matrices that a and b multiply.
    """

    def __init__(self, census: Census) -> None:
        self._origin = census.origin
        self._spacing = census.spacing
        self.knots = self._knots_near(census.cells)
        size = len(self.knots)
        links = self._links()
        roughness = sparse.csr_array(laplacian(links + links.T))
        _, piece = connected_components(links, directed=False)
        # This ε gives the level of each connected piece about the variance that far-apart places have.
        level = sparse.diags_array(1 / np.bincount(piece)[piece])
        corners = self._find(census.cells[:, None] + _CORNERS)
        self.counts = np.bincount(corners.ravel(), census.counts.ravel(), size)
        crowding = _crowding(self.counts, roughness)
        residual = sparse.hstack(
            [sparse.eye_array(size), -crowding], format="csr"
        )  # the field less its center
        slopes = sparse.diags_array(np.r_[np.zeros(size), np.ones(_CROWDING_SCALES)])
        curvature = roughness @ residual
        self.penalties = [residual.T @ (roughness + level) @ residual + slopes, curvature.T @ curvature]

    def _knots_near(self, occupied: Array) -> Array:
        """The corners of the occupied cells, and the margin around them."""
        knots = occupied
        steps = np.arange(-_MARGIN, _MARGIN + 2)
        for direction in (_NORTH, _EAST):
            knots = _distinct(knots[:, None] + direction * steps)
            require_memory(
                _BYTES_PER_KNOT * len(knots), f"A field of {len(knots):,} knots", "Space them wider."
            )
        return knots

    def _links(self) -> Sparse:
        """From each knot to the next one north and east."""
        onward = self._find(self.knots[:, None] + [_NORTH, _EAST])
        here, _ = np.nonzero(onward >= 0)
        there = onward[onward >= 0]
        return sparse.csr_array((np.ones(len(here)), (here, there)), (len(self.knots), len(self.knots)))

    def _find(self, knots: Array) -> Array:
        """The knots' positions, or -1 for those that the lattice lacks."""
        found = np.searchsorted(self.knots, knots).clip(max=len(self.knots) - 1)
        return np.where(self.knots[found] == knots, found, -1)

    def loadings(self, xy: Array, rows: Array) -> tuple[Sparse, Array]:
        """The bilinear interpolation at those of the ``rows`` that lie on the lattice, and the rows that do not."""
        cells, within = _cells(xy[rows], self._origin, self._spacing)
        occupied, cell_of_row = np.unique(cells, return_inverse=True)
        corners = self._find(occupied[:, None] + _CORNERS)
        inside = corners.min(axis=1)[cell_of_row] >= 0
        weights = _bilinear(within[inside])
        entries = np.repeat(rows[inside], len(_CORNERS)), corners.take(cell_of_row[inside], axis=0).ravel()
        shape = len(xy), len(self.knots) + _CROWDING_SCALES
        return sparse.csr_array((weights.ravel(), entries), shape), rows[~inside]


def _crowding(counts: Array, roughness: Sparse) -> Array:
    """The log of the units' density at each knot, smoothed over about one cell and over a fifth of the layer.

    ``counts`` are the units at each knot, and ``roughness`` is the lattice's Laplacian.
    """
    pattern = Pattern(roughness)
    identity = sparse.eye_array(len(counts))
    densities = [
        pattern.factor(pattern.gather(identity + squared_reach * roughness)).solve(counts)
        for squared_reach in (2, len(counts) / 20)
    ]
    logs = np.log(np.transpose(densities) + _LEAST_DENSITY)
    return logs - counts @ logs / counts.sum()
