"""Fits to a sample whose units have unequal weights."""
