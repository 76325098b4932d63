"""Statistics of a raster's cells under each unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, Protocol, TypeAlias, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geochoice._errors import InputError, Message, Option, check_choice, warn
from geochoice._options import require_memory
from geochoice._typing import Array, LayerLike, PathLike
from geochoice.covariates._cells import coverage
from geochoice.covariates._raster import Band, opened
from geochoice.covariates._shapes import clean, not_meeting, parts, reprojected
from geochoice.covariates._statistics import Summary
from geochoice.geometry.projection import in_degrees, ruler_for
from geochoice.values.nodata import Code, NoData
from geochoice.values.suspect_codes import CodeWatch
from geochoice.weights._checks import check_count, in_one_crs, units_of

Statistic: TypeAlias = Literal["mean", "sum", "min", "max", "std", "median", "majority", "count", "shares"]

_TILE = 2048  # cells along a side of a group of units that are read together
_BATCH = 1_000_000  # cells in the boxes of the units that are measured at once
_BYTES_PER_CELL = 150


class _Default(int):
    """A default that can be told from the same number when the user gives it."""


_FIRST_BAND = _Default(1)


class OpenRaster(Protocol):
    """A dataset from ``rasterio.open``."""

    def read_masks(self) -> Any: ...


def zonal(
    layer: LayerLike,
    raster: PathLike | OpenRaster,
    stat: Statistic = "mean",
    *,
    band: int = _FIRST_BAND,
    na: Code | list[Code] | None = None,
    variable: str | None = None,
) -> pd.Series | pd.DataFrame:
    """A statistic of a raster's cells under each unit. It needs the extra ``geochoice[raster]``.

    A cell counts by the part of it that a polygon covers, or by a line's length in it, so a unit smaller
    than a cell has a value too. A point takes its cell's value. Cells with no data are left out.

    Parameters
    ----------
    layer
        Points, lines or polygons, in any CRS. If none is on the raster, the error gives both extents.
    raster
        A local file, such as a GeoTIFF, or a dataset that rasterio has open.
    stat
        ``"majority"`` is the value that covers most, for classes. ``"count"`` is the number of cells with
        data. It and ``"sum"`` take each cell's covered part. ``"shares"`` gives each class's share of the
        ground that has data.
    band
        The band, counted from 1. In a netCDF file, each time or level is a band.
    na
        Codes for no data, besides those that the raster states. Unmistakable ones, such as -9999 among
        heights, are left out with a warning even if they are not given; ``na=[]`` takes them as values.
    variable
        The raster's name, where a netCDF file, GeoPackage or geodatabase holds several; or a TIFF's page.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        On the layer's index; missing where a unit has no cell with data (``"count"`` is 0 there). For
        ``"shares"``, a frame with a column for each class, labeled by its value.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> from pathlib import Path
    >>> from shapely import box
    >>> lots = gpd.GeoSeries([box(0, 0, 15, 10), box(20, 0, 30, 10)])
    >>> head = "ncols 3\\nnrows 1\\nxllcorner 0\\nyllcorner 0\\ncellsize 10\\nNODATA_value -1\\n"
    >>> _ = Path("slope.asc").write_text(head + "2 8 -1\\n")
    >>> gc.covariates.zonal(lots, "slope.asc").tolist()
    [4.0, nan]
    """
    check_choice("stat", stat, get_args(Statistic))
    geometry = units_of(layer)
    is_chosen = band is not _FIRST_BAND
    band = check_count("band", band)
    codes = NoData.parse(na)
    with opened(raster, variable, band) as data:
        if not is_chosen:
            data.warn_of_other_times()
        pieces = _on_grid(geometry, data)
        summary, watch = _measure(geometry, pieces, data, stat, codes)
        if na is None or codes.codes:
            certain, doubtful = watch.verdict(are_classes=stat in ("majority", "shares"))
            _warn_of_codes(certain, doubtful)
            if certain:
                summary, _ = _measure(geometry, pieces, data, stat, codes.including(certain))
    return summary.result()


def _measure(
    geometry: gpd.GeoSeries, pieces: tuple[Array, Array, Array], data: Band, stat: str, codes: NoData
) -> tuple[Summary, CodeWatch]:
    """One pass over the cells under the units."""
    single, unit, sides = pieces
    summary = Summary(stat, geometry.index)
    watch = CodeWatch()
    if stat == "count":
        summary.values[~(geometry.isna() | geometry.is_empty)] = 0
    for batch in _batches(single, unit):
        owner, cells, weights = coverage(single[batch], sides)
        stored = data.read(cells, codes)
        known = ~np.isnan(stored)
        watch.see(stored[known])
        summary.add(unit[batch][owner[known]], stored[known] * data.scale + data.offset, weights[known])
    return summary, watch


def _warn_of_codes(certain: list[float], doubtful: list[float]) -> None:
    def holds(codes: list[float]) -> str:
        return "The raster holds " + " and ".join(f"{code:.10g}" for code in codes[:3])

    if certain:
        warn(
            Message(
                f"{holds(certain)}, far from its other values, so those cells were left out as having no data. "
                "To confirm that, pass ",
                Option("na", certain[0] if len(certain) == 1 else certain[:3]),
                "; to take them as values, pass ",
                Option("na", []),
                ".",
            )
        )
    if doubtful:
        warn(
            Message(
                f"{holds(doubtful)}, which was taken as a value. If it means no data, pass ",
                Option("na", doubtful[0]),
                "; if not, pass ",
                Option("na", []),
                ".",
            )
        )


def _check_placed(geometry: gpd.GeoSeries, data: Band) -> None:
    """Without a geotransform a raster has only columns and rows, which a layer with no CRS may share."""
    if data.is_placed:
        return
    problem = "The raster has no geotransform, so nothing says where its cells are."
    if geometry.crs or data.crs:
        raise InputError(
            f"{problem} Put its world file (such as .tfw) beside it, or georeference it in a GIS. If it has "
            "control points or an uneven grid, warp it to a regular one."
        )
    warn(f"{problem} The layer's coordinates were taken as its columns and rows.")


def _on_grid(geometry: gpd.GeoSeries, data: Band) -> tuple[Array, Array, Array]:
    """The single parts of the units that are on the raster, in columns and rows; their units; a cell's sides."""
    _check_placed(geometry, data)
    grid = shapely.box(0, 0, data.width, data.height)
    matrix = data.matrix
    outline = shapely.transform(grid, lambda cells: cells @ data.matrix[:, :2].T + data.matrix[:, 2])
    area = gpd.GeoSeries([outline], crs=data.crs)
    if geometry.crs and area.crs:
        placed = geometry if geometry.crs == area.crs else reprojected(geometry, area.crs, "The layer")
    else:
        placed = in_one_crs(geometry, area, "raster")[0]
    sides = np.hypot(*matrix[:, :2])
    turns = [0]
    if placed.crs and placed.crs.is_geographic:  # in degrees or grads, counted from 0 or from -180
        ruler = ruler_for(placed.crs, np.empty((0, 4)))
        placed = gpd.GeoSeries(in_degrees(placed.to_numpy(), ruler))
        matrix = ruler.to_degrees(matrix.T).T
        outline = shapely.transform(outline, ruler.to_degrees)
        sides[0] *= np.cos(np.radians(np.nanmedian(placed.bounds["miny"])))
        turns += [-360, 360]
    shapes = clean(placed)
    single, unit = parts(shapes)
    whole = shapely.get_dimensions(single) == shapely.get_dimensions(shapes)[unit]
    single = single[whole]
    unit = unit[whole]
    inverse = np.linalg.inv(matrix[:, :2])
    west, _, east, _ = shapely.bounds(single).T
    found = []
    for turn in turns:
        near = np.flatnonzero((east + turn >= outline.bounds[0]) & (west + turn <= outline.bounds[2]))
        corner = matrix[:, 2] - [turn, 0]
        moved = shapely.transform(single[near], lambda xy, corner=corner: (xy - corner) @ inverse.T)
        pieces, within = _clipped(moved, grid)
        found.append((pieces, unit[near][within]))
    single, unit = map(np.concatenate, zip(*found, strict=True))
    if not len(single):
        raise InputError(f"No unit is on the raster. {not_meeting(geometry, area, 'raster')}")
    return single, unit, sides


