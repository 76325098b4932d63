"""The choice of a ``Dispersed`` family's dispersion, by likelihood. Having none is an ordinary answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geochoice._typing import Array
from geochoice.families.dispersed import Dispersed, DispersionVanished
from geochoice.families.likelihood import Likelihood
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.widening import with_factor
from geochoice.inference.limits import LOG_STEP, Steps
from geochoice.inference.newton import newton
from geochoice.inference.ordinary import independent_derivatives

# A logarithm with a smaller standard error is several of them from any value near zero, even that of a standard
# deviation, so the fit without it need not be tried.
_EVIDENT = 0.15
_TIE = 1e-3  # of the log-likelihood; the simpler fit wins a tie
_UNCONVERGED_COST = 3.0  # a fit that did not converge must be clearly more likely, as by a test at about 5%

_HOPELESS = 2.0  # a rival that is so far behind in leave-one-out log-likelihood is not fitted
_MOST_SCREENED = 10_000  # units; so many show such a gap, if it is one that matters
_SCREEN_GAIN = 0.05  # of the log-likelihood, at which that screening has converged
# The screening holds rho fixed, so it misjudges a rival that has another. Under a lag it is trusted only from so many
# units. At twice as many, the true dispersion led by 28 to 176 in simulations, and the screening let it through.
_FEWEST_SCREENED_WITH_LAG = 5_000


def fit_dispersed(problem: Problem, fit: Callable[[Problem], Solution]) -> Solution:
    """The best solution among the problem's family, those nested in it, and its rival. Its problem has that family.

    Parameters
    ----------
    fit
        Fits one family, or raises ``DispersionVanished``.
    """
    family = problem.family
    assert isinstance(family, Dispersed)
    if problem.process.error is None and len(family.parameter_names) > 1:
        family = family.without(0)  # only a spatial error tells normal noise from a second dispersion
    choice = _Choice(problem, fit, family.parameter_cost)
    best = choice.best_within(family)
    rival = family.rival
    if rival is None or not best.problem.family.parameter_names:
        return best
    if rival.scaled and best.problem.process.error is not None and problem.is_weighted:
        return best  # pairs of neighbors cannot tell two dispersions and lambda apart
    if rival.scaled and best.problem.process.error is None:
        rival = rival.without(0)
    if not _is_promising(rival, best):
        return best
    other = choice.best_within(rival)
    lead = choice.merit(best) - choice.merit(other)
    return with_factor(best, other, lead) if lead >= 0 else with_factor(other, best, -lead)


def as_replicate(refit: Solution, fit: Solution) -> Estimate:
    """A bootstrap refit's estimate in the parameters of the ``fit``, of which it may lack some.

    A dispersion that vanished is zero, and so is the spatial error that went with it. Zero has no logarithm, so each
    dispersion's logarithm is replaced by its tangent at the fit. The delta method then gives back the variance of
    the dispersions themselves.
    """
    names = [*fit.problem.process.names, *fit.problem.family.parameter_names]
    refit_names = [*refit.problem.process.names, *refit.problem.family.parameter_names]
    k = fit.problem.x.shape[1]
    found = dict(zip(refit_names, refit.estimate.params[k:], strict=True))
    params = fit.estimate.params.copy()
    params[:k] = refit.estimate.params[:k]
    for position, name in enumerate(names, start=k):
        if name in fit.problem.process.names:
            params[position] = found.get(name, 0.0)
        else:
            params[position] += np.expm1(found.get(name, -np.inf) - params[position])
    return replace(refit.estimate, params=params)


class _Choice:
    """Fits each family once. ``parameter_cost`` is as for ``Dispersed``."""

    def __init__(self, problem: Problem, fit: Callable[[Problem], Solution], parameter_cost: float) -> None:
        self._problem = problem
        self._fit = fit
        self._is_free_choice = parameter_cost > 0
        self._parameter_cost = parameter_cost + _TIE
        self._known: dict[tuple[tuple[str, ...], bool], Solution] = {}

    def merit(self, solution: Solution) -> float:
        """The log-likelihood less the costs."""
        problem = solution.problem
        count = len(problem.family.parameter_names) + len(problem.process.names)
        cost = self._parameter_cost * count + (0 if solution.estimate.converged else _UNCONVERGED_COST)
        return float(np.nan_to_num(solution.estimate.llf, nan=-np.inf) - cost)

    def best_within(self, family: Dispersed) -> Solution:
        """The best solution of this family and those nested in it."""
        key = tuple(family.parameter_names), family.scaled and family.takes_error
        if key not in self._known:
            self._known[key] = self._search(family)
        return self._known[key]

    def _search(self, family: Dispersed) -> Solution:
        try:
            solution = self._fit(self._problem_of(family))
        except DispersionVanished as vanished:
            return self.best_within(family.without(vanished.position))
        if self._is_free_choice and _error_alternates(solution):
            return self.best_within(
                family.without(0) if len(family.parameter_names) > 1 else family.without_error()
            )
        estimate = solution.estimate
        variances = estimate.cov.diagonal()[len(estimate.params) - len(family.parameter_names) :]
        evident = (variances > 0) & (variances < _EVIDENT**2) & estimate.converged
        simpler = [self.best_within(family.without(int(position))) for position in np.flatnonzero(~evident)]
        return max([*simpler, solution], key=self.merit)

    def _problem_of(self, family: Dispersed) -> Problem:
        """With no normal noise there is no spatial error either."""
        process = self._problem.process
        if process.error is not None and not (family.scaled and family.takes_error):
            if "without error" not in process.memo:
                process.memo["without error"] = process.like(process.n, process.lags, None)
            process = process.memo["without error"]
        return replace(self._problem, family=family.settled(), process=process)


def _error_alternates(solution: Solution) -> bool:
    """Whether lambda ran to its lower bound. A weak noise often leads it there, and then shows no spatial error."""
    process = solution.problem.process
    theta = solution.split()[1][solution.system.spatial]
    return process.error is not None and bool(process.at_bound(theta)[-1] and theta[-1] < 0)


def _is_promising(rival: Dispersed, solution: Solution) -> bool:
    """Whether the rival might be more likely than a solution with normal noise.

    Each unit's own noise in its cavity is replaced by the rival's dispersion. With the best amount of that,
    and the best line in the cavities' means, the outcomes are scored again, which needs no factorization.
    """
    problem = solution.problem
    if solution.cavity is None or problem.is_weighted or not solution.estimate.converged:
        return True
    rows = np.flatnonzero(problem.observations.seen)
    if problem.process.lags and not rival.scaled and len(rows) < _FEWEST_SCREENED_WITH_LAG:
        return True
    rows = rows[:: -(-len(rows) // _MOST_SCREENED)]
    observations = problem.observations.take(rows)
    mean, sd = (values[rows] for values in solution.cavity)
    to_beat = Likelihood(problem.family, observations).tilted(mean, sd).log_z.sum()

    _, of_system, _ = solution.split()
    noise_variance = problem.family.scale(of_system[-1:]) ** 2
    family = rival.without(0) if rival.scaled else rival
    shared_sd = np.sqrt(np.maximum(sd**2 - noise_variance, 0) + family.fixed_scale**2)

    shifted = replace(observations, offset=Likelihood(family, observations).with_offset(mean))
    x = np.c_[np.ones(len(rows)), mean - mean.mean()]

    def derivatives(point: Array) -> tuple[float, Array, Array]:
        return independent_derivatives(x, shifted, family, point, sd=shared_sd)

    start = np.array([0, 0, np.log(noise_variance)])
    found = newton(derivatives, start, region=Steps(LOG_STEP), gain=_SCREEN_GAIN)
    # Beside a spatial error the rival is one more parameter, and a slow one to fit, so it must show a gain here.
    margin = 0.0 if rival.scaled else _HOPELESS
    return not found.converged or found.value > to_beat - margin
