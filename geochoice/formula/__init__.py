"""A formula and a frame to columns."""
