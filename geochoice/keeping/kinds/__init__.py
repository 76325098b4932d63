"""For each kind of fit, its record of plain data and arrays, and the fit that a record gives back."""
