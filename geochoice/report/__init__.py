"""Pictures, tables and pages that show a fit."""
