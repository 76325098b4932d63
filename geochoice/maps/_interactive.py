"""The interactive map."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from geochoice._errors import InputError
from geochoice._typing import GeoDataFrame, GeoSeries, Map
from geochoice.maps._content import Content, checked_labels, titled
from geochoice.maps._theme import Theme
from geochoice.maps._web.build import build_map


def interactive_map(
    frame: GeoDataFrame,
    themes: Sequence[Theme | str],
    *,
    tooltip: Sequence[str] = (),
    id: str | None = None,
    labels: Mapping[str, str] | None = None,
    borders: GeoSeries | None = None,
    basemap: bool | str = False,
    title: str | None = None,
    note: str | None = None,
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
        Columns to show under the pointer, besides those of the themes. The search looks in their text too.
    id : str, optional
        The column that names the units, and by which the search finds them. By default the rows' labels do.
    labels : mapping, optional
        The reader's words for columns, by name.
    borders : GeoSeries, optional
        Lines or outlines to draw on top.
    basemap : bool or str
        True for a topographic map in gray, or the name of an xyzservices provider. Tiles need the network.
    title, note : str, optional
        The page's heading, and a sentence or two under it.
    cmap, scheme, k, vmin, vmax : optional
        The classes and colors of the first theme, as in ``static_map``. They also apply to the themes on its
        scale: other probabilities, or those with the same ``classes``.

    Returns
    -------
    folium.Map

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.maps.interactive_map(gc.datasets.town_districts(), ["owners", "ward"]).save("districts.html")
    """
    words = checked_labels(labels)
    shown = titled([themes] if isinstance(themes, Theme | str) else themes, words)
    if not shown:
        raise InputError("A map needs at least one theme: name a column to show.")
    return build_map(
        Content(frame, shown, words, borders, note=note),
        tooltip=[tooltip] if isinstance(tooltip, str) else list(tooltip),
        id=id,
        basemap=basemap,
        title=title,
        cmap=cmap,
        scheme=scheme,
        k=k,
        vmin=vmin,
        vmax=vmax,
    )
