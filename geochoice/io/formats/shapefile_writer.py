"""Writing a shapefile without the losses that the format invites."""

from __future__ import annotations

import json
import os
import struct
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice.io.atomic import blaming_a_full_disk, check_target, publish, staging
from geochoice.io.formats.gdal import write_source
from geochoice.io.formats.shapefile import FIELDS_SUFFIX, dbf_fields
from geochoice.io.paths import companions
from geochoice.values.exact import iso_text, only_dates
from geochoice.values.names import fold, unused_name

# With the indexes and metadata of other programs, which would describe the old rows.
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj", ".shp.xml", FIELDS_SUFFIX)
_NAME_BYTES = 10
_TEXT_BYTES = 254
_WAY_OUT = "Write a GeoPackage (.gpkg), which has no such limit."


def write_shapefile(frame: gpd.GeoDataFrame, path: Path, *, overwrite: bool) -> None:
    """Write all parts of a shapefile, or leave the old ones as they were."""
    target = check_target(path, overwrite=overwrite)
    old = [part for suffix, part in companions(target).items() if suffix in _PARTS]
    for part in old:
        check_target(part, overwrite=overwrite)
    kinds = {kind.removeprefix("Multi") for kind in frame.geom_type[~frame.is_empty].dropna().unique()}
    if len(kinds) > 1 or "GeometryCollection" in kinds:
        raise InputError(f"A shapefile holds one kind of shape, not {listing(sorted(kinds))}. {_WAY_OUT}")
    geometry = frame.geometry.name
    short = _short_names([name for name in frame if name != geometry])
    table = {}
    fields = {}
    for name, field in short.items():
        table[field], note = _storable(name, frame[name])
        fields[field] = {"name": name, **note}
    if not table:  # a .dbf needs a field
        table["FID"] = pd.Series(np.arange(len(frame)), frame.index)
    floats = {field: column for field, column in table.items() if column.dtype.kind == "f"}
    table |= {field: column.where(column.isna(), 0.0) for field, column in floats.items()}
    shapes = unused_name("geometry", table)
    with staging(target) as folder:
        draft = folder / "new" / f"{target.stem}.shp"
        draft.parent.mkdir()
        stored = gpd.GeoDataFrame({**table, shapes: frame.geometry}, geometry=shapes)
        with blaming_a_full_disk(draft, stored):
            write_source(stored, draft, "ESRI Shapefile", encoding="UTF-8")
            _confirm(draft)
        _fill_floats(draft.with_suffix(".dbf"), list(table), floats)
        if any(field != {"name": name} for name, field in fields.items()):
            text = json.dumps(fields, ensure_ascii=False, indent=1)
            draft.with_name(target.stem + FIELDS_SUFFIX).write_text(text, encoding="utf-8")
        _swap(list(draft.parent.iterdir()), old, folder, target)
    if changed := [f"{name!r} as {field!r}" for name, field in short.items() if name != field]:
        warn(
            Message(
                f"A shapefile's field names have {_NAME_BYTES} bytes and ignore case, so other programs will "
                f"show {', '.join(changed)}. ",
                Advice("read_layer", "geochoice"),
                " restores the names from "
                f"{target.stem + FIELDS_SUFFIX!r}; keep it with the shapefile. A GeoPackage needs no such file.",
            )
        )


def _short_names(names: list[str]) -> dict[str, str]:
    """Names that fit keep their spelling; the rest are cut and numbered around them."""
    short: dict[str, str] = {}
    for name in names:
        fits = 0 < len(name.encode()) <= _NAME_BYTES and name == name.strip() and ":" not in name
        if fits and fold(name) not in map(fold, [*short, "geometry"]):
            short[name] = name
    for name in names:
        if name not in short:
            plain = "_".join(name.replace(":", " ").split()) or "field"
            short[name] = unused_name(plain, [*short.values(), "geometry"], _NAME_BYTES)
    return {name: short[name] for name in names}


