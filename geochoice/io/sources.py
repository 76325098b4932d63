"""Choosing the reader for a file, a folder or a zip archive."""

from __future__ import annotations

import io
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice.io.formats import parquet
from geochoice.io.formats.gdal import read_database, scratch_folder
from geochoice.io.formats.geojson import read_json
from geochoice.io.formats.shapefile import FIELDS_SUFFIX, read_shapefile
from geochoice.io.formats.table_logs import current_files, folder_opener
from geochoice.io.request import Request
from geochoice.io.tables.delimited import read_delimited
from geochoice.io.tables.workbook import read_workbook
from geochoice.values.names import find_name, fold

_READERS: dict[str, Callable[[Path, Request], pd.DataFrame]] = {
    **dict.fromkeys((".shp", ".dbf", ".shx", ".prj", ".cpg"), read_shapefile),
    **dict.fromkeys((".gpkg", ".gdb", ".fgb"), read_database),
    **dict.fromkeys((".geojson", ".topojson", ".json", ".geojsonl"), read_json),
    **dict.fromkeys(parquet.SUFFIXES, parquet.read_parquet),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_delimited),
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
}
# What a folder or an archive is searched for: tables count only where it holds no layer.
_LAYERS = (".shp", ".gpkg", ".gdb", ".fgb", ".geojson", ".topojson", *parquet.SUFFIXES)
_TABLES = (".csv", ".tsv", ".xlsx", ".json", ".dbf")
# A folder is searched two levels deep, and further through partitions and the logs of tables.
_DEPTHS = ("*", "*/*", "*=*/**/*", "*/_delta_log/*", "*/metadata/*")
_UTF8_NAME = 0x800  # the flag of a zip archive's member


def is_table(path: Path) -> bool:
    """Whether a file is delimited text or a workbook."""
    return _READERS.get(path.suffix.lower()) in (read_delimited, read_workbook)


def read_file(path: Path, request: Request) -> pd.DataFrame:
    """What a file holds: a GeoDataFrame if its format has geometry, else a plain frame."""
    suffix = path.suffix.lower()
    where = request.where
    try:
        if path.is_dir() and suffix != ".gdb":
            inside = {item.relative_to(path).as_posix() for depth in _DEPTHS for item in path.glob(depth)}
            opener = folder_opener(path)
            items = _datasets(current_files(inside, opener, where))
            whole = _read_parts(items, opener, request)
            if whole is not None:
                return whole
            member, request = _choose_member(items, request)
            return read_file(path / member, request)
        if not path.is_dir() and (not path.is_file() or path.stat().st_size == 0):
            raise InputError(f"{where} is empty. Copy or export it again.")
        if suffix == ".zip":
            return _read_archive(path, request)
        if suffix not in _READERS:
            raise InputError(
                f"The type of {where} is not one that geochoice knows. Save it as a GeoPackage (.gpkg), "
                "shapefile (.shp, .zip), GeoJSON, GeoParquet, file geodatabase (.gdb), .csv or .xlsx file."
            )
        single = _READERS[suffix] in (read_shapefile, parquet.read_parquet, read_delimited)
        if single and request.layer is not None:
            find_name(request.layer, [path.stem], "layer", where)
        return _READERS[suffix](path, request)
    except OSError as error:
        raise InputError(f"{where} cannot be read: {error.strerror or error}.") from error


def _datasets(names: Iterable[str]) -> list[PurePosixPath]:
    """The files of a folder or an archive, without the hidden ones. A geodatabase counts as one."""
    found = set()
    for name in names:
        item = PurePosixPath(name)
        if not any(
            part.startswith((".", "__MACOSX", "~$", "/", "_temporary", "_delta_log")) for part in item.parts
        ):
            found.add(next((up for up in item.parents if up.suffix.lower() == ".gdb"), item))
    return sorted(item for item in found if not item.name.endswith(FIELDS_SUFFIX))


def _read_parts(
    items: list[PurePosixPath], opener: Callable[[PurePosixPath], IO[bytes]], request: Request
) -> pd.DataFrame | None:
    """The layer that these files make up, if they are its Parquet parts and no one of them is asked for."""
    folders = {up for item in items for up in item.parents}
    files = [item for item in items if item.suffix.lower() in _LAYERS and item not in folders]
    several = len(files) > 1 or any("=" in str(file.parent) for file in files)
    if request.layer is None and several and all(file.suffix.lower() in parquet.SUFFIXES for file in files):
        return parquet.read_parts(files, opener, request.where)
    return None


def _choose_member(items: list[PurePosixPath], request: Request) -> tuple[PurePosixPath, Request]:
    """The dataset meant among those of a folder or an archive, and the request for it."""
    layers = [item for item in items if item.suffix.lower() in _LAYERS]
    tables = [item for item in items if item.suffix.lower() in _TABLES]
    choices = layers or tables
    layer = request.layer
    if not choices:
        raise InputError(f"{request.where} holds no layer or table. It has {listing(items) or 'no files'}.")
    if layer is not None:
        for group in (layers, tables):
            if named := [i for i in group if fold(layer) in (fold(i), fold(i.name), fold(i.stem))]:
                choices = named
                layer = None
                break
    if len(choices) > 1:
        problem = "has several layers" if layer is None else f"has no layer {layer!r}, but"
        raise InputError(
            f"{request.where} {problem}: {listing(map(str, choices), 30)}. Choose one, as in ",
            Option("layer", str(choices[0])),
            ".",
        )
    return choices[0], replace(request, layer=layer, where=f"{choices[0].name!r} in {request.where}")


def _member_name(item: zipfile.ZipInfo) -> str:
    """Its name with forward slashes. macOS writes names in UTF-8 without saying so."""
    name = item.filename
    if not item.flag_bits & _UTF8_NAME:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode("utf-8")
    return name.replace("\\", "/")


def _read_archive(path: Path, request: Request) -> pd.DataFrame:
    """Unpack only the chosen dataset, into a temporary folder."""
    where = request.where
    with scratch_folder() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                files = {_member_name(item): item for item in archive.infolist() if not item.is_dir()}

                def opener(item: PurePosixPath) -> IO[bytes]:
                    return io.BytesIO(archive.read(files[str(item)]))

                items = _datasets(current_files(files, opener, where))
                whole = _read_parts(items, opener, request)
                if whole is not None:
                    return whole
                member, request = _choose_member(items, request)
                prefix = f"{member}/" if member.suffix.lower() == ".gdb" else f"{member.with_suffix('')}."
                parts = {name: item for name, item in files.items() if fold(name).startswith(fold(prefix))}
                if sum(item.file_size for item in parts.values()) > shutil.disk_usage(folder).free:
                    raise InputError(f"The temporary folder has no room to unpack {where}.")
                home = Path(folder, "layer.gdb") if prefix.endswith("/") else Path(folder)
                home.mkdir(exist_ok=True)
                for name, item in parts.items():
                    part = home / Path(name).name
                    with archive.open(item) as packed, part.open("wb") as unpacked:
                        shutil.copyfileobj(packed, unpacked)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"{where} cannot be unpacked ({error}). Unpack it with another program."
            ) from error
        return read_file(home if prefix.endswith("/") else home / member.name, request)
