"""Counts and statistics of the points in or near each unit."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import cKDTree

from geochoice._errors import InputError, Message, Option, check_choice, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array, LayerLike
from geochoice.covariates._planes import Pair
from geochoice.covariates._shapes import clean, not_meeting, parts, reprojected
from geochoice.geometry.projection import in_degrees, ruler_for
from geochoice.values.names import counted
from geochoice.values.suspect_codes import no_data_note
from geochoice.weights._checks import check_distance, column_of, in_one_crs, units_of

Statistic: TypeAlias = Literal["count", "sum", "mean", "min", "max", "std", "median"]

_ON_BORDER = 1e-6  # meters; far more than reprojection's rounding, and far less than any survey's error
_DEGREE = 111_000  # meters
_BYTES_PER_PAIR = 64  # the positions of a unit and a point, the value, and their copies
_SAMPLE = 5_000  # points from which the number of pairs is estimated
_LEAST_RADIUS = 1  # meter; a smaller one was probably meant as degrees or kilometers
_HALF_A_STREET = 15  # meters
_TIE_DIRECTION = np.array([np.cos(0.5), np.sin(0.5)])  # oblique, so that cells of a grid do not tie along it


def from_points(
    layer: LayerLike,
    points: LayerLike,
    column: str | None = None,
    stat: Statistic = "count",
    *,
    radius: float | None = None,
) -> pd.Series:
    """The number of points in each unit, or within a radius of it, or a statistic of their values.

    Parameters
    ----------
    layer
        Polygons; with ``radius``, also points or lines.
    points
        Points in any CRS, such as permits or trees. Each point of a multipoint counts. If none meets a
        unit, the error gives both extents.
    column
        A column of ``points``. Points with no value in it are left out, with a warning.
    stat
        All but ``"count"`` need a ``column`` of numbers. ``"std"`` divides by the number of points.
    radius
        Meters from the unit's nearest point. A point then counts for every unit that it is near. Without
        it, a point on a shared border counts for one unit only, whatever the order of the rows.

    Returns
    -------
    pandas.Series
        On the layer's index. A unit with no points has a count and a sum of 0, and other statistics
        missing. A unit with no geometry has all missing.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> from shapely import box
    >>> lots = gpd.GeoSeries([box(0, 0, 20, 20), box(20, 0, 40, 20)], crs=32619)
    >>> places = gpd.points_from_xy([5, 15, 30], [10, 10, 10], crs=32619)
    >>> permits = gpd.GeoDataFrame({"homes": [1, 2, 12]}, geometry=places)
    >>> gc.covariates.from_points(lots, permits).tolist()
    [2.0, 1.0]
    >>> gc.covariates.from_points(lots, permits, "homes", "sum", radius=8).tolist()
    [3.0, 14.0]
    """
    check_choice("stat", stat, get_args(Statistic))
    units = units_of(layer)
    places, row = _single_points(units_of(points, "The layer of points"))
    values = _values(points, column, stat)[row]
    if radius is not None:
        radius = check_distance("radius", radius, units if units.crs else places, zero=True)
    unit, point = _near(units, places, radius) if radius else _within(units, places)
    if not len(unit):
        raise InputError(
            f"No point is {f'within {radius:g} m of' if radius else 'in'} any unit. ",
            not_meeting(units, places, "point"),
            " If the points lie beside the units, reach them with ",
            Option("radius"),
            ", in meters.",
        )
    if radius and radius < _LEAST_RADIUS and (units.crs or places.crs):
        warn(
            Message(
                Option("radius", radius),
                f" is in meters, not degrees or kilometers. It reaches {len(np.unique(point)):,} of "
                f"{counted(len(places), 'point')}.",
            )
        )
    groups = pd.Series(values[point]).groupby(unit)
    found = groups.std(ddof=0) if stat == "std" else groups.agg(stat)
    result = np.full(len(units), 0.0 if stat in ("count", "sum") else np.nan)
    result[found.index] = found
    result[shapely.is_missing(clean(units))] = np.nan
    return pd.Series(result, units.index, name=stat)


def _single_points(geometry: gpd.GeoSeries) -> tuple[gpd.GeoSeries, Array]:
    """The points one by one, and the row that each is from."""
    shapes = clean(geometry)
    if (extended := shapely.get_dimensions(shapes) > 0).any():
        raise InputError(
            f"The layer of points has lines or polygons (rows {listing(geometry.index[extended])}). Take a "
            "point for each with representative_point(), or use share."
        )
    if (unplaced := shapely.is_missing(shapes)).any():
        warn(
            f"Points with no location were left out: {counted(int(unplaced.sum()), 'row')} "
            f"({listing(geometry.index[unplaced])})."
        )
    single, row = parts(shapes)
    return gpd.GeoSeries(single, crs=geometry.crs), row


def _values(points: Any, column: str | None, stat: str) -> Array:
    """A number for each row of the points; NaN where it is left out."""
    if column is None:
        if stat != "count":
            raise InputError(Option("stat", stat), " needs ", Option("column"), ", a column of the points.")
        return np.ones(len(points))
    given = column_of(points, column, "column").infer_objects()
    if (missing := given.isna().to_numpy()).any():
        warn(
            f"Points with no value of {column!r} were left out: {counted(int(missing.sum()), 'row')} "
            f"({listing(given.index[missing])})."
        )
    if stat == "count" and given.dtype.kind in "biuf" and not missing.any():
        warn(
            Message(
                f"Each point counts once, whatever its value of {column!r}. To add up the values, give ",
                Option("stat", "sum"),
                ".",
            )
        )
    if stat == "count":
        return np.where(missing, np.nan, 1.0)
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    if pd.api.types.infer_dtype(given.dropna()) not in numeric:
        raise InputError(
            Option("stat", stat),
            f" needs numbers, but column {column!r} holds {listing(given.dropna().head(3))}. Convert it, or "
            "select the points of one kind and count them.",
        )
    values = np.full(len(given), np.nan)
    values[~missing] = given.dropna().to_numpy(float)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"Column {column!r} is infinite in rows {listing(given.index[infinite])}. Correct or drop them."
        )
    for note in no_data_note(column, pd.Series(values, given.index)):
        warn(note)
    return values


def _near(units: gpd.GeoSeries, places: gpd.GeoSeries, radius: float) -> tuple[Array, Array]:
    """The positions of each unit and point that are at most ``radius`` meters apart."""
    planes = list(Pair(units, places).planes_of_points(radius))
    pairs = sum(_estimated_pairs(shapes, points, radius / scale) for _, shapes, _, points, scale in planes)
    require_memory(
        pairs * _BYTES_PER_PAIR,
        f"Pairing units with the points within {radius:g} m",
        "Use a smaller radius, or take the units a part at a time.",
    )
    found = [np.empty((2, 0), int)]
    for rows, shapes, numbers, points, scale in planes:
        unit, point = shapely.STRtree(points).query(shapes, "dwithin", (radius + _ON_BORDER) / scale)
        found.append(np.array([rows[unit], numbers[point]]))
    unit, point = np.hstack(found)
    return unit, point


def _within(units: gpd.GeoSeries, places: gpd.GeoSeries) -> tuple[Array, Array]:
    """The positions of each unit and point in it. Borders are straight in the units' own CRS."""
    for each in (units, places):
        ruler_for(each.crs, shapely.bounds(np.asarray(each.array)))  # refuses degrees that are none
    if units.crs and places.crs and units.crs != places.crs:
        places = reprojected(places, units.crs, "The layer of points")
    units, places = in_one_crs(units, places, "point")
    points = clean(places)
    numbers = np.flatnonzero(~shapely.is_missing(points))
    points = points[numbers]
    ruler = ruler_for(units.crs, np.empty((0, 4)))
    if ruler.geod is None:
        shapes = clean(units)
        meter = 1 / ruler.unit if units.crs else 1 / _DEGREE  # with no CRS, the least that it may be
    else:  # longitudes may count from 0 or from -180, and a unit may run past the 180th meridian
        shapes = clean(gpd.GeoSeries(in_degrees(np.asarray(units.array), ruler)))
        degrees = ruler.to_degrees(shapely.get_coordinates(points))
        degrees[:, 0] -= 360 * np.floor(
            (degrees[:, 0] - np.nanmin(shapely.bounds(shapes)[:, 0]) + 1e-9) / 360
        )
        points = shapely.points(degrees)
        meter = 1 / _DEGREE
    tolerance = _ON_BORDER * meter
    require_memory(
        _estimated_pairs(shapes, points, 0) * _BYTES_PER_PAIR,
        "Pairing units with the points in them",
        "Dissolve units that overlap, or take them a part at a time.",
    )
    unit, point = shapely.STRtree(points).query(shapes, "dwithin", tolerance)
    kept = _once_on_borders(shapes, points, unit, point, tolerance)
    _warn_of_missed(shapes, points, point, _HALF_A_STREET * meter)
    return unit[kept], numbers[point[kept]]


