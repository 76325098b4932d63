"""What the models that are linear in their outcome share."""

from __future__ import annotations

from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from geochoice.design.linear import LinearRows
from geochoice.post.explaining.comparisons import linear_differences
from geochoice.post.impacts import linear_changes, linear_impacts, quiet_discrete_note
from geochoice.post.measures import r_squared
from geochoice.report import parts
from geochoice.report.opening.found import findings
from geochoice.report.opening.measure import plain_measure
from geochoice.report.opening.modeled import plain_modeled
from geochoice.report.opening.skill import AS_FITTED, miss_sentence
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result


class LinearResult(Result):
    """A fit whose expected outcome is linear in the formula's columns, with no lag."""

    _rows: LinearRows
    _predicts_chances = False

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

    def _modeled(self, reader: Reader) -> str:
        return parts.paragraph(plain_modeled(self._description, self._rows.regressors.variables, reader))

    def _findings(self, reader: Reader) -> str:
        found = linear_differences(self._description, self._rows)
        measure = plain_measure(self._description, reader, is_chance=self._predicts_chances)
        return findings(found, self._rows.regressors.variables, measure, reader)

    def _skill(self, reader: Reader) -> str:
        return parts.paragraph(self._miss_sentence()) + parts.note(AS_FITTED)

    def _miss_sentence(self) -> str:
        """On the rows as they are predicted."""
        return miss_sentence((self.resid**2).mean() ** 0.5, self._rows.outcome.std(ddof=0))
