"""The static map."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from geochoice._errors import InputError, listing
from geochoice._typing import Axes, GeoDataFrame, GeoSeries
from geochoice.maps._classes import Classes, classify
from geochoice.maps._content import Content, checked_labels, titled
from geochoice.maps._paint import BORDER_COLOR, paint, paint_borders, paint_outlined
from geochoice.maps._scale_bar import add_scale_bar
from geochoice.maps._shapes import take_apart, unwrap
from geochoice.maps._theme import Theme

if TYPE_CHECKING:
    from matplotlib.legend import Legend

_SCALE_OPTIONS = ("cmap", "scheme", "k", "vmin", "vmax")
_FIGURE_OPTIONS = ("figsize", "legend", "legend_kwds", "markersize", "scale_bar")
_TITLE_WIDTH = 28  # characters in a line of the legend's title
_NOTE_WIDTH = 70


def static_map(
    frame: GeoDataFrame,
    theme: Theme | str,
    *,
    borders: GeoSeries | None = None,
    ax: Axes | None = None,
    title: str | None = None,
    note: str | None = None,
    labels: Mapping[str, str] | None = None,
    **plot_kwargs: Any,
) -> Axes:
    """Draw one column of a layer, with a legend and a scale bar, in the layer's own coordinates.

    Parameters
    ----------
    frame : GeoDataFrame
        Polygons, lines or points. Rows with empty geometry are left out.
    theme : Theme or str
        The column and its scale. Missing values are gray.
    borders : GeoSeries, optional
        Lines or outlines to draw on top.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    title, note : str, optional
        A heading above the map, and a sentence or two under it.
    labels : mapping, optional
        The reader's words for columns, by name.
    **plot_kwargs
        ``cmap``, ``scheme``, ``k``, ``vmin``, ``vmax``, ``figsize``, ``legend``, ``legend_kwds`` and
        ``markersize`` as in ``GeoDataFrame.plot``, and properties of a matplotlib collection such as
        ``edgecolor``, ``linewidth`` and ``alpha``. ``scale_bar=False`` leaves the bar out.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.maps.static_map(gc.datasets.town_districts(), "owners", k=4).figure.savefig("owners.png")
    """
    words = checked_labels(labels)
    content = Content(frame, titled([theme], words), words, borders, note=note)
    return draw_map(content, ax=ax, title=title, **plot_kwargs)


def draw_map(
    content: Content, *, ax: Axes | None = None, title: str | None = None, **plot_kwargs: Any
) -> Axes:
    """Draw the first theme, in the colors that it has beside the others. The options are those of ``static_map``."""
    _check_options(plot_kwargs)
    geometry = content.geometry
    scale = {name: plot_kwargs.pop(name) for name in _SCALE_OPTIONS if name in plot_kwargs}
    rows = content.drawn_rows()
    areas = shapely.area(geometry.to_numpy()[rows])
    rows = rows[np.argsort(-areas, kind="stable")]  # so that none hides a smaller one
    classes = classify(content.frame, content.themes[0], beside=content.themes, rows=rows, **scale)
    shapes = geometry.to_numpy()[rows]
    lines = content.border_shapes()
    in_degrees = geometry.crs is not None and geometry.crs.is_geographic
    if in_degrees:
        shapes, lines = unwrap(shapes, lines)

    figsize = plot_kwargs.pop("figsize", (8, 6))
    own_figure = ax is None
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=figsize, layout="compressed")[1]
    legend = plot_kwargs.pop("legend", True)
    legend_kwds = plot_kwargs.pop("legend_kwds", None) or {}
    scale_bar = plot_kwargs.pop("scale_bar", True)
    if np.ndim(plot_kwargs.get("markersize", 0)):
        raise InputError("markersize must be one number.")
    paint(ax, take_apart(shapes), classes.codes, classes.colors, **plot_kwargs)
    outline_label = None
    if content.outlined is not None:
        marked, outline_label = content.outlined
        paint_outlined(ax, shapes, marked[rows], classes.codes, classes.colors, **plot_kwargs)
    paint_borders(ax, lines)
    latitude = np.clip(np.mean(ax.dataLim.intervaly), -80, 80) if in_degrees else 0
    ax.set_aspect(1 / math.cos(math.radians(latitude)))
    ax.set_axis_off()
    if legend and classes.legend:
        _place_legend(ax, classes, outline_label, legend_kwds, own_figure=own_figure)
    if scale_bar:
        add_scale_bar(ax, geometry.crs, shapely.total_bounds(shapes))
    if content.note:
        _add_note(ax, content.note)
    ax.margins(0.02)
    ax.autoscale_view()
    if title is not None:
        ax.set_title(str(title), parse_math=False)
    return ax


def _check_options(options: dict[str, Any]) -> None:
    from matplotlib.collections import PathCollection

    ours = _SCALE_OPTIONS + _FIGURE_OPTIONS
    if unknown := [
        name for name in options if name not in ours and not hasattr(PathCollection, f"set_{name}")
    ]:
        raise InputError(
            f"A map has no option {listing(unknown)}. It takes {listing(ours, len(ours))}, and matplotlib's "
            "properties such as 'edgecolor', 'linewidth' and 'alpha'."
        )


def _add_note(ax: Axes, note: str) -> None:
    """Under the scale bar."""
    ax.annotate(
        textwrap.fill(str(note), _NOTE_WIDTH),
        (0.01, 0),
        xycoords="axes fraction",
        xytext=(2, -24),
        textcoords="offset points",
        va="top",
        fontsize=9,
        parse_math=False,
    )


def _place_legend(
    ax: Axes, classes: Classes, outline_label: str | None, options: dict[str, Any], *, own_figure: bool
) -> None:
    if "loc" in options or "bbox_to_anchor" in options:
        _add_legend(ax, classes, outline_label, options)
    elif own_figure:
        _add_legend(ax, classes, outline_label, {"loc": "center left", "bbox_to_anchor": (1, 0.5)} | options)
    else:
        inside = {"loc": "center right", "borderaxespad": 0}
        _make_room(ax, _add_legend(ax, classes, outline_label, inside | options))


def _add_legend(ax: Axes, classes: Classes, outline_label: str | None, options: dict[str, Any]) -> Legend:
    from matplotlib.patches import Patch

    handles = [
        Patch(facecolor=color or "none", edgecolor="#00000059" if color else "none", linewidth=0.4)
        for color, _ in classes.legend
    ]
    labels = [label for _, label in classes.legend]
    if outline_label is not None:
        handles.append(Patch(facecolor="none", edgecolor=BORDER_COLOR, linewidth=1.2))
        labels.append(outline_label)
    title = textwrap.fill(classes.title, _TITLE_WIDTH)
    look: dict[str, Any] = {"title": title, "frameon": False, "fontsize": 9, "alignment": "left"}
    look |= {"labelspacing": 0.25, "handlelength": 1.4, "handleheight": 1.2}
    # Labels are set afterwards, since matplotlib drops those that start with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), **look | options)
    for shown, label in zip(legend.get_texts(), labels, strict=True):
        shown.set(text=label, parse_math=False)
    legend.get_title().set_parse_math(False)
    return legend


def _make_room(ax: Axes, legend: Legend) -> None:
    """Widen the view to hold the legend, which outside the axes would cover the caller's next panel."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    taken = min(legend.get_window_extent().width, 0.6 * box.width)
    data = ax.dataLim
    per_pixel = max(data.width / (box.width - taken), data.height * float(ax.get_aspect()) / box.height)
    ax.update_datalim([(data.x1 + taken * per_pixel, data.y1)])