def _storable(name: str, column: pd.Series) -> tuple[pd.Series, dict[str, str]]:
    """A column as a .dbf can hold it, and what is needed to give back its type."""
    kind = column.dtype.kind
    gaps = column.isna()
    if kind == "M" and only_dates(column):
        return column, {}
    if kind == "M":
        zone = {} if column.dt.tz is None else {"zone": str(column.dt.tz)}
        return iso_text(column), {"type": "datetime", **zone}
    if kind == "b":
        return (column.astype("Int32"), {"type": "boolean"}) if gaps.any() else (column, {})
    if kind in "iu":
        if not column.dropna().between(-(10**17) + 1, 10**18 - 1).all():  # wider fields are read as floats
            return column.astype("string"), {"type": "Int64"}
        return column, {"type": "Int64"} if gaps.any() else {}
    if kind == "f":
        return column.astype("float64"), {}
    text = column.dropna()
    if long := [row for row, value in text.items() if len(value.encode()) > _TEXT_BYTES or "\0" in value]:
        raise InputError(
            f"A shapefile holds at most {_TEXT_BYTES} bytes of text in a cell, and no NUL, so column "
            f"{name!r} would be cut (rows {listing(long)}). {_WAY_OUT}"
        )
    if padded := [row for row, value in text.items() if not value or value != value.strip(" ")]:
        warn(
            f"A shapefile drops spaces around text and stores empty text as missing, which changes column "
            f"{name!r} (rows {listing(padded)}). {_WAY_OUT}"
        )
    return column, {}


def _confirm(shp: Path) -> None:
    """Each part must be as long as its header says. GDAL does not notice when a last write fails."""
    for part in (shp, shp.with_suffix(".shx"), shp.with_suffix(".dbf")):
        with part.open("rb") as file:
            header = file.read(28).ljust(28, b"\xff")
        records, start, width = struct.unpack_from("<IHH", header, 4)
        size = start + records * width + 1 if part.suffix == ".dbf" else 2 * int.from_bytes(header[24:])
        if part.stat().st_size != size:
            raise InputError(f"Writing {part.name!r} failed: it is cut short. Nothing was changed.")


def _fill_floats(dbf: Path, fields: list[str], floats: dict[str, pd.Series]) -> None:
    """Write every digit of the floats. GDAL keeps 15 decimals, which makes 0 of a small probability."""
    data = bytearray(dbf.read_bytes())
    records, start, width = struct.unpack_from("<IHH", data, 4)
    grid = np.frombuffer(data, np.uint8, records * width, start).reshape(records, width)
    offset = 1  # past the deletion flag
    for field, (_, _, size, _) in zip(fields, dbf_fields(data), strict=True):
        if field in floats:
            present = floats[field].notna().to_numpy()
            text = "".join([repr(value).rjust(size) for value in floats[field][present].tolist()])
            grid[present, offset : offset + size] = np.frombuffer(text.encode(), np.uint8).reshape(-1, size)
        offset += size
    dbf.write_bytes(data)


def _swap(new: list[Path], old: list[Path], folder: Path, target: Path) -> None:
    """Move the old parts aside and the new ones in; undo both if any move fails.

    The .shp leaves first and arrives last, so no reader ever pairs parts of two versions.
    """
    aside = []
    placed = []
    try:
        for part in sorted(old, key=lambda part: part.suffix.lower() != ".shp"):
            os.replace(part, folder / part.name)
            aside.append(part)
        for part in sorted(new, key=lambda part: part.suffix == ".shp"):
            final = target if part.suffix == ".shp" else target.with_name(part.name)
            if target.suffix.isupper() and part.suffix != ".json":
                final = final.with_suffix(part.suffix.upper())
            publish(part, final, overwrite=False)
            placed.append(final)
    except BaseException:
        for part in placed:
            part.unlink()
        for part in reversed(aside):
            os.replace(folder / part.name, part)
        raise
