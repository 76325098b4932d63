"""An estimate to predictions and impacts, with their derivatives."""
