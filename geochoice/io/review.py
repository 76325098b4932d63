"""Settling a layer's CRS, and telling the user what in it needs a look."""

from __future__ import annotations

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice.geometry.crs import code_of
from geochoice.values.names import counted

_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|fid|pid|pin|apn|key|fips|geoid|objectid)$)|[a-z]I[Dd]$")
# A column of text counts as ids, whatever its name, if this share of its first values hold a digit.
_LEAST_ID_SHARE = 0.9
# With a larger share of repeats, a column is taken for a grouping and not for ids.
_MOST_REPEATS_IF_NAMED = 0.2
_MOST_REPEATS_OTHERWISE = 0.02


def _could_be_degrees(layer: gpd.GeoDataFrame) -> bool:
    if not len(layer):
        return True
    west, south, east, north = shapely.bounds(layer.geometry.to_numpy()).T
    return not ((west < -360) | (east > 360) | (south < -90.001) | (north > 90.001)).any()


def _extent(layer: gpd.GeoDataFrame) -> str:
    west, south, east, north = layer.total_bounds
    return f"x from {west:.7g} to {east:.7g}, y from {south:.7g} to {north:.7g}"


def review(layer: gpd.GeoDataFrame, crs: CRS | None, where: str) -> gpd.GeoDataFrame:
    """The layer with its CRS settled, after one warning that lists all that is doubtful in it."""
    if not len(layer):
        raise InputError(
            f"{where} has no rows. Check the export, or choose another layer with ", Option("layer"), "."
        )
    shapes = layer.geometry.to_numpy()
    blank = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    layer, notes = _settle_crs(layer, crs, where) if not blank.all() else (layer, [])
    invalid = ~blank & ~shapely.is_valid(shapes)
    if invalid.any():
        reason = shapely.is_valid_reason(shapes[invalid][0]).partition("[")[0].lower()
        notes.append(
            Message(
                f"Invalid geometry in {counted(int(invalid.sum()), 'row')} (index {listing(layer.index[invalid])}; "
                f"the first: {reason}). Weights repair a copy, so you can go on",
                Advice("; to repair the layer itself, use layer.geometry = layer.make_valid()", ""),
                ".",
            )
        )
    if blank.any():
        notes.append(
            Message(
                f"Empty or missing geometry in {counted(int(blank.sum()), 'row')} (index "
                f"{listing(layer.index[blank])}). Such rows have no neighbors; ",
                Advice(
                    "drop them with layer = layer[~(layer.is_empty | layer.geometry.isna())]",
                    "leave them out with --where '~geometry.isna() & ~geometry.is_empty'",
                ),
                ".",
            )
        )
    notes += _null_island(layer) + _repeated_ids(layer)
    if len(notes) == 1:
        warn(f"{where}: " + notes[0])
    elif notes:
        warn(Message(f"{where} needs a look:", *("\n- " + note for note in notes)))
    return layer


def _settle_crs(layer: gpd.GeoDataFrame, crs: CRS | None, where: str) -> tuple[gpd.GeoDataFrame, list[str]]:
    stated = layer.crs
    degrees = _could_be_degrees(layer)
    if stated is not None and stated.is_engineering:  # a GeoPackage's way of saying "undefined"
        stated = None if "undefined" in stated.name.lower() else stated
    impossible = stated is not None and stated.is_geographic and not degrees
    if crs is not None:
        if crs.is_geographic and not degrees:
            raise InputError(
                f"The CRS given, {crs.name}, is in degrees, but the coordinates of {where} are not "
                f"({_extent(layer)}). Check whether x and y are swapped, or pass the CRS that they are in."
            )
        if stated is not None and not impossible and not _same(layer.geometry, crs):
            raise InputError(
                f"{where} states its CRS, {stated.name}, and ",
                Option("crs"),
                f" names another, {crs.name}. Leave ",
                Option("crs"),
                " out; ",
                Advice(
                    "then reproject with .to_crs(), or correct a wrong CRS with .set_crs(allow_override=True).",
                    "correct a wrong CRS in a GIS.",
                ),
            )
        return layer.set_crs(crs, allow_override=True), []
    if stated is not None and not impossible:
        return layer, []
    if impossible:
        note = (
            f"It implies the CRS {stated.name}, but is not in degrees ({_extent(layer)}), so it has no CRS."
        )
    else:
        note = f"It has no CRS (coordinate reference system); {_extent(layer)}."
    if degrees:
        note += Message(
            " If that is longitude and latitude, as it looks, read it again with ",
            Option("crs", "EPSG:4326"),
            ".",
        )
    else:
        note += Message(
            " Distances will be in its own units until you read it again with ",
            Option("crs"),
            " and its EPSG code.",
        )
    return layer.set_crs(None, allow_override=True), [note]


def _same(shapes: gpd.GeoSeries, given: CRS) -> bool:
    """Whether the CRS given is the one stated, or adds only the datum that it lacks."""
    if shapes.crs.equals(given, ignore_axis_order=True):
        return True
    code = code_of(shapes.set_crs(given, allow_override=True), "EPSG")
    return code is not None and code == f"EPSG:{shapes.crs.to_epsg()}"


def _null_island(layer: gpd.GeoDataFrame) -> list[str]:
    """Points at 0, 0 far from all the others, which is how geocoders write "not found"."""
    shapes = layer.geometry.to_numpy()
    if not (shapely.get_type_id(shapes) == 0).any():
        return []
    points = shapely.bounds(shapes)[:, :2]
    zero = (points == 0).all(axis=1)
    rest = points[~zero & np.isfinite(points).all(axis=1)]
    if not zero.any() or len(rest) < 3 or np.hypot(*rest.T).min() < np.ptp(rest, axis=0).max():
        return []
    return [
        f"{counted(int(zero.sum()), 'point')} at 0, 0, far from the rest (index {listing(layer.index[zero])}). "
        "That usually stands for an unknown location; drop such rows."
    ]


def _repeated_ids(layer: gpd.GeoDataFrame) -> list[str]:
    """Columns that identify nearly every row but not all: codes, or anything named like an id."""
    found = {}
    for name, column in layer.items():
        named = bool(_ID_NAME.search(str(name)))
        if not (pd.api.types.infer_dtype(column) == "string" or (named and column.dtype.kind in "iuf")):
            continue
        values = column.dropna()
        if not named and values.head(200).str.fullmatch(r"[\w/-]*\d[\w/-]*").mean() < _LEAST_ID_SHARE:
            continue
        repeats = values[values.duplicated()]
        most_repeats = _MOST_REPEATS_IF_NAMED if named else _MOST_REPEATS_OTHERWISE
        if 0 < len(repeats) <= len(values) * most_repeats and len(values) > len(layer) / 2:
            found[name] = (
                f"{name!r} in {counted(len(repeats), 'row')} ({listing(repeats.value_counts().index, 3)})"
            )
    if not found:
        return []
    return [
        Message(
            f"Repeated ids: {'; '.join(found.values())}. Models use the row index, so you can go on; before "
            "using such a column ",
            Advice(
                f"as an index or key, merge the parts with layer.dissolve({next(iter(found))!r})",
                "for --id or --on, dissolve",
            ),
            " or drop the repeats.",
        )
    ]
