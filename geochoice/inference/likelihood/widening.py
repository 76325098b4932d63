"""What the choice of a dispersion adds to the uncertainty of a lag.

A lag carries normal noise to the neighbors, but not gamma or beta dispersion. So the two kinds give different values
of rho, and the data often prefer one only narrowly. The variance of rho is then its mean squared error over both,
by their Akaike weights (Buckland, Burnham and Augustin, "Model selection: an integral part of inference").
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.inference.likelihood.problem import Problem, Solution

_FACTOR = "Widening of rho's variance"  # its name among the estimate's statistics, which are shown and saved
_LEAST_FACTOR = 1.01  # a smaller one changes an error by less than half a percent


def with_factor(chosen: Solution, other: Solution, lead: float) -> Solution:
    """The chosen solution, with any factor among its statistics. Its covariance is not yet changed.

    Parameters
    ----------
    lead
        By how much its log-likelihood, less the parameters' costs, is above the other's.
    """
    problem = chosen.problem
    has_likelihood = problem.observations.weight is None
    if not (problem.process.lags and has_likelihood and _has_errors(chosen) and _has_errors(other)):
        return chosen
    lags = _lag_positions(problem)
    difference = other.estimate.params[lags] - chosen.estimate.params[lags]
    squared_error = other.estimate.cov[lags, lags] + np.outer(difference, difference)
    ratio = np.linalg.solve(chosen.estimate.cov[lags, lags], squared_error).diagonal().mean()
    factor = float(1 + special.expit(-lead) * (ratio - 1))
    if factor >= _LEAST_FACTOR:
        chosen.estimate.statistics[_FACTOR] = factor
    return chosen


def widen(solution: Solution) -> None:
    """Apply to the solution's covariance the factor that it has, if any."""
    estimate = solution.estimate
    if _FACTOR in estimate.statistics:
        solution.estimate = replace(estimate, cov=_scaled(solution, estimate.statistics[_FACTOR]))


def unwidened_cov(solution: Solution) -> Array:
    """The covariance given the chosen dispersion, as a score test needs it."""
    estimate = solution.estimate
    if _FACTOR not in estimate.statistics:
        return estimate.cov
    return _scaled(solution, 1 / estimate.statistics[_FACTOR])


def _scaled(solution: Solution, factor: float) -> Array:
    """The covariance with rho's multiplied. The other parameters keep their distribution given rho."""
    cov = solution.estimate.cov
    lags = _lag_positions(solution.problem)
    through_lags = cov[:, lags] @ np.linalg.solve(cov[lags, lags], cov[lags])
    return cov + (factor - 1) * through_lags


def _lag_positions(problem: Problem) -> slice:
    k = problem.x.shape[1]
    return slice(k, k + len(problem.process.lags))


def _has_errors(solution: Solution) -> bool:
    return bool(solution.estimate.converged and np.isfinite(solution.estimate.cov).all())
