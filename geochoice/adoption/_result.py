"""A fitted linear probability model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import check_choice
from geochoice.design.linear import LinearRows
from geochoice.formula.columns import require_frame
from geochoice.inference.estimate import Estimate
from geochoice.maps import Theme
from geochoice.post.description import Description
from geochoice.report import parts
from geochoice.results._linear import LinearResult


class FirstStage(NamedTuple):
    """Coefficients by endogenous regressor and term; F and adjusted R² by endogenous regressor."""

    table: pd.DataFrame
    f: pd.Series
    rsquared_adj: pd.Series


class LinearProbabilityResult(LinearResult):
    """A fitted linear probability model. Its coefficients are effects on the probability.

    Attributes
    ----------
    first_stage : pandas.DataFrame
        ``estimate`` and ``std_error``, indexed by endogenous regressor and term.
    first_stage_f, first_stage_rsquared_adj : pandas.Series
        The robust F of the instruments, and the adjusted R², for each endogenous regressor.
    rsquared, rsquared_adj : float
        Two-stage least squares does not maximize them, and they can be negative.
    """

    _predicts_chances = True

    _kind = "linear_probability"

    def __init__(
        self,
        estimate: Estimate,
        rows: LinearRows,
        first: FirstStage,
        *,
        formula: str,
        layer: pd.DataFrame,
        facts: Mapping[str, object],
        notes: Sequence[str],
    ) -> None:
        self._rows = rows
        self.first_stage, self.first_stage_f, self.first_stage_rsquared_adj = first
        description = Description(
            estimate,
            rows.regressors.names,
            title="Linear probability model",
            equation="y = Xβ + e",
            formula=formula,
            nobs=int(np.isfinite(rows.y).sum()),
            facts=facts,
            notes=notes,
        )
        super().__init__(description, layer.copy())

    def predict(
        self, data: pd.DataFrame | None = None, *, kind: Literal["marginal", "conditional"] = "marginal"
    ) -> pd.Series:
        """Xβ for the fitted rows or for new ones. A linear model's can fall outside 0 to 1.

        The units are independent given the regressors, so both kinds are the same.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.adoption.linear_probability("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.predict().name
        'prob'
        """
        check_choice("kind", kind, ["marginal", "conditional"])
        if data is None:
            return self._rows.on_index(self._rows.x @ self._estimate.params, "prob")
        require_frame(data)
        return pd.Series(self._rows.regressors.matrix(data) @ self._estimate.params, data.index, name="prob")

    def _columns(self) -> pd.DataFrame:
        prob = self.predict().to_numpy()
        pred = np.where(np.isnan(prob), np.nan, prob > 0.5)
        return pd.DataFrame({"prob": prob, "pred": pred, "resid": self.resid.to_numpy()})

    def _themes(self) -> list[Theme]:
        return [
            Theme("prob", "Linear probability", "sequential"),
            Theme("resid", "Observed minus predicted", "diverging"),
        ]

    def _measures(self) -> dict[str, object]:
        prob = self.predict()
        measures = super()._measures() | {"Fitted outside 0 to 1": int(((prob < 0) | (prob > 1)).sum())}
        for name, f in self.first_stage_f.items():
            measures[f"First-stage F, {name}"] = f
            measures[f"First-stage adjusted R², {name}"] = self.first_stage_rsquared_adj[name]
        return measures

    def _sections(self) -> parts.Sections:
        prob = self.predict().clip(0, 1).to_numpy()[self._rows.kept]
        return {
            "Diagnostics": lambda: "".join(
                parts.note(f"The first stage of {name}.") + parts.frame(self.first_stage.loc[name], "Term")
                for name in self.first_stage_f.index
            ),
            "Impacts": lambda: parts.impacts(self.impacts(by="variable")),
            "Calibration": lambda: parts.calibration({"Fitted values, cut at 0 and 1": (prob, self._rows.y)}),
        }
