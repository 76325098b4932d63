"""A GeoParquet file or folder as chunks of rows. The driver reads only the footers."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from pyproj import CRS

from geochoice._errors import Advice, InputError, Message
from geochoice._typing import Array
from geochoice.io.formats.parquet import described_schema, in_order
from geochoice.io.formats.table_logs import current_files, folder_opener
from geochoice.io.paths import FilePath, existing_path

_SUFFIXES = (".parquet", ".geoparquet", ".parq", ".pq")
_MOST_CHUNKS = 100
_SMALL_CHUNK = 50_000
_LARGEST_CHUNK = 1_000_000
_CONVERT = Message(
    "Save the layer as GeoParquet, with ", Advice("layer.to_parquet(path) or ", ""), "ogr2ogr -f Parquet."
)


class _Span(NamedTuple):
    """Some rows of one row group, and its file's size and time when the footer was read."""

    group: Any
    start: int
    stop: int
    stamp: tuple[int, int]


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of the layer. ``first`` is the number of rows before them."""

    first: int
    spans: list[_Span]


@dataclass(frozen=True)
class Layout:
    """What all the files have in common."""

    schema: pa.Schema
    rows: int
    geometry: str
    encoding: str
    crs: Any

    @property
    def index(self) -> list[Any]:
        """The stored index: names of columns, or the description of a range."""
        return (self.schema.pandas_metadata or {}).get("index_columns", [])

    @property
    def empty(self) -> pd.DataFrame:
        """The columns, with their types and no rows."""
        return self.frame(self.schema.empty_table(), np.arange(0))

    def read(self, chunk: Chunk, columns: list[str]) -> pa.Table:
        pieces = []
        for group, start, stop, stamp in chunk.spans:
            if _stamp(group.path) != stamp:
                raise InputError(f"{group.path!r} has changed since the fit began. Fit the model again.")
            try:
                for batch in group.to_batches(schema=self.schema, columns=columns, use_threads=False):
                    if start < len(batch):
                        pieces.append(batch[max(start, 0) : stop])
                    start -= len(batch)
                    stop -= len(batch)
                    if stop <= 0:
                        break
            except (pa.ArrowException, OSError) as error:
                raise InputError(
                    f"{group.path!r} cannot be read: {error}. Copy or export it again."
                ) from error
        return pa.Table.from_batches(pieces).replace_schema_metadata(self.schema.metadata)

    def frame(self, table: pa.Table, numbers: Array) -> pd.DataFrame:
        """Rows without their geometry, labeled as reading the whole layer would label them."""
        if self.geometry in table.column_names:
            table = table.drop_columns([self.geometry])
        frame = table.to_pandas()
        if any(isinstance(level, str) for level in self.index):
            return frame
        for level in self.index:
            if len(range(level["start"], level["stop"], level["step"])) == self.rows:
                numbers = level["start"] + level["step"] * numbers
        return frame.set_axis(pd.Index(numbers))

    def shapes(self, column: pa.ChunkedArray) -> Array:
        if not len(column):
            return np.empty(0, object)
        kind = {"ARROW:extension:name": f"geoarrow.{self.encoding.lower()}"}
        table = pa.table([column], pa.schema([pa.field("geometry", column.type, metadata=kind)]))
        try:
            return np.asarray(gpd.GeoDataFrame.from_arrow(table).geometry.array)
        except Exception as error:
            raise InputError(f"The column {self.geometry!r} holds unreadable geometry: {error}") from error


@dataclass(frozen=True)
class Source:
    """A layer on disk, and the chunks in which it is read."""

    path: Path
    layout: Layout
    chunks: list[Chunk]

    def closed(self) -> Closed:
        sizes = {span.group.path: span.stamp[0] for chunk in self.chunks for span in chunk.spans}
        return Closed(str(self.path), self.layout.rows, sum(sizes.values()))

    def opened(self, least_rows: int) -> Source:
        return self


@dataclass(frozen=True)
class Closed:
    """What a saved fit knows of its layer: the path, the number of rows, and the files' size in bytes."""

    path: str
    rows: int
    size: int

    def closed(self) -> Closed:
        return self

    def opened(self, least_rows: int) -> Source:
        source = open_source(self.path, least_rows)
        if source.closed() != replace(self, path=str(source.path)):
            raise InputError(
                f"{self.path!r} has changed since the fit was saved. Restore it, or fit the model again."
            )
        return source


