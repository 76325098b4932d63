"""A fitted Tobit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Message, check_choice
from geochoice._typing import Array
from geochoice.families.censored import Censored
from geochoice.inference.checks.finding import Finding
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import FamilyLink
from geochoice.maps import Theme
from geochoice.report import parts
from geochoice.results.checks import FAILS, WARNS, Verdict
from geochoice.results.choice import ENDINGS, GIVEN, SCORED
from geochoice.results.latent import LatentResult

_MATTERS = 0.02  # between the observed and the expected share at a limit, for a fit to warn


def _column(kind: Kind) -> str:
    return "expected" if kind == "marginal" else "exp" + ENDINGS[kind]


class TobitResult(LatentResult):
    """A fitted model of a censored outcome. See ``ChoiceResult`` for predictions and effects."""

    _family: Censored
    _predicted = "expected outcome"

    def _labeled(self, values: Array, index: pd.Index, kind: Kind) -> pd.Series:
        return pd.Series(values[:, 0], index, name=_column(kind))

    def _outputs(self, on: str | None = None) -> dict[int, str]:
        names = [output.name for output in self._family.outputs]
        check_choice("on", on, (None, *names))
        return {0 if on is None else names.index(on): ""}

    def _scenario_names(self) -> dict[Any, str]:
        return {None: "expected"}

    def _verdicts(self, *, quick: bool) -> dict[str, Verdict]:
        verdicts = super()._verdicts(quick=quick)
        if np.isfinite(self._family.limits).any():
            verdicts["censored_share"] = self._censored_share()
        return verdicts

    def _censored_share(self) -> Verdict:
        """Are as many units at each limit as the model expects? If not, y* is not normal, and the fit is biased.

        The variance leaves out that the fit has adapted to these outcomes, so the test is conservative.
        """
        surface = self._fitted(self._kinds[-1])
        y = self._y[self._seen]
        assert isinstance(surface.link, FamilyLink)
        low, high, _ = self._family._standard_limits(surface.mean[:, 0], surface.link.sd)
        found = []
        for limit, score in zip(self._family.limits, (low, -high), strict=True):
            prob = special.ndtr(score[self._seen])
            count = np.sum(y == limit)
            z = (count - prob.sum()) / np.sqrt(prob @ (1 - prob) + 1)
            found.append((abs(z), limit, count / len(y), prob.mean()))
        z, limit, share, expected = max(found)
        p_value = min(2 * special.ndtr(-z) * np.isfinite(self._family.limits).sum(), 1)
        finding = Finding(share - expected, p_value, abs(share - expected))
        advice = Message(
            f"{share:.1%} of the outcomes are at {limit:g}, where the model expects {expected:.1%}. So the latent "
            "value is far from normal, which biases the coefficients and predictions. Transform a skewed outcome and "
            "its limits, as by a square root. If other causes decide whether a unit is at the limit, fit that with a "
            "probit, and the amounts apart.",
            topic="censored_share",
        )
        return Verdict(
            finding, advice if p_value < FAILS else "", p_value < WARNS and finding.size > _MATTERS
        )

    def _measures(self) -> dict[str, object]:
        measures = super()._measures() | {"RMSE, constant": float(np.nanstd(self._y))}
        for kind in self._kinds:
            errors = self._y - self._fitted(kind).values[:, 0]
            measures |= {
                f"RMSE{SCORED[kind]}": np.sqrt(np.nanmean(errors**2)),
                f"Log loss{SCORED[kind]}": self._log_loss(kind),
            }
        return measures

    def _columns(self) -> pd.DataFrame:
        columns = {_column(kind): self._fitted(kind).values[:, 0] for kind in self._kinds}
        return self._on_layer(columns | {"uncensored": self._fitted("marginal").values[:, 1]})

    def _themes(self) -> list[Theme]:
        kinds = sorted(self._kinds, key=lambda kind: kind != "regional")
        return [
            *(Theme(_column(kind), "Expected outcome" + GIVEN[kind], "sequential") for kind in kinds),
            Theme("uncensored", "Probability of being uncensored", "probability"),
            Theme("observed", f"Observed: {self._outcome_name}", "sequential"),
            *self._effect_themes(),
            Theme("resid", "Residual", "diverging"),
        ]

    def _calibration_section(self) -> str:
        return parts.scatter(self._fitted(self._kinds[-1]).values[self._seen, 0], self._y[self._seen])
