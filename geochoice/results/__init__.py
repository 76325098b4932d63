"""Fitted models: labels, tables, impacts, prediction and write-back."""
