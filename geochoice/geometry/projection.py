"""From a layer's own coordinates to meters on the ground, whatever its CRS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely

from geochoice._errors import Advice, InputError
from geochoice._typing import Array

MAX_DISTORTION = 0.02  # a projection that is truer than this over the layer is taken at its word
_NEAR_ORIGIN = 2e5  # meters; a layer here is undistorted, or made up and not really on the map
_WORLD_WIDE = 3e7  # meters; a projected layer this wide may be cut at the 180th meridian


@dataclass(frozen=True)
class Ruler:
    """How to measure a layer: on its plane, or on the ellipsoid when ``geod`` is set.

    Attributes
    ----------
    unit
        Meters in one unit of a projected CRS; 1 otherwise.
    to_degrees
        Takes (n, 2) coordinates to longitude and latitude. Set together with ``geod``.
    wraps
        Whether the coordinates may jump at the 180th meridian.
    """

    unit: float = 1.0
    geod: Any = None
    to_degrees: Callable[[Array], Array] = np.asarray
    wraps: bool = False

    def geocentric(self, degrees: Array) -> Array:
        """Points of the ellipsoid in three dimensions, where there is no seam and no distortion."""
        lon, lat = np.radians(degrees).T
        normal = self.geod.a / np.sqrt(1 - self.geod.es * np.sin(lat) ** 2)
        ring = normal * np.cos(lat)
        height = normal * (1 - self.geod.es) * np.sin(lat)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), height])

    def mercator(self, degrees: Array) -> Array:
        """A plane that keeps shapes: near any point it is the ground divided by ``mercator_scale``."""
        e = np.sqrt(self.geod.es)
        sine = np.sin(np.radians(degrees[:, 1].clip(-89.99, 89.99)))
        northing = np.arctanh(sine) - e * np.arctanh(e * sine)
        return self.geod.a * np.column_stack([np.radians(degrees[:, 0]), northing])

    def mercator_scale(self, y: Array) -> Array:
        """Meters on the ground in one unit of the ``mercator`` plane at northing y."""
        conformal = np.arctan(np.sinh(y / self.geod.a))
        lat = conformal + self.geod.es / 2 * np.sin(2 * conformal)
        return np.cos(lat) / np.sqrt(1 - self.geod.es * np.sin(lat) ** 2)


def ruler_for(crs: Any, bounds: Array) -> Ruler:
    """The ruler for geometries with these (n, 4) bounds, which are NaN where a geometry is empty."""
    if crs is None or not crs.axis_info:
        return Ruler()
    unit = crs.axis_info[0].unit_conversion_factor
    corners = bounds[np.isfinite(bounds).all(axis=1)].reshape(-1, 2)
    if crs.is_geographic:
        factor = round(np.degrees(unit), 12)
        if (np.abs(corners * factor) > (540, 90.001)).any():
            raise InputError(
                f"The layer's CRS, {crs.name}, is in degrees, but its coordinates are not longitude and "
                f"latitude: they cover {extent(bounds)}. Swap x and y if they are reversed, or give the "
                "true CRS ",
                Advice("with layer.set_crs(..., allow_override=True).", "in a GIS."),
            )
        return Ruler(1.0, crs.get_geod(), lambda xy: xy * factor, wraps=True)
    if not crs.is_projected or np.abs(corners).max(initial=0) * unit < _NEAR_ORIGIN:
        return Ruler(unit)
    outermost = corners[[*corners.argmin(axis=0), *corners.argmax(axis=0)]]
    return _projected_ruler(crs, unit, outermost)


def _projected_ruler(crs: Any, unit: float, places: Array) -> Ruler:
    try:
        transformer = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:  # a projection with no inverse
        return Ruler(unit)
    geod = crs.get_geod()
    factor = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)

    def to_degrees(xy: Array) -> Array:
        return factor * np.column_stack(transformer.transform(*xy.T))

    start = to_degrees(places)
    steps = np.array([[1, 0], [0, 1], [0.6, 0.8]]) / unit
    meters = np.array([geod.inv(*start.T, *to_degrees(places + step).T)[2] for step in steps])
    wraps = bool(np.ptp(places[:, 0]) * unit > _WORLD_WIDE)
    if np.isfinite(meters).all() and (wraps or np.abs(meters - 1).max() > MAX_DISTORTION):
        return Ruler(unit, geod, to_degrees, wraps)
    return Ruler(unit)


def in_degrees(shapes: Array, ruler: Ruler) -> Array:
    """Geometries in longitude and latitude; one that straddles the 180th meridian runs on past it."""
    if ruler.to_degrees is not np.asarray:
        shapes = shapely.transform(shapes, ruler.to_degrees)
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for row in np.flatnonzero(east - west > 270):
        xy = shapely.get_coordinates(shapes[row])
        xy[xy[:, 0] < (west[row] + east[row]) / 2, 0] += 360
        if 0 < np.ptp(xy[:, 0]) < 180:  # otherwise it really does circle the globe
            shapes[row] = shapely.set_coordinates(shapely.force_2d(shapes[row]), xy)
    return shapes


def flatten(points: Array, around: Array) -> Array:
    """Geocentric points on the azimuthal equidistant plane at the middle of others; x east, y north."""
    middle = np.nansum(around, axis=0)
    lon = np.arctan2(middle[1], middle[0])
    lat = np.arctan2(middle[2], np.hypot(*middle[:2]))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    plane = points @ np.column_stack([east, np.cross(up, east)])
    angle = np.arctan2(np.hypot(*plane.T), points @ up)
    return plane / np.sinc(angle / np.pi)[:, None]


def total_bounds(bounds: Array) -> Array:
    """West, south, east and north of (n, 4) bounds; NaN if all are empty."""
    known = bounds[np.isfinite(bounds).all(axis=1)]
    return np.r_[known[:, :2].min(axis=0), known[:, 2:].max(axis=0)] if len(known) else np.full(4, np.nan)


def extent(bounds: Array) -> str:
    """The extent of (n, 4) bounds, for a message."""
    west, south, east, north = total_bounds(bounds)
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"


def looks_like_degrees(bounds: Array, distance: float = 0) -> bool:
    """Whether coordinates with no CRS are probably longitude and latitude.

    A made-up grid is in the same range, but it starts at the origin, where there is only ocean. It is
    let through unless the distance asked for is far wider than the layer, as meters would be.
    """
    west, south, east, north = total_bounds(bounds)
    if not (west >= -180.001 and east <= 360 and south >= -90.001 and north <= 90.001):
        return False
    size = max(east - west, north - south)
    margins = [(low, high, max((high - low) / 4, 1)) for low, high in ((west, east), (south, north))]
    at_origin = west > -120 and all(low - margin <= 0 <= high + margin for low, high, margin in margins)
    return bool(distance > 10 * size or (not at_origin and (east <= 180.001 or distance > size)))
