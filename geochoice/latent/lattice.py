"""A square lattice of knots near some points, and the prior of a field on it.

The precision is a(L + εI) + bL², where L is the lattice's Laplacian. The first term has no range of its own
and varies at every scale up to the whole layer's, which is what keeps the errors of smooth regressors honest
(Besag and Mondal, "First-order intrinsic autoregressions and the de Wijs process"). The second smooths it.

That prior is centered on random multiples of how crowded the units are. Where units lie is itself informative
(Diggle, Menezes and Su, "Geostatistical inference under preferential sampling"): an outcome that falls off toward
every edge of town would otherwise make any distance look significant, since every distance rises there.
"""

from __future__ import annotations

import numpy as np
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
    steps, within = np.divmod((xy - origin) / spacing + 0.5, 1)
    return steps.astype(np.int64) @ [_EAST, _NORTH], within


def _center(xy: Array) -> Array:
    return (xy.min(axis=0) + xy.max(axis=0)) / 2


def default_spacing(xy: Array, *, is_panel: bool = False) -> float:
    """A round spacing at which n places occupy 10√n cells, with at least 10 places to a cell.

    A panel sees its places several times, so a cell needs only 10 rows, from two places or more.
    """
    distinct = np.unique(xy @ [1, 1j])
    n = len(distinct)
    most_cells = min(len(xy) / 10, n / 2) if is_panel else n / 10
    xy = np.c_[distinct.real, distinct.imag]
    origin = _center(xy)
    wanted = max(min(10 * np.sqrt(n), most_cells), min(4, n - 1))
    wide = np.ptp(xy, axis=0).max()
    narrow = wide / 1e6
    for _ in range(_BISECTIONS):
        middle = np.sqrt(narrow * wide)
        occupied, _within = _cells(xy, origin, middle)
        if len(np.unique(occupied)) > wanted:
            narrow = middle
        else:
            wide = middle
    return float(f"{wide:.2g}")


class Lattice:
    """The knots near the points ``xy``. Its effects are the field at each knot, then the slopes on crowding.

    Attributes
    ----------
    knots
        Their numbers, in ascending order.
    penalties
        The two matrices that a and b multiply.
    """

    def __init__(self, xy: Array, spacing: float) -> None:
        self._origin = _center(xy)
        self._spacing = spacing
        self.knots = self._knots_near(xy)
        size = len(self.knots)
        links = self._links()
        roughness = sparse.csr_array(laplacian(links + links.T))
        _, piece = connected_components(links, directed=False)
        # This ε gives the level of each connected piece about the variance that far-apart places have.
        level = sparse.diags_array(1 / np.bincount(piece)[piece])
        loadings, _ = self.loadings(xy, np.arange(len(xy)))
        crowding = _crowding(loadings.sum(axis=0)[:size], roughness)
        residual = sparse.hstack(
            [sparse.eye_array(size), -crowding], format="csr"
        )  # the field less its center
        slopes = sparse.diags_array(np.r_[np.zeros(size), np.ones(_CROWDING_SCALES)])
        curvature = roughness @ residual
        self.penalties = [residual.T @ (roughness + level) @ residual + slopes, curvature.T @ curvature]

    def _knots_near(self, xy: Array) -> Array:
        """The corners of the occupied cells, and the margin around them."""
        occupied, _ = _cells(xy, self._origin, self._spacing)
        knots = np.unique(occupied)
        steps = np.arange(-_MARGIN, _MARGIN + 2)
        for direction in (_NORTH, _EAST):
            knots = np.unique(knots[:, None] + direction * steps)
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
        corners = self._find(cells[:, None] + _CORNERS)
        inside = (corners >= 0).all(axis=1)
        east, north = within.T
        weights = np.c_[(1 - east) * (1 - north), (1 - east) * north, east * (1 - north), east * north]
        entries = np.repeat(rows[inside], len(_CORNERS)), corners[inside].ravel()
        shape = len(xy), len(self.knots) + _CROWDING_SCALES
        return sparse.csr_array((weights[inside].ravel(), entries), shape), rows[~inside]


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
