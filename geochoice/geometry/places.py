"""Whether rows stand where known units stand, in whatever CRS they come."""

from __future__ import annotations

from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import Transformer
from pyproj.exceptions import ProjError
from scipy.spatial import cKDTree

from geochoice._errors import Advice, InputError, Message, warn
from geochoice._typing import Array
from geochoice.geometry.shapes import has_geometry

_DATUM_SHIFT = 2.0  # meters by which a change of datum, or rounded degrees, may move a point
_EARTH_RADIUS = 6.4e6
_ROUNDING = 1e-6  # of a perimeter
_ON_THE_SPOT = 0.05  # of the way to the next unit
_FEW_MOVED = 0.1  # of the rows
_SAME_LAYOUT = 0.01  # of the extent


class Places:
    """Where some units are. A unit with empty geometry is anywhere."""

    def __init__(self, geometry: gpd.GeoSeries) -> None:
        self.crs = geometry.crs
        self.shapes = np.asarray(geometry.array)

    def elsewhere(self, rows: gpd.GeoSeries, units: Array) -> Array:
        """Which rows are not at the place of their unit, given as a position.

        A unit stays itself when it is reprojected, redrawn a little, or replaced by a point within it.
        """
        shapes = np.asarray(rows.array)
        moved = (shapely.bounds(shapes) != shapely.bounds(self.shapes[units])).any(axis=1)
        if not moved.any():
            return moved
        left = np.flatnonzero(moved)
        there = self._centroids_of(rows.iloc[left])
        here = self._centroids[units[left]]
        distance = np.hypot(*(there - here).T)
        far = distance > _ROUNDING * shapely.length(self.shapes[units[left]]) + 1e-9 * np.abs(here).sum(
            axis=1
        )
        if far.any():  # so a layer that was only reprojected needs no search
            far &= distance > self._leeway[units[left]]
        left = left[far]
        there = there[far]
        here = here[far]
        within = shapely.intersects_xy(self.shapes[units[left]], *there.T)
        within |= shapely.intersects_xy(shapes[left], *_converted(here, self.crs, rows.crs).T) & (
            shapely.get_dimensions(self.shapes[units[left]]) == 0
        )
        moved[:] = False
        moved[left[~within]] = True
        return moved

    def find(self, rows: gpd.GeoSeries) -> Array:
        """The unit on whose very spot each row stands; -1 if there is none, or several."""
        tree, unit, _ = self._spots
        there = self._centroids_of(rows)
        found = np.full(len(rows), -1)
        known = np.flatnonzero(np.isfinite(there).all(axis=1))
        if tree.n:
            distance, spot = tree.query(there[known])
            near = distance <= 2 * _ON_THE_SPOT * self._leeway[unit[spot]]
            found[known[near]] = unit[spot[near]]
        return found

    def rematched(self, rows: gpd.GeoSeries, units: Array, moved: Array) -> Array | None:
        """Each row's unit by place rather than by label, or None unless that gives each a unit of its own."""
        found = self.find(rows)
        found = np.where(moved | (found >= 0), found, units)
        return found if found.min() >= 0 and pd.Index(found).is_unique else None

    def vouch_for(self, rows: gpd.GeoSeries, units: Array, moved: Array) -> bool:
        """Whether rows seem to be their units although some have ``moved``.

        So they do if a few were corrected, to places that no other unit has, or if all kept their layout
        and are shifted a little, or in a CRS that may be missing or wrong.
        """
        if moved.mean() <= _FEW_MOVED:
            return bool((self.find(rows[moved]) < 0).all())
        both = np.c_[_centroids(np.asarray(rows.array)), self._centroids[units]]
        both = both[np.isfinite(both).all(axis=1)]
        if len(np.unique(both, axis=0)) < 10:
            return False
        there, here = np.hsplit(both - both.mean(axis=0), 2)
        astray = np.hypot(*(here - there @ np.linalg.lstsq(there, here)[0]).T)
        extent = np.ptp(here, axis=0).max()
        shift = np.abs(both[:, :2] - both[:, 2:]).max()
        return bool(astray.max() <= _SAME_LAYOUT * extent and (rows.crs != self.crs or shift <= extent / 10))

    def _centroids_of(self, rows: gpd.GeoSeries) -> Array:
        return _converted(_centroids(np.asarray(rows.array)), rows.crs, self.crs)

    @cached_property
    def _centroids(self) -> Array:
        return _centroids(self.shapes)

    @cached_property
    def _spots(self) -> tuple[cKDTree, Array, Array]:
        """A tree of the distinct centroids, the only unit at each (or -1), and each unit's spot (or -1)."""
        spot, points = pd.factorize(self._centroids @ [1, 1j])
        unit = np.full(len(points), -1)
        unit[spot[spot >= 0]] = np.flatnonzero(spot >= 0)
        unit[np.bincount(spot[spot >= 0]) > 1] = -1
        return cKDTree(np.c_[points.real, points.imag], balanced_tree=False), unit, spot

    @cached_property
    def _leeway(self) -> Array:
        """How far each centroid may move: half way to the next, and more where units are unusually close."""
        tree, _, spot = self._spots
        if tree.n < 2:
            return np.zeros(len(spot))
        half = tree.query(tree.data, [2])[0][:, 0] / 2
        least = 0.0
        if self.crs is not None and self.crs.axis_info:
            unit = self.crs.axis_info[0].unit_conversion_factor
            least = _DATUM_SHIFT / (unit * _EARTH_RADIUS if self.crs.is_geographic else unit)
        return np.maximum(half, min(least, np.median(half)))[spot]