def open_source(path: FilePath, least_rows: int) -> Source:
    """Read the footers. A folder's files are taken in the order of their numbers, Hive partitions included."""
    if isinstance(path, pd.DataFrame):
        raise InputError("A tiled fit reads a file that the workers can reach, not a frame. " + _CONVERT)
    root = existing_path(path)
    files = _files(root) if root.is_dir() else [root]
    if not files:
        raise InputError(f"The folder {str(root)!r} holds no .parquet files. " + _CONVERT)
    schemas, described = zip(*map(_footer, files), strict=True)
    for file, own in zip(files, described, strict=True):
        if own != described[0]:
            raise InputError(
                f"{file.name!r} and {files[0].name!r} differ in their CRS, geometry column or its encoding. "
                "Write all the files alike."
            )
    hive = {
        "partitioning": ds.HivePartitioning.discover(infer_dictionary=True),
        "partition_base_dir": str(root),
    }
    try:
        dataset = ds.dataset(list(map(str, files)), format="parquet", **(hive if root.is_dir() else {}))
        schema = pa.unify_schemas([dataset.schema, *schemas], promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files in {str(root)!r} do not have the same columns: {error}") from error
    groups = [group for file in dataset.get_fragments() for group in file.split_by_row_group()]
    sizes = [group.row_groups[0].num_rows for group in groups]
    rows = sum(sizes)
    if not rows:
        raise InputError(f"{str(root)!r} has no rows. Check the export.")
    # Each chunk may have a piece for each tile, and each piece is a task, so chunks are kept few.
    length = max(least_rows, min(-(-rows // 4), _SMALL_CHUNK), -(-rows // _MOST_CHUNKS))
    length = min(length, _LARGEST_CHUNK)
    chunks = [Chunk(first, []) for first in range(0, rows, length)]
    done = 0
    for group, size in zip(groups, sizes, strict=True):
        cuts = [0, *range(length - done % length, size, length), size] if size else []
        for start, stop in pairwise(cuts):
            chunks[(done + start) // length].spans.append(_Span(group, start, stop, _stamp(group.path)))
        done += size
    return Source(root, Layout(_merged_metadata(schema, schemas), rows, *described[0]), chunks)


def _files(folder: Path) -> list[Path]:
    def counts(file: Path) -> bool:
        hidden = any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
        return file.suffix.lower() in _SUFFIXES and file.is_file() and not hidden

    names = [file.relative_to(folder).as_posix() for file in folder.rglob("*")]
    current = current_files(names, folder_opener(folder), repr(str(folder)))
    return in_order(filter(counts, (folder / name for name in current)))


def _footer(file: Path) -> tuple[pa.Schema, tuple[str, str, Any]]:
    """A file's schema, and its geometry's name, encoding and CRS."""
    try:
        schema = described_schema(file)
        geo = json.loads((schema.metadata or {})[b"geo"])
        column = geo["columns"][geo["primary_column"]]
        crs = column.get("crs", "OGC:CRS84")
        return schema, (geo["primary_column"], column["encoding"], crs and CRS.from_user_input(crs))
    except (pa.ArrowException, OSError, KeyError, ValueError, RuntimeError) as error:
        reason = "it has no geometry" if isinstance(error, KeyError) else str(error).rpartition(": ")[2]
        raise InputError(f"{str(file)!r} is not GeoParquet: {reason.rstrip('.')}. " + _CONVERT) from error


def _merged_metadata(schema: pa.Schema, schemas: tuple[pa.Schema, ...]) -> pa.Schema:
    """The schema with a description of the geometry that is true of any of the layer's rows."""
    geo, *others = (json.loads(own.metadata[b"geo"]) for own in schemas)
    for name, column in geo["columns"].items():
        column.pop("bbox", None)
        if any(
            other["columns"].get(name, {}).get("geometry_types") != column.get("geometry_types")
            for other in others
        ):
            column["geometry_types"] = []
    return schema.with_metadata({**schemas[0].metadata, b"geo": json.dumps(geo).encode()})


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(
            f"{path!r} cannot be read: {error.strerror}. Every worker must find the files under the same path."
        ) from error
    return status.st_size, int(status.st_mtime)
