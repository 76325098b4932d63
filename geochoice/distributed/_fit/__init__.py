"""The fit: the tiles and their passes on the workers, and the search and the shared effects on the driver."""
