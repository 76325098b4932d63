"""A regional field on a square lattice of knots, interpolated bilinearly at the units.

Its precision is a(L + εI) + bL², where L is the lattice's Laplacian. The first term has no range of its own
and varies at every scale up to the whole layer's, which is what keeps the errors of smooth regressors honest
(Besag and Mondal, "First-order intrinsic autoregressions and the de Wijs process"). The second smooths it.

That prior is centered on random multiples of how crowded the units are. Where units lie is itself informative
(Diggle, Menezes and Su, "Geostatistical inference under preferential sampling"): an outcome that falls off toward
every edge of town would otherwise make any distance look significant, since every distance rises there.
"""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from geochoice._errors import InputError, Option, listing
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.latent.component import Component
from geochoice.linalg import Pattern
from geochoice.weights._checks import check_distance

_MARGIN = 3  # knots around the occupied cells, since a field varies too much at its own edge
_ROW = 2**31  # a knot's number is its column times this plus its row
_CORNERS = np.array([0, 1, _ROW, _ROW + 1])
_SCALES = 2  # of crowding
_BYTES_PER_KNOT = 4000


def _cells(xy: Array, origin: Array, spacing: float) -> tuple[Array, Array]:
    """The number of each point's lower left knot, and the point's place within that cell."""
    whole, part = np.divmod((xy - origin) / spacing + 0.5, 1)
    return whole.astype(np.int64) @ [_ROW, 1], part


def default_spacing(xy: Array) -> float:
    """A round spacing at which the units occupy 10√n cells, with at least 10 units to a cell."""
    places = np.unique(xy @ [1, 1j])
    xy, origin = np.c_[places.real, places.imag], (xy.min(axis=0) + xy.max(axis=0)) / 2
    wanted = max(min(10 * np.sqrt(len(xy)), len(xy) / 10), min(4, len(xy) - 1))
    wide = np.ptp(xy, axis=0).max()
    narrow = wide / 1e6
    for _ in range(11):
        middle = np.sqrt(narrow * wide)
        too_many = len(np.unique(_cells(xy, origin, middle)[0])) > wanted
        narrow, wide = (middle, wide) if too_many else (narrow, middle)
    return float(f"{wide:.2g}")


class _Lattice:
    """The knots near some points. Its effects are the field at each knot, then the slopes on crowding."""

    def __init__(self, xy: Array, spacing: float) -> None:
        self._origin = (xy.min(axis=0) + xy.max(axis=0)) / 2
        self._spacing = spacing
        knots = np.unique(_cells(xy, self._origin, spacing)[0])
        steps = np.arange(-_MARGIN, _MARGIN + 2)
        for stride in (1, _ROW):
            knots = np.unique(knots[:, None] + stride * steps)
            require_memory(
                _BYTES_PER_KNOT * len(knots), f"A field of {len(knots):,} knots", "Space them wider."
            )
        self.knots = knots
        size = len(knots)
        onward = self._find(knots[:, None] + [1, _ROW])
        here = np.nonzero(onward >= 0)[0]
        there = onward[onward >= 0]
        links = sparse.csr_array((np.ones(len(here)), (here, there)), (size, size))
        rough = sparse.csr_array(laplacian(links + links.T))
        piece = connected_components(links, directed=False)[1]
        # This ε gives the level of each connected piece about the variance that far-apart places have.
        level = sparse.diags_array(1 / np.bincount(piece)[piece])
        crowding = _crowding(self.loadings(xy, np.arange(len(xy)))[0].sum(axis=0)[:size], rough)
        rest = sparse.hstack([sparse.eye_array(size), -crowding], format="csr")  # what crowding leaves
        slopes = sparse.diags_array(np.r_[np.zeros(size), np.ones(_SCALES)])
        self.penalties = [rest.T @ (rough + level) @ rest + slopes, (rough @ rest).T @ (rough @ rest)]

    def _find(self, knots: Array) -> Array:
        """The knots' positions, or -1 for those that the lattice lacks."""
        found = np.searchsorted(self.knots, knots).clip(max=len(self.knots) - 1)
        return np.where(self.knots[found] == knots, found, -1)

    def loadings(self, xy: Array, rows: Array) -> tuple[Sparse, Array]:
        """The interpolation at those of the chosen rows that lie on the lattice, and the rows that do not."""
        cells, part = _cells(xy[rows], self._origin, self._spacing)
        corners = self._find(cells[:, None] + _CORNERS)
        inside = (corners >= 0).all(axis=1)
        (east, north) = part.T
        weights = np.c_[(1 - east) * (1 - north), (1 - east) * north, east * (1 - north), east * north]
        entries = (np.repeat(rows[inside], 4), corners[inside].ravel())
        shape = (len(xy), len(self.knots) + _SCALES)
        return sparse.csr_array((weights[inside].ravel(), entries), shape), rows[~inside]


