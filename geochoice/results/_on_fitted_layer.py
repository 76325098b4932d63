"""The maps of a result that comes from a fitted choice model."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from geochoice.post.fitted.base import Fitted
from geochoice.post.layer.periods import row_periods, unit_column
from geochoice.post.layer.themes import outcome_words
from geochoice.results._on_layer import OnLayer


class OnFittedLayer(OnLayer):
    """Its maps draw the rows of the design of ``_fitted``, which knows their periods and units."""

    _fitted: Fitted
    _heading_start = "Predictions of"  # the outcome follows

    def _map_heading(self, labels: Mapping[str, str]) -> str:
        return f"{self._heading_start} {outcome_words(self._fitted, labels)}"

    def _periods(self) -> pd.Series | None:
        return row_periods(self._fitted)

    def _unit_column(self) -> str | None:
        return unit_column(self._fitted)
