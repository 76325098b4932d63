"""Priors for data that alone would send some coefficients to infinity, or a spatial parameter to its bound."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.inference.likelihood.problem import Problem

#: For a dummy, or for one standard deviation of a number. The scale is that of Gelman and others, "A weakly
#: informative default prior distribution for logistic and other regression models".
PRIOR_SD = 2.5
_INTERCEPT_SD = 10.0
#: Of a spatial parameter's bound.
SPATIAL_PRIOR_SD = 0.3


def weak_prior(problem: Problem) -> Array:
    """Each coefficient's precision. Smooth terms have a prior of their own.

    So that no regressor's origin matters, the intercept gets one only if the outcome never varies.
    """
    x = problem.x
    outcome_varies = len(np.unique(problem.y[problem.observations.seen])) > 1
    is_constant = np.ptp(x, axis=0) == 0
    is_dummy = ((x == 0) | (x == 1)).all(axis=0)
    is_intercept = is_constant & (x[0] != 0)
    inverse_sd = np.where(is_dummy, 1, x.std(axis=0)) / PRIOR_SD
    inverse_sd[is_intercept] = 0 if outcome_varies else np.abs(x[0, is_intercept]) / _INTERCEPT_SD
    inverse_sd[problem.penalized] = 0
    return (inverse_sd / problem.family.noise_size) ** 2
