"""Boosted trees on what a fit leaves over."""
