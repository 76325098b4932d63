"""What the models that are linear in their outcome share."""

from __future__ import annotations

from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from geochoice.design.linear import LinearRows
from geochoice.post.impacts import linear_changes, linear_impacts, quiet_discrete_note
from geochoice.post.measures import r_squared
from geochoice.results._base import Result


class LinearResult(Result):
    """A fit whose expected outcome is linear in the formula's columns, with no lag."""

    _rows: LinearRows

    @property
    def resid(self) -> pd.Series:
        """The outcome less ``predict()``, on the data's index."""
        return (self._rows.outcome - self.predict()).rename("resid")

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance that the fit explains."""
        residuals, _ = self._unexplained()
        return r_squared(self._rows.outcome, residuals)

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients, fixed effects included."""
        residuals, df_resid = self._unexplained()
        return r_squared(self._rows.outcome, residuals, df_resid)

    def impacts(
        self, alpha: float = 0.05, *, by: Literal["term", "variable"] = "term", where: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Average effects on the outcome. With no lag they are all direct, and a term's is its coefficient.

        The arguments are those of a probit's ``impacts``: ``by="variable"`` follows a column of the data
        through all the terms that it enters, and ``where`` chooses the rows to average over.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.car_effects("y ~ x + I(x**2)", gc.simulate.panel(), unit="unit", time="period", graph="rook")
        >>> float(fit.impacts(by="variable").loc["x", "total"].round(1))
        2.1
        """
        return linear_impacts(self._description, self._rows, alpha, by, where)

    def _unexplained(self) -> tuple[pd.Series, float]:
        """The residuals that R² is made of, and their degrees of freedom."""
        return self.resid, self.df_resid

    def _measures(self) -> dict[str, object]:
        return {"Adjusted R²": self.rsquared_adj, **super()._measures()}

    def _footnotes(self) -> list[str]:
        discrete = quiet_discrete_note(lambda: linear_changes(self._rows, "variable").discrete)
        return super()._footnotes() + discrete
