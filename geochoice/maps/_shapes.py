"""Geometry taken apart into flat arrays of points, lines and rings, ready to draw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from geochoice._errors import InputError

if TYPE_CHECKING:
    import geopandas as gpd

POINTS = 0
LINES = 1
POLYGONS = 2


@dataclass(frozen=True)
class Strokes:
    """Stroke i is ``xy[starts[i]:starts[i + 1]]`` and belongs to row ``rows[i]``; a row's are adjacent."""

    xy: np.ndarray
    starts: np.ndarray
    rows: np.ndarray


def geometry_of(layer: Any, name: str = "The layer") -> gpd.GeoSeries:
    """The active geometry of a GeoDataFrame or GeoSeries."""
    import geopandas as gpd

    geometry = getattr(layer, "geometry", None)
    if not isinstance(geometry, gpd.GeoSeries):
        raise InputError(
            f"{name} has no geometry to draw. Give a GeoDataFrame, not a {type(layer).__name__}."
        )
    return geometry


def drawable(shapes: np.ndarray) -> np.ndarray:
    """The rows that have something to draw."""
    rows = np.flatnonzero(np.isfinite(shapely.bounds(shapes)).all(axis=1))
    if not len(rows):
        raise InputError("There is nothing to draw: the layer has no rows, or all its geometry is empty.")
    return rows


def repeated(shapes: np.ndarray) -> np.ndarray:
    """A mask of the shapes that an earlier one equals."""
    same_box = pd.DataFrame(shapely.bounds(shapes)).duplicated(keep=False).to_numpy()
    found = np.zeros(len(shapes), bool)
    found[same_box] = pd.Series(
        shapely.to_wkb(shapely.normalize(shapes[same_box])), dtype=object
    ).duplicated()
    return found


def outlines(borders: Any, crs: Any) -> np.ndarray:
    """The borders as shapes in the layer's coordinates."""
    if borders is None:
        return np.empty(0, dtype=object)
    geometry = geometry_of(borders, "borders")
    if crs is not None and geometry.crs is not None and geometry.crs != crs:
        geometry = geometry.to_crs(crs)
    shapes = geometry.to_numpy()
    return shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]


def take_apart(shapes: np.ndarray, *, orient: bool = True) -> dict[int, Strokes]:
    """The shapes' points, lines and polygon rings, in the shapes' order.

    With ``orient``, holes run against their shells, as matplotlib needs.
    """
    rows = np.arange(len(shapes))
    while True:  # collections may be nested
        several = shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT
        if not several.any():
            break
        parts, whole = shapely.get_parts(shapes[several], return_index=True)
        rows = np.concatenate([rows[~several], rows[several][whole]])
        order = np.argsort(rows, kind="stable")
        shapes = np.concatenate([shapes[~several], parts])[order]
        rows = rows[order]
    dimensions = np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))
    found = {}
    for dimension in (POLYGONS, LINES, POINTS):
        parts = shapes[dimensions == dimension]
        owners = rows[dimensions == dimension]
        if not len(parts):
            continue
        counts = shapely.get_num_coordinates(parts)
        if dimension == POLYGONS:
            holes = shapely.get_num_interior_rings(parts)
            if orient:
                parts = shapely.orient_polygons(parts)
            counts = np.repeat(counts, holes + 1)
            owners = np.repeat(owners, holes + 1)
            rings = shapely.get_rings(parts[holes > 0])
            counts[np.repeat(holes > 0, holes + 1)] = shapely.get_num_coordinates(rings)
        starts = np.append(0, np.cumsum(counts[counts > 0]))
        found[dimension] = Strokes(shapely.get_coordinates(parts), starts, owners[counts > 0])
    return found


def crosses_date_line(longitudes: np.ndarray) -> bool:
    """Whether they lie together across the 180th meridian. Those of the whole world do not."""
    return bool(np.ptp(longitudes) > 180 and np.ptp(longitudes % 360) <= 180)


def unwrap(shapes: np.ndarray, borders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shapes in degrees that lie across the 180th meridian, moved to one side of it with their borders."""
    west, _, east, _ = shapely.total_bounds(shapes)
    if east - west <= 180 or not crosses_date_line(shapely.get_coordinates(shapes)[:, 0]):
        return shapes, borders

    def turn(xy: np.ndarray) -> np.ndarray:
        return np.column_stack([xy[:, 0] % 360, xy[:, 1]])

    return shapely.transform(shapes, turn), shapely.transform(borders, turn)
