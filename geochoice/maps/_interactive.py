"""The interactive map: a layer packed into the data that ``viewer.js`` draws."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geochoice._errors import Advice, InputError, Message, warn
from geochoice._typing import GeoDataFrame, GeoSeries, Map
from geochoice.maps._classes import Classes, classify
from geochoice.maps._paint import BORDER_COLOR, paint, paint_borders
from geochoice.maps._shapes import drawable, geometry_of, outlines, take_apart, unwrap
from geochoice.maps._text import levels, text
from geochoice.maps._theme import Theme, as_theme, column_values

MOST_UNITS = 50_000
MOST_VERTICES = 1_500_000
_PICTURE_PIXELS = 2000
_MERCATOR_LIMIT = 85.06


def interactive_map(
    frame: GeoDataFrame,
    themes: Sequence[Theme | str],
    *,
    tooltip: Sequence[str] = (),
    borders: GeoSeries | None = None,
    basemap: bool | str = False,
    title: str | None = None,
    cmap: str | Callable[[float], object] | None = None,
    scheme: str | None = None,
    k: int | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Map:
    """Map columns of a layer on a page that opens with no network.

    Parameters
    ----------
    frame : GeoDataFrame
        Polygons, lines or points, in any CRS or none. Rows with empty geometry are left out.
    themes : sequence of Theme or str
        The first is shown; a switch on the map changes to the others. Missing values are gray.
    tooltip : sequence of str
        Columns to show under the pointer, besides the row's label and the themes' columns.
    borders : GeoSeries, optional
        Lines or outlines to draw on top.
    basemap : bool or str
        True for a topographic map in gray, or the name of an xyzservices provider. Tiles need the network.
    title : str, optional
        A heading for the legend and the page.
    cmap, scheme, k, vmin, vmax : optional
        The classes and colors of the first theme, as in ``static_map``. They also apply to the themes on its
        scale: other probabilities, or those with the same ``classes``.

    Returns
    -------
    folium.Map
        Beyond 50,000 units each theme is a picture without tooltips, and a warning says so.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.maps.interactive_map(gc.datasets.town_districts(), ["owners", "ward"]).save("districts.html")
    """
    from geochoice.maps._page import build_page

    geometry = geometry_of(frame)
    shown = [as_theme(theme) for theme in ([themes] if isinstance(themes, Theme | str) else themes)]
    if not shown:
        raise InputError("A map needs at least one theme: name a column to show.")
    rows = drawable(geometry.to_numpy())
    scale_options: dict[str, Any] = {"cmap": cmap, "scheme": scheme, "k": k, "vmin": vmin, "vmax": vmax}
    classes = [
        classify(frame, theme, beside=shown, **(scale_options if _on_one_scale(theme, shown[0]) else {}))
        for theme in shown
    ]
    names = [*([tooltip] if isinstance(tooltip, str) else tooltip), *(theme.column for theme in shown)]
    columns = {name: column_values(frame, name) for name in names}
    shapes, lines, on_earth = _place(geometry.to_numpy()[rows], outlines(borders, geometry.crs), geometry.crs)
    if basemap and not on_earth:
        way = Advice("State it with set_crs.", command="State it with --crs.")
        warn(Message("The basemap is left out: the layer has no CRS that places it on a web map. ", way))

    extent = shapely.total_bounds(shapes)
    data: dict[str, Any] = {
        "title": None if title is None else text(title),
        "bounds": [[extent[1], extent[0]], [extent[3], extent[2]]],
        "opacity": 0.75 if basemap and on_earth else 1,
        "themes": [{"title": theme.title, "legend": theme.legend} for theme in classes],
    }
    simple, step = _simplify(shapes, extent) if len(rows) <= MOST_UNITS else (None, 0.0)
    if simple is None:
        warn(
            f"The layer is too large for an interactive map ({len(rows):,} units and "
            f"{shapely.get_num_coordinates(shapes).sum():,} vertices; the limits are {MOST_UNITS:,} and "
            f"{MOST_VERTICES:,}), so the map is a static picture without tooltips. Map a part of the layer, "
            "or write it to a file and open that in a GIS."
        )
        for entry, picture in zip(
            data["themes"], _pictures(shapes, lines, classes, rows, on_earth), strict=True
        ):
            entry["picture"] = picture
    else:
        data |= {
            "origin": extent[:2].tolist(),
            "step": step,
            "shapes": _pack(simple, extent, step),
            "borders": _pack(shapely.simplify(lines, step), extent, step),
            "borderColor": BORDER_COLOR,
            "labels": _tooltip_column(frame.index.name or "Row", frame.index.to_flat_index()[rows]),
            "columns": [_tooltip_column(name, values.iloc[rows]) for name, values in columns.items()],
        }
        for entry, theme, scale in zip(data["themes"], shown, classes, strict=True):
            entry["column"] = list(columns).index(theme.column)
            entry |= {"colors": scale.colors, "codes": scale.codes[rows].tolist()}
    return build_page(data, on_earth=on_earth, basemap=on_earth and basemap)


def _on_one_scale(theme: Theme, other: Theme) -> bool:
    same_classes = theme.classes is not None and theme.classes == other.classes
    return theme == other or same_classes or theme.kind == other.kind == "probability"


def _place(shapes: np.ndarray, lines: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """Shapes and borders in longitude and latitude, or as they are where a web map cannot hold them."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    if crs is None:
        return shapes, lines, False
    try:
        project = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    except ProjError:  # a local survey grid
        return shapes, lines, False
    moved = shapely.transform(shapes, project, interleaved=False)
    bounds = shapely.bounds(moved)
    if not (np.abs(bounds) <= (360, 90.001, 360, 90.001)).all():
        way = Advice("with set_crs(..., allow_override=True).", command="in a GIS.")
        problem = f"The layer's coordinates do not fit its CRS ({crs.name}), so they are drawn as they are."
        warn(Message(problem, " Correct the CRS ", way))
        return shapes, lines, False
    if np.median(np.abs(bounds[:, 1::2])) > _MERCATOR_LIMIT:
        return shapes, lines, False
    return *unwrap(moved, shapely.transform(lines, project, interleaved=False)), True


