"""The periods before a policy, as a test: were its places already moving away from the others?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.sampling import mean_weights
from geochoice.inference.estimate import Test, delta_errors
from geochoice.inference.prediction.impacts import TOTAL, Contrast, average_impacts
from geochoice.post.fitted.base import Fitted, Model
from geochoice.post.policy.controls import with_controls
from geochoice.post.policy.imputation import Mean, measure_weights

_MOST_LEADS = 6  # earlier periods are the reference; a test of very many has little power


class Leads(NamedTuple):
    """For each of the last periods before the start, by its negative number, how far the places that would be
    treated were from their earliest periods; and the test that all are zero."""

    means: dict[int, Mean]
    rows: dict[int, Array]
    test: Test | None


def estimate_leads(model: Model, untreated: ChoiceDesign, start: Array) -> Leads:
    """Fit the untreated rows again, with a dummy for each period before the start.

    Parameters
    ----------
    untreated
        The design whose only outcomes are those that the policy did not reach.
    start
        As in ``Treatment``.
    """
    assert untreated.panel is not None
    period = untreated.panel.period
    seen = untreated.outcome.notna().to_numpy()
    earliest = pd.Series(np.where(seen, period, np.inf)).groupby(start).transform("min").to_numpy()
    comparable = seen & (period > earliest)
    rows = {lead: comparable & (period - start == lead) for lead in range(-_MOST_LEADS, 0)}
    names = {f"policy[{lead} periods]": lead for lead in rows}
    design = with_controls(untreated, {name: rows[lead] for name, lead in names.items()})
    columns = {lead: design.names.index(name) for name, lead in names.items() if name in design.names}
    if not columns:
        return Leads({}, {}, None)
    refit = model.refit(design)
    means = {lead: _effect_of_dummy(refit, column, rows[lead]) for lead, column in columns.items()}
    return Leads(means, {lead: rows[lead] for lead in columns}, _wald_test(refit, list(columns.values())))


def _effect_of_dummy(refit: Fitted, column: int, rows: Array) -> Mean:
    """The mean change in these rows' predictions when the dummy is taken away from them, with its sign turned."""
    surface = refit.baseline
    removed = dict.fromkeys(range(len(surface.blocks)), ([column], -rows[:, None].astype(float)))
    with_less_without = Contrast("", [(1, {}), (-1, removed)])
    impacts = average_impacts(surface, [with_less_without], mean_weights(refit.observations, rows))
    measures = measure_weights(refit)
    gradient = measures.T @ impacts.jacobian[0, :, TOTAL]
    return Mean(impacts.values[0, :, TOTAL] @ measures, delta_errors(gradient, refit.cov))


def _wald_test(refit: Fitted, columns: list[int]) -> Test:
    """That the coefficients of these columns are zero, in every split if there are several."""
    blocks = refit.baseline.blocks
    positions = np.concatenate([block.positions[columns, 0] for block in blocks])
    beta = np.concatenate([block.beta[columns, 0] for block in blocks])
    statistic = float(beta @ np.linalg.solve(refit.cov[np.ix_(positions, positions)], beta))
    return Test(statistic, len(beta), float(special.chdtrc(len(beta), statistic)))
