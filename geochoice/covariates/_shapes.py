"""Geometries taken apart, as arrays."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import ProjError

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.geometry.shapes import repair
from geochoice.weights._checks import both_extents

_STRAIGHT = 50_000  # meters; a longer edge keeps its course in its own CRS, a shorter one is straight in any
_RADIUS = 6_371_000


def clean(geometry: gpd.GeoSeries) -> Array:
    """Valid, flat copies; None where there is no shape."""
    shapes = repair(shapely.force_2d(np.asarray(geometry.array)))
    shapes[shapely.is_empty(shapes)] = None
    return shapes


def densified(geometry: gpd.GeoSeries) -> gpd.GeoSeries:
    """The shapes with vertices along very long edges, so that these bend when they are reprojected."""
    crs = geometry.crs
    shapes = np.array(geometry.array)
    if crs is not None and crs.axis_info:
        step = _STRAIGHT / crs.axis_info[0].unit_conversion_factor / (_RADIUS if crs.is_geographic else 1)
        west, south, east, north = shapely.bounds(shapes).T
        span = np.maximum(east - west, north - south)
        # Not those that jump at the 180th meridian, or whose coordinates cannot be on the earth.
        seam = crs.is_geographic & (east - west > 270)
        long = (span > step) & (span < 1000 * step) & ~seam
        shapes[long] = shapely.segmentize(shapes[long], step)
    return gpd.GeoSeries(shapes, crs=crs)


def reprojected(geometry: gpd.GeoSeries, crs: CRS, name: str) -> gpd.GeoSeries:
    """The shapes in another CRS."""
    try:
        return densified(geometry).to_crs(crs)
    except ProjError as error:
        raise InputError(
            f"{name} is in {geometry.crs.name}, which cannot be converted to {crs.name}. Bring both into one CRS first."
        ) from error


def not_meeting(layer: gpd.GeoSeries, other: gpd.GeoSeries, name: str) -> str:
    """The end of a message about two layers that do not meet."""
    return f"{both_extents(layer, other, name)} Check that both have their true CRS and cover the same place."


def parts(shapes: Array) -> tuple[Array, Array]:
    """The single points, lines and polygons in the shapes, and the position of the shape that each is from."""
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, within = shapely.get_parts(shapes, return_index=True)
        owner = owner[within]
    drawn = shapely.get_num_coordinates(shapes) > 0
    return shapes[drawn], owner[drawn]


def edges(single: Array) -> tuple[Array, Array, Array]:
    """The start, end and owner of each edge of single lines and polygons."""
    rings, within = shapely.get_rings(single, return_index=True)
    lines = np.flatnonzero(shapely.get_dimensions(single) == 1)
    xy, line = shapely.get_coordinates(np.r_[rings, single[lines]], return_index=True)
    edge = np.flatnonzero(line[1:] == line[:-1])
    return xy[edge], xy[edge + 1], np.r_[within, lines][line[edge]]


def counting(lengths: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end: the run of each place, and its position in the run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
