"""Functions of a fit: predictions, impacts, scenarios, checks and validation."""
