"""Geometry from a table's coordinate or WKT columns, and back."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice._typing import Array
from geochoice.io.formats.gdal import straightened, with_geometry
from geochoice.values.names import counted, find_name, fold

_CRS_COLUMN = "geometry_crs"
_WKT_NAMES = ("geometry", "wkt", "geom", "thegeom", "wktgeom", "geomwkt", "geometrywkt", "shape", "ewkt")
_LONGITUDES = ("longitude", "lon", "long", "lng", "longitud", "intptlon", "intptlong", "經度", "経度", "经度")
_LATITUDES = ("latitude", "lat", "latitud", "intptlat", "緯度", "纬度")
_PLANE = (
    ("x", "y"),
    ("easting", "northing"),
    ("pointx", "pointy"),
    ("xcoord", "ycoord"),
    ("coordx", "coordy"),
    ("xcoordinate", "ycoordinate"),
)
_WKT = re.compile(
    r"(?i)\s*(srid=\d+;)?\s*((multi)?(point|linestring|polygon|curve|surface)|geometrycollection"
    r"|circularstring|compoundcurve|curvepolygon)\s*[zm ]*[(e]"
)
_HEX = re.compile(r"(?i)0[01]([0-9a-f]{2}){8,}\Z")


def _bare(name: object) -> str:
    """``Longitude (deg)`` and ``POINT_X`` as ``longitude`` and ``pointx``."""
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", fold(name))


def _pairs(names: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Pairs of columns named like coordinates; longitude and latitude, which need no CRS, outrank x and y."""
    for groups in ([(_LONGITUDES, _LATITUDES)], [((x,), (y,)) for x, y in _PLANE]):
        found = [
            (x, y)
            for across, up in groups
            for x in names
            if _bare(x) in across
            for y in names
            if _bare(y) in up
        ]
        if found:
            return found
    return []


def names_geometry(names: Sequence[str]) -> bool:
    """Whether a header has columns named like coordinates or WKT."""
    return bool(_pairs(names)) or any(_bare(name) in _WKT_NAMES for name in names)


def parse_crs(crs: Any) -> CRS:
    """A CRS from anything that pyproj takes."""
    try:
        return CRS.from_user_input(crs)
    except CRSError:
        raise InputError(
            Option("crs", crs), " is not known. Give an EPSG code, as in ", Option("crs", "EPSG:4326"), "."
        ) from None


