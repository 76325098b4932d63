"""The sandwich of a weighted fit.

An estimate's error has two parts. One is a sum over the sampled units, whose variance the scores show. The other comes
from the true effects and curves, which the priors describe.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from geochoice._typing import Array
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.likelihood.problem import Influence, Solution
from geochoice.inference.ordinary import independent_derivatives

_HIGHEST_LEVERAGE = 0.9  # a unit that fits itself has no residual to scale up


def influence_of_scores(scores: Array, cov: Array, penalty: Array) -> Influence:
    """For a criterion with these units' ``scores``, whose penalized information is the inverse of ``cov``."""
    return Influence(scores @ cov, cov @ penalty @ cov)


def weighted_influence(solution: Solution) -> Influence:
    """For the solution of a ``Weighted`` family.

    The errors of the components' variances stay those of the likelihood.
    """
    problem = solution.problem
    params = solution.estimate.params
    cov = solution.estimate.cov
    k = problem.x.shape[1]
    assert solution.penalty is not None
    penalty = np.pad(solution.penalty, (0, len(params) - k))
    effects = solution.effects
    if effects is None:
        _, scores, _ = independent_derivatives(
            problem.x, problem.observations, problem.family, params, by_unit=True
        )
        return influence_of_scores(scores, cov, penalty)

    posterior = solution.posterior
    system = solution.system
    psi = k + np.arange(len(system.start))
    through_psi = cov[:, psi] @ np.linalg.solve(cov[np.ix_(psi, psi)], cov[psi])
    given_psi = cov - through_psi

    mean_slopes = system.loadings @ effects.slopes
    mean_slopes[:, :k] += problem.x
    scores = mean_slopes * (posterior.tilted.mean / posterior.cavity_sd)[:, None]
    leverage = (posterior.sites[0] * posterior.variance).clip(max=_HIGHEST_LEVERAGE)
    scores /= 1 - leverage[:, None]  # the effects have absorbed a part of each residual; this is as for HC3
    by_ancillary = posterior.likelihood.sensitivity(posterior.cavity_mean, posterior.cavity_sd)
    scores[:, k + len(psi) :] += by_ancillary.log_z

    for prior, rows in zip(posterior.prior.components, system.state_slices, strict=True):
        slopes = effects.slopes[rows.start - system.n : rows.stop - system.n]
        for weight, matrix in zip(prior.weights, prior.component.penalties, strict=True):
            penalty = penalty + weight * slopes.T @ (matrix @ slopes)
    influence = influence_of_scores(scores, given_psi, penalty)
    return influence._replace(of_priors=influence.of_priors + through_psi)


def set_weighted_sandwich(solutions: list[Solution], variance: LongRunVariance) -> Array:
    """Give weighted solutions on the same units their covariances, and return that of all their parameters."""
    influences = [solution.influence for solution in solutions if solution.influence is not None]
    joint_cov = variance(np.hstack([influence.of_units for influence in influences]))
    joint_cov = joint_cov + linalg.block_diag(*(influence.of_priors for influence in influences))
    first = 0
    for solution in solutions:
        estimate = solution.estimate
        own = slice(first, first + len(estimate.params))
        first = own.stop
        warnings = [*estimate.warnings, *variance.warnings]
        solution.estimate = replace(
            estimate, cov=joint_cov[own, own], cov_type=variance.name, warnings=warnings
        )
    return joint_cov