def joined_layers(first: pd.DataFrame, further: pd.DataFrame) -> pd.DataFrame:
    """One layer's rows and then another's, in the columns and the CRS of the first. Labels may repeat."""
    first = first.loc[:, ~first.columns.duplicated()]
    name = first.active_geometry_name if has_geometry(first) else None
    shared = further.loc[:, further.columns.isin(first.columns) & ~further.columns.duplicated()]
    # Other geometry columns may differ in CRS, and nothing reads them.
    plain = [pd.DataFrame(part).select_dtypes(exclude="geometry") for part in (first, shared)]
    joined = pd.concat([part.reset_index(drop=True) for part in plain], ignore_index=True)
    if name is not None:
        shapes = _in_crs(further.geometry, first.crs) if has_geometry(further) else [None] * len(further)
        joined[name] = gpd.GeoSeries(np.r_[np.asarray(first.geometry.array), shapes], crs=first.crs)
        joined = gpd.GeoDataFrame(joined, geometry=name)
    return joined.set_axis(first.index.append(further.index))


def _in_crs(geometry: gpd.GeoSeries, crs: object) -> Array:
    if (geometry.crs is None) != (crs is None):
        warn(
            Message(
                f"The {'new rows have' if crs else 'fitted layer has'} no CRS, so both are taken to be in the ",
                "same one. State it with ",
                Advice("set_crs", "--crs"),
                ".",
            )
        )
    elif geometry.crs != crs:
        try:
            geometry = geometry.to_crs(crs)
        except ProjError as error:
            raise InputError(
                f"The new rows are in {geometry.crs.name}, which cannot be converted to the CRS of the fitted "
                "layer. Bring them into that CRS first."
            ) from error
    return np.asarray(geometry.array)


def _centroids(shapes: Array) -> Array:
    with np.errstate(invalid="ignore"):
        points = (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all()
        xy = shapely.bounds(shapes if points else shapely.centroid(shapes))[:, :2]
    return np.where(np.isfinite(xy).all(axis=1)[:, None], xy, np.nan)


def _converted(xy: Array, source: object, target: object) -> Array:
    """Coordinates in another CRS; as they are if either is unknown, or if there is no way between them."""
    if source is None or target is None or source == target:
        return xy
    try:
        return np.column_stack(Transformer.from_crs(source, target, always_xy=True).transform(*xy.T))
    except ProjError:
        return xy
