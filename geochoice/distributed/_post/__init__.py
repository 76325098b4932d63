"""What follows from an estimate, tile by tile: predictions, measures of fit, the check and impacts."""
