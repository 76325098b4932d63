"""Reading and writing through GDAL, with its errors and warnings put in our terms."""

from __future__ import annotations

import csv
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from geochoice._errors import InputError, Option, listing, warn
from geochoice._typing import Array
from geochoice.geometry.crs import SAME_PLACE, code_of, displacement
from geochoice.io.formats.styles import STYLE_TABLE
from geochoice.io.parser_messages import overheard
from geochoice.io.request import Request
from geochoice.values.exact import integers, may_be_rounded, nesting, only_dates, to_json, to_times
from geochoice.values.names import distinct_names, find_name, fold, unused_name

# GDAL goes by content, not by name, and some of its formats refer to other files or to servers.
_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".fgb": b"fgb\x03fgb", ".shp": b"\0\0\x27\x0a"}
_DAMAGED = "The file may be damaged or incomplete; export it again."
_HARMLESS = re.compile("'crs' was not provided|Several features with id|non conformant")
_FAILURES = (DataSourceError, DataLayerError, CRSError, ShapelyError, UnicodeError, NotImplementedError)
# Where a format has no key, GDAL takes a column of this name for the row numbers, and drops its values.
_TAKEN = "OGC_FID"
_DISGUISE = "O~^~FID"
_USUAL_KEYS = {".gpkg": r"fid(_\d+)?", ".gdb": "OBJECTID"}  # what a writer adds to a table that has no key


