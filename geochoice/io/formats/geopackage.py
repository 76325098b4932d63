"""Writing one layer of a GeoPackage and keeping the others."""

from __future__ import annotations

import re
import shutil
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._errors import InputError, Option, listing, warn
from geochoice.io.atomic import already_exists, blaming_a_full_disk, check_target, replacing
from geochoice.io.formats.gdal import has_signature, only_counts_rows, write_source
from geochoice.io.formats.styles import STYLE_TABLE, save_styles
from geochoice.values.exact import finer_than_milliseconds
from geochoice.values.names import fold, unused_name

_VERSION = {"VERSION": "1.3"}  # of a new file; the QGIS of many offices warns about any later one
_RESERVED = re.compile("gpkg|rtree_|sqlite_", re.IGNORECASE)


def write_geopackage(
    frame: pd.DataFrame, path: Path, *, layer: str | None, styles: Mapping[str, str], overwrite: bool
) -> None:
    """Change a copy of the file, and put the copy in its place."""
    if same := [name for name in frame if sum(fold(name) == fold(other) for other in frame) > 1]:
        raise InputError(f"A GeoPackage ignores letter case in column names. Rename one of {listing(same)}.")
    name = layer or path.stem
    if name.lower() == STYLE_TABLE or _RESERVED.match(name):
        raise InputError(
            f"A GeoPackage keeps the name {name!r} for its own tables. Choose another name with ",
            Option("layer"),
            ".",
        )
    extends = path.is_file() and has_signature(path, ".gpkg")
    if extends and layer is None and not overwrite:
        raise InputError(
            f"{str(path)!r} already exists. Pass ",
            Option("layer"),
            " with a new name to add a layer to it, or ",
            Option("overwrite", True),
            f" to replace its layer {name!r}. Its other layers are kept.",
            topic="exists",
        )
    target = check_target(path, overwrite=overwrite or extends)
    with replacing(path, overwrite=overwrite or extends) as draft:
        before: dict[str, str] = {}
        old_key = None
        if extends:
            state = _state(target)
            shutil.copyfile(target, draft)
            before = _contents(draft)
            name = next((other for other in before if other.lower() == name.lower()), name)
            if before.get(name, "table") not in ("table", "features", "attributes", "aspatial"):
                kind = before[name] if before[name] in ("view", "index", "trigger") else "raster"
                raise InputError(
                    f"{name!r} in {path.name!r} is a {kind}. Choose another name with ", Option("layer"), "."
                )
            if name in before and not overwrite:
                raise already_exists(f"The layer {name!r} of {str(path)!r}")
            old_key = next(iter(_ask(draft, "SELECT name FROM pragma_table_info(?) WHERE pk", name)), [None])[
                0
            ]
        frame = _in_utc(frame)
        # Left at their defaults, these two would take over the user's columns fid and geom.
        own = {"FID": _primary_key(frame, old_key), "GEOMETRY_NAME": unused_name("geom", frame)}
        with blaming_a_full_disk(draft, frame):
            write_source(frame, draft, "GPKG", layer=name, layer_options=own, dataset_options=_VERSION)
            indexed = _ask(
                draft, "SELECT 1 FROM sqlite_master WHERE name = ?", f"rtree_{name}_{own['GEOMETRY_NAME']}"
            )
            if isinstance(frame, gpd.GeoDataFrame) and not indexed:  # made last, and given up in silence
                raise InputError(f"Writing the spatial index of {path.name!r} failed. Nothing was changed.")
            save_styles(draft, name, styles)
            after = _contents(draft)
        if lost := [
            other for other in before if other not in after and before[other] not in ("index", "trigger")
        ]:
            raise InputError(f"Writing to {path.name!r} would lose {listing(lost)}. Write to a new file.")
        if extends and _state(target) != state:
            raise InputError(f"Another program changed {path.name!r} while it was being written. Try again.")


def _in_utc(frame: pd.DataFrame) -> pd.DataFrame:
    """The format stores times in UTC, to the millisecond."""
    times = frame.select_dtypes(["datetime", "datetimetz"])
    if fine := [name for name in times if finer_than_milliseconds(times[name])]:
        warn(
            f"A GeoPackage keeps times to the millisecond, which changes {listing(fine)}. Parquet keeps all digits."
        )
    return frame.assign(**{name: times[name].dt.tz_convert("UTC") for name in times if times[name].dt.tz})


def _primary_key(frame: pd.DataFrame, old: str | None) -> str:
    """The key of the table that is replaced, or a first column fid, or else a new name.

    Rows come back in the order of the key, so a column that does not ascend stays an ordinary one.
    """
    for name in (old, *frame.columns[:1].intersection(["fid"])):
        if name not in frame:
            continue
        key = frame[name]
        if key.dtype.kind in "iu" and not key.hasnans:
            ascends = key.is_monotonic_increasing and key.is_unique and (key >= 0).all()
            if ascends and not only_counts_rows(key, ".gpkg"):
                return str(name)
    return unused_name("fid", frame)


def _state(path: Path) -> tuple[int, int, int]:
    """What changes when the file does. A journal beside it means that the file alone is not the data."""
    for journal in (path.with_name(path.name + tail) for tail in ("-wal", "-journal")):
        if journal.exists():
            raise InputError(
                f"{path.name!r} is open in another program ({journal.name!r} is beside it). Close it there, "
                "or write to another file."
            )
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _contents(path: Path) -> dict[str, str]:
    """The kind of everything that has a name in the file, whether or not it is registered as a layer."""
    named = dict(_ask(path, "SELECT name, type FROM sqlite_master"))
    layers = dict(_ask(path, "SELECT table_name, data_type FROM gpkg_contents"))
    views = {name: kind for name, kind in named.items() if kind == "view"}
    return {name: kind for name, kind in (named | layers | views).items() if not _RESERVED.match(name)}


def _ask(path: Path, query: str, *values: str) -> list[Any]:
    try:
        with closing(sqlite3.connect(path)) as database:
            return database.execute(query, values).fetchall()
    except sqlite3.Error as error:
        raise InputError(
            f"{path.name!r} is not a sound GeoPackage ({error}). Write to a new file."
        ) from error
