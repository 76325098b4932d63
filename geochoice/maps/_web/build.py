"""From a map's content to its page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, warn
from geochoice._typing import Map
from geochoice.maps._classes import classify, on_one_scale
from geochoice.maps._content import Content
from geochoice.maps._paint import BORDER_COLOR
from geochoice.maps._text import LONGEST_NOTE, text
from geochoice.maps._theme import column_values
from geochoice.maps._web.geometry import pack_geometry, place
from geochoice.maps._web.packing import pack_integers, packed_size
from geochoice.maps._web.values import pack_ids, pack_reasons, pack_theme_values, pack_values

# What a page is made for: a large county, in a file that can still be sent and opened on a phone.
MOST_UNITS = 500_000
MOST_BYTES = 45_000_000
_VIEWER_BYTES = 250_000  # Leaflet and the viewer
_OPACITY_ON_BASEMAP = 0.75


def build_map(
    content: Content,
    *,
    tooltip: Sequence[str] = (),
    id: str | None = None,
    basemap: bool | str = False,
    title: str | None = None,
    cmap: Any = None,
    scheme: str | None = None,
    k: int | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Map:
    """The page of a map. The options are those of ``interactive_map``."""
    from geochoice.maps._web.page import build_page

    check_id(id)
    rows = content.drawn_rows()
    columns = _columns(content, tooltip, rows)
    scale = {"cmap": cmap, "scheme": scheme, "k": k, "vmin": vmin, "vmax": vmax}
    data: dict[str, Any] = {
        "title": text(title or content.heading or content.themes[0].title),
        "note": text(content.note or "", LONGEST_NOTE),
        "themes": _themes(content, scale, list(columns), rows),
        "ids": _ids(content, id, rows),
        "columns": list(columns.values()),
        "borderColor": BORDER_COLOR,
    }
    if content.outlined is not None:
        marked, label = content.outlined
        data["outlined"] = {"marked": pack_integers(marked[rows]), "label": text(label)}
    if content.reasons is not None:
        data["reasons"] = pack_reasons(content.reasons_heading, content.reasons.iloc[rows])

    placed = place(content.geometry.to_numpy()[rows], content.border_shapes(), content.geometry.crs)
    if basemap and not placed.on_earth:
        way = Advice("State it with set_crs.", command="State it with --crs.")
        warn(Message("The basemap is left out: the layer has no CRS that places it on a web map. ", way))
        basemap = False
    data["bounds"] = placed.bounds
    data["opacity"] = _OPACITY_ON_BASEMAP if basemap else 1
    allowed = MOST_BYTES * max(1, len(rows) / MOST_UNITS)
    data |= pack_geometry(placed, len(rows), allowed - _VIEWER_BYTES - packed_size(data))
    _warn_if_large(len(rows), packed_size(data) + _VIEWER_BYTES)
    return build_page(data, on_earth=placed.on_earth, basemap=basemap)


def check_id(id: object) -> None:
    """Refuse an ``id`` that cannot be a column's name."""
    if not pd.api.types.is_hashable(id):
        raise InputError(Option("id"), f" takes the name of one column, not a {type(id).__name__}.")


def _columns(content: Content, tooltip: Sequence[str], rows: np.ndarray) -> dict[str, dict[str, Any]]:
    """The columns that were asked for and those of the themes. No other goes into the page."""
    themes = {theme.column: theme for theme in reversed(content.themes)}
    columns = {}
    for name in dict.fromkeys([*tooltip, *(theme.column for theme in content.themes)]):
        values = column_values(content.frame, name).iloc[rows]
        if name in themes:
            theme = themes[name]
            apart = None if theme.apart is None else column_values(content.frame, theme.apart).iloc[rows]
            columns[name] = pack_theme_values(theme, values, apart)
        else:
            columns[name] = pack_values(content.labels.get(name, name), values)
        columns[name]["searched"] = name in tooltip and not pd.api.types.is_numeric_dtype(values)
    return columns


def _themes(content: Content, scale: dict[str, Any], columns: list[str], rows: np.ndarray) -> list[Any]:
    """``scale`` holds the options for the first theme's classes, and for the themes on its scale."""
    packed = []
    for theme in content.themes:
        options = scale if on_one_scale(content.frame, theme, content.themes[0]) else {}
        classes = classify(content.frame, theme, beside=content.themes, rows=rows, **options)
        packed.append(
            {
                "title": classes.title,
                "note": text(theme.note or "", LONGEST_NOTE),
                "legend": classes.legend,
                "colors": classes.colors,
                "codes": pack_integers(classes.codes),
                "column": columns.index(theme.column),
            }
        )
    return packed


def _ids(content: Content, id: str | None, rows: np.ndarray) -> dict[str, Any]:
    """The column or index level ``id``, or else the rows' labels."""
    frame = content.frame
    if id is None:
        name = ", ".join(str(content.labels.get(level, level)) for level in frame.index.names if level)
        return pack_ids(name or "Row in the data", pd.Series(frame.index.to_flat_index()[rows]))
    if id in frame.index.names and id not in frame.columns:
        ids = pd.Series(frame.index.get_level_values(id))
    else:
        ids = column_values(frame, id)
    return pack_ids(content.labels.get(id, id), ids.iloc[rows])


def _warn_if_large(units: int, size: int) -> None:
    if size > MOST_BYTES:
        warn(
            f"The map of {units:,} units takes {size / 1e6:.0f} MB, and may open slowly or not at all on a phone. "
            "Ask for fewer columns, map a part of the layer, or write it to a file and open that in a GIS."
        )
