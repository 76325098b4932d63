"""Arrays and frames to Parquet and back, with their exact types.

Parquet holds only numbers, text and bytes. What they stand for is said by a *description*, which is plain data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from geochoice._typing import Array
from geochoice.geometry.shapes import has_geometry
from geochoice.values.names import unused_name
from geochoice.values.plain_data import from_plain, to_plain

_BYTES_PER_VALUE = 16  # a number in Arrow and again in NumPy
_COPIES = 3  # of text and shapes: unpacked, in Arrow, and as objects
# Under any other, a small page can stand for far more than its stated size.
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED"}


def to_parquet(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table, sink, compression="zstd", use_dictionary=False, write_statistics=False, store_schema=False
    )
    return memoryview(sink.getvalue())


def from_parquet(content: bytes, require_room: Callable[[float], None]) -> pa.Table:
    """The table. ``require_room`` is given its size in memory before any of it is unpacked."""
    file = pq.ParquetFile(pa.BufferReader(content))
    size = 0
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if not set(column.encodings) <= _ENCODINGS:
                raise ValueError(f"a table has the encodings {column.encodings}")
            size += _BYTES_PER_VALUE * column.num_values + _COPIES * column.total_uncompressed_size
    require_room(size)
    return file.read(use_threads=False)


def array_table(array: Array) -> tuple[pa.Table, dict[str, Any]]:
    """An array of numbers as one column, row after row, and its description."""
    return pa.table({"values": array.ravel()}), {"shape": list(array.shape)}


def array_from(table: pa.Table, description: dict[str, Any]) -> Array:
    return np.array(table["values"].to_numpy()).reshape(description["shape"])


def frame_table(frame: pd.DataFrame) -> tuple[pa.Table, dict[str, Any]]:
    """A frame's index levels and columns as a table, and its description."""
    stored: dict[str, Any] = {}

    def described(values: pd.Series) -> dict[str, Any]:
        field = unused_name("index" if values.name is None else str(values.name), stored)
        stored[field], description = _encoded(values)
        return {"name": to_plain(values.name), "field": field, **description}

    index = frame.index
    columns = [described(column) for _, column in frame.items()]
    levels = [described(index.get_level_values(level).to_series()) for level in range(index.nlevels)]
    geometry = frame.active_geometry_name if has_geometry(frame) else None
    return pa.table(stored), {"index": levels, "columns": columns, "geometry": to_plain(geometry)}


def frame_from(table: pa.Table, description: dict[str, Any]) -> pd.DataFrame:
    def decoded(part: str) -> list[pd.Series]:
        return [
            _decoded(table[each["field"]], each).rename(from_plain(each["name"]))
            for each in description[part]
        ]

    levels = [pd.Index(level, dtype=level.dtype, tupleize_cols=False) for level in decoded("index")]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    frame = pd.DataFrame({column.name: column for column in decoded("columns")}, pd.RangeIndex(len(index)))
    geometry = from_plain(description["geometry"])
    if geometry is not None:
        frame = gpd.GeoDataFrame(frame, geometry=geometry)
    return frame.set_axis(index)


def _encoded(values: pd.Series) -> tuple[Any, dict[str, Any]]:
    """Shapes, numbers and text stand for themselves. Any other value is a position in a list of the distinct ones."""
    dtype = values.dtype
    if dtype.name == "geometry":
        crs = values.array.crs
        wkb = pa.array(shapely.to_wkb(np.asarray(values.array)), pa.large_binary())
        return wkb, {"type": "geometry", "crs": None if crs is None else crs.to_wkt()}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = to_plain(dtype.categories)
        return values.cat.codes.to_numpy(), {
            "type": "category",
            "values": categories,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return values.to_numpy(), {"type": "number"}
    if pd.api.types.infer_dtype(values) == "string":
        text = pa.array(values.to_numpy(object), pa.large_string(), from_pandas=True)
        return text, {"type": "text", "dtype": str(dtype)}
    try:
        codes, distinct = values.factorize()
    except TypeError:  # cells that hold lists
        codes = np.arange(len(values))
        distinct = pd.Index(values)
    return codes, {"type": "coded", "values": to_plain(distinct)}


def _decoded(column: pa.ChunkedArray, description: dict[str, Any]) -> pd.Series:
    kind = description["type"]
    values = np.array(column.to_numpy())
    if kind == "geometry":
        return gpd.GeoSeries(gpd.array.from_wkb(values, description["crs"]))
    if kind == "number":
        return pd.Series(values)
    if kind == "text":
        return pd.Series(values, dtype=description["dtype"])
    distinct = from_plain(description["values"])
    if kind == "category":
        return pd.Series(pd.Categorical.from_codes(values, distinct, description["ordered"]))
    return pd.Series(distinct, dtype=distinct.dtype).reindex(values).reset_index(drop=True)
