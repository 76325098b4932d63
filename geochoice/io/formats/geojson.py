"""Reading and writing GeoJSON, and reading its relatives."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice.geometry.crs import code_of
from geochoice.io.atomic import blaming_a_full_disk
from geochoice.io.encoding import decode
from geochoice.io.formats.gdal import choose_layer, read_source, scratch_folder, with_geometry, write_source
from geochoice.io.request import Request
from geochoice.values.exact import integers, is_nested, iso_text, to_times
from geochoice.values.names import unused_name

_LINKED_CRS = re.compile(r'"(?i:crs)"\s*:\s*\{[^{}]*\{[^{}]*"(?i:href|url)"[^{}]*\}[^{}]*\}')
_LAYER = re.compile(r'"(features|geometry|coordinates|geometries|arcs)"\s*:')
# GDAL sorts features by their ids, and stops at an integer past 64 bits.
_NOT_FOR_GDAL = re.compile(r'"(?i:id)"\s*:|:\s*-?\d{19,}(?=\s*[,}])')
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_TEXT_OR_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+")|,(?=\s*[\]}])')
_BETWEEN = re.compile(r"[\s\x1e]*")


def read_json(path: Path, request: Request) -> pd.DataFrame:
    """A GeoJSON, TopoJSON or Esri JSON layer.

    GDAL gives the shapes and the CRS. Properties that declare no types are taken as JSON has them: GDAL
    renumbers repeated ids, and its option against guessing dates covers only one of these formats.
    """
    where = request.where
    text = decode(path.read_bytes(), request.encoding, where)
    text, linked = _LINKED_CRS.subn('"crs": null', text)  # GDAL would download it
    documents = _parse(text, where)
    if not all(isinstance(document, dict) for document in documents) or not _LAYER.search(text):
        raise InputError(f"{where} is JSON but not a layer: it holds no FeatureCollection or Topology.")
    driver = _driver(documents)
    layer = None
    with scratch_folder() as folder:
        copy = Path(folder, "layer.json")
        source = f"{driver}:{copy}"  # the prefix keeps every other driver away from the file
        if driver == "ESRIJSON":  # as a plain number, its object id does not sort the rows
            plain = text.replace('"esriFieldTypeOID"', '"esriFieldTypeDouble"')
        else:
            plain = _NOT_FOR_GDAL.sub(lambda found: ":0" if found[0][0] == ":" else '"_":', text)
        copy.write_bytes(plain.strip().encode())
        if request.layer is not None or driver == "TopoJSON":
            layer = choose_layer(source, request)
        frame = read_source(source, where, layer=layer, columns=None if driver == "ESRIJSON" else [])
    if driver == "ESRIJSON":
        for field in documents[0].get("fields") or []:
            if field.get("type") == "esriFieldTypeOID" and frame[field["name"]].notna().all():
                frame[field["name"]] = frame[field["name"]].astype("int64")
    else:
        frame = _with_properties(frame, _features(documents, driver, layer), driver, where)
    if re.search(r'"exceededTransferLimit"\s*:\s*true', text):
        warn(
            f"{where} says that the server cut it short, at {len(frame):,} features. Export the whole layer."
        )
    return frame.set_crs(None, allow_override=True) if linked else frame


def _parse(text: str, where: str) -> list[Any]:
    """The documents in the text, one or a sequence, without the coordinates of their features."""

    def lighten(item: dict[str, Any]) -> dict[str, Any]:
        return {**item, "geometry": None} if item.get("type") == "Feature" and "properties" in item else item

    decoder = json.JSONDecoder(object_hook=lighten, strict=False)
    end = 0
    documents: list[Any] = []
    try:
        while (start := _BETWEEN.match(text, end).end()) < len(text) or not documents:  # type: ignore[union-attr]
            document, end = decoder.raw_decode(text, start)
            documents.append(document)
    except json.JSONDecodeError as error:
        mended = _TEXT_OR_LAST_COMMA.sub(lambda found: found[1] or " ", text)
        if mended != text:
            return _parse(mended, where)  # GDAL overlooks such commas too
        raise InputError(
            f"{where} is not valid JSON at line {error.lineno}, column {error.colno}, near "
            f"{text[max(error.pos - 20, 0) : error.pos + 20]!r}: {error.msg}. Correct it, or export it again."
        ) from None
    return documents


def _driver(documents: list[dict[str, Any]]) -> str:
    first = documents[0]
    if first.get("type") == "Topology":
        return "TopoJSON"
    if "features" in first:
        esri = "geometryType" in first or any(
            isinstance(f, dict) and "attributes" in f for f in first["features"] or []
        )
        return "ESRIJSON" if esri and first.get("type") != "FeatureCollection" else "GeoJSON"
    return "GeoJSONSeq" if len(documents) > 1 else "GeoJSON"


def _features(documents: list[dict[str, Any]], driver: str, layer: str | None) -> list[Any]:
    if driver != "TopoJSON":
        return [
            item for each in documents for item in (each["features"] or [] if "features" in each else [each])
        ]
    objects = documents[0]["objects"]
    if isinstance(objects, dict) and layer in objects and "geometries" in objects[layer]:
        return objects[layer]["geometries"]
    listed = objects.values() if isinstance(objects, dict) else objects
    return [item for item in listed if "geometries" not in item]


def _with_properties(frame: pd.DataFrame, features: list[Any], driver: str, where: str) -> gpd.GeoDataFrame:
    """GDAL's shapes, with the ids and properties of the features that they came from."""
    shapes = frame.geometry
    if driver == "TopoJSON" and len(shapes) < len(features):  # GDAL passes over those that have no shape
        drawn = [row for row, item in enumerate(features) if item.get("type")]
        if len(drawn) == len(shapes):
            shapes = shapes.set_axis(drawn).reindex(range(len(features)))
    if len(shapes) != len(features):  # and, with no word, over one whose type is misspelled
        odd = [
            i
            for i, item in enumerate(features, 1)
            if not isinstance(item, dict) or item.get("type") != "Feature"
        ]
        raise InputError(
            f"{where} lists {len(features):,} features, but only {len(shapes):,} can be read. Each needs "
            f'"type": "Feature"; see numbers {listing(odd)}.'
        )
    properties = [item.get("properties") for item in features]
    rows = [row if isinstance(row, dict) else {} for row in properties]
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in names}
    ids = [item.get("id") for item in features]
    stated = any(value is not None for value in ids) or (driver == "TopoJSON" and "id" not in columns)
    if stated and list(map(str, ids)) != list(map(str, columns.get("id", []))):
        columns = {unused_name("id", columns): ids, **columns}
    table = pd.DataFrame(
        {name: _column(values) for name, values in columns.items()}, pd.RangeIndex(len(rows))
    )
    return with_geometry(table, shapes.array)


