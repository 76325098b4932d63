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

from geochoice.maps._web.basemap import DEEPEST_ZOOM, tile_layer

_SCRIPTS = "dom unpack shapes raster paint picture view panel values tooltip card search folium main"
_STYLES = "layout map panel values print"
_ICON_LIBRARIES = re.compile("awesome|glyphicons|jquery")  # among the names of those that folium links


class _Verbatim(Element):
    """Text for the page. branca's own elements would run it as a Jinja template."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text = text

    def render(self, **kwargs: Any) -> str:
        return self.text


class _OfflineMap(folium.Map):
    """A folium map with Leaflet inlined. It links folium's other libraries only for what the user adds."""

    glyphicons_css = ""

    def __init__(self, **options: Any) -> None:
        super().__init__(tiles=None, **options)
        self.default_js = []
        self.default_css = []

    def render(self, **kwargs: Any) -> Any:
        root: Any = self.get_root()
        root.header.add_child(_Verbatim(_head()), name="leaflet")
        if _has_icon_or_plugin(self):
            self.glyphicons_css = getattr(folium.Map, "glyphicons_css", "")
            self.default_js = [link for link in folium.Map.default_js if _ICON_LIBRARIES.search(link[0])]
            self.default_css = [link for link in folium.Map.default_css if _ICON_LIBRARIES.search(link[0])]
        return super().render(**kwargs)


def _has_icon_or_plugin(element: Element) -> bool:
    if isinstance(element, folium.Icon) or type(element).__module__.startswith("folium.plugins"):
        return True
    # Some versions of folium keep a marker's icon apart from its children until it is rendered.
    inner = [*element._children.values(), getattr(element, "icon", None), getattr(element, "marker", None)]
    return any(_has_icon_or_plugin(child) for child in inner if isinstance(child, Element))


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
        track_resize=False,  # the viewer follows the size itself
    )
    page.options |= (
        {"min_zoom": 0, "max_zoom": DEEPEST_ZOOM} if on_earth else {"min_zoom": -40, "max_zoom": 40}
    )
    if basemap:
        tile_layer(basemap, *page.location).add_to(page)
    _Viewer(data, page.get_name()).add_to(page)
    root: Any = page.get_root()
    root.title = html.escape(data["title"])
    return page


@cache
def _head() -> str:
    """Leaflet and the viewer, as elements for the page's head."""
    leaflet = files("js_lib_leaflet") / "static" / "js_lib_leaflet"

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
        f"<style>{style}\n{_viewer_source(_STYLES, 'css')}</style>\n"
        f"<script>{script}</script>\n"
        f'<script>L.Icon.Default.imagePath = ""; L.Icon.Default.mergeOptions({json.dumps(marker)});\n'
        f"(() => {{\n'use strict';\n{_viewer_source(_SCRIPTS, 'js')}}})();</script>"
    )


def _viewer_source(names: str, extension: str) -> str:
    folder = files("geochoice.maps._web") / "viewer"
    return "\n".join((folder / f"{name}.{extension}").read_text("utf-8") for name in names.split())