def _simplify(shapes: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The shapes without detail finer than a step that is small beside most of them, and that step."""
    span = max(extent[2:] - extent[:2]) or 1e-3
    bounds = shapely.bounds(shapes)
    sizes = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
    small = np.quantile(sizes[sizes > 0], 0.1) if sizes.any() else span / 1000
    step = float(min(span / 20_000, small / 200))
    for tolerance in (step, 4 * step, 16 * step):
        simple = shapely.simplify(shapes, tolerance)
        if shapely.get_num_coordinates(simple).sum() <= MOST_VERTICES:
            return simple, step
    return None, step


def _pack(shapes: np.ndarray, extent: np.ndarray, step: float) -> list[list[Any]]:
    """``[row, dimension, stroke, ...]`` for each shape; a stroke is whole steps from vertex to vertex."""
    packed: list[list[Any]] = []
    for dimension, part in take_apart(shapes).items():
        grid = np.rint((part.xy - extent[:2]) / step).astype(np.int64)
        moves = np.diff(grid, axis=0, prepend=0)
        moves[part.starts[:-1]] = grid[part.starts[:-1]]
        flat = moves.ravel().tolist()
        for row, (start, end) in zip(part.rows.tolist(), pairwise(part.starts.tolist()), strict=True):
            if not packed or packed[-1][:2] != [row, dimension]:
                packed.append([row, dimension])
            packed[-1].append(flat[2 * start : 2 * end])
    return packed


def _tooltip_column(name: object, values: pd.Series | pd.Index) -> dict[str, Any]:
    """Each distinct text once, and which of them each row has (-1 where missing)."""
    codes, found = levels(pd.Series(values))
    merged, texts = pd.factorize(np.array([text(value) for value in found], dtype=object))
    return {"name": text(name), "texts": texts.tolist(), "codes": np.append(merged, -1)[codes].tolist()}


def _pictures(
    shapes: np.ndarray, lines: np.ndarray, classes: list[Classes], rows: np.ndarray, on_earth: bool
) -> list[str]:
    """One PNG of the layer's extent for each theme, as a data address."""
    from matplotlib.figure import Figure

    if on_earth:
        shapes = shapely.transform(shapes, _mercator)
        lines = shapely.transform(lines, _mercator)
    west, south, east, north = shapely.total_bounds(shapes)
    size = np.array([east - west, north - south]) + 1e-12
    inches = np.maximum(np.rint(_PICTURE_PIXELS * size / size.max()), 8) / 200
    strokes = take_apart(shapes)
    pictures = []
    for theme in classes:
        figure = Figure(figsize=tuple(inches), dpi=200)
        ax = figure.add_axes((0, 0, 1, 1))
        paint(ax, strokes, theme.codes[rows], theme.colors, antialiased=False)
        paint_borders(ax, lines)
        ax.set(xlim=(west, west + size[0]), ylim=(south, south + size[1]))
        ax.set_axis_off()
        pictures.append("data:image/png;base64," + base64.b64encode(_png(figure)).decode())
    return pictures


def _png(figure: Any) -> bytes:
    """The figure with a palette of 256 colors, which is a third of the size of full color."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    figure.patch.set_alpha(0)
    canvas = FigureCanvasAgg(figure)
    file = io.BytesIO()
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).quantize().save(file, "png")
    return file.getvalue()


def _mercator(xy: np.ndarray) -> np.ndarray:
    latitude = np.radians(np.clip(xy[:, 1], -_MERCATOR_LIMIT, _MERCATOR_LIMIT))
    return np.column_stack([np.radians(xy[:, 0]), np.arcsinh(np.tan(latitude))])
