"""Maps of a layer's columns: interactive with folium, static with matplotlib."""

from geochoice.maps._interactive import interactive_map
from geochoice.maps._static import static_map
from geochoice.maps._theme import Theme

__all__ = ["Theme", "interactive_map", "static_map"]
