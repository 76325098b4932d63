"""The left side of a formula, which can read the outcome from other data as it did in the fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, warn
from geochoice._typing import Array
from geochoice.formula.expressions import as_array, as_input_error
from geochoice.formula.factors import Factor, Side
from geochoice.formula.quoting import alias


@dataclass
class Response:
    """The outcome: a side with one factor, and what that learned from the rows whose outcome is known."""

    side: Side

    @classmethod
    def learn(cls, side: Side, data: pd.DataFrame, warnings: list[str]) -> tuple[Response, pd.Series]:
        """The response that a side learns from the fit's rows, and the outcome on their labels.

        ``warnings`` gets what the user should be told of the expression.
        """
        response = cls(side)
        frame = side.select(data)
        known = side.complete(frame)
        if response._is_column or not known.any():
            return response, response.outcome(data)
        learned, values = side.learn(side.typed(frame[known]), warnings)
        return cls(learned), response._on_rows(values[response._factor.code], frame, known)

    def to_dict(self) -> dict[str, Any]:
        """As ``Regressors.to_dict``. An outcome that depends on other rows records all its fitted rows."""
        return {"side": self.side.to_dict()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], context: Mapping[str, Any] | None = None) -> Response:
        """As ``Regressors.from_dict``."""
        return cls(Side.from_dict(data["side"], context))

    @property
    def variables(self) -> list[str]:
        """The data columns that the outcome reads."""
        return self.side.variables

    @property
    def _factor(self) -> Factor:
        [factor] = self.side.factors.values()
        return factor

    @property
    def _is_column(self) -> bool:
        """Whether the outcome is a column as it stands, whose values the model itself reads."""
        return self._factor.is_column or self._factor.code in [f"C({alias(name)})" for name in self.variables]

    def outcome(self, data: pd.DataFrame, warnings: list[str] | None = None) -> pd.Series:
        """The outcome of other rows, on their labels. ``warnings`` is as in ``learn``."""
        frame = self.side.select(data)
        if self._is_column:
            return frame[self.variables[0]]
        known = self.side.complete(frame)
        if not known.any():
            return pd.Series(np.nan, frame.index, name=self._factor.name)
        rows = self.side.typed(frame[known])
        if self._can_be_worked_out():
            return self._on_rows(self._factor.values(rows, warnings), frame, known)
        return self._on_rows(self._as_fitted(rows), frame, known)

    def _can_be_worked_out(self) -> bool:
        try:
            return not (self._factor.depends_on_other_rows or self._factor.has_changed())
        except InputError:
            return False

    def _as_fitted(self, rows: pd.DataFrame) -> Array:
        """The outcome that rows with the same values had in the fit, and NaN where there were none."""
        factor = self._factor
        assert factor.fitted is not None
        fitted, values = factor.fitted
        if factor.was_fitted_on(rows):
            return values
        first = ~fitted.duplicated().to_numpy()
        places = pd.MultiIndex.from_frame(fitted[first]).get_indexer(pd.MultiIndex.from_frame(rows))
        unseen = int(((places < 0) & rows.notna().all(axis=1)).sum())
        if unseen:
            warn(
                f"The outcome {factor.name} depends on other rows, or on a function that has changed since the fit. "
                f"It counts as missing in {unseen:,} rows whose values the fit did not see. Compute it as a column."
            )
        return np.asarray(pd.Series(values[first]).reindex(places))

    def _on_rows(self, values: Any, frame: pd.DataFrame, known: Array) -> pd.Series:
        """The values of the known rows, among missing ones for the rest of the frame."""
        name = self._factor.name
        with as_input_error(frame, name):
            found = pd.Series(as_array(values), np.flatnonzero(known), name=name)
        return found.reindex(range(len(frame))).set_axis(frame.index)
