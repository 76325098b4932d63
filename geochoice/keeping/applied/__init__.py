"""A fit's parameters on another layer."""
