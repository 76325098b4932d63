"""Rows that are periods of units: their order in time, their graphs, and what earlier outcomes leave behind."""
