"""Formulas, frames and graphs to checked, aligned arrays."""
