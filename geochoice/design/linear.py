"""The rows of a model that is linear in its outcome."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.formula.evaluate import Regressors
from geochoice.formula.response import Response


@dataclass
class LinearRows:
    """A frame's rows with complete regressors.

    Attributes
    ----------
    frame, kept
        The columns of the data that the formula reads, and which of its rows are in ``y`` and ``x``.
    y, x
        The outcome, NaN where missing, and the columns of the ``regressors``, with any others after them.
    response
        The formula's left side, to read the outcome from other data.
    """

    regressors: Regressors
    frame: pd.DataFrame
    kept: Array
    y: Array
    x: Array
    response: Response | None = field(default=None, kw_only=True)

    def on_index(self, values: Array, name: str) -> pd.Series:
        """Values for the kept rows, among NaN for the rest."""
        full = np.full(len(self.kept), np.nan)
        full[self.kept] = values
        return pd.Series(full, self.frame.index, name=name)

    @property
    def outcome(self) -> pd.Series:
        return self.on_index(self.y, "outcome")
