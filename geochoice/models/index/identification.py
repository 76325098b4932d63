"""Whether a problem's coefficients exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.design.identification import check_rank
from geochoice.formula.regressors import Regressors
from geochoice.inference.likelihood.problem import Problem


def unpenalized_columns(problem: Problem) -> Array:
    """The positions of the columns that no smooth term penalizes."""
    return np.setdiff1d(np.arange(problem.x.shape[1]), problem.penalized)


class Identification(NamedTuple):
    """The check of a problem's outcomes, or of others drawn for its units. ``names`` are those of its columns."""

    problem: Problem
    regressors: Regressors
    names: Sequence[str]

    def check(self, y: Array) -> None:
        """Refuse outcomes for which some coefficient does not exist. A penalized one always does."""
        problem = self.problem
        observations = problem.observations.with_outcomes(y)
        unpenalized = unpenalized_columns(problem)
        check_rank(problem.x[np.ix_(observations.seen, unpenalized)], [self.names[j] for j in unpenalized])
        x = problem.x
        if problem.smooths:
            x = x.copy()
            x[:, problem.penalized] = 0
        problem.family.check(x, observations, self.regressors, self.names)
