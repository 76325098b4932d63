"""Tiles to put under a map."""

from __future__ import annotations

import folium
import shapely

from geochoice._errors import Advice, InputError, Option

DEEPEST_ZOOM = 22
_DEFAULT_DETAIL = 16  # the last zoom level at which both default providers have tiles
# A rough outline in longitude and latitude, clockwise from the Pacific. It runs at sea along the coasts, and
# follows the land borders to within some kilometers, most closely where a city lies on them.
_CONTIGUOUS_US = """POLYGON ((
    -125.5 48.5, -123.5 48.22, -123.15 48.4, -123.25 48.7, -123 48.8, -123.3 49, -95.15 49, -94.6 48.72,
    -93.4 48.61, -91.4 48.05, -89.5 48, -88.4 48.3, -84.8 46.9, -84.55 46.47, -84.35 46.505, -84.12 46.5,
    -83.6 46.1, -82.5 45.3, -82.13 43.6, -82.42 43, -82.52 42.6, -82.95 42.34, -83.07 42.315, -83.13 42.2,
    -83.1 41.85, -82.6 41.68, -81.2 42.2, -78.93 42.83, -78.91 42.93, -79.06 43.08, -79.06 43.27, -79.2 43.45,
    -76.8 43.63, -76.35 44.13, -75.8 44.45, -75.3 44.84, -74.75 45, -71.5 45.01, -70.85 45.25, -70.25 45.95,
    -70 46.7, -69.22 47.45, -68.9 47.19, -68.3 47.36, -67.79 47.07, -67.78 45.7, -67.3 45.2, -66.93 44.85,
    -67.3 44, -69.5 40.5, -74.5 35, -79.7 30, -79.7 25, -81 24.2, -83.2 24.3, -97.15 25.95, -97.4 25.85,
    -97.52 25.89, -98.27 26.11, -99.1 26.43, -99.5 27.49, -99.55 27.62, -100.51 28.7, -100.93 29.34,
    -101.4 29.77, -102.4 29.78, -103.15 28.98, -104.4 29.56, -104.95 30.6, -106.2 31.47, -106.42 31.75,
    -106.49 31.748, -106.53 31.784, -108.21 31.784, -108.21 31.333, -111.07 31.333, -114.81 32.49,
    -114.72 32.72, -117.12 32.535, -119 32.5, -121.5 34, -125.5 40, -125.5 48.5
))"""


def tile_layer(basemap: bool | str, latitude: float, longitude: float) -> folium.TileLayer:
    """The named tiles, or by default some that a page opened from disk may use.

    Such a page sends no Referer, without which OpenStreetMap's own servers refuse it.
    """
    import xyzservices

    in_us = shapely.contains_xy(shapely.from_wkt(_CONTIGUOUS_US), longitude, latitude)
    default = "USGS USTopo" if in_us else "OpenTopoMap"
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
        max_zoom=DEEPEST_ZOOM,
        max_native_zoom=provider.get("max_zoom", 18) if named else _DEFAULT_DETAIL,
        class_name="" if named else "geochoice-gray",
    )