def _column(values: list[Any]) -> Any:
    """JSON values under one type. Text stays text, unless all of it is full ISO 8601 times."""
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))
    if kinds == {int}:
        return integers(values)
    if kinds == {bool}:
        return pd.Series(values, dtype=bool if len(present) == len(values) else "boolean")
    if kinds in ({float}, {int, float}):
        return pd.Series(values, dtype=float)
    if not present or any(map(is_nested, present)):
        return pd.Series(values, dtype=object)
    text = pd.Series([v if v is None or isinstance(v, str) else json.dumps(v) for v in values])
    return to_times(text) if kinds == {str} and all(map(_TIME.fullmatch, present)) else text


def write_geojson(frame: gpd.GeoDataFrame, path: Path) -> None:
    """In the layer's own CRS if that has a code, else in longitude and latitude."""
    code = code_of(frame.geometry)
    if frame.crs is None:
        warn(f"The layer has no CRS, and other programs will take {path.name!r} for longitude and latitude.")
    elif code is None:
        warn(f"GeoJSON can name a CRS only by its code, so {path.name!r} is in longitude and latitude.")
        frame = frame.to_crs("EPSG:4326")
    else:
        frame = frame.set_crs(code, allow_override=True)
    times = frame.select_dtypes(["datetime", "datetimetz"])
    frame = frame.assign(**{name: iso_text(times[name]) for name in times})
    with blaming_a_full_disk(path, frame):
        write_source(frame, path, "GeoJSON", layer=path.stem, layer_options={"AUTODETECT_JSON_STRINGS": "NO"})
