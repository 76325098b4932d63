"""From GeoParquet files to linked tiles: reading the layer, cutting it, and finding its graph."""