def _crowding(counts: Array, rough: Sparse) -> Array:
    """The log of the units' density at each knot, smoothed over about one cell and over a fifth of the layer."""
    pattern = Pattern(rough)
    identity = sparse.eye_array(len(counts))
    smoothed = [
        pattern.factor(pattern.gather(identity + reach * rough)).solve(counts)
        for reach in (2, len(counts) / 20)
    ]
    logs = np.log(np.transpose(smoothed) + 0.01)
    return logs - counts @ logs / counts.sum()


class Field(Component):
    """``unit`` is the size of the noise, and ``spacing`` is in meters."""

    column = "field"
    title = "Regional field"
    centered = True
    negligible = 3.0
    start = np.array([1.0, 1.0])
    # The data often cannot tell the two terms apart, so log(b/a) has a prior, with a standard deviation of 2.
    restraint = np.array([[1, -1], [-1, 1]]) / 4

    def __init__(self, design: ChoiceDesign, spacing: float | None, unit: float) -> None:
        xy = _places(design)
        if not (extent := np.ptp(xy, axis=0).max()) > 0:
            raise InputError(Option("field"), " needs units at different places, but all are at one.")
        if spacing is not None:
            spacing = check_distance("field", spacing, design.frame.geometry)
        self._in = "m" if design.frame.crs else "layer units"
        self.spacing = spacing or default_spacing(xy)
        self._unit = unit
        if spacing and not extent / 1e8 < spacing <= extent:
            raise InputError(
                Option("field", spacing),
                f" is a spacing of knots in meters, but the layer is {extent:,.4g} across. ",
                "Use ",
                Option("field", True),
                ", which chooses one.",
            )
        self._lattices: list[_Lattice] = []
        self._cover(xy)

    def _cover(self, xy: Array) -> None:
        """Units beyond the lattices so far get one of their own, independent of the others."""
        blocks: list[Sparse] = []
        rows = np.arange(len(xy))
        while len(rows) or len(blocks) < len(self._lattices):
            if len(blocks) == len(self._lattices):
                self._lattices = [*self._lattices, _Lattice(xy[rows], self.spacing)]
            block, rows = self._lattices[len(blocks)].loadings(xy, rows)
            blocks.append(block)
        self.loadings = self._unit * sparse.hstack(blocks, format="csr")
        each = [lattice.penalties for lattice in self._lattices]
        self.penalties = [sparse.block_diag(alike, format="csr") for alike in zip(*each, strict=True)]

    def on(self, design: ChoiceDesign) -> Field:
        other = copy(self)
        vars(other).pop("structure", None)
        other._cover(_places(design))
        return other

    def describe(self) -> str:
        return f"{len(self._lattices[0].knots):,} knots {self.spacing:,g} {self._in} apart"


def _places(design: ChoiceDesign) -> Array:
    if (xy := design.coordinates) is None:
        raise InputError(Option("field"), " needs to know where the units are, but the data has no geometry.")
    if (lost := ~np.isfinite(xy).all(axis=1)).any():
        raise InputError(
            Option("field"),
            f" needs every unit's place, but {lost.sum():,} have no geometry ",
            f"({listing(design.outcome.index[lost])}). Leave them out.",
        )
    return xy
