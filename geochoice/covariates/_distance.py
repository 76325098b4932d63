"""The distance from each unit to the nearest feature of another layer."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from geochoice._errors import Advice, InputError, Message, warn
from geochoice._typing import Array, LayerLike
from geochoice.covariates._planes import Pair
from geochoice.covariates._shapes import edges
from geochoice.geometry.projection import extent, looks_like_degrees

_FAR = 500_000  # meters; if every unit is farther, a CRS is more likely wrong than the distance wanted


def distance_to(layer: LayerLike, other: LayerLike, *, centroid: bool = False) -> pd.Series:
    """Meters from each unit to the nearest feature of another layer.

    Parameters
    ----------
    layer, other
        Points, lines or polygons, each in any CRS.
    centroid
        Measure from the unit's centroid. By default it is from the unit's nearest point, so a unit that
        touches a feature is at 0.

    Returns
    -------
    pandas.Series
        On the layer's index; missing where a unit has no geometry.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> lots = gpd.GeoSeries.from_wkt(["POINT (0 30)", "POINT (140 30)"], crs=32619)
    >>> roads = gpd.GeoSeries.from_wkt(["LINESTRING (0 0, 100 0)"], crs=32619)
    >>> gc.covariates.distance_to(lots, roads).tolist()
    [30.0, 50.0]
    """
    pair = Pair(layer, other)
    if pair.crs is None:
        _check_units(shapely.bounds(np.r_[pair.layer.to_numpy(), pair.other.to_numpy()]))
    meters = np.full(len(pair.layer), np.nan)
    for rows, units, features, scale in pair.planes(nearest=True):
        meters[rows] = scale * _nearest(shapely.centroid(units) if centroid else units, features)
    if not (meters <= _FAR).any():
        warn(f"No feature of the other layer is within {_FAR // 1000} km of any unit. {pair.extents()}")
    return pd.Series(meters, pair.layer.index, name="distance")


def _check_units(bounds: Array) -> None:
    way_out = Advice("Give them their CRS with set_crs.", "State it with --crs.")
    if looks_like_degrees(bounds):
        raise InputError(
            f"The layers have no CRS, and their coordinates look like degrees ({extent(bounds)}). ", way_out
        )
    warn(
        Message(
            "The layers have no CRS, so distances are in their own units, which may not be meters. ", way_out
        )
    )


def _nearest(units: Array, features: Array) -> Array:
    """Distances on a plane. Features are searched edge by edge, so that a long river costs no more than a pond."""
    dimension = shapely.get_dimensions(features)
    distances = np.full(len(units), np.nan)
    if (dimension == 2).any():
        distances[shapely.STRtree(units).query(features[dimension == 2], "intersects")[1]] = 0
    start, end, _ = edges(features)
    pieces = np.r_[features[dimension == 0], shapely.linestrings(np.stack([start, end], axis=1))]
    rest = np.flatnonzero(np.isnan(distances))
    tree = shapely.STRtree(pieces, node_capacity=4)
    (found, _), nearest = tree.query_nearest(units[rest], return_distance=True, all_matches=False)
    distances[rest[found]] = nearest
    return distances
