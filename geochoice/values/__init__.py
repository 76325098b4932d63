"""Rules for names, exact values and codes for no data, shared by files and formulas."""
