"""How a fitted choice model is checked: when the user asks, and after each fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial
from typing import Self

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, EstimationWarning, warn, withheld
from geochoice.design.choice import Weights
from geochoice.design.held_out import with_weights
from geochoice.inference.checks.predictions import worse_predictions
from geochoice.inference.checks.residuals import Differences, Residuals
from geochoice.linalg import serial_blas
from geochoice.results import checks
from geochoice.results.checks import Checks, Verdict
from geochoice.results.choice_base import ChoiceBase
from geochoice.results.plan_test import PlanTest, plan_test


class Checked(ChoiceBase):
    def check(self) -> pd.DataFrame:
        """Does this model suit these data? Each check that fails says what to fit next.

        ``regional_pattern`` looks for dependence on a larger scale than the weights, ``marginal_predictions`` for
        default predictions that are worse than the ordinary model's, ``durbin_terms`` for neighbors' regressors
        that the model lacks, and ``linearity`` for a term whose effect bends. A fit itself warns of a misfit that
        is both clear and large.

        Returns
        -------
        pandas.DataFrame
            A row for each check that applies, and the columns ``statistic``, ``p_value``, ``passed`` (p ≥ 0.01;
            missing if the check could not be made) and ``advice``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.check().index.tolist()
        ['marginal_predictions', 'durbin_terms', 'linearity']
        """
        try:
            return checks.table(self._verdicts(quick=False))
        except EstimationError as error:  # an estimate that implies no predictions
            return checks.table(dict.fromkeys(checks.NAMES, Verdict(None, error.message)))

    def _reviewed(self) -> Self:
        """The fit that a user asked for, after warning of any clear misfit."""
        try:
            verdicts = self._verdicts(quick=True) if self.converged else {}
            alarms = [verdict.advice for verdict in verdicts.values() if verdict.alarming]
        except EstimationError:  # an estimate that implies no predictions, of which the fit has warned
            alarms = []
        except Exception as error:  # no check is worth a fit, but none may fail in silence
            alarms = [f"The fit stands, but could not be checked for misfit. {type(error).__name__}: {error}"]
        for part in self._parts().values():
            part._release()
        self.warnings += alarms
        for alarm in alarms:
            warn(alarm, EstimationWarning)
        return self

    def _release(self) -> None:
        """Free what the search kept for the checks."""

    def _parts(self) -> Mapping[str, Checked]:
        """The fits that a model is made of, whose residuals are checked."""
        return {"": self}

    @property
    def _has_field(self) -> bool | None:
        """None if the method can take none."""
        return None

    def _unexplained(self, checks: Checks) -> Residuals:
        y = self._y[:, None]
        design = self._design
        if len(self._outputs()) > 1:
            y = np.where(np.isnan(y), np.nan, y == np.arange(len(self._outputs())))
        x = np.hstack([design.x, getattr(design, "z", y[:, :0]).reshape(len(y), -1)])
        variance = cache(partial(checks.variance, self._seen))
        return Differences(x, y, self._fitted("marginal"), design.weights.first, variance)

    @serial_blas()
    def _verdicts(self, *, quick: bool) -> dict[str, Verdict]:
        """If ``quick``, only those are exact that can lead to a warning."""
        fits = list(self._parts().values())
        weighted = self._design.weights.first is not None
        made = Checks(self._design, field=fits[0]._has_field)
        with withheld(), np.errstate(all="ignore"):
            residuals = [fit._unexplained(made) for fit in fits]
            found = {
                "regional_pattern": made.regional_pattern(residuals) if weighted or not quick else None,
                "durbin_terms": made.durbin_terms(residuals, quick=quick),
                "linearity": made.linearity(residuals, quick=quick),
            }
            suspect = not quick or any(verdict and verdict.p_value < 0.05 for verdict in found.values())
            if weighted and suspect:  # it takes the predictions and another fit
                found["marginal_predictions"] = self._against_ordinary(made)
        return {name: verdict for name in checks.NAMES if (verdict := found.get(name))}

    def _against_ordinary(self, made: Checks) -> Verdict:
        ordinary = self._specification.ordinary().refit(with_weights(self._design, Weights()))
        own, other = (-fit._log_scores(fit._in_place, self._y) for fit in (self, ordinary))
        finding = worse_predictions(own - other, made.variance(self._seen), len(ordinary.params), self.nobs)

        def words(_: list[str]) -> str:
            constant = -self._constant_guess(~self._seen).log_scores[self._seen].mean()
            return made.of_predictions(own.sum() / self.nobs, other.sum() / self.nobs, constant)

        return checks.judged("marginal_predictions", [("", finding)], words)

    def plan_test(self, draws: int = 199, seed: int = 0) -> PlanTest:
        """Is the spatial parameter more than the plans alone would give? For weights that plans have cut.

        Where the outcome is having a plan, the cut graph depends on the outcome, and the usual p-value does not
        hold. Each draw drops the same plans at random, makes the outcome and the graph anew, and fits again.

        Returns
        -------
        PlanTest
            ``estimate``, the draws' estimates in ``null``, and the two-sided ``p_value``.

        Examples
        --------
        >>> import warnings
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> plans = districts.centroid.iloc[::15].buffer(150)
        >>> districts["planned"] = districts.intersects(plans.union_all())
        >>> cut = gc.weights.drop_shared_plans(gc.weights.contiguity(districts), districts, plans)
        >>> with warnings.catch_warnings(action="ignore"):  # that the graph depends on the outcome
        ...     fit = gc.probit("planned ~ owners", districts, lag=cut)
        >>> len(fit.plan_test(9).null)
        9
        """
        return plan_test(self.params, self._design, self._specification.refit, draws, seed)
