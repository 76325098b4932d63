"""Two layers on planes where lengths and areas are those on the ground."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geochoice._errors import InputError
from geochoice._typing import Array, LayerLike
from geochoice.covariates._shapes import clean, densified, not_meeting, parts, reprojected
from geochoice.geometry.projection import Ruler, in_degrees, ruler_for
from geochoice.geometry.shapes import repair
from geochoice.weights._checks import in_one_crs, units_of

_CELL = 200_000  # meters; over a cell this wide, a plane is true to 1 in 10,000
_VAST = 45  # degrees; a wider polygon may hold the point opposite a plane's middle, and turn inside out


class Pair:
    """A layer's units and another layer's features, in one CRS."""

    def __init__(self, layer: LayerLike, other: LayerLike) -> None:
        self.layer = units_of(layer)
        self.other = units_of(other, "The other layer")
        here = self.layer
        there = self.other
        for each in (here, there):
            ruler_for(each.crs, shapely.bounds(np.asarray(each.array)))  # refuses degrees that are none
        if here.crs and there.crs and here.crs != there.crs:
            west, _, east, _ = there.total_bounds
            if there.crs.is_geographic and east - west > _VAST:  # too wide for a local projection
                here = reprojected(here, there.crs, "The layer")
            else:
                there = reprojected(there, here.crs, "The other layer")
        here, there = in_one_crs(here, there, "other")
        self.crs = here.crs
        self._geometries = (here, there)

    def extents(self) -> str:
        """The end of a message about layers that do not meet."""
        return not_meeting(self.layer, self.other, "other")

    def planes(self, *, nearest: bool) -> Iterator[tuple[Array, Array, Array, float]]:
        """Groups of units: their rows, their shapes, the single features that matter, and meters in a unit.

        Features matter if they may meet a unit of the group, or with ``nearest`` be the nearest to one.
        """
        units, features = map(clean, self._geometries)
        if shapely.is_missing(features).all():
            raise InputError(f"The other layer has no shape that can be placed. {self.extents()}")
        ruler = ruler_for(self.crs, shapely.bounds(np.r_[units, features]))
        rows = np.flatnonzero(~shapely.is_missing(units))
        if ruler.geod is None:
            yield rows, units[rows], parts(features)[0], ruler.unit
            return
        units, features = (_on_the_globe(each, ruler) for each in self._geometries)
        rows = np.flatnonzero(~shapely.is_missing(units))
        features = _narrow(parts(features)[0])
        for group, _, flat_units, flat_features in _local_planes(units[rows], features, ruler, nearest, 0):
            yield rows[group], flat_units, parts(flat_features)[0], 1.0

    def planes_of_points(self, radius: float) -> Iterator[tuple[Array, Array, Array, Array, float]]:
        """Groups of units, if the other layer is single points that matter within ``radius`` meters.

        Each has the units' rows and shapes, the points' rows and shapes, and the meters in a unit.
        """
        units, points = map(clean, self._geometries)
        ruler = ruler_for(self.crs, shapely.bounds(np.r_[units, points]))
        if ruler.geod is not None:
            units, points = (_on_the_globe(each, ruler) for each in self._geometries)
        rows = np.flatnonzero(~shapely.is_missing(units))
        numbers = np.flatnonzero(~shapely.is_missing(points))
        if ruler.geod is None:
            yield rows, units[rows], numbers, points[numbers], ruler.unit
        elif len(numbers):
            planes = _local_planes(units[rows], points[numbers], ruler, False, radius)
            for group, near, flat_units, flat_points in planes:
                yield rows[group], flat_units, numbers[near], flat_points, 1.0


def _local_planes(
    units: Array, features: Array, ruler: Ruler, nearest: bool, margin: float
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For units in degrees that lie together: which they are, which features matter, and both on a plane.

    Features matter if they may be within ``margin`` meters of a unit, or with ``nearest`` be the nearest.
    """
    here, size = _balls(units, ruler)
    there, reach = _balls(features, ruler)
    cells = pd.DataFrame((here - here.min(axis=0)) // _CELL)
    for group in cells.groupby([0, 1, 2]).indices.values():
        middle = group[np.linalg.norm(here[group] - here[group].mean(axis=0), axis=1).argmin()]
        radius = (np.linalg.norm(here[group] - here[middle], axis=1) + size[group]).max()
        apart = np.linalg.norm(there - here[middle], axis=1)
        limit = 2 * radius + (apart + reach).min() if nearest else radius + margin
        near = apart - reach <= 1.01 * limit + 1
        origin = shapely.get_coordinates(units[middle])[0]
        flat_units = _flattened(units[group], origin, ruler.geod)
        yield group, near, flat_units, _flattened(features[near], origin, ruler.geod)


def _on_the_globe(geometry: gpd.GeoSeries, ruler: Ruler) -> Array:
    """Valid shapes in degrees. One across the 180th meridian is made whole before it is judged."""
    degrees = in_degrees(np.asarray(densified(geometry).array), ruler)
    shapes = clean(gpd.GeoSeries(degrees))
    west, _, east, _ = shapely.bounds(shapes).T
    shapes[east - west > _VAST] = shapely.segmentize(shapes[east - west > _VAST], 0.5)
    return shapes


def _narrow(features: Array) -> Array:
    """Single features in degrees, with the very wide polygons cut into strips."""
    west, _, east, _ = shapely.bounds(features).T
    vast = (east - west > _VAST) & (shapely.get_dimensions(features) == 2)
    meridians = np.arange(-360, 540, _VAST)
    strips = shapely.intersection(features[vast, None], shapely.box(meridians, -90, meridians + _VAST, 90))
    return np.r_[features[~vast], shapely.segmentize(parts(strips.ravel())[0], 0.5)]


def _balls(shapes: Array, ruler: Ruler) -> tuple[Array, Array]:
    """The middle and radius of a ball around each shape, whose middle is its first vertex."""
    degrees, owner = shapely.get_coordinates(shapes, return_index=True)
    points = ruler.geocentric(degrees)
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    return points[first], np.maximum.reduceat(np.linalg.norm(points - points[first][owner], axis=1), first)


def _flattened(shapes: Array, origin: Array, geod: Any) -> Array:
    """Shapes in degrees on the ellipsoid's azimuthal equidistant plane at the origin."""

    def project(degrees: Array) -> Array:
        azimuth, _, meters = geod.inv(*np.broadcast_to(origin, degrees.shape).T.copy(), *degrees.T.copy())
        return meters[:, None] * np.column_stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])

    return repair(shapely.transform(shapes, project))
