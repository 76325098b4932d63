"""GIS formats, a module for each."""
