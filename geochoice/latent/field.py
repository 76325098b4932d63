"""A regional field: all that varies from one part of the layer to another."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from geochoice._errors import InputError, Option, listing, warn
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.latent.component import Component
from geochoice.latent.lattice import Census, Lattice, default_spacing
from geochoice.weights._checks import check_distance, short_length_note

_MOST_STEPS = 1e8  # of the spacing across the layer; with more, the knots' numbers would overflow


class Field(Component):
    """Effects on a lattice of knots, interpolated at the units.

    Parameters
    ----------
    noise_size
        The size of the family's noise.
    spacing
        Of the knots, in meters. By default it follows from the units' places.
    option
        The argument that asked for the field, for messages.
    """

    key = "field"
    role = "region"
    column = "field"
    title = "Regional field"
    map_title = "Effect of the location"
    negligible_df = 3.0  # its level and its two slopes on crowding
    evident_df = 25.0  # chosen by trial
    start = np.array([1.0, 1.0])
    # The data often cannot tell the two terms apart, so log(b/a) has a prior, with a standard deviation of 2.
    hyperprior_precision = np.array([[1, -1], [-1, 1]]) / 4

    def __init__(
        self, design: ChoiceDesign, noise_size: float, spacing: float | None = None, option: str = "field"
    ) -> None:
        self._option = option
        xy = unit_places(design, option)
        self.spacing = checked_spacing(design, xy, spacing)
        self._length_unit = "m" if design.frame.crs else "layer units"
        self._noise_size = noise_size
        self._lattices: list[Lattice] = []
        self._cover(xy)
        note = None if spacing is None else short_length_note("field", self.spacing, xy, self.describe())
        if note and note not in design.notes:
            warn(note)
            design.notes.append(note)

    def _cover(self, xy: Array) -> None:
        """Set the loadings and penalties. Units beyond the lattices so far get an independent one of their own."""
        blocks: list[Sparse] = []
        uncovered = np.arange(len(xy))
        for lattice in self._lattices:
            block, uncovered = lattice.loadings(xy, uncovered)
            blocks.append(block)
        if len(uncovered):
            lattice = Lattice(Census.of(xy[uncovered], self.spacing))
            self._lattices = [*self._lattices, lattice]
            block, _ = lattice.loadings(xy, uncovered)
            blocks.append(block)
        self.level_loadings = sparse.csr_array(np.ones((len(xy), 1)))
        self.carried = (np.diff(blocks[0].indptr) > 0).astype(float)
        self.loadings = self._noise_size * sparse.hstack(blocks, format="csr")
        by_lattice = [lattice.penalties for lattice in self._lattices]
        self.penalties = [sparse.block_diag(alike, format="csr") for alike in zip(*by_lattice, strict=True)]

    @property
    def learned_options(self) -> dict[str, Any]:
        return {"spacing": float(self.spacing)}

    def on(self, design: ChoiceDesign) -> Field:
        other = copy(self)
        other._cover(unit_places(design, self._option))
        return other

    def loading_slopes(self) -> dict[int, Sparse]:
        return {}

    def describe(self) -> str:
        return f"{len(self._lattices[0].knots):,} knots {self.spacing:,g} {self._length_unit} apart"


def unit_places(design: ChoiceDesign, option: str = "field") -> Array:
    """Each unit's place in meters. All must have one."""
    xy = design.coordinates
    if xy is None:
        raise InputError(Option(option), " needs to know where the units are, but the data has no geometry.")
    placeless = ~np.isfinite(xy).all(axis=1)
    if placeless.any():
        raise InputError(
            Option(option),
            f" needs every unit's place, but {placeless.sum():,} have no geometry ",
            f"({listing(design.outcome.index[placeless])}). Leave them out.",
        )
    return xy


def checked_spacing(design: ChoiceDesign, xy: Array, spacing: float | None) -> float:
    """The spacing of knots that was asked for, or else the default for the places ``xy``."""
    extent = np.ptp(xy, axis=0).max()
    if not extent > 0:
        raise InputError(Option("field"), " needs units at different places, but all are at one.")
    if spacing is None:
        return default_spacing(xy, is_panel=design.panel is not None)
    spacing = check_distance("field", spacing, design.frame.geometry)
    if not extent / _MOST_STEPS < spacing <= extent:
        raise InputError(
            Option("field", spacing),
            f" is a spacing of knots in meters, but the layer is {extent:,.4g} across. Use ",
            Option("field", True),
            ", which chooses one.",
        )
    return spacing
