"""What a scenario gives its user."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from geochoice._typing import Array
from geochoice.maps import Theme
from geochoice.post.layer.changes import changes_note
from geochoice.post.scenario import Intervention, scenario_table, scenario_themes, scenario_totals
from geochoice.results._on_fitted_layer import OnFittedLayer

_TOTALS = {"binary": "number of ones", "classes": "number in each class", "number": "total"}


class Scenario(OnFittedLayer):
    """Each unit's change in prediction when some units' regressors change.

    Attributes
    ----------
    table : pandas.DataFrame
        On the layer's index: ``changed`` (1 where a value differs), ``prob``, ``prob_new``, and their
        difference ``change``, which is ``own`` plus ``spillover``. ``own`` is what a unit would see if it
        alone changed. A Tobit has ``expected`` and ``exp_new``. For classes, ``p_`` holds a class's probability,
        ``d_`` its change, and ``o_`` and ``s_`` the two parts; ``pred`` and ``pred_new`` are the most likely class.
    """

    _heading_start = "A scenario for"

    def __init__(self, intervention: Intervention) -> None:
        self._intervention = intervention
        self._fitted = intervention.fitted
        self._layer = intervention.fitted.design.frame
        self.table = scenario_table(intervention)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in the expected total, among the changed units, the others and all.

        The total is the number of ones, of each class, or the sum of a Tobit's outcome. ``own``, ``spillover``
        and ``change`` each also come with the endings ``_se``, ``_low`` and ``_high``.
        """
        return scenario_totals(self._intervention, alpha)

    def __repr__(self) -> str:
        shown = self.summary()[["units", "own", "spillover", "change", "change_low", "change_high"]]
        total = _TOTALS[self._fitted.outcome_type]
        return f"Change in the expected {total}, with its 95% interval\n{shown.round(3)}"

    def _columns(self) -> pd.DataFrame:
        return self.table

    def _map_note(self, labels: Mapping[str, str]) -> str:
        return changes_note(self._intervention.phrases, labels)

    def _outlined(self) -> tuple[Array, str] | None:
        changed = self._intervention.changed
        if changed.all() or not changed.any():
            return None
        return changed, "Changed units"

    def _themes(self) -> list[Theme]:
        return scenario_themes(self._fitted)