def _holds_shapes(name: Any, column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    binary = _bare(name) in _WKT_NAMES
    return any(
        (isinstance(value, str) and (_WKT.match(value) or (binary and _HEX.match(value))))
        or (binary and isinstance(value, bytes))
        for value in column.dropna().head(20)
    )


def locate(
    table: pd.DataFrame, *, x: str | None, y: str | None, wkt: str | None, crs: CRS | None, where: str
) -> gpd.GeoDataFrame:
    """A layer from a table. ``crs`` only stops longitude and latitude from being taken as WGS 84."""
    if x is None and wkt is None:
        x, y, wkt = _find_columns(table, where)
    stated = None
    if wkt is not None:
        wkt = find_name(wkt, table, "column", where)
        shapes, stated = _parse_shapes(table[wkt], where)
        table = table.drop(columns=wkt)
    else:
        x, y = (find_name(name, table, "column", where) for name in (x, y))
        across = _coordinate(table[x], where)
        up = _coordinate(table[y], where)
        shapes = shapely.points(across, up)
        shapes[np.isnan(across + up)] = None
        if _bare(x) in _LATITUDES and _bare(y) in _LONGITUDES:
            raise InputError("x is the longitude and y the latitude: pass ", _axes(y, x), ".")
        if crs is None and _bare(x) in _LONGITUDES and _bare(y) in _LATITUDES:
            _check_degrees(table, x, y, (np.abs(across) > 360) | (np.abs(up) > 90), where)
            stated = "EPSG:4326"
    if _CRS_COLUMN in table and table[_CRS_COLUMN].nunique() == 1:
        stated = table[_CRS_COLUMN].dropna().iloc[0]
        table = table.drop(columns=_CRS_COLUMN)
    return with_geometry(table, gpd.array.from_shapely(shapes, None if stated is None else parse_crs(stated)))


def _axes(x: Any, y: Any) -> Message:
    return Message(Option("x", x), Advice(", ", " "), Option("y", y))


def _find_columns(table: pd.DataFrame, where: str) -> tuple[Any, Any, Any]:
    shapes = [name for name, column in table.items() if _holds_shapes(name, column)]
    shapes = [name for name in shapes if name == "geometry"] or shapes
    if len(shapes) > 1:
        raise InputError(
            f"{where} has WKT in {listing(shapes)}. Choose one, as in ", Option("wkt", shapes[0]), "."
        )
    if shapes:
        return None, None, shapes[0]
    pairs = _pairs(list(table))
    if len(pairs) > 1:
        raise InputError(
            f"{where} has several pairs of coordinates: {listing(pairs)}. Choose one, as in ",
            _axes(*pairs[0]),
            ".",
        )
    if not pairs:
        raise InputError(
            f"{where} has no geometry, and no coordinates were recognized among its columns: "
            f"{listing(table, 30)}. Name them with ",
            Option("x"),
            " and ",
            Option("y"),
            ", or ",
            Option("wkt"),
            "; or attach a layer with ",
            Option("join"),
            " and ",
            Option("on"),
            Advice("; or pass geometry=False for a plain table", ""),
            ".",
            topic="no geometry",
        )
    return *pairs[0], None


def _coordinate(column: pd.Series, where: str) -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = column[column.notna().to_numpy() & ~np.isfinite(values)]
    if len(bad):
        raise InputError(
            f"The coordinate {column.name!r} of {where} is not a number in {counted(len(bad), 'row')}: "
            f"{listing(bad)} (index {listing(bad.index)}). Write plain decimal numbers, or leave the cells empty."
        )
    return values


def _check_degrees(table: pd.DataFrame, x: Any, y: Any, outside: Array, where: str) -> None:
    if outside.any():
        first = table[outside].iloc[0]
        raise InputError(
            f"{x!r} and {y!r} of {where} are not degrees in {counted(int(outside.sum()), 'row')} (index "
            f"{listing(table.index[outside])}), such as {first[x]}, {first[y]}. Check whether the two are "
            "swapped or a decimal mark is lost; if they are projected coordinates, pass their ",
            Option("crs"),
            ".",
        )


def _parse_shapes(column: pd.Series, where: str) -> tuple[Array, str | None]:
    """Geometries from WKT, or from the EWKT and WKB that PostGIS exports, and the CRS that they state."""
    values = column.to_numpy(object, na_value=None).copy()
    binary = np.zeros(len(values), bool)
    codes = set()
    for i, value in enumerate(values):
        if isinstance(value, bytes) or (isinstance(value, str) and _HEX.match(value)):
            binary[i] = True
            codes.add(_srid(value if isinstance(value, bytes) else bytes.fromhex(value[:18])))
        elif value is not None:
            prefix = re.match(r"(?i)srid=(\d+);", str(value))
            values[i] = str(value)[prefix.end() if prefix else 0 :]
            codes.add(int(prefix[1]) if prefix else 0)
    shapes = np.full(len(values), None)
    shapes[binary] = _parsed(partial(shapely.from_wkb, on_invalid="fix"), values[binary], where)
    shapes[~binary] = _parsed(partial(shapely.from_wkt, on_invalid="ignore"), values[~binary], where)
    bad = column[column.notna().to_numpy() & shapely.is_missing(shapes)]
    if len(bad):
        cut = " Excel cuts cells at 32,767 characters." if len(str(bad.iloc[0])) > 32_000 else ""
        raise InputError(
            f"Column {column.name!r} of {where} is not valid WKT in {counted(len(bad), 'row')} (index "
            f"{listing(bad.index)}), such as {str(bad.iloc[0])[:60]!r}.{cut} Correct or empty those cells."
        )
    codes -= {0, -1}
    if len(codes) > 1:
        raise InputError(
            f"Column {column.name!r} of {where} mixes the CRSs {listing(codes)}. Export it in one."
        )
    return shapes, f"EPSG:{codes.pop()}" if codes else None


def _srid(wkb: bytes) -> int:
    """The CRS code in the header of PostGIS's extended WKB, or 0."""
    kind, code = struct.unpack_from("<Ii" if wkb[:1] == b"\1" else ">Ii", wkb[:9].ljust(9, b"\0"), 1)
    return code if kind & 0x20000000 else 0


def _parsed(parse: Callable[[Any], Any], values: Array, where: str) -> Array:
    """Shapes by one of Shapely's parsers. Those with arcs, which it does not take, are left to GDAL."""
    with suppress(NotImplementedError):
        return parse(values)
    shapes = np.full(len(values), None)
    curved = []
    for row, value in enumerate(values):
        try:
            shapes[row] = parse(value)
        except NotImplementedError:
            curved.append(row)
    shapes[curved] = straightened(values[curved].tolist(), where)
    return shapes


def to_table(frame: pd.DataFrame) -> pd.DataFrame:
    """A plain table with the geometry as WKT and the CRS beside it, as ``locate`` reads them."""
    table = pd.DataFrame(frame).copy(deep=False)
    if isinstance(frame, gpd.GeoDataFrame):
        table[frame.geometry.name] = frame.geometry.to_wkt(rounding_precision=-1)
        if frame.crs is not None:
            if _CRS_COLUMN in table:
                raise InputError(f"The column name {_CRS_COLUMN!r} is needed for the CRS. Rename the column.")
            code = frame.crs.to_authority(min_confidence=100)
            first = [frame.crs.to_wkt(), *[None] * len(table)][: len(table)]  # too long to repeat
            table[_CRS_COLUMN] = ":".join(code) if code else first
    return table
