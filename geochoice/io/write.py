"""``write_layer``: a frame to a file, whole or not at all."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa

from geochoice._errors import Advice, InputError, Option, listing, warn
from geochoice.io.atomic import blaming_a_full_disk, replacing
from geochoice.io.formats.gdal import has_measures
from geochoice.io.formats.geojson import write_geojson
from geochoice.io.formats.geopackage import write_geopackage
from geochoice.io.formats.shapefile_writer import write_shapefile
from geochoice.io.paths import FilePath, local_path
from geochoice.io.tables.coordinates import to_table
from geochoice.io.tables.delimited import write_csv
from geochoice.io.tables.workbook import MAX_CHARACTERS, write_workbook
from geochoice.values.exact import nesting, to_json
from geochoice.values.names import unused_name

SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".parquet", ".geoparquet", ".csv", ".xlsx")


def write_layer(
    frame: pd.DataFrame,
    path: FilePath,
    *,
    layer: str | None = None,
    styles: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a layer or a table, whole or not at all.

    An index that is named, or is not 0, 1, 2, ..., is written as the first columns (Parquet keeps it as
    the index). What a format cannot hold is refused or reported, never changed silently.

    Parameters
    ----------
    frame
        A GeoDataFrame, or a plain DataFrame for any format but shapefile and GeoJSON.
    path
        A local file, whose extension gives the format: ``.gpkg``, ``.shp``, ``.geojson``, ``.parquet``,
        ``.csv`` or ``.xlsx``. The last two hold the geometry as WKT.
    layer
        The layer's name in a GeoPackage; by default the file's. A new name adds a layer to an existing file.
    styles
        QGIS styles (QML) by name, saved in a GeoPackage. The layer opens in the first.
    overwrite
        Whether to replace an existing file. In a GeoPackage only the one layer is replaced.

    Returns
    -------
    pathlib.Path
        The file written.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> wells = gpd.GeoDataFrame({"depth": [12.5]}, geometry=gpd.points_from_xy([-71.1], [42.4]), crs=4326)
    >>> gc.write_layer(wells, "wells.gpkg", layer="wells", overwrite=True).name
    'wells.gpkg'
    """
    if not isinstance(frame, pd.DataFrame):
        hint = " For a fitted model, use its to_file." if hasattr(frame, "to_geodataframe") else ""
        raise InputError(f"write_layer takes a frame and then a path, not a {type(frame).__name__}.{hint}")
    target = local_path(path)
    suffix = target.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"The extension of {target.name!r} gives no format. Use {listing(SUFFIXES, 9)}.")
    if layer is not None and (suffix != ".gpkg" or not isinstance(layer, str) or not layer.strip()):
        raise InputError(Option("layer", layer), " must be a name, and only a GeoPackage (.gpkg) has layers.")
    if styles and suffix != ".gpkg":
        raise InputError(
            "Only a GeoPackage (.gpkg) holds styles. Write one, or leave ", Option("styles"), " out."
        )
    frame = _named(frame)
    if suffix.endswith("parquet"):
        with replacing(target, overwrite=overwrite) as draft:
            _write_parquet(frame, draft)
        return target
    frame = _flat(_with_index(frame), suffix)
    if suffix in (".shp", ".geojson", ".json") and not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(
            f"A {suffix} file needs geometry, and the frame has none. Write .csv, .xlsx or .gpkg."
        )
    if suffix == ".gpkg":
        write_geopackage(frame, target, layer=layer, styles=styles or {}, overwrite=overwrite)
    elif suffix == ".shp":
        write_shapefile(_finite(frame, suffix), target, overwrite=overwrite)
    else:
        with replacing(target, overwrite=overwrite) as draft:
            if suffix == ".csv":
                write_csv(to_table(frame), draft)
            elif suffix == ".xlsx":
                with blaming_a_full_disk(draft, frame):
                    write_workbook(_fit_cells(frame), draft)
            else:
                write_geojson(_finite(frame, suffix), draft)
    return target


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """A shallow copy whose columns have distinct text names; a GeoDataFrame only if it has geometry."""
    names = [
        "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The frame has several columns named {listing(repeated)}. Rename or drop them.")
    table = pd.DataFrame(frame).set_axis(names, axis=1)
    shapes = [name for name in names if table[name].dtype.name == "geometry"]
    active = str(getattr(frame, "active_geometry_name", None))
    return gpd.GeoDataFrame(table, geometry=active if active in shapes else shapes[0]) if shapes else table


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a meaningful index copied to its first columns."""
    index = frame.index
    frame = frame.copy(deep=False)
    if index.names == [None] and index.equals(pd.RangeIndex(len(index))):
        return frame
    for level in reversed(range(index.nlevels)):
        values = index.get_level_values(level)
        default = "index" if index.nlevels == 1 else f"level_{level}"
        name = default if values.name is None else str(values.name)
        if name not in frame or not values.equals(pd.Index(frame[name])):
            frame.insert(0, unused_name(name, frame), values)
    return frame


def _flat(frame: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """Columns as numbers, booleans, times or text; as bytes, lists and mappings where the format has them."""
    active = frame.geometry.name if isinstance(frame, gpd.GeoDataFrame) else None
    for name in frame.columns.drop(active) if active else frame.columns:
        column = frame[name]
        if column.dtype.name == "geometry":
            column = gpd.GeoSeries(column).to_wkt(rounding_precision=-1)
        elif isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype | pd.SparseDtype):
            column = column.astype(object)
        if column.dtype == object:
            column = _narrowed(column, dates=suffix in (".gpkg", ".shp"))
        if column.dtype.kind == "f":
            column = column.astype("float64")
        elif column.dtype.kind not in "iubM" or (column.dtype.kind == "u" and (column >= 2**63).any()):
            column = _as_stored(name, column, suffix)
        frame[name] = column
    return frame


def _narrowed(column: pd.Series, *, dates: bool) -> pd.Series:
    """Python objects under the type that they share, if there is one."""
    present = column.dropna()
    kind = pd.api.types.infer_dtype(present)
    if kind == "decimal" and all(value.as_tuple().exponent == 0 for value in present):  # a database's ids
        kind = "integer"
        column = pd.Series([None if pd.isna(v) else int(v) for v in column], column.index, object)
    if kind == "integer":
        return column.astype("Int64") if present.abs().max() < 2**63 else column
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype("Float64")
    if kind == "datetime" or (kind == "date" and dates):
        with suppress(ValueError):  # times in several zones stay text
            return pd.to_datetime(column)
    return column.astype("boolean") if kind == "boolean" else column


def _as_stored(name: str, column: pd.Series, suffix: str) -> pd.Series:
    """A column that is no number or time: text, unless the format has a type for it."""
    spell: Callable[[Any], object] = str
    if nesting(column):
        if suffix in (".gpkg", ".geojson", ".json"):
            return column
        warn(f"A {suffix} file has no lists, so column {name!r} is written as JSON text. A .gpkg keeps them.")
        return to_json(column)
    if pd.api.types.infer_dtype(column.dropna()) == "bytes":
        spell = bytes if suffix == ".gpkg" else bytes.hex
        if suffix != ".gpkg":
            warn(
                f"A {suffix} file has no bytes, so column {name!r} is written as hexadecimal text. A .gpkg keeps them."
            )
    values = [spell(value) if ok else None for value, ok in zip(column, column.notna(), strict=True)]
    return pd.Series(values, column.index, dtype=object)


def _finite(frame: pd.DataFrame, suffix: str) -> pd.DataFrame:
    for name in frame.select_dtypes("float"):
        infinite = np.isinf(frame[name].to_numpy())
        if infinite.any():
            raise InputError(
                f"A {suffix} file cannot hold the infinite values in column {name!r} (rows "
                f"{listing(frame.index[infinite])}). Replace them, or write a .gpkg or .parquet file."
            )
    return frame


def _fit_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The table for a sheet, without the geometry if some of it would be cut."""
    table = to_table(frame)
    if isinstance(frame, gpd.GeoDataFrame):
        name = frame.geometry.name
        if long := [row for row, wkt in table[name].dropna().items() if len(wkt) > MAX_CHARACTERS]:
            warn(
                f"The geometry was left out of the workbook: a cell holds {MAX_CHARACTERS:,} characters, too "
                f"few for rows {listing(long)}. Write a .csv or .gpkg file to keep it."
            )
            return table[frame.columns.drop(name)]
    return table


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    for name in frame.select_dtypes("category"):
        if isinstance(frame[name].cat.categories, pd.IntervalIndex):  # Parquet has no category of intervals
            frame[name] = frame[name].cat.rename_categories(str)
    for name in frame.select_dtypes("geometry"):
        if has_measures(frame[name].to_numpy()):
            warn(
                f"The shapes have measures (M values), which GeoParquet 1 does not provide for. They are kept in "
                f"{path.name!r}, but other programs may refuse them. To drop them, write a .gpkg file."
            )
    try:
        with path.open("wb") as file:
            frame.to_parquet(file)
    except (pa.ArrowException, OverflowError) as error:
        reason = "; ".join(map(str, error.args))
        raise InputError(
            f"Parquet needs one plain type in each column ({reason}). Convert it ",
            Advice("with astype", "in the file"),
            ".",
        ) from error
