"""The share of each unit that another layer's polygons cover."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely

from geochoice._errors import InputError
from geochoice._typing import Array, LayerLike
from geochoice.covariates._planes import Pair
from geochoice.covariates._shapes import parts

_VERTICES = 128  # in a piece of a cover; each overlay costs as much as its larger shape
_HALVINGS = 40
_ROUNDS = 8  # a unit under more covers than this has them merged first
_ROUNDING = 1e-9


def share(layer: LayerLike, other: LayerLike) -> pd.Series:
    """The share of each unit, from 0 to 1, that the polygons of another layer cover.

    It is a share of a polygon's area or of a line's length; a point is covered or not. Where polygons
    overlap, the ground counts once.

    Parameters
    ----------
    layer
        Points, lines or polygons.
    other
        Polygons, in any CRS. If they meet no unit, the error gives both extents.

    Returns
    -------
    pandas.Series
        On the layer's index; missing where a unit has no geometry.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> from shapely import box
    >>> lots = gpd.GeoSeries([box(0, 0, 20, 20), box(20, 0, 40, 20)], crs=32619)
    >>> wetlands = gpd.GeoSeries([box(0, 0, 5, 20), box(0, 0, 10, 20)], crs=32619)
    >>> gc.covariates.share(lots, wetlands).tolist()
    [0.5, 0.0]
    """
    pair = Pair(layer, other)
    if shapely.get_dimensions(pair.other.to_numpy()).max() < 2:
        raise InputError(
            "The other layer has no polygons, so it covers nothing. Buffer it, or use distance_to."
        )
    shares = np.full(len(pair.layer), np.nan)
    met = False
    for rows, units, features, _ in pair.planes(nearest=False):
        covers = _small_pieces(features)
        cover, unit = shapely.STRtree(units).query(covers, "intersects")
        shares[rows] = _covered(units, covers, unit, cover)
        met |= len(unit) > 0
    if not met:
        raise InputError(f"The other layer meets no unit. {pair.extents()}")
    return pd.Series(shares, pair.layer.index, name="share")


def _small_pieces(features: Array) -> Array:
    """The polygons among single features, halved until each has few vertices."""
    done = []
    for _ in range(_HALVINGS):
        features = features[shapely.get_dimensions(features) == 2]
        large = shapely.get_num_coordinates(features) > _VERTICES
        done.append(features[~large])
        features = features[large]
        if not len(features):
            break
        low, high = np.hsplit(shapely.bounds(features), 2)
        size = high - low
        step = size / 2 * np.eye(2)[size.argmax(axis=1)]
        cut = np.where(step > 0, low + step, np.nan)
        low, high = low - size, high + size
        halves = [shapely.box(*low.T, *np.fmin(high, cut).T), shapely.box(*np.fmax(low, cut).T, *high.T)]
        features = parts(shapely.intersection(features, halves).ravel())[0]
    return np.concatenate([*done, features[shapely.get_dimensions(features) == 2]])


def _covered(units: Array, covers: Array, unit: Array, cover: Array) -> Array:
    """Take each cover away from the units that it meets, and measure what is left."""
    left = units.copy()
    shapely.prepare(covers)
    inside = np.isin(unit, unit[shapely.contains_properly(covers[cover], units[unit])])
    left[unit[inside]] = shapely.Point()
    pairs = pd.Series(cover[~inside]).groupby(unit[~inside])
    unit = unit[~inside]
    cover = cover[~inside]
    crowded = pairs.transform("size").to_numpy() > _ROUNDS
    for row, own in pd.Series(cover[crowded]).groupby(unit[crowded]):
        left[row] = shapely.difference(left[row], shapely.union_all(covers[own]))
    turn = np.where(crowded, -1, pairs.cumcount())
    for now in (turn == number for number in range(_ROUNDS)):
        left[unit[now]] = shapely.difference(left[unit[now]], covers[cover[now]])
    dimension = shapely.get_dimensions(units)
    shares = 1 - _size(left, dimension) / _size(units, dimension)
    return np.where(np.abs(shares - shares.round()) < _ROUNDING, np.abs(shares.round()), shares)


def _size(shapes: Array, dimension: Array) -> Array:
    return np.choose(
        dimension, [shapely.get_num_coordinates(shapes), shapely.length(shapes), shapely.area(shapes)]
    )
