"""The public builders of graphs from geometry."""

from __future__ import annotations

from geochoice._typing import Graph, LayerLike
from geochoice.weights._spec import GraphSpec


def contiguity(
    layer: LayerLike,
    *,
    rook: bool = False,
    tolerance: float = 0,
    inverse_distance: bool = False,
    by: str | None = None,
) -> Graph:
    """Link polygons that touch or overlap, whether or not they share vertices.

    Invalid polygons are repaired on a copy. Islands, empty geometry and hubs stay in the graph, and a
    warning names them.

    Parameters
    ----------
    layer
        A GeoDataFrame or GeoSeries of polygons (or lines), in any CRS.
    rook
        Ask for a stretch of common border, or an overlap: meeting at points is not enough. With a
        tolerance, sides that face each other across the gap count as a common border.
    tolerance
        Also link polygons up to this many meters apart: 0.1 closes hairline gaps, and 20 reaches across
        a street. With no CRS it is in the layer's units, with a warning.
    inverse_distance
        Weight each link by 1 / meters between centroids instead of 1: type 2 rather than type 1 in
        Hoshino, "GMM Estimation of Spatial Autoregressive Probit Models".
    by
        A column, such as the year of stacked rows. Units are linked only within each of its values.

    Returns
    -------
    libpysal.graph.Graph
        Labeled by the layer's index, symmetric, and not standardized.

    Raises
    ------
    MemoryLimitError
        If the links would not fit in ``geochoice.options.memory_limit_gb``. They are counted first.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> gc.weights.describe(gc.weights.contiguity(town, tolerance=20)).symmetric
    True
    """
    return GraphSpec("rook" if rook else "queen", tolerance, inverse_distance, by).graph(layer)


def knn(layer: LayerLike, k: int, *, inverse_distance: bool = False, by: str | None = None) -> Graph:
    """Link each unit to its k nearest neighbors.

    Parameters
    ----------
    layer
        A GeoDataFrame or GeoSeries in any CRS. Polygons and lines are measured from their centroids.
    k
        The number of neighbors. Equally distant units are chosen by position and then by label, so the
        order of the rows does not matter. Units at one place choose each other first, never themselves.
    inverse_distance
        Weight each link by 1 / meters instead of 1. Units at one place count as half as far apart as
        their nearest neighbor elsewhere.
    by
        A column, such as the year of stacked rows. Units are linked only within each of its values.

    Returns
    -------
    libpysal.graph.Graph
        Labeled by the layer's index, not standardized, and in general not symmetric.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> gc.weights.describe(gc.weights.knn(town, 6)).neighbors.unique().tolist()
    [6]
    """
    return GraphSpec("knn", k, inverse_distance, by).graph(layer)


def distance_band(
    layer: LayerLike, radius: float, *, inverse_distance: bool = False, by: str | None = None
) -> Graph:
    """Link all units that are no farther apart than a radius.

    Parameters
    ----------
    layer
        A GeoDataFrame or GeoSeries in any CRS. Polygons and lines are measured from their centroids.
    radius
        Meters, whatever the CRS. With no CRS it is in the layer's units, with a warning.
    inverse_distance
        Weight each link by 1 / meters instead of 1. Units at one place count as half as far apart as
        their nearest neighbor elsewhere.
    by
        A column, such as the year of stacked rows. Units are linked only within each of its values.

    Returns
    -------
    libpysal.graph.Graph
        Labeled by the layer's index, symmetric, and not standardized.

    Raises
    ------
    MemoryLimitError
        If the links would not fit in ``geochoice.options.memory_limit_gb``. They are counted first.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> gc.weights.describe(gc.weights.distance_band(town, 150)).symmetric
    True
    """
    return GraphSpec("band", radius, inverse_distance, by).graph(layer)
