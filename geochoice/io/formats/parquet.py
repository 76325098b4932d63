"""Reading Parquet and GeoParquet, as one file or as the parts of one layer."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, TypeVar
from urllib.parse import unquote

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS
from pyproj.exceptions import CRSError

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice.io.request import Request
from geochoice.values.exact import integers, may_be_rounded

AnyPath = TypeVar("AnyPath", bound=PurePath)

SUFFIXES = (".parquet", ".geoparquet")

_FAILURES = (pa.ArrowException, ValueError, NotImplementedError)
_NUMBERING = re.compile(r"[^/]*=[^/]*/|[0-9a-f-]{32,}|\d+")  # partitions, UUIDs and counters
_LONGITUDE_LATITUDE = "OGC:CRS84"  # what both formats mean if they state no CRS
_STORED_INDEX = "__index_level_"


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    """One file."""
    with path.open("rb") as file:
        return _read(file, request.where)


def in_order(files: Iterable[AnyPath]) -> list[AnyPath]:
    """Parts by their names, with numbers compared as numbers: ``part.2`` before ``part.10``."""
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.as_posix()))


def described_schema(file: IO[bytes] | Path) -> pa.Schema:
    """A file's schema, with GeoParquet's description of the shapes however the file itself marks them."""
    footer = pq.read_metadata(file)
    schema = footer.schema.to_arrow_schema()
    metadata = schema.metadata or {}
    geo = json.loads(metadata.get(b"geo", "{}"))
    typed = _typed_shapes(footer, schema)
    if not typed:
        return schema
    columns = geo.setdefault("columns", {})
    for name, stated in typed.items():
        column = columns.setdefault(name, {"encoding": "WKB", "geometry_types": []})
        if "crs" not in column:
            column["crs"] = _projjson(stated, footer.metadata or {})
    geo.setdefault("primary_column", "geometry" if "geometry" in columns else next(iter(columns)))
    geo.setdefault("version", "1.0.0")
    return schema.with_metadata({**metadata, b"geo": json.dumps(geo).encode()})


def _typed_shapes(footer: pq.FileMetaData, schema: pa.Schema) -> dict[str, Any]:
    """The CRS as stated for each column of GeoArrow's WKB type, or of Parquet's GEOMETRY or GEOGRAPHY."""
    found = {}
    for field in schema:
        tags = field.metadata or {}
        if tags.get(b"ARROW:extension:name") == b"geoarrow.wkb":
            found[field.name] = json.loads(tags.get(b"ARROW:extension:metadata") or "{}").get("crs")
    for column in map(footer.schema.column, range(footer.num_columns)):
        if str(column.logical_type).startswith(("Geometry", "Geography")) and column.path in schema.names:
            stated = re.fullmatch(r"\w+\(crs=(.*?)(, algorithm=\w+)?\)", str(column.logical_type), re.DOTALL)
            found.setdefault(column.path, (stated and stated[1]) or _LONGITUDE_LATITUDE)
    return found


def _projjson(stated: Any, metadata: dict[bytes, bytes]) -> dict[str, Any] | None:
    """A CRS in one of Parquet's forms, as GeoParquet has it. None if it is unknown, as ``srid:0`` is."""
    with suppress(CRSError, KeyError):
        if isinstance(stated, str) and stated.startswith("projjson:"):
            stated = metadata[stated.removeprefix("projjson:").encode()].decode()
        if isinstance(stated, str):
            stated = re.sub("^srid:", "EPSG:", stated)
        return CRS.from_user_input(stated).to_json_dict()
    return None


def _table(file: IO[bytes]) -> pa.Table:
    return pq.read_table(file).replace_schema_metadata(described_schema(file).metadata)


def _in_memory(table: pa.Table) -> IO[bytes]:
    """A table as a file, which is what geopandas takes."""
    file = io.BytesIO()
    pq.write_table(table, file, compression=None)
    return file


def _read(file: IO[bytes], where: str) -> pd.DataFrame:
    try:
        schema = described_schema(file)
        if _description(schema) != _description(pq.read_schema(file)):
            file = _in_memory(_table(file))
        frame = gpd.read_parquet(file) if _description(schema) else pd.read_parquet(file)
        for field in schema:  # integers with gaps come as floats, which round long identifiers
            if pa.types.is_integer(field.type) and field.name in frame and may_be_rounded(frame[field.name]):
                frame[field.name] = integers(pq.read_table(file, columns=[field.name])[0].to_pylist())
    except _FAILURES as error:
        raise InputError(f"{where} cannot be read as Parquet ({error}). Export it again.") from error
    return frame


def read_parts(
    files: Sequence[PurePosixPath], opener: Callable[[PurePosixPath], IO[bytes]], where: str
) -> pd.DataFrame | None:
    """Files as one layer, in the order of their numbers; None if they are different layers."""
    files = in_order(files)
    numbered = len({_NUMBERING.sub("", str(file)) for file in files}) == 1
    tables: list[pa.Table] = []
    try:
        for file in files:
            with opener(file) as data:
                tables.append(_table(data))
            if _layout(tables[-1]) != _layout(tables[0]):
                if not numbered:
                    return None
                raise InputError(
                    f"{str(file)!r} and {str(files[0])!r} in {where} differ in their columns or CRS, so they "
                    "are not parts of one layer. Choose one, as in ",
                    Option("layer", str(file)),
                    ".",
                )
        whole = pa.concat_tables(tables, promote_options="permissive")
        # An index that only some parts store would be missing in the others.
        partial = [name for name in whole.column_names if any(name not in t.column_names for t in tables)]
        joined = _in_memory(whole.drop_columns(partial))
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(f"The parts in {where} cannot be read as one Parquet layer ({error}).") from error
    frame = _read(joined, where)
    if frame.index.names == [None] and not frame.index.is_unique:  # each part counted its own rows
        frame = frame.reset_index(drop=True)
    _add_partitions(frame, files, [len(table) for table in tables])
    if not numbered:
        warn(
            Message(
                f"The files in {where} have the same columns, and were read as one layer: "
                f"{listing(map(str, files))}. To read one alone, name it with ",
                Option("layer"),
                ".",
            )
        )
    return frame


def _description(schema: pa.Schema) -> dict[str, Any]:
    return json.loads((schema.metadata or {}).get(b"geo", "{}"))


def _layout(table: pa.Table) -> tuple[set[str], dict[str, Any]]:
    """What parts must share: the names of the columns, and the CRS of each that has shapes."""
    shapes = _description(table.schema).get("columns", {})
    stated = {name: about.get("crs", _LONGITUDE_LATITUDE) for name, about in shapes.items()}
    names = {name for name in table.column_names if not name.startswith(_STORED_INDEX)}
    return names, {name: crs and CRS.from_user_input(crs) for name, crs in stated.items()}


def _add_partitions(frame: pd.DataFrame, files: Sequence[PurePosixPath], rows: list[int]) -> None:
    """Folders such as ``town=Lee`` hold a column that the files themselves leave out."""
    found = pd.DataFrame(
        [dict(unquote(up).split("=", 1) for up in file.parent.parts if "=" in up) for file in files]
    )
    for name in found.columns.difference(frame.columns, sort=False):
        values = found[name].mask(found[name] == "__HIVE_DEFAULT_PARTITION__")
        if values.dropna().str.fullmatch(r"0|-?[1-9]\d{0,14}").all():
            values = pd.to_numeric(values)
        frame[name] = values.repeat(rows).array
