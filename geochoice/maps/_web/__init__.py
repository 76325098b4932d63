"""The interactive map's page: its data, and the viewer that draws them in a browser."""
