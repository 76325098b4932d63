"""A layer's shapes: checked, repaired, and measured in meters."""
