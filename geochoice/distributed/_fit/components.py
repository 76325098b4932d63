"""The field and the groups of the whole layer, learned from its parts.

The driver's components have their effects and priors, and loadings of zero. ``on`` gives a tile its loadings.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import withheld
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.graph import Part, Parts
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe, on_a_piece
from geochoice.formula.evaluate import warned
from geochoice.latent.component import Component
from geochoice.latent.field import Field, checked_spacing, unit_places
from geochoice.latent.groups import Groups, group_levels, group_values
from geochoice.latent.lattice import Census, Lattice, occupied_cells, spacing_for
from geochoice.models.specification import Part as ComponentPart
from geochoice.weights._checks import short_length_note


class LayerField(Field):
    """A field on the lattice of a ``census``, whose level is its mean over that census's units."""

    def __init__(self, census: Census, noise_size: float, length_unit: str) -> None:
        self.census = census
        self.spacing = census.spacing
        self._option = "field"
        self._length_unit = length_unit
        self._noise_size = noise_size
        self._lattices = [Lattice(census)]
        self._cover(np.empty((0, 2)))

    @property
    def plain(self) -> dict[str, Any]:
        """All that ``restored_component`` needs."""
        return {"key": self.key, "census": self.census._asdict(), "length_unit": self._length_unit}

    def level_weights(self, unit_weights: Array | None) -> Sparse:
        counts = self._lattices[0].counts
        return sparse.csr_array(
            np.pad(self._noise_size * counts / counts.sum(), (0, self.size - len(counts)))[None]
        )


class LayerGroups(Groups):
    """Effects for the groups with these ``levels``. The other arguments are those of ``Groups``."""

    def __init__(self, levels: Sequence[Any], noise_size: float, by: str, column: str = "effect") -> None:
        self._name(noise_size, by, column, "random")
        self._levels = list(levels)
        self._load(np.zeros(0, int))

    @property
    def plain(self) -> dict[str, Any]:
        """All that ``restored_component`` needs."""
        return {"key": self.key, "levels": self._levels, "by": self._by, "column": self.column}


def restored_component(noise_size: float, key: str, **plain: Any) -> Component:
    if key == Field.key:
        return LayerField(Census(**plain["census"]), noise_size, plain["length_unit"])
    return LayerGroups(noise_size=noise_size, **plain)


def without_loadings(component: Component, n: int) -> Component:
    """The component for n units that stand in for the layer's."""
    other = copy(component)
    other.loadings = sparse.csr_array((n, component.size))
    if component.intrinsic:
        other.level_loadings = sparse.csr_array(np.ones((n, 1)))
        other.carried = 1.0
    return other


def placed_design(units: Units, recipe: Recipe, space: Space) -> ChoiceDesign:
    """The design of some units, with their places on the whole layer's plane."""
    design = recipe.design(units.rows, units.x)
    design.coordinates = space.plane(units.places)
    return design


def learn_component(
    asked: ComponentPart,
    parts: Parts,
    sample: ChoiceDesign,
    recipe: Recipe,
    space: Space,
    noise_size: float,
    notes: list[str],
) -> Component:
    """The component that ``geochoice.probit`` would learn from the whole layer."""
    if asked.key == Field.key:
        return _learn_field(parts, sample, recipe, space, noise_size, notes, **asked.options)
    return _learn_groups(parts, recipe, noise_size, notes, **asked.options)


def _learn_field(
    parts: Parts,
    sample: ChoiceDesign,
    recipe: Recipe,
    space: Space,
    noise_size: float,
    notes: list[str],
    spacing: float | None = None,
) -> LayerField:
    workers = parts.workers
    places = workers.map(_places, parts.parts, recipe=recipe, space=space)
    corners, distinct = zip(*workers.collect(_spread, places), strict=True)
    xy = np.concatenate(corners)
    origin = (xy.min(axis=0) + xy.max(axis=0)) / 2

    def cell_count(spacing: float) -> int:
        occupied = workers.collect(occupied_cells, places, origin=origin, spacing=spacing)
        return len(np.unique(np.concatenate(occupied)))

    used = checked_spacing(replace(sample, frame=space.frame), xy, spacing)
    if spacing is None:  # units at one place share a part, so the parts' distinct places add up
        used = spacing_for(sum(distinct), np.ptp(xy, axis=0).max(), cell_count)
    census = Census.joined(workers.collect(Census.of, places, spacing=used, origin=origin))
    field = LayerField(census, noise_size, "m" if space.landmarks.crs else "layer units")
    if spacing is not None:
        note = workers.submit(_short_spacing, places[0], spacing=used, gave=field.describe()).result()
        notes += warned([note] if note else [])
    return field


def _short_spacing(xy: Array, *, spacing: float, gave: str) -> str | None:
    return short_length_note("field", spacing, xy, gave)


def _places(part: Part, *, recipe: Recipe, space: Space) -> Array:
    with on_a_piece():
        return unit_places(placed_design(part.units, recipe, space))


def _spread(xy: Array) -> tuple[Array, int]:
    """The corners of the places' bounds, and how many are distinct."""
    return np.array([xy.min(axis=0), xy.max(axis=0)]), len(np.unique(xy @ [1, 1j]))


def _learn_groups(
    parts: Parts, recipe: Recipe, noise_size: float, notes: list[str], by: str, column: str = "effect"
) -> LayerGroups:
    values = pd.concat(parts.workers.collect(_distinct_groups, parts.parts, recipe=recipe, by=by))
    with withheld() as said:
        levels = group_levels(values, int(parts.starts[-1]), by, "random")
    notes += warned([*said])
    return LayerGroups(levels, noise_size, by, column)


def _distinct_groups(part: Part, *, recipe: Recipe, by: str) -> pd.Series:
    with on_a_piece():
        return group_values(recipe.design(part.units.rows, part.units.x), by, "random").drop_duplicates()
