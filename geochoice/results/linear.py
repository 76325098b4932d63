"""What the models that are linear in their outcome share."""

from __future__ import annotations

from contextlib import suppress
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geochoice._errors import InputError, Option, withheld
from geochoice.design.changes import Changes
from geochoice.design.linear import LinearRows
from geochoice.post.impacts_table import impacts_table
from geochoice.results.base import Result
from geochoice.results.choice import discrete_note
from geochoice.results.scenario import chosen_rows


def explained(y: ArrayLike, resid: ArrayLike, df_resid: float | None = None) -> float:
    """R² about the mean of y, over the rows that have a residual. With ``df_resid`` it is adjusted."""
    resid = np.asarray(resid)
    y = np.asarray(y)[~np.isnan(resid)]
    df = len(y) - 1 if df_resid is None else df_resid
    return float(1 - np.nansum(resid**2) / df / y.var(ddof=1)) if df > 0 else np.nan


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
        return explained(self._rows.outcome, self._unexplained()[0])

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients, fixed effects included."""
        return explained(self._rows.outcome, *self._unexplained())

    def _unexplained(self) -> tuple[pd.Series, float]:
        """The residuals that R² is made of, and their degrees of freedom."""
        return self.resid, self.df_resid

    def _measures(self) -> dict[str, object]:
        return {"Adjusted R²": self.rsquared_adj, **super()._measures()}

    def _changes(self, by: Literal["term", "variable"]) -> Changes:
        rows = self._rows
        return Changes(rows.regressors, rows.x[:, : len(rows.regressors.names)], rows.frame[rows.kept], by)

    def _footnotes(self) -> list[str]:
        with withheld(), suppress(InputError):  # impacts by variable will say what is wrong
            return discrete_note(self._changes("variable").discrete)
        return []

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
        rows = self._rows
        names = self._rows.regressors.names
        chosen = chosen_rows(where, rows.frame.index)[rows.kept]
        if not chosen.any():
            raise InputError(Option("where"), " chooses none of the fitted rows.")
        slopes = {}
        positions = self.params.index.get_indexer(names)
        for change in self._changes(by):
            moved = (change.after if change.before is None else change.after - change.before)[chosen].mean(
                axis=0
            )
            # A column that the area effects absorb has no coefficient, and what moves it has no known impact.
            if not moved[positions[change.columns] < 0].any():
                slopes[change.name] = (
                    np.arange(len(self.params))[:, None] == positions[change.columns]
                ) @ moved
        used = np.unique(positions[positions >= 0])  # the variances' errors may be missing
        jacobian = np.reshape(list(slopes.values()), (len(slopes), 1, len(self.params)))[..., used].repeat(
            2, axis=1
        )
        values = jacobian @ self._estimate.params[used]
        cov = self._estimate.cov[np.ix_(used, used)]
        return impacts_table(pd.Index(list(slopes), name=by), values, jacobian, cov, alpha)
