"""The numerical work on the tiles: the start, the Newton steps and the impacts."""