@contextmanager
def translated(doing: str, advice: str) -> Iterator[None]:
    """Raise GDAL's errors as InputError, and repeat its first warnings as ours."""
    try:
        with overheard(f"pyogrio|{__name__}") as heard:
            yield
    except _FAILURES as error:
        reason = str(error).partition("; It might help")[0]
        raise InputError(f"{doing} failed: {reason.rstrip('.')}. {advice}") from error
    notes = [str(note) for note in heard if isinstance(note, RuntimeWarning | UserWarning)]
    for note in list(dict.fromkeys(note for note in notes if not _HARMLESS.search(note)))[:3]:
        warn(f"{doing}: {note}")


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder. Windows cannot remove one while GDAL or a virus scanner holds a file in it."""
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def has_signature(path: Path, suffix: str) -> bool:
    """Whether a file starts as files of that type do."""
    with path.open("rb") as file:
        return file.read(16).startswith(_SIGNATURES[suffix])


def link(source: Path, name: Path) -> None:
    """Make a file or folder appear under another name."""
    try:
        os.symlink(source, name)
    except OSError:
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, name)


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """The same data under a name that pyogrio does not take apart, as it does at ``!`` and ``;``."""
    if not re.search(r"[!;?]", str(path)):
        yield path
        return
    with scratch_folder() as folder:
        alias = Path(folder, "layer" + path.suffix)
        link(path, alias)
        yield alias


def read_source(source: Path | str, where: str, *, key: str | None = None, **options: Any) -> pd.DataFrame:
    """One layer of a file that GDAL reads, with its feature ids as a first column ``key``."""
    # pyogrio's own frame loses a field that is named twice, or named geometry.
    with translated(f"Reading {where}", _DAMAGED):
        about, ids, shapes, fields = pyogrio.raw.read(
            source, return_fids=True, datetime_as_string=True, **options
        )
        names = about["fields"].tolist()
        types = about["dtypes"]
        columns = list(map(_typed, fields, types, about.get("ogr_subtypes", types)))
        # Integers with gaps come as floats, which round long identifiers.
        if rounded := {
            names[i] for i, field in enumerate(fields) if types[i] == "int64" and may_be_rounded(field)
        }:
            _, exact = pyogrio.read_arrow(source, columns=list(rounded), read_geometry=False, **options)
            for i, column in zip(np.flatnonzero(np.isin(names, list(rounded))), exact.columns, strict=True):
                if column.type == "int64":
                    columns[i] = integers(column.to_pylist())
        geometry = None if shapes is None else gpd.array.from_wkb(shapes, about["crs"], on_invalid="fix")
    if key and key not in names:
        names = [key, *names]
        columns = [ids, *columns]
    frame = pd.DataFrame(
        dict(zip(distinct_names(names, where), columns, strict=True)), pd.RangeIndex(len(ids))
    )
    return frame if geometry is None else with_geometry(frame, geometry)


def _typed(values: Array, dtype: str, subtype: str) -> Any:
    if dtype.startswith("datetime"):
        return to_times(pd.Series(values))
    if subtype == "OFSTJSON":
        with suppress(ValueError):
            return pd.Series([None if text is None else json.loads(text) for text in values], dtype=object)
    return values


def with_geometry(table: pd.DataFrame, shapes: Any) -> gpd.GeoDataFrame:
    """A layer whose shapes are the last column: ``geometry``, unless the table has that name."""
    name = unused_name("geometry", table) if "geometry" in table else "geometry"
    return gpd.GeoDataFrame(table.assign(**{name: shapes}), geometry=name)


def straightened(curves: Sequence[str | bytes], where: str) -> Array:
    """Shapes from WKT or WKB with arcs, which become short lines as in every other format. None if invalid."""
    with scratch_folder() as folder:
        table = Path(folder, "curves.csv")
        with table.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(
                [["shape", "row"], *([c.hex() if isinstance(c, bytes) else c, 0] for c in curves)]
            )
        options: dict[str, Any] = {
            "GEOM_POSSIBLE_NAMES": "shape",
            "KEEP_GEOM_COLUMNS": "NO",
            "MAX_LINE_SIZE": "-1",
        }
        return read_source(f"CSV:{table}", where, **options).geometry.to_numpy()


def choose_layer(source: Path | str, request: Request) -> str:
    with translated(f"Reading {request.where}", _DAMAGED):
        layers = dict(pyogrio.list_layers(source).tolist())
    if request.layer is not None:
        return find_name(request.layer, layers, "layer", request.where)
    names = [name for name, kind in layers.items() if kind is not None]
    names = names or [name for name in layers if name != STYLE_TABLE]
    if not names:
        raise InputError(f"{request.where} holds no vector layer.")
    if len(names) > 1:
        raise InputError(
            f"{request.where} has several layers: {listing(layers, 30)}. Choose one, as in ",
            Option("layer", names[0]),
            ".",
        )
    return names[0]


def read_database(path: Path, request: Request) -> pd.DataFrame:
    """A layer of a GeoPackage, a file geodatabase or a FlatGeobuf file."""
    suffix = path.suffix.lower()
    if not (any(path.glob("*.gdbtable")) if suffix == ".gdb" else has_signature(path, suffix)):
        raise InputError(
            f"{request.where} is not a {suffix} dataset. It is damaged, or has the wrong extension."
        )
    with plainly_named(path) as source:
        layer = choose_layer(source, request)
        with translated(f"Reading {request.where}", _DAMAGED):
            key = pyogrio.read_info(source, layer=layer)["fid_column"] if suffix in _USUAL_KEYS else None
        frame = read_source(source, request.where, key=key, layer=layer)
    asked = fold(key) in map(fold, request.keys)
    return frame.drop(columns=key) if key and not asked and only_counts_rows(frame[key], suffix) else frame


def only_counts_rows(key: pd.Series, suffix: str) -> bool:
    """Whether a primary key is the one that a writer adds by itself, and so says nothing."""
    return bool(re.fullmatch(_USUAL_KEYS[suffix], str(key.name))) and np.array_equal(
        key, range(1, len(key) + 1)
    )


def write_source(frame: pd.DataFrame, path: Path, driver: str, **options: Any) -> None:
    """Write one layer with a GDAL driver to a draft, and confirm that it opens with all its rows."""
    doing = f"Writing {path.name!r}"
    advice = "Nothing was changed."
    table, spatial = _to_arrow(frame, path.name)
    disguised = driver != "GPKG" and _TAKEN in table.column_names
    if disguised:
        table = table.rename_columns([_DISGUISE if name == _TAKEN else name for name in table.column_names])
    with scratch_folder() as folder:
        alias = Path(folder, "layer" + path.suffix) if re.search(r"[!;?]", str(path)) else path
        if alias != path and path.exists():
            shutil.copyfile(path, alias)
        with translated(doing, advice):
            pyogrio.write_arrow(table, alias, driver=driver, **spatial, **options)
            if driver == "ESRI Shapefile" and frame.crs is not None and frame.crs.is_bound:
                # Esri's dialect has no place for a shift to WGS 84.
                alias.with_suffix(".prj").write_text(frame.crs.to_wkt("WKT1_GDAL"), encoding="utf-8")
            found = pyogrio.read_info(alias, layer=options.get("layer"), force_feature_count=True)
        if found["features"] != len(frame) or (spatial.get("crs") and not found["crs"]):
            raise InputError(f"{doing} failed: the file does not give back what was written. {advice}")
        if spatial.get("crs") and found["crs"] != spatial["crs"]:
            _check_place(frame.geometry, found["crs"], path.name)
        for part in Path(folder).iterdir():  # a move would bring the temporary folder's permissions along
            shutil.copyfile(part, path.with_suffix(part.suffix))
    if disguised:
        file, times = (path, -1) if driver == "GeoJSON" else (path.with_suffix(".dbf"), 1)
        file.write_bytes(file.read_bytes().replace(_DISGUISE.encode(), _TAKEN.encode(), times))


def _to_arrow(frame: pd.DataFrame, file: str) -> tuple[pa.Table, dict[str, Any]]:
    """The table, and the arguments that describe its geometry."""
    fields = []
    columns = []
    spatial = {}
    for name, column in frame.items():
        tags = None
        if column.dtype.name == "geometry":
            spatial = {"geometry_name": name, **_describe(column)}
            values = pa.array(_without_measures(column.to_numpy(), file), pa.large_binary())
        elif nesting(column):
            values = pa.array(to_json(column), pa.string())
            tags = {"ARROW:extension:name": "arrow.json"}
        else:
            values = pa.array(column, from_pandas=True)
            if column.dtype.kind == "M":
                values = values.cast(
                    pa.date32() if only_dates(column) else pa.timestamp("ms", values.type.tz), safe=False
                )
            elif values.type in (pa.null(), pa.uint64()):  # GDAL lacks the one, and makes floats of the other
                values = values.cast(pa.int64() if column.dtype.kind == "u" else pa.string())
        fields.append(pa.field(name, values.type, metadata=tags))
        columns.append(values)
    return pa.table(columns, pa.schema(fields)), spatial


def has_measures(shapes: Array) -> bool:
    """Whether some shapes have M values."""
    return shapely.geos_version >= (3, 12) and bool(shapely.has_m(shapes).any())


def _without_measures(shapes: Array, file: str) -> Array:
    """WKB with heights, but no measures, which pyogrio would not read back."""
    if not has_measures(shapes):
        return shapely.to_wkb(shapes)
    warn(f"The shapes have measures (M values), which were left out of {file!r}. Parquet keeps them.")
    flat, raised = (shapely.to_wkb(shapes, output_dimension=size) for size in (2, 3))
    return np.where(shapely.has_z(shapes), raised, flat)


def _describe(shapes: gpd.GeoSeries) -> dict[str, Any]:
    kinds = shapes.geom_type.dropna().replace("LinearRing", "LineString").unique()  # GDAL crashes on rings
    if len(kinds) != 1:
        kind = "Unknown"
    elif shapes.has_z.any():
        kind = f"{kinds[0]} Z"
    else:
        kind = kinds[0]
    return {"geometry_type": kind, "crs": shapes.crs and (code_of(shapes, "EPSG") or shapes.crs.to_wkt())}


def _check_place(shapes: gpd.GeoSeries, stored: str, file: str) -> None:
    meters = displacement(shapes, CRS(stored))
    if meters > SAME_PLACE:
        warn(
            f"{file!r} cannot hold the layer's CRS exactly, and the one that it states puts the layer "
            f"{meters:.3g} m away. Reproject the layer to a CRS with an EPSG code, or write a .parquet file."
        )
