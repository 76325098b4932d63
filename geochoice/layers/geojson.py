"""Reading and writing GeoJSON, and reading its relatives."""

from __future__ import annotations

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._errors import InputError, some, warn
from geochoice.layers.encoding import decode
from geochoice.layers.gdal import choose_layer, read_source, write_source
from geochoice.layers.request import Request

_LINKED_CRS = re.compile(r'"(?i:crs)"\s*:\s*\{[^{}]*\{[^{}]*"(?i:href|url)"[^{}]*\}[^{}]*\}')
_LAYER = re.compile(r'"(features|geometry|coordinates|geometries|arcs)"\s*:')


def read_json(path: Path, request: Request) -> pd.DataFrame:
    """A GeoJSON, TopoJSON or Esri JSON layer."""
    where = request.where
    text = decode(path.read_bytes(), request.encoding, where)
    text, linked = _LINKED_CRS.subn('"crs": null', text)  # GDAL would download it
    if not re.match(r"[\s\x1e]*\{", text) or not _LAYER.search(text):
        _parse(text, where)
        raise InputError(f"{where} is JSON but not a layer: it holds no FeatureCollection or Topology.")
    driver = _driver(text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "layer.json")
        copy.write_bytes(text.strip().encode())
        source = f"{driver}:{copy}"  # the prefix keeps every other driver away from the file
        try:
            several = request.layer is not None or driver == "TopoJSON"
            frame = read_source(source, where, layer=choose_layer(source, request) if several else None)
        except InputError:
            _parse(text, where)
            raise
    if driver == "GeoJSON" and text.count('"geometry"') > len(frame):
        _check_none_skipped(_parse(text, where), len(frame), where)
    if re.search(r'"exceededTransferLimit"\s*:\s*true', text):
        warn(
            f"{where} says that the server cut it short, at {len(frame):,} features. Export the whole layer."
        )
    return frame.set_crs(None, allow_override=True) if linked else frame


def _driver(text: str) -> str:
    if re.search(r'"type"\s*:\s*"Topology"', text) and '"arcs"' in text:
        return "TopoJSON"
    if '"FeatureCollection"' in text:
        return "GeoJSON"
    if '"attributes"' in text and '"features"' in text:
        return "ESRIJSON"
    return "GeoJSONSeq" if re.search(r"\}\s*\n\x1e?\{", text) else "GeoJSON"


def _parse(text: str, where: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{where} is not valid JSON at line {error.lineno}, column {error.colno}, near "
            f"{text[max(error.pos - 20, 0) : error.pos + 20]!r}: {error.msg}. Correct it, or export it again."
        ) from None


def _check_none_skipped(document: dict[str, Any], rows: int, where: str) -> None:
    """GDAL passes over a feature whose type is misspelled, and does not say so."""
    features = document.get("features") or []
    if len(features) > rows:
        odd = [
            i
            for i, item in enumerate(features, 1)
            if not isinstance(item, dict) or item.get("type") != "Feature"
        ]
        raise InputError(
            f"{where} lists {len(features):,} features, but only {rows:,} can be read. Each needs "
            f'"type": "Feature"; see numbers {some(odd)}.'
        )


def write_geojson(frame: gpd.GeoDataFrame, path: Path) -> None:
    """In the layer's own CRS if that has a code, else in longitude and latitude."""
    if frame.crs is None:
        warn(f"The layer has no CRS, and other programs will take {path.name!r} for longitude and latitude.")
    elif frame.crs.to_authority() is None:
        warn(f"GeoJSON can name a CRS only by its code, so {path.name!r} is in longitude and latitude.")
        frame = frame.to_crs("EPSG:4326")
    else:
        frame = frame.set_crs(frame.crs.to_authority(), allow_override=True)
    write_source(frame, path, "GeoJSON", layer=path.stem, layer_options={"AUTODETECT_JSON_STRINGS": "NO"})