def _clipped(single: Array, grid: shapely.Polygon) -> tuple[Array, Array]:
    """The parts of the shapes within the grid, and the shape that each is from."""
    bounds = shapely.bounds(single)
    dimension = shapely.get_dimensions(single)
    outside = (bounds < 0).any(axis=1) | (bounds[:, 2:] > grid.bounds[2:]).any(axis=1)
    single[outside] = shapely.intersection(shapely.make_valid(single[outside]), grid)
    pieces, within = parts(single)
    kept = shapely.get_dimensions(pieces) == dimension[within]
    return pieces[kept], within[kept]


def _batches(single: Array, unit: Array) -> Iterator[Array]:
    """The positions of the parts of units that lie together, few enough to measure at once."""
    west, north, east, south = shapely.bounds(single).T
    table = pd.DataFrame(
        {"x": west // _TILE, "y": north // _TILE, "cells": (east - west + 2) * (south - north + 2)}
    )
    units = table.groupby(unit).agg({"x": "min", "y": "min", "cells": "sum"})
    require_memory(
        units["cells"].max() * _BYTES_PER_CELL, "Measuring the largest unit", "Use a coarser raster."
    )
    units["cells"] = units.groupby(["y", "x"])["cells"].cumsum() // _BATCH
    yield from units.loc[unit].groupby(["y", "x", "cells"]).indices.values()
