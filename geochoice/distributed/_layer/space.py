"""The space in which tiles are cut and neighbors are sought: meters on the plane, or on the globe."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely

from geochoice._typing import Array
from geochoice.geometry.projection import Ruler, flatten, in_degrees
from geochoice.weights._geometric.points import Points


def outermost(corners: Array) -> Array:
    """The four of these (n, 2) points that lie farthest west, south, east and north."""
    corners = corners[np.isfinite(corners).all(axis=1)]
    return corners[[*corners.argmin(axis=0), *corners.argmax(axis=0)]] if len(corners) else corners


def dots(xy: Array, *, points: bool) -> Array:
    """Geometry that stands for a layer's at these places: points, or for other shapes lines of no length."""
    return np.asarray(shapely.points(xy) if points else shapely.linestrings(np.stack([xy, xy], axis=1)))


class Space:
    """How the whole layer is measured.

    The weights' builders choose their ruler from the outermost coordinates that they see. So every piece
    is shown to them together with the ``landmarks``, dots at the layer's outermost corners.
    """

    def __init__(self, landmarks: gpd.GeoSeries, contiguity: bool) -> None:
        self.landmarks = landmarks
        self.contiguity = contiguity
        marks = Points.of(landmarks)
        self._marks = marks.xyz
        self._resolution = marks.resolution
        self._ruler = Ruler(marks.ruler.unit, marks.ruler.geod)

    @property
    def frame(self) -> gpd.GeoDataFrame:
        """The landmarks as a layer."""
        return gpd.GeoDataFrame(geometry=self.landmarks)

    def marked(self, shapes: Array) -> gpd.GeoSeries:
        """The shapes, followed by the landmarks."""
        return gpd.GeoSeries(np.r_[shapes, np.asarray(self.landmarks.array)], crs=self.landmarks.crs)

    def locate(self, shapes: Array) -> tuple[Array, Array]:
        """Each unit's centroid and, for contiguity, the low and high corners of a box around it.

        A centroid has two coordinates on the plane. On the globe it has five: three geocentric ones, then
        longitude and latitude. All is NaN for an empty geometry.
        """
        n = len(shapes)
        points = Points.of(self.marked(shapes))
        ruler = points.ruler
        places = (points.xyz if ruler.geod is None else np.c_[points.xyz, points.degrees])[:n]
        if not self.contiguity:
            return places, np.empty((n, 0))
        if ruler.geod is None:
            boxes = shapely.bounds(shapes) * ruler.unit
        else:
            west, south, east, north = shapely.bounds(in_degrees(shapes, ruler)).T
            middle = ruler.geocentric(np.c_[west + east, south + north] / 2)
            widest = np.cos(np.radians(np.clip(0, south, north)))
            radius = 0.55 * ruler.geod.a * np.radians((east - west) * widest + north - south)[:, None]
            boxes = np.c_[middle - radius, middle + radius]
        return places, np.where(np.isfinite(boxes).all(axis=1)[:, None], boxes, np.nan)

    def plane(self, places: Array) -> Array:
        """Located units in meters on a plane, which for the globe touches it amid the landmarks."""
        return places if self._ruler.geod is None else flatten(coordinates(places), self._marks)

    def points(self, places: Array) -> Points:
        """Located units as the weights' builders see them."""
        xyz = coordinates(places)
        known = np.flatnonzero(np.isfinite(xyz).all(axis=1))
        return Points(xyz, known, self._resolution, self._ruler, places[:, -2:])


def coordinates(places: Array) -> Array:
    """The columns in which distances are meters."""
    return places[:, :3]
