"""Whether a problem's coefficients exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_rank
from geochoice.design.observations import Observations
from geochoice.formula.regressors import Regressors
from geochoice.inference.likelihood.problem import Problem
from geochoice.inference.likelihood.weak_prior import PRIOR_SD


def unpenalized_columns(problem: Problem) -> Array:
    """The positions of the columns that no smooth term penalizes."""
    return np.setdiff1d(np.arange(problem.x.shape[1]), problem.penalized)


def period_prior(design: ChoiceDesign, observations: Observations, noise_size: float) -> Array | None:
    """A weak prior on the periods' effects if the outcome never varies in some period, as when nothing happened.

    That period's effect would otherwise be infinite.
    """
    panel = design.panel
    if panel is None or not panel.effect_names:
        return None
    seen = observations.seen
    outcomes = pd.Series(observations.y[seen]).groupby(panel.period[seen])
    if (outcomes.min() < outcomes.max()).all():
        return None
    return np.isin(design.names, panel.effect_names) / (PRIOR_SD * noise_size) ** 2


class Identification(NamedTuple):
    """The check of a problem's outcomes, or of others drawn for its units. ``names`` are those of its columns."""

    problem: Problem
    regressors: Regressors
    names: Sequence[str]

    def check(self, y: Array) -> None:
        """Refuse outcomes for which some coefficient does not exist. One with a penalty or prior always does."""
        problem = self.problem
        observations = problem.observations.with_outcomes(y)
        unpenalized = unpenalized_columns(problem)
        check_rank(problem.x[np.ix_(observations.seen, unpenalized)], [self.names[j] for j in unpenalized])
        x = problem.x
        if problem.smooths or problem.prior is not None:
            x = x.copy()
            x[:, problem.penalized] = 0
        if problem.prior is not None:
            x[:, problem.prior > 0] = 0
        problem.family.check(x, observations, self.regressors, self.names)