def _once_on_borders(shapes: Array, points: Array, unit: Array, point: Array, tolerance: float) -> Array:
    """Which pairs count: all with the point inside, and one for each point that is only on borders.

    That one is the unit whose centroid is farthest to the southwest. Rows of the very same shape, such as a
    unit's several years, are treated alike.
    """
    borders = np.where(shapely.get_dimensions(shapes) == 2, shapely.boundary(shapes), shapes)
    shapely.prepare(borders)
    kept = ~shapely.dwithin(borders[unit], points[point], tolerance)
    shapely.destroy_prepared(borders)
    shared = np.flatnonzero(~np.isin(point, point[kept]))
    if not len(shared):
        return kept
    rows, which = np.unique(unit[shared], return_inverse=True)
    outlines = shapely.normalize(shapes[rows])
    keys = pd.DataFrame(
        {
            "position": shapely.get_coordinates(shapely.centroid(outlines)) @ _TIE_DIRECTION,
            "outline": shapely.to_wkb(outlines, hex=True),
        }
    )
    rank = pd.Series(keys.groupby(["position", "outline"]).ngroup().to_numpy()[which])
    kept[shared] = rank == rank.groupby(point[shared]).transform("min")
    return kept


def _warn_of_missed(shapes: Array, points: Array, found: Array, reach: float) -> None:
    """Addresses are often placed on the street, so that more lie beside the parcels than in them."""
    found = np.unique(found)
    missed = np.delete(points, found)
    missed = missed[shapely.intersects(shapely.box(*shapely.total_bounds(shapes)), missed)]
    if not 0 < len(found) < len(missed):
        return
    beside = len(np.unique(shapely.STRtree(missed).query(shapes, "dwithin", reach)[1]))
    if beside > len(found):
        warn(
            Message(
                f"{beside:,} points lie just beside the units, as addresses on a street do, and only "
                f"{len(found):,} in them. Those beside are in no unit and were not counted; reach them with ",
                Option("radius"),
                ".",
            )
        )


def _estimated_pairs(shapes: Array, points: Array, reach: float) -> float:
    """About how many pairs a search looks at: the points in a square of the size of each shape's box."""
    if not len(points):
        return 0.0
    sample = np.random.default_rng(0).choice(points, min(len(points), _SAMPLE), replace=False)
    low, high = np.hsplit(shapely.bounds(shapes[~shapely.is_missing(shapes)]), 2)
    half_side = np.sqrt(((high - low) / 2 + reach).prod(axis=1))
    tree = cKDTree(shapely.get_coordinates(sample))
    counts = tree.query_ball_point((low + high) / 2, half_side, p=np.inf, return_length=True)
    return float(counts.sum()) * len(points) / len(sample)
