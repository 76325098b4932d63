"""A problem to its solution, by the method and with the standard errors that were asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.covariance import CovarianceRequest
from geochoice.families.dispersed import Dispersed
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.resample import Redraw
from geochoice.inference.covariance.sandwich import LongRunVariance, long_run_variance
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.dispersion import as_replicate
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.widening import widen
from geochoice.inference.ordinary import independent_derivatives
from geochoice.models.index.identification import Identification
from geochoice.models.index.method import paper_estimator
from geochoice.models.index.sampling import set_sample_errors
from geochoice.models.specification import Method
from geochoice.weights._geometric.points import label_ranks

#: From outcomes of a problem's units to an estimate.
Estimator = Callable[[Array], Estimate]


def solve(
    problem: Problem, design: ChoiceDesign, method: Method, request: CovarianceRequest, *, keep: bool = False
) -> Solution:
    """The estimate with its covariance. For independent units, every method is maximum likelihood.

    Parameters
    ----------
    keep
        As for ``fit_full_likelihood``.
    """
    if problem.is_weighted:
        solution = fit_full_likelihood(problem)
        set_sample_errors([solution], design, request)
        return solution
    if method.name == "ml" or not problem.process.names:
        solution = _by_likelihood(problem, request, keep)
        estimator: Estimator = partial(estimate_by_likelihood, solution)
    else:
        solution, estimator = _by_paper_method(problem, design, method, request)
    if request.kind == "bootstrap":
        identification = Identification(problem, design.regressors, design.names)
        bootstrap(solution, partial(_checked_estimate, identification, estimator), design, request)
    widen(solution)
    return solution


def _by_likelihood(problem: Problem, request: CovarianceRequest, keep: bool) -> Solution:
    check_likelihood_covariance(request.kind, problem)
    solution = fit_full_likelihood(problem, keep=keep)
    if request.kind not in (None, "bootstrap"):
        variance = long_run_variance(request, problem.observations.seen)
        set_sandwich(solution, variance(influence(solution)), variance)
    return solution


def _by_paper_method(
    problem: Problem, design: ChoiceDesign, method: Method, request: CovarianceRequest
) -> tuple[Solution, Estimator]:
    """The solution, and the estimator for a bootstrap's replicates."""
    variance = long_run_variance(request, problem.observations.seen)
    estimator = paper_estimator(method, problem, design, request.kind)
    estimate = estimator(problem.y, variance=variance)
    if request.kind == "bootstrap":  # the sandwich will be replaced, so its warnings do not apply
        estimate.warnings = [warning for warning in estimate.warnings if warning not in variance.warnings]
    # A replicate needs no standard errors, so it takes the cheapest unless its weight matrix uses them.
    replicate_variance = variance if method.gmm == "two-step" else LongRunVariance()
    return Solution(problem, estimate, problem.system(())), partial(estimator, variance=replicate_variance)


def check_likelihood_covariance(kind: str | None, problem: Problem) -> None:
    """Refuse a kind of covariance that the full likelihood of this problem does not have."""
    if kind is None:
        return
    is_spatial = bool(problem.process.names)
    if problem.components or (problem.smooths and (kind == "bootstrap" or is_spatial)):
        raise InputError(
            "With a field, groups or smooth terms the errors come from the likelihood, which allows for them. "
            "Leave out ",
            Option("cov", kind),
            ".",
        )
    if is_spatial and kind != "bootstrap":
        raise InputError(
            "The full likelihood is not a sum over units, so ",
            Option("method", "ml"),
            " has no ",
            Option("cov", kind),
            ". Leave that out, use ",
            Option("cov", "bootstrap"),
            ", or for a probit use ",
            Option("method", "pairwise"),
            ".",
        )


def influence(solution: Solution) -> Array:
    """Each independent unit's part of the estimate's error."""
    problem = solution.problem
    estimate = solution.estimate
    derivatives = independent_derivatives(
        problem.x, problem.observations, problem.family, estimate.params, by_unit=True
    )
    scores = derivatives[1]
    return scores @ estimate.cov


def set_sandwich(solution: Solution, cov: Array, variance: LongRunVariance) -> None:
    """Give the solution this covariance, with the name and the warnings of the ``variance`` that made it."""
    warnings = [*solution.estimate.warnings, *variance.warnings]
    solution.estimate = replace(solution.estimate, cov=cov, cov_type=variance.name, warnings=warnings)


def bootstrap(
    solution: Solution, estimator: Estimator, design: ChoiceDesign, request: CovarianceRequest
) -> None:
    """Give the solution the covariance of the ``estimator`` over outcomes that are drawn from the fitted model."""
    replicate = Redraw(estimator, solution, label_ranks(design.outcome.index))
    solution.estimate = bootstrapped(
        solution.estimate, replicate, request.draws, request.seed, request.n_jobs
    )


def estimate_by_likelihood(fit: Solution, y: Array) -> Estimate:
    """The estimate of the fit's parameters from other outcomes."""
    refit = fit_full_likelihood(fit.problem.with_outcomes(y))
    return as_replicate(refit, fit) if isinstance(fit.problem.family, Dispersed) else refit.estimate


def _checked_estimate(identification: Identification, estimator: Estimator, y: Array) -> Estimate:
    identification.check(y)
    return estimator(y)
