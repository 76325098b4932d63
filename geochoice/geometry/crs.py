"""Naming a CRS by its code without moving the layer."""

from __future__ import annotations

import re

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

SAME_PLACE = 0.01  # meters; more than the rounding of a CRS's parameters in a .prj file moves a point
_NO_DATUM = re.compile(r"(D_)?(unknown|not[ _]specified)", re.IGNORECASE)


def code_of(shapes: gpd.GeoSeries, authority: str | None = None) -> str | None:
    """The code, such as ``EPSG:26986``, of the shapes' own CRS; None if it has none.

    PROJ's best match may add a datum to a bare ellipsoid, or drop a stated shift to WGS 84.
    """
    crs = shapes.crs
    if crs is None:
        return None
    exact = crs.to_authority(authority, min_confidence=100)
    if exact and not crs.is_bound:
        return ":".join(exact)
    match = crs.to_authority(authority)
    if match is None or (crs.datum is not None and _NO_DATUM.match(crs.datum.name) and not crs.is_bound):
        return None
    code = ":".join(match)
    return code if displacement(shapes, CRS(code)) <= SAME_PLACE else None


def displacement(shapes: gpd.GeoSeries, other: CRS) -> float:
    """Meters by which the shapes move on the earth if their coordinates are taken to be in another CRS."""
    corners = shapely.bounds(np.asarray(shapes.array))[:, :2]
    corners = corners[np.isfinite(corners).all(axis=1)]
    if not len(corners):
        return 0.0
    try:
        before, after = (
            Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*corners[0])
            for crs in (shapes.crs, other)
        )
    except ProjError:  # a local grid, which is nowhere on the earth
        return 0.0
    return float(np.nan_to_num(Geod(ellps="WGS84").inv(*before, *after)[2]))
