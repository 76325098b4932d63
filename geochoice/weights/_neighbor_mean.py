"""The rectangular lag: a mean over the nearby units of another layer."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geochoice._errors import listing, warn
from geochoice._typing import GeoDataFrame, LayerLike
from geochoice.weights._checks import (
    both_extents,
    check_distance,
    in_one_crs,
    numbers_of,
    require_links,
    units_of,
)
from geochoice.weights._geometric.distance import count_links
from geochoice.weights._geometric.points import Points


def neighbor_mean(layer: LayerLike, source: GeoDataFrame, column: str, radius: float) -> pd.Series:
    """Average a column over the units of another layer that lie within a radius.

    This is the rectangular lag of Geniaux and Diallo, "Spatial logit for large samples with local
    spatial lag and regional spatial random effects using linearized GMM": for instance, what the parcels
    that are already built are like around each vacant one. Use the result as a regressor.

    Parameters
    ----------
    layer
        The units that get a mean. Polygons of both layers are measured from their centroids.
    source
        The units that are averaged, in any CRS. A unit that is in both layers counts in its own mean.
    column
        A numeric or boolean column of ``source``. Missing values are skipped.
    radius
        Meters, whatever the CRS. With no CRS it is in the layers' units, with a warning.

    Returns
    -------
    pandas.Series
        On the layer's index and named after the column. It is NaN, with a warning, where no value lies
        within the radius.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> gc.weights.neighbor_mean(town, town, "slope", 200).name
    'slope'
    """
    here = units_of(layer)
    there = units_of(source, "The source layer")
    values = numbers_of(source, column, "column")
    here, there = in_one_crs(here, there, "source")
    both = gpd.GeoSeries(np.r_[np.asarray(here.array), np.asarray(there.array)], crs=here.crs)
    radius = check_distance("radius", radius, both)
    points = Points.of(both)
    n = len(here)
    asking = points.known[points.known < n]
    offered = points.known[points.known >= n]
    offered = offered[~np.isnan(values[offered - n])]

    means = np.full(n, np.nan)
    if len(asking) and len(offered):
        first, second = (cKDTree(points.xyz[rows], balanced_tree=False) for rows in (asking, offered))
        reach = radius + points.resolution
        links = count_links(first.data, second, reach)
        require_links(links, f"A radius of {radius:,.10g} m", "Use a smaller radius.")
        pairs = first.sparse_distance_matrix(second, reach, output_type="ndarray")
        rows, cols = asking[pairs["i"]], offered[pairs["j"]]
        del pairs
        near = points.within(rows, cols, radius)
        rows, cols = rows[near], cols[near]
        counts = np.bincount(rows, minlength=n)
        np.divide(np.bincount(rows, values[cols - n], n), counts, out=means, where=counts > 0)

    lacking = here.index[np.isnan(means)]
    if len(lacking):
        where = f" {both_extents(units_of(layer), units_of(source), 'source')}" if len(lacking) == n else ""
        warn(
            f"{len(lacking):,} of {n:,} units have no value of {column!r} within {radius:,.10g} m and get "
            f"NaN: {listing(lacking)}.{where} Use a larger radius, or fill them in, or a model will drop them."
        )
    return pd.Series(means, index=here.index, name=column)
