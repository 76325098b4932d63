"""Reading Parquet and GeoParquet, as one file or as the parts of one layer."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice.io.request import Request
from geochoice.values.exact import integers, may_be_rounded

SUFFIXES = (".parquet", ".geoparquet")

_FAILURES = (pa.ArrowException, ValueError, NotImplementedError)
_NUMBERING = re.compile(r"[^/]*=[^/]*/|[0-9a-f-]{32,}|\d+")  # partitions, UUIDs and counters
_STORED_INDEX = "__index_level_"


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    """One file."""
    with path.open("rb") as file:
        return _read(file, request.where)


def _read(file: IO[bytes], where: str) -> pd.DataFrame:
    try:
        schema = pq.read_schema(file)
        frame = gpd.read_parquet(file) if b"geo" in (schema.metadata or {}) else pd.read_parquet(file)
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
    files = sorted(files, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), str(file)))
    numbered = len({_NUMBERING.sub("", str(file)) for file in files}) == 1
    tables: list[pa.Table] = []
    try:
        for file in files:
            with opener(file) as data:
                tables.append(pq.read_table(data))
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
        joined = io.BytesIO()
        pq.write_table(whole.drop_columns(partial), joined, compression=None)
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


def _layout(table: pa.Table) -> tuple[set[str], dict[str, Any]]:
    """What parts must share: the names of the columns, and the CRS of each that has shapes."""
    shapes = json.loads((table.schema.metadata or {}).get(b"geo", "{}")).get("columns", {})
    stated = {name: about.get("crs", "OGC:CRS84") for name, about in shapes.items()}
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
