"""Statistics of a raster's cells under each unit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, Protocol, TypeAlias, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geochoice._errors import InputError, Message, MissingExtraError, Option, check_choice, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array, LayerLike, PathLike
from geochoice.covariates._cells import coverage
from geochoice.covariates._shapes import clean, not_meeting, parts, reprojected
from geochoice.geometry.projection import in_degrees, ruler_for
from geochoice.io.paths import existing_path
from geochoice.values.nodata import Code, NoData
from geochoice.weights._checks import check_count, in_one_crs, units_of

Statistic: TypeAlias = Literal["mean", "sum", "min", "max", "std", "median", "majority", "count"]

# Formats that hold their own cells. Others, such as VRT, may refer to servers.
_DRIVERS = (
    "GTiff HFA AIG AAIGrid GRASSASCIIGrid EHdr ENVI RST SAGA GSBG GPKG OpenFileGDB netCDF JP2OpenJPEG PNG XYZ"
)
_TILE = 2048  # cells along a side of what is read at once
_BATCH = 1_000_000  # cells in the boxes of the units that are measured at once
_BYTES_PER_CELL = 150


class OpenRaster(Protocol):
    """A dataset from ``rasterio.open``."""

    def read_masks(self) -> Any: ...


def zonal(
    layer: LayerLike,
    raster: PathLike | OpenRaster,
    stat: Statistic = "mean",
    *,
    band: int = 1,
    na: Code | list[Code] | None = None,
) -> pd.Series:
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
        data. It and ``"sum"`` take each cell's covered part.
    band
        The band, counted from 1.
    na
        Codes for no data, besides the one that the raster states.

    Returns
    -------
    pandas.Series
        On the layer's index; missing where a unit has no cell with data (``"count"`` is 0 there).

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
    band = check_count("band", band)
    codes = NoData.parse(na)
    result = np.full(len(geometry), np.nan)
    suspects: set[float] = set()
    with _opened(raster) as data:
        if band > data.count:
            raise InputError(Option("band", band), f" is past the raster's last, which is {data.count}.")
        single, unit, sides = _on_grid(geometry, data)
        if stat == "count":
            result[~(geometry.isna() | geometry.is_empty)] = 0
        for batch in _batches(single, unit):
            owner, cells, weights = coverage(single[batch], sides)
            stored = codes.blank(pd.DataFrame({"value": _read(data, band, cells)}))["value"].to_numpy(float)
            suspects.update(stored[np.isin(stored, (-9999, -32768)) | (np.abs(stored) > 1e30)][:1].tolist())
            values = stored * data.scales[band - 1] + data.offsets[band - 1]
            known = np.isfinite(stored)
            rows, group = np.unique(unit[batch][owner[known]], return_inverse=True)
            if len(rows):
                result[rows] = _summarize(stat, group, values[known], weights[known])
    if suspects:
        warn(
            Message(
                f"The raster holds {listing(sorted(suspects))}, which was taken as a value. If it means no data, pass ",
                Option("na", min(suspects)),
                ".",
            )
        )
    return pd.Series(result, geometry.index, name=stat)


@contextmanager
def _opened(raster: Any) -> Iterator[Any]:
    if hasattr(raster, "read_masks"):
        yield raster
        return
    try:
        import rasterio
    except ImportError as error:
        raise MissingExtraError("A raster needs rasterio: install the extra geochoice[raster].") from error
    path = existing_path(raster)
    try:
        with rasterio.Env(), rasterio.io.DatasetReader(str(path), driver=_DRIVERS.split()) as data:
            yield data
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"{path.name!r} cannot be read as a raster ({error.__cause__ or error}). Save it as a GeoTIFF, or "
            "open it with rasterio and pass the dataset."
        ) from error


def _on_grid(geometry: gpd.GeoSeries, data: Any) -> tuple[Array, Array, Array]:
    """The single parts of the units that are on the raster, in columns and rows; their units; a cell's sides."""
    grid = shapely.box(0, 0, data.width, data.height)
    matrix = np.reshape(data.transform, (3, 3))[:2]
    outline = shapely.transform(grid, lambda cells: cells @ matrix[:, :2].T + matrix[:, 2])
    area = gpd.GeoSeries([outline], crs=data.crs.to_wkt() if data.crs else None)
    if geometry.crs and area.crs:
        placed = geometry if geometry.crs == area.crs else reprojected(geometry, area.crs, "The layer")
    else:
        placed = in_one_crs(geometry, area, "raster")[0]
    sides = np.hypot(*matrix[:, :2])
    turns = [0]
    if placed.crs and placed.crs.is_geographic:  # the raster may count longitudes from 0 or from -180
        shapes = placed.to_numpy()
        placed = gpd.GeoSeries(in_degrees(shapes, ruler_for(placed.crs, np.empty((0, 4)))))
        sides[0] *= np.cos(np.radians(np.nanmedian(shapely.bounds(shapes)[:, 1])))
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


def _read(data: Any, band: int, cells: Array) -> Array:
    """The values of cells given as (column, row); NaN where the raster has no data."""
    cells = cells.clip(0, [data.width - 1, data.height - 1])
    values = np.empty(len(cells))
    tiles = cells // (2 * _TILE) @ [1, data.width]
    for tile in pd.unique(tiles):
        own = cells[tiles == tile]
        (left, top) = own.min(axis=0).tolist()
        (right, bottom) = (own.max(axis=0) + 1).tolist()
        window = data.read(band, window=((top, bottom), (left, right)), masked=True)
        values[tiles == tile] = window[own[:, 1] - top, own[:, 0] - left].astype(float).filled(np.nan)
    return values


def _summarize(stat: Statistic, group: Array, values: Array, weights: Array) -> Array:
    """The weighted statistic of each group. Groups are numbered from 0, and none is empty."""
    if stat in ("min", "max"):
        return pd.Series(values).groupby(group).agg(stat).to_numpy()
    count = np.bincount(group, weights)
    total = np.bincount(group, weights * values)
    if stat in ("median", "majority"):
        shares = pd.Series(weights / count[group]).groupby([group, values]).sum()
        # Rounded, so that a tie goes to the lower value whatever the CRS.
        merit = shares.round(6) if stat == "majority" else shares.groupby(level=0).cumsum().round(6) >= 0.5
        best = merit.reset_index(drop=True).groupby(shares.index.get_level_values(0)).idxmax()
        return shares.index.get_level_values(1)[best].to_numpy()
    if stat == "std":
        return np.sqrt(np.bincount(group, weights * (values - (total / count)[group]) ** 2) / count)
    return {"count": count, "sum": total, "mean": total / count}[stat]
