"""A layer's geometry, checked and repaired on a copy, and its centroids in meters."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from geochoice._errors import Advice, InputError
from geochoice._typing import Array
from geochoice.geometry.projection import Ruler, flatten, in_degrees, ruler_for


def has_geometry(frame: Any) -> bool:
    return getattr(frame, "active_geometry_name", None) in frame.columns and hasattr(type(frame), "crs")


def shapes_in(frame: Any) -> gpd.GeoSeries | None:
    """Where a frame's rows are, for checks. A merge can leave a layer's shapes in a plain DataFrame."""
    if isinstance(frame, gpd.GeoSeries) or has_geometry(frame):
        return frame.geometry
    found = np.flatnonzero([dtype.name == "geometry" for dtype in frame.dtypes])
    return gpd.GeoSeries(frame.iloc[:, found[0]]) if len(found) == 1 else None


def geometry_of(layer: Any, name: str = "The layer") -> gpd.GeoSeries:
    """The active geometry of a GeoDataFrame, or a GeoSeries itself."""
    if isinstance(layer, gpd.GeoSeries):
        return layer
    if isinstance(layer, gpd.GeoDataFrame) and layer.active_geometry_name in layer.columns:
        return layer.geometry
    raise InputError(
        f"{name} has no geometry (it is a {type(layer).__name__}). ",
        Advice(
            "Pass a GeoDataFrame: read one with "
            "geochoice.read_layer, or build one from coordinates with geopandas.points_from_xy.",
            "Name its coordinates with --x and --y, or add it with --join and --on.",
        ),
    )


def repair(shapes: Array, *, keep_lines: bool = False) -> Array:
    """A copy of an array of geometries, all valid.

    Polygons stay polygons unless they have no area. With ``keep_lines`` every edge that was drawn
    survives, spikes too, so that no contact with a neighbor is lost.
    """
    shapes = shapes.copy()
    with np.errstate(invalid="ignore"):
        broken = np.flatnonzero(~shapely.is_valid(shapes) & ~shapely.is_missing(shapes))
    for row in broken:
        if not np.isfinite(shapely.get_coordinates(shapes[row])).all():
            shapes[row] = None
            continue
        mended = shapely.make_valid(shapes[row], method="structure", keep_collapsed=False)
        shapes[row] = shapely.make_valid(shapes[row]) if keep_lines or mended.is_empty else mended
    return shapes


def centroids(geometry: gpd.GeoSeries, anchor: int | None = None) -> tuple[Array, Ruler]:
    """(n, 2) centroids, NaN where empty: in degrees if the ruler has a ``geod``, else in meters.

    The first ``anchor`` rows choose the ruler; by default all do.
    """
    shapes = np.asarray(geometry.array)
    bounds = shapely.bounds(shapes)
    ruler = ruler_for(geometry.crs, bounds[:anchor])
    if (bounds[:, :2] < bounds[:, 2:]).any():
        if ruler.wraps:
            return _point_coordinates(shapely.centroid(repair(in_degrees(shapes, ruler)))), ruler
        xy = _point_coordinates(shapely.centroid(repair(shapes)))
    else:
        xy = np.where(np.isfinite(bounds).all(axis=1)[:, None], bounds[:, :2], np.nan)
    if ruler.geod is None:
        return xy * ruler.unit, ruler
    degrees = ruler.to_degrees(xy)
    return np.where(np.isfinite(degrees), degrees, np.nan), ruler


def _point_coordinates(points: Array) -> Array:
    return shapely.bounds(points)[:, :2]


def metric_coordinates(layer: Any, anchor: int | None = None) -> Array:
    """(n, 2) planar centroids in meters, or in layer units with no CRS. NaN where geometry is empty.

    A layer in degrees, or in a projection that distorts it, is laid on an azimuthal equidistant plane
    around its middle: exact for a town, and within a few percent across a continent. With
    ``anchor``, only so many first rows choose the plane, so further rows do not move them.
    """
    xy, ruler = centroids(geometry_of(layer), anchor)
    if ruler.geod is None:
        return xy
    points = ruler.geocentric(xy)
    return flatten(points, points[:anchor])
