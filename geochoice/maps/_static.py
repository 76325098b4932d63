"""The static map."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from geochoice._errors import InputError, listing
from geochoice._typing import Axes, GeoDataFrame, GeoSeries
from geochoice.maps._classes import Classes, classify
from geochoice.maps._paint import paint, paint_borders
from geochoice.maps._shapes import drawable, geometry_of, outlines, take_apart, unwrap
from geochoice.maps._theme import Theme, as_theme

if TYPE_CHECKING:
    from matplotlib.legend import Legend

_SCALE_OPTIONS = ("cmap", "scheme", "k", "vmin", "vmax")
_FIGURE_OPTIONS = ("figsize", "legend", "legend_kwds", "markersize")


def static_map(
    frame: GeoDataFrame,
    theme: Theme | str,
    *,
    borders: GeoSeries | None = None,
    ax: Axes | None = None,
    title: str | None = None,
    **plot_kwargs: Any,
) -> Axes:
    """Draw one column of a layer, with a legend, in the layer's own coordinates.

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
    title : str, optional
        A heading above the map.
    **plot_kwargs
        ``cmap``, ``scheme``, ``k``, ``vmin``, ``vmax``, ``figsize``, ``legend``, ``legend_kwds`` and
        ``markersize`` as in ``GeoDataFrame.plot``, and properties of a matplotlib collection such as
        ``edgecolor``, ``linewidth`` and ``alpha``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.maps.static_map(gc.datasets.town_districts(), "owners", k=4).figure.savefig("owners.png")
    """
    _check_options(plot_kwargs)
    geometry = geometry_of(frame)
    scale = {name: plot_kwargs.pop(name) for name in _SCALE_OPTIONS if name in plot_kwargs}
    rows = drawable(geometry.to_numpy())
    classes = classify(frame, as_theme(theme), **scale)
    shapes = geometry.to_numpy()[rows]
    lines = outlines(borders, geometry.crs)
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
    if np.ndim(plot_kwargs.get("markersize", 0)):
        raise InputError("markersize must be one number.")
    paint(ax, take_apart(shapes), classes.codes[rows], classes.colors, **plot_kwargs)
    paint_borders(ax, lines)
    latitude = np.clip(np.mean(ax.dataLim.intervaly), -80, 80) if in_degrees else 0
    ax.set_aspect(1 / math.cos(math.radians(latitude)))
    ax.set_axis_off()
    if legend and classes.legend:
        if "loc" in legend_kwds or "bbox_to_anchor" in legend_kwds:
            _add_legend(ax, classes, legend_kwds)
        elif own_figure:
            _add_legend(ax, classes, {"loc": "center left", "bbox_to_anchor": (1, 0.5)} | legend_kwds)
        else:
            _make_room(
                ax, _add_legend(ax, classes, {"loc": "center right", "borderaxespad": 0} | legend_kwds)
            )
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


def _add_legend(ax: Axes, classes: Classes, options: dict[str, Any]) -> Legend:
    from matplotlib.patches import Patch

    handles = [
        Patch(facecolor=color or "none", edgecolor="#00000059" if color else "none", linewidth=0.4)
        for color, _ in classes.legend
    ]
    look: dict[str, Any] = {"title": classes.title, "frameon": False, "fontsize": 9, "alignment": "left"}
    look |= {"labelspacing": 0.25, "handlelength": 1.4, "handleheight": 1.2}
    # Labels are set afterwards, since matplotlib drops those that start with an underscore.
    legend = ax.legend(handles, ["-"] * len(handles), **look | options)
    for shown, (_, label) in zip(legend.get_texts(), classes.legend, strict=True):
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
