"""Where another layer lies, seen from the fitted one."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import cKDTree

from geochoice._errors import withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.geometry.places import joined_layers
from geochoice.geometry.projection import total_bounds
from geochoice.geometry.shapes import has_geometry, metric_coordinates, repair

_NEAR = 3  # widths of the fitted layer; no field's margin reaches farther
_FAR_AWAY = 1e8  # meters: beyond any place on Earth, and so beyond any field
_DATUM_SHIFT = 2.0  # meters by which a change of CRS may move a point
_SAME_SPOT = 0.25  # of the usual distance between units, which bounds that shift in a dense layer


def beside(fitted: pd.DataFrame, layer: pd.DataFrame) -> pd.DataFrame | None:
    """The layer in the fitted one's CRS, if both have geometry and it is in the same region. Otherwise None.

    Another town keeps its own CRS, since the fitted one may distort it or not reach it.
    """
    if not (has_geometry(fitted) and has_geometry(layer)):
        return None
    name = layer.active_geometry_name
    joined = joined_layers(fitted[[fitted.active_geometry_name]].iloc[:1], layer[[name]])
    shapes = joined.geometry.array[1:]
    low, high = total_bounds(shapely.bounds(np.asarray(fitted.geometry.array))).reshape(2, 2)
    other_low, other_high = total_bounds(shapely.bounds(np.asarray(shapes))).reshape(2, 2)
    margin = _NEAR * (high - low).max()
    if not ((other_low <= high + margin).all() and (other_high >= low - margin).all()):
        return None
    return gpd.GeoDataFrame(pd.DataFrame(layer).assign(**{name: shapes}), geometry=name)


@dataclass
class DesignElsewhere(ChoiceDesign):
    """A design whose places are on the plane of the ``fitted_units``, where their fields have their knots.

    Attributes
    ----------
    fitted_units
        Their geometry, or None if this layer is in another region.
    """

    fitted_units: pd.DataFrame | None = None

    @classmethod
    def of(cls, design: ChoiceDesign, fitted_units: pd.DataFrame | None) -> DesignElsewhere:
        parts = {each.name: getattr(design, each.name) for each in fields(design)}
        return cls(**parts, fitted_units=fitted_units)

    @cached_property
    def shapes(self) -> gpd.GeoSeries:
        """Those of the fitted units and then of the kept rows, in the fitted CRS."""
        assert self.fitted_units is not None
        own = self.frame[[self.frame.active_geometry_name]][self.kept]
        with withheld():  # a missing CRS has been reported
            return joined_layers(self.fitted_units, own).geometry

    @cached_property
    def coordinates(self) -> Array | None:
        if not has_geometry(self.frame):
            return None
        if self.fitted_units is None:
            return metric_coordinates(self.frame.geometry[self.kept], self.anchor) + _FAR_AWAY
        count = len(self.fitted_units)
        return metric_coordinates(self.shapes, anchor=count)[count:]


def superseded(fitted: ChoiceDesign, design: DesignElsewhere) -> Array:
    """Which fitted units have a newer outcome: one of the design's, in the same period and at their place.

    Without geometry, their label stands for their place.
    """
    has_outcome = design.outcome.notna().to_numpy()
    if not (has_geometry(fitted.frame) and has_geometry(design.frame)):
        return _keys(fitted).isin(_keys(design)[has_outcome])
    found = np.zeros(len(fitted.x), bool)
    if design.fitted_units is None:
        return found
    old_periods = _periods(fitted)
    new_periods = _periods(design)
    old_shapes, new_shapes = np.split(np.asarray(design.shapes.array), [len(found)])
    assert fitted.coordinates is not None and design.coordinates is not None
    for period in np.intersect1d(old_periods, new_periods[has_outcome]):
        old = np.flatnonzero(old_periods == period)
        new = np.flatnonzero(has_outcome & (new_periods == period))
        found[old] = _on_same_spot(fitted.coordinates[old], design.coordinates[new])
        rest = old[~found[old]]
        if len(rest):
            found[rest[containing(old_shapes[rest], new_shapes[new]) >= 0]] = True
            found[rest[_holding_any(old_shapes[rest], new_shapes[new])]] = True
    return found


def containing(shapes: Array, others: Array) -> Array:
    """For each shape, the position of one of the ``others`` that holds a point within it, or -1."""
    inner, holder = _pairs(shapes, others)
    found = np.full(len(shapes), -1)
    found[inner] = holder
    return found


def _holding_any(shapes: Array, others: Array) -> Array:
    """The positions of the shapes that hold a point within any of the ``others``."""
    return _pairs(others, shapes)[1]


def _pairs(shapes: Array, others: Array) -> Array:
    return shapely.STRtree(repair(others)).query(shapely.point_on_surface(repair(shapes)), "intersects")


def _on_same_spot(old: Array, new: Array) -> Array:
    """Which of the old places have a new one at them."""
    spots = np.unique(old[np.isfinite(old).all(axis=1)], axis=0)
    tolerance = _DATUM_SHIFT
    if len(spots) > 1:
        tolerance = min(tolerance, _SAME_SPOT * np.median(cKDTree(spots).query(spots, [2])[0]))
    distance, _ = cKDTree(new[np.isfinite(new).all(axis=1)]).query(np.nan_to_num(old, nan=-_FAR_AWAY))
    return distance <= tolerance


def _periods(design: ChoiceDesign) -> Array:
    """Each row's time, or zeros."""
    panel = design.panel
    return np.zeros(len(design.x)) if panel is None else panel.times[panel.period]


def _keys(design: ChoiceDesign) -> pd.MultiIndex:
    panel = design.panel
    labels = design.outcome.index.to_flat_index()
    if panel is not None and panel.units is not None:
        labels = panel.units[panel.unit_codes]
    return pd.MultiIndex.from_arrays([labels, _periods(design)])
