"""Arrays to estimates. Nothing here knows of pandas or geometry."""
