"""A fitted probit or logit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import check_choice
from geochoice._typing import Array, Sparse
from geochoice.families.binary import Binary
from geochoice.inference.dependence_tests import dependence_tests
from geochoice.inference.estimate import Test
from geochoice.inference.prediction.forecast import Kind
from geochoice.maps import Theme
from geochoice.report import parts
from geochoice.results.base import Result
from geochoice.results.choice import ENDINGS, GIVEN, KINDS, SCORED
from geochoice.results.classes import confusion_table, mcfadden
from geochoice.results.latent import LatentResult


def score_sums(y: Array, prob: Array, log_scores: Array) -> Array:
    """All that the measures of fit need of some units: the confusion table's four counts, and the log score."""
    return np.r_[confusion_table(y, prob > 0.5, pd.Index([0, 1])).to_numpy().ravel(), log_scores.sum()]


def binary_measures(fit: Result, sums: Mapping[Kind, Array], independent: bool) -> dict[str, object]:
    """The measures of fit, from the ``score_sums`` of each kind of prediction."""
    share = sums["marginal"][2:4].sum() / fit.nobs
    losses = {k: -sums[k][4] / fit.nobs for k in sums}
    null_loss = float(special.entr([share, 1 - share]).sum())
    measures = mcfadden(fit, null_loss, losses["marginal"], independent)
    measures |= {"Hit rate, constant": max(share, 1 - share), "Log loss, constant": null_loss}
    for kind, loss in losses.items():
        counts = sums[kind][:4].reshape(2, 2)
        scored = SCORED[kind]
        measures[f"Hit rate{scored}"] = counts.trace() / fit.nobs
        for outcome, name in ((1, "ones"), (0, "zeros")):
            measures[f"Hit rate of {name}{scored}"] = counts[outcome, outcome] / counts[outcome].sum()
        measures[f"Log loss{scored}"] = loss
    return measures


class BinaryResult(LatentResult):
    """A fitted model of a yes/no outcome. See ``ChoiceResult`` for predictions and effects."""

    _family: Binary

    def _labeled(self, values: Array, index: pd.Index, kind: Kind) -> pd.Series:
        return pd.Series(values[:, 0], index, name="prob" + ENDINGS[kind])

    def _prob(self, kind: Kind) -> Array:
        return self._fitted(kind).values[:, 0]

    def confusion(self, *, kind: Kind = "marginal") -> pd.DataFrame:
        """How many zeros and ones (rows) are more likely to be a zero or a one (columns)."""
        check_choice("kind", kind, KINDS)
        return confusion_table(self._y, self._prob(kind) > 0.5, pd.Index([0, 1]))

    def _dependence(self, w: Sparse, index: Array, scale: float, cuts: Array) -> dict[str, Test]:
        return dependence_tests(w, index, self._y[self._seen], self._family.link)

    @property
    def _chances(self) -> Array:
        return self._prob("marginal")[self._seen]

    def _measures(self) -> dict[str, object]:
        if not self._forecast.is_stable:
            return super()._measures()
        y = self._y
        sums = {k: score_sums(y, self._prob(k), self._log_scores(self._fitted(k), y)) for k in self._kinds}
        return super()._measures() | binary_measures(self, sums, self._independent)

    def _columns(self) -> pd.DataFrame:
        kinds = [*self._kinds, "conditional"] if not self._process.names else self._kinds
        columns = {"prob" + ENDINGS[kind]: self._prob(kind) for kind in kinds}
        table = self._on_layer(columns | {"pred": self._prob("marginal") > 0.5})
        return table.astype({"pred": int}) if self._design.kept.all() else table

    def _themes(self) -> list[Theme]:
        kinds = sorted(self._kinds, key=lambda kind: kind != "regional")
        return [
            *(Theme("prob" + ENDINGS[kind], "Probability" + GIVEN[kind], "probability") for kind in kinds),
            Theme("observed", f"Observed: {self._outcome_name}", "binary"),
            *self._effect_themes(),
            Theme("resid", "Residual", "diverging"),
            *([Theme("lisa", "Local clusters of the residual", "clusters")] if self._process.names else []),
        ]

    def _calibration_section(self) -> str:
        captions = {
            "marginal": "Given the regressors",
            "regional": "Given the estimated field and group effects too",
            "conditional": "Given the other units' outcomes too",
        }
        return parts.calibration({captions[kind]: (self._prob(kind), self._y) for kind in self._kinds})
