"""The folium page that carries Leaflet, the viewer and the data within itself."""

from __future__ import annotations

import base64
import html
import json
import re
from functools import cache
from importlib.resources import files
from typing import Any

import folium
from branca.element import Element, MacroElement

from geochoice._errors import Advice, InputError, Option

_CONTIGUOUS_US = (-125, 24, -66, 49.4)  # west, south, east, north
_DEEPEST_ZOOM = 22
_DEFAULT_DETAIL = 16  # the last zoom level at which both default providers have tiles


class _Verbatim(Element):
    """Text for the page. branca's own elements would run it as a Jinja template."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text = text

    def render(self, **kwargs: Any) -> str:
        return self.text


class _OfflineMap(folium.Map):
    """A folium map with Leaflet inlined, and none of the other libraries that folium links."""

    glyphicons_css = ""

    def __init__(self, **options: Any) -> None:
        super().__init__(tiles=None, **options)
        self.default_js = []
        self.default_css = []

    def render(self, **kwargs: Any) -> Any:
        root: Any = self.get_root()
        root.header.add_child(_Verbatim(_head()), name="leaflet")
        return super().render(**kwargs)


class _Viewer(MacroElement):
    """The call that draws the data on a map."""

    def __init__(self, data: dict[str, Any], map_name: str) -> None:
        super().__init__()
        self.map_name = map_name
        self.bounds = data["bounds"]
        # Whatever could end the script, or start a template's field, can only stand inside a JSON string.
        self.json = re.sub(
            r"[<>&`$]|\{(?=[{%#])",
            lambda found: f"\\u{ord(found[0]):04x}",
            json.dumps(data, separators=(",", ":"), allow_nan=False),
        )

    def get_bounds(self) -> Any:
        return self.bounds

    def render(self, **kwargs: Any) -> Any:
        root: Any = self.get_root()
        root.script.add_child(_Verbatim(f"geochoiceMap({self.map_name}, {self.json});"), name=self.get_name())


def build_page(data: dict[str, Any], *, on_earth: bool, basemap: bool | str) -> folium.Map:
    """A map of the viewer's data, in longitude and latitude or in plain coordinates."""
    (south, west), (north, east) = data["bounds"]
    page = _OfflineMap(
        location=[(south + north) / 2, (west + east) / 2],
        crs="EPSG3857" if on_earth else "Simple",
        control_scale=on_earth,
        font_size="12px",
        zoom_snap=0.25,
    )
    page.options |= (
        {"min_zoom": 0, "max_zoom": _DEEPEST_ZOOM} if on_earth else {"min_zoom": -40, "max_zoom": 40}
    )
    if basemap:
        _tiles(basemap, *page.location).add_to(page)
    _Viewer(data, page.get_name()).add_to(page)
    root: Any = page.get_root()
    root.title = html.escape(data["title"] or data["themes"][0]["title"])
    return page


def _tiles(basemap: bool | str, latitude: float, longitude: float) -> folium.TileLayer:
    """The named tiles, or by default some that a page opened from disk may use.

    Such a page sends no Referer, without which OpenStreetMap's own servers refuse it.
    """
    import xyzservices

    west, south, east, north = _CONTIGUOUS_US
    default = "USGS USTopo" if west < longitude < east and south < latitude < north else "OpenTopoMap"
    name = basemap if isinstance(basemap, str) else default
    try:
        provider = xyzservices.providers.query_name(
            "OpenStreetMap Mapnik" if name.lower() == "openstreetmap" else name
        )
    except ValueError:
        provider = None
    if provider is None or provider.requires_token():
        raise InputError(
            Option("basemap", basemap),
            " is not a tile provider that works without a key. Use ",
            Option("basemap", True),
            " or a name in xyzservices.providers, such as 'Esri WorldGrayCanvas'",
            Advice(", or add a folium.TileLayer to the map.", command="."),
        )
    named = isinstance(basemap, str)
    return folium.TileLayer(
        provider,
        max_zoom=_DEEPEST_ZOOM,
        max_native_zoom=provider.get("max_zoom", 18) if named else _DEFAULT_DETAIL,
        class_name="" if named else "geochoice-gray",
    )


@cache
def _head() -> str:
    """Leaflet and the viewer, as elements for the page's head."""
    leaflet = files("js_lib_leaflet") / "static" / "js_lib_leaflet"
    ours = files("geochoice.maps")

    def image(name: str) -> str:
        return "data:image/png;base64," + base64.b64encode((leaflet / "images" / name).read_bytes()).decode()

    style = (leaflet / "leaflet.css").read_text("utf-8")
    style = re.sub(r"url\(images/([\w.-]+)\)", lambda found: f"url({image(found[1])})", style)
    script = (leaflet / "leaflet.js").read_text("utf-8").partition("//# sourceMappingURL")[0]
    marker = {
        "iconUrl": image("marker-icon.png"),
        "iconRetinaUrl": image("marker-icon-2x.png"),
        "shadowUrl": image("marker-shadow.png"),
    }
    return (
        '<link rel="icon" href="data:,">\n'
        f"<style>{style}\n{(ours / 'viewer.css').read_text('utf-8')}</style>\n"
        f"<script>{script}</script>\n"
        f'<script>L.Icon.Default.imagePath = ""; L.Icon.Default.mergeOptions({json.dumps(marker)});\n'
        f"{(ours / 'viewer.js').read_text('utf-8')}</script>"
    )
