"""A theme as a QGIS style, with the classes and colors of the other maps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely

from geochoice._typing import GeoDataFrame
from geochoice.maps._classes import MISSING_COLOR, MISSING_LABEL, classify
from geochoice.maps._shapes import LINES, POINTS, POLYGONS, geometry_of
from geochoice.maps._theme import Theme

# The symbol's type, its layer's class, and that layer's properties besides the color. Sizes are in millimeters.
_OUTLINE = {"outline_color": "0,0,0,70", "outline_width": "0.05"}
_SYMBOLS = {
    POINTS: ("marker", "SimpleMarker", {"name": "circle", "size": "2", **_OUTLINE}),
    LINES: ("line", "SimpleLine", {"line_width": "0.5"}),
    POLYGONS: ("fill", "SimpleFill", _OUTLINE),
}


def qgis_style(frame: GeoDataFrame, theme: Theme, field: str, beside: Sequence[Theme] = ()) -> str:
    """The QML document that colors the attribute ``field`` as ``theme`` colors its column of ``frame``."""
    # The file has no column that sets rows apart, and QGIS would not draw those that lay off the scale.
    classes = classify(
        frame, replace(theme, apart=None), beside=[other for other in beside if other != theme]
    )
    missing = classes.codes.max() == len(classes.labels)
    attribute = '"{}"'.format(field.replace('"', '""'))
    entries: list[tuple[str, str, dict[str, str]]]  # color, label, and which values
    if classes.edges is None:
        kind = "categorizedSymbol"
        group = "categories"
        tag = "category"
        # QGIS prints a real field's 1000000 as 1e+06, and a category likewise only if it is typed as real.
        typed = {"type": "double"} if np.asarray(frame[theme.column]).dtype.kind == "f" else {}
        entries = [
            (color, label, {"value": _as_qgis_prints(level), **typed})
            for color, label, level in zip(classes.colors, classes.labels, classes.levels, strict=False)
        ]
        if missing:
            entries.append((MISSING_COLOR, MISSING_LABEL, {"value": ""}))
    else:
        # QGIS takes the first range that holds a value, so from the top down each holds its lower limit.
        kind = "graduatedSymbol"
        group = "ranges"
        tag = "range"
        edges = classes.edges.tolist()
        entries = [
            (color, label, {"lower": repr(lower), "upper": repr(upper)})
            for color, label, lower, upper in zip(
                classes.colors, classes.labels, edges, edges[1:], strict=False
            )
            if (color, label) in classes.legend
        ][::-1]
        if missing:  # a graduated style would not draw these units at all
            stand_in = repr(-2 * float(np.abs(classes.edges).max(initial=0)) - 9999)
            entries.append((MISSING_COLOR, MISSING_LABEL, {"lower": stand_in, "upper": stand_in}))
            attribute = f"coalesce({attribute}, {stand_in})"

    document = Element("qgis", version="3.22.0", styleCategories="Symbology")
    # A bare name is a field to QGIS's dialogs, and anything else an expression.
    renderer = SubElement(
        document, "renderer-v2", type=kind, attr=field if attribute[0] == '"' else attribute
    )
    listed = SubElement(renderer, group)
    symbols = SubElement(renderer, "symbols")
    dimensions = shapely.get_dimensions(geometry_of(frame).to_numpy())
    shape, layer_class, look = _SYMBOLS[int(np.bincount(dimensions[dimensions >= 0], minlength=1).argmax())]
    for number, (color, label, values) in enumerate(entries):
        SubElement(listed, tag, values, label=label, symbol=str(number), render="true")
        symbol = SubElement(symbols, "symbol", type=shape, name=str(number), alpha="1")
        options = SubElement(SubElement(symbol, "layer", {"class": layer_class}), "Option", type="Map")
        rgba = ",".join(map(str, bytes.fromhex(color[1:] + "ff")))
        for name, value in {"line_color" if shape == "line" else "color": rgba, **look}.items():
            SubElement(options, "Option", type="QString", name=name, value=value)
    return tostring(document, encoding="unicode")


def _as_qgis_prints(level: object) -> str:
    """QGIS matches categories as text."""
    if isinstance(level, bool | np.bool_):
        return str(level).lower()
    return str(level).removesuffix(".0") if isinstance(level, float | np.floating) else str(level)
