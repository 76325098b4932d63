"""``read_layer``: from a file as it was saved to a GeoDataFrame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import pandas as pd

from geochoice._errors import Advice, InputError, Option, check_choice
from geochoice._typing import CRSLike
from geochoice.io.encoding import check_encoding
from geochoice.io.join import join_by_key
from geochoice.io.paths import FilePath, existing_path
from geochoice.io.request import Request
from geochoice.io.review import review
from geochoice.io.sources import is_table, read_file
from geochoice.io.tables.coordinates import locate, names_geometry, parse_crs
from geochoice.values.names import fold, unused_name
from geochoice.values.nodata import Codes, NoData


def read_layer(
    path: FilePath,
    *,
    layer: str | None = None,
    crs: CRSLike | None = None,
    x: str | None = None,
    y: str | None = None,
    wkt: str | None = None,
    geometry: bool = True,
    join: FilePath | pd.DataFrame | None = None,
    on: str | tuple[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    text: str | Sequence[str] = (),
    na: Codes | None = None,
) -> gpd.GeoDataFrame:
    """Read a GIS layer, or a table with coordinates, WKT or a key to a layer.

    The encoding, separator, decimal mark and header row are found from the file. Where it can be read in
    two ways, a message says so and names the option that decides. A missing CRS, invalid or empty
    geometry and repeated ids are reported in one warning, and left as they are.

    Parameters
    ----------
    path
        A local shapefile, GeoPackage, GeoJSON, TopoJSON, GeoParquet, FlatGeobuf, file geodatabase, CSV or
        xlsx file, or a zip archive or folder that holds one, or the Parquet parts of one. URLs are refused.
    layer
        The layer, where the file has several.
    crs
        The CRS of the coordinates, where the file does not state it, as in ``"EPSG:4326"``. It does not
        reproject.
    x, y, wkt
        A table's coordinate columns, or its WKT column. By default they are recognized: WKT by its
        content, coordinates by names such as ``lon`` and ``lat`` or ``x`` and ``y``.
    geometry
        False returns a plain DataFrame, and asks for no geometry.
    join, on
        A second file, or a frame, whose columns are added to the rows of ``path`` by the key column
        ``on``; give a pair of names if the two differ. Either side may hold the geometry. A key may
        repeat in ``path`` but not in ``join``. Unmatched rows of both are reported.
    sheet
        The sheet, where a workbook has several tables.
    encoding
        The code page of a text file or shapefile, as in ``"cp1252"``.
    sep, decimal
        A table's separator, and its decimal mark (``"."`` or ``","``) for values such as ``1.234``.
    header
        The row that holds a table's column names, counted from 1 as a spreadsheet does.
    text
        Columns of a table to keep as text. Keys, and codes with leading zeros, always are.
    na
        Codes that mean no data, and become missing values: one such as ``-9999`` or ``"unknown"``, a list,
        or a mapping from columns to theirs. A list may hold mappings too.

    Returns
    -------
    geopandas.GeoDataFrame
        One row for each row of ``path``, in the file's order.

    Examples
    --------
    >>> import geochoice as gc
    >>> from pathlib import Path
    >>> _ = Path("lots.csv").write_text("lot;lon;lat;slope\\n007;-71,1;42,4;2,5\\n008;-71,2;42,3;-9999\\n")
    >>> lots = gc.read_layer("lots.csv", na=-9999)
    >>> lots["lot"].tolist(), lots["slope"].tolist(), lots.crs.to_epsg()
    (['007', '008'], [2.5, nan], 4326)
    """
    source = existing_path(path)
    _check_options(x, y, wkt, sep, decimal, header)
    given = None if crs is None else parse_crs(crs)
    named = [name for name in (x, y, wkt) if name is not None]
    request = Request(
        where=repr(source.name),
        expects=_holding(named) if named else names_geometry,
        layer=layer,
        sheet=sheet,
        encoding=None if encoding is None else check_encoding(encoding),
        sep=sep,
        decimal=decimal,
        header=header,
        text=(text,) if isinstance(text, str) else tuple(text),
        na=NoData.parse(na),
    )
    joined = join is not None or on is not None
    frame = _read_joined(source, join, on, request) if joined else read_file(source, request)
    request.na.check_columns(frame, request.where)
    frame = request.na.blank(frame)
    if not geometry:
        return pd.DataFrame(frame.drop(columns=frame.geometry.name) if _is_layer(frame) else frame)
    if named and _is_layer(frame):
        raise InputError(
            f"{request.where} has its own geometry. Leave out ",
            Option("x"),
            ", ",
            Option("y"),
            " and ",
            Option("wkt"),
            ".",
        )
    if not _is_layer(frame):
        frame = locate(pd.DataFrame(frame), x=x, y=y, wkt=wkt, crs=given, where=request.where)
    return review(frame, given, request.where)


def _is_layer(frame: pd.DataFrame) -> bool:
    return isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame


def _holding(names: Sequence[str]) -> Callable[[Sequence[str]], bool]:
    sought = set(map(fold, names))
    return lambda header: sought <= set(map(fold, header))


def _check_options(x: Any, y: Any, wkt: Any, sep: Any, decimal: Any, header: Any) -> None:
    if (x is None) != (y is None) or (x is not None and wkt is not None):
        raise InputError("Give both ", Option("x"), " and ", Option("y"), ", or ", Option("wkt"), " alone.")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(Option("sep", sep), " must be one character, such as ';' or '\\t'.")
    if header is not None and (type(header) is not int or header < 1):
        raise InputError(
            Option("header", header), " must be a row number, counted from 1 as a spreadsheet does."
        )
    check_choice("decimal", decimal, (None, ".", ","))


def _read_joined(source: Path, join: Any, on: Any, request: Request) -> pd.DataFrame:
    """Read both sides. ``layer`` goes to the first that is not a table, ``encoding`` to the tables if any."""
    keys = (on, on) if isinstance(on, str) else on
    if join is None or not isinstance(keys, tuple | list) or len(keys) != 2:
        raise InputError(
            "A join needs ",
            Option("join"),
            Advice(" (a file or a frame)", ""),
            " and ",
            Option("on"),
            " (the key column, or a pair: its name in the file being read, then in the one being joined).",
        )
    sides = [source, join if isinstance(join, pd.DataFrame) else existing_path(join)]
    tables = [not isinstance(side, pd.DataFrame) and is_table(side) for side in sides]
    frames = []
    names = []
    for position, (side, key) in enumerate(zip(sides, keys, strict=True)):
        if isinstance(side, pd.DataFrame):
            names.append("the joined frame")
            frames.append(side.reset_index() if key not in side and key in side.index.names else side)
            continue
        names.append(repr(side.name))
        own = replace(
            request,
            where=names[-1],
            expects=_holding([key]),
            layer=request.layer if not tables[position] and (position == 0 or tables[0]) else None,
            encoding=request.encoding if tables[position] or not any(tables) else None,
            text=() if all(tables) else request.text,
            keys=(key, *request.text),
        )
        frames.append(read_file(side, own))
    frame, other = map(request.na.blank, frames)  # a code in a key must match nothing
    shaped = next((side for side in (frame, other) if _is_layer(side)), None)
    if shaped is None:
        return join_by_key(frame, other, (keys[0], keys[1]), (names[0], names[1]))
    name = shaped.geometry.name
    if shaped is frame and _is_layer(other):
        other = other.drop(columns=other.geometry.name)
    elif shaped is other and name in frame:
        name = unused_name(name, [*frame, *other])
        other = other.rename_geometry(name)
    joined = join_by_key(frame, other, (keys[0], keys[1]), (names[0], names[1]))
    return gpd.GeoDataFrame(joined[[*joined.columns.drop(name), name]], geometry=name, crs=shaped.crs)
