"""A weighted problem to its solution. The standard errors follow later, from the solution's ``influence``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geochoice._typing import Array
from geochoice.inference.covariance.sandwich import inverse_information
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.objective import Objective
from geochoice.inference.likelihood.problem import Influence, Problem, Solution
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.inference.limits import Limits
from geochoice.inference.ordinary import in_original_units, maximize_penalized, padded
from geochoice.inference.sampling.composite import Composite, composite_terms
from geochoice.inference.sampling.influence import influence_of_scores, weighted_influence
from geochoice.inference.sampling.whole_groups import EffectsVanished, WholeGroups, whole_groups
from geochoice.latent.autoregressive import Process, spatial_warnings
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.smooths import Smooths

_GAIN = 1e-8  # of the criterion, at which a search ends; some derivatives are differences
_NOISE = 1e-7  # a bound on the error of one unit's terms

Fit = Callable[[Problem], Solution]


def with_weight_scale(problem: Problem, fit: Fit) -> Problem:
    """The problem with the factor by which its weights become powers. ``fit`` solves a problem that has one.

    With it, the weighted score of a shift in all indexes has the variance that the weighted likelihood implies, as in
    Rao and Scott's first correction. So chance in the sample is not taken for a field, a curve or a dispersion, and the
    weights' own scale does not matter. The scores are those of a fit of independent units, and where powers are to
    estimate effects, then those of a first fit with the effects.
    """
    observations = problem.observations
    assert observations.weight is not None
    weights = observations.weight * observations.seen
    if not weights.any():
        return replace(problem, weight_scale=1.0)
    pilots = [replace(problem, process=Process(len(problem.x)), components=())]
    if problem.components and whole_groups(problem.components, observations) is None:
        pilots.append(problem)
    scale = weights.sum() / (weights @ weights)
    for pilot in pilots:
        squares = _squared_scores(fit(replace(pilot, weight_scale=scale)))
        if weights @ squares > 0:
            scale = weights @ squares / (weights**2 @ squares)
    return replace(problem, weight_scale=float(scale))


def _squared_scores(solution: Solution) -> Array:
    """Of each unit's unweighted log-likelihood by its index, given the other units."""
    problem = solution.problem
    beta, log_scale, ancillary = solution.split()
    mean, sd = solution.cavity or (problem.x @ beta, np.full(len(problem.x), problem.family.scale(log_scale)))
    return (problem.likelihood(ancillary).tilted(mean, sd).mean / sd) ** 2


def fit_weighted(problem: Problem, fit: Fit) -> Solution:
    """The solution for one family. ``fit`` maximizes a likelihood, whatever its family makes of the weights."""
    if problem.process.names:
        return _by_pairs(problem)
    groups = whole_groups(problem.components, problem.observations)
    if groups is None:
        return _by_powers(problem, fit)
    try:
        return _by_groups(problem, groups)
    except EffectsVanished:
        without = _by_powers(replace(problem, components=()), fit)
        return replace(without, problem=problem, absent={problem.components[0].column: np.nan})


def _by_powers(problem: Problem, fit: Fit) -> Solution:
    """Each unit's likelihood is raised to its weight. The parameters are in the same places as without weights."""
    family = problem.weighted_family()
    found = fit(replace(problem, family=family))
    method = "weighted maximum likelihood" + (" (expectation propagation)" if found.effects else "")
    cavity = None
    if found.cavity is not None:
        mean, sd = found.cavity
        cavity = mean, family.with_noise(sd, found.split()[2])
    return replace(
        found,
        problem=problem,
        estimate=replace(found.estimate, method=method, objective="weighted log-likelihood", tests={}),
        system=problem.system(found.system.components),
        cavity=cavity,
        influence=weighted_influence(found),
    )


def _by_pairs(problem: Problem) -> Solution:
    terms = composite_terms(problem)
    kind = "pairwise" if terms.pair_count else "marginal"
    solution = _maximized(problem, lambda basis: Composite(problem, basis, terms))
    estimate = solution.estimate
    estimate.method = f"weighted {kind} likelihood"
    estimate.objective = f"weighted {kind} log-likelihood"
    through_spatial = estimate.params[: problem.x.shape[1] + len(problem.process.names)]
    advice = "Try a model with fewer spatial terms."
    estimate.warnings += spatial_warnings(problem.process, through_spatial, estimate.cov, advice)
    return solution


def _by_groups(problem: Problem, groups: Array) -> Solution:
    """A group that was sampled whole says of its own effect what it would without weights."""
    observations = problem.observations
    powers = problem.weighted_family().powers(observations)
    negligible_df = problem.components[0].negligible_df
    solution = _maximized(
        problem, lambda basis: WholeGroups(basis, observations, powers, problem.family, groups, negligible_df)
    )
    posterior = solution.posterior
    system = solution.system
    smooths = Smooths(problem.x.shape[1])
    objective = Objective(
        system, problem.x, observations, problem.family, smooths, LogDeterminant(problem.process)
    )
    solution.effects = RandomEffects.of(posterior, objective.curvature(posterior).state_slopes[system.n :])
    solution.sites = posterior.sites
    solution.cavity = posterior.cavity_mean, posterior.cavity_sd
    solution.release()
    return solution


def _maximized(problem: Problem, criterion_in: Callable[[Array], Composite | WholeGroups]) -> Solution:
    """The maximum of a criterion that is a sum over units, which is made for the basis of the search."""
    system = problem.system(problem.components)
    basis, transform, smooths = problem.search_basis()
    k = basis.shape[1]
    criterion = criterion_in(basis)
    beta, own = _rough_start(problem, basis, smooths)
    start = np.r_[beta, system.start[: system.log_precisions.stop], own]
    of_theta = np.zeros(len(start))  # the precision of any prior on the spatial parameters
    of_theta[k : k + len(problem.process.names)] = system.hyperprior_precision.diagonal()[system.spatial]

    def derivatives(params: Array) -> tuple[float, Array, Array]:
        value, gradient, information = criterion.derivatives(params)
        prior_slope = of_theta * params
        value -= float(prior_slope @ params) / 2
        return value, gradient - prior_slope, information + np.diag(of_theta)

    limits = Limits(k, problem.process.bounds, len(problem.components), problem.family)
    found = maximize_penalized(derivatives, start, smooths, limits, gain=_GAIN, noise=_NOISE * len(basis))
    params = found.point
    _, scores, information = criterion.derivatives(params, by_unit=True)
    penalty = smooths.precision(len(params)) + np.diag(of_theta)
    cov = inverse_information(information + penalty)
    at_bound = limits.at_bound(params).any()
    estimate = Estimate(
        params,
        cov,
        "weighted maximum likelihood",
        "observed information",
        found.value + smooths.log_evidence(information),
        "weighted log-likelihood",
        converged=bool(found.converged and not at_bound and np.isfinite(cov).all()),
        iterations=found.iterations,
    )
    if not (estimate.converged or at_bound):
        estimate.warnings.append(
            "The fit did not converge, so the estimates are not the maximum of the criterion."
        )
    full = padded(transform, len(params))
    of_units, of_priors = influence_of_scores(scores, cov, penalty)
    return Solution(
        problem,
        in_original_units(estimate, transform),
        system,
        smooth_df=smooths.effective_df(information),
        influence=Influence(of_units @ full.T, full @ of_priors @ full.T),
    )


def _rough_start(problem: Problem, basis: Array, smooths: Smooths) -> tuple[Array, Array]:
    """β by least squares on the family's rough latent values, and the family's own parameters."""
    seen = problem.observations.seen
    observations = problem.observations.take(seen)
    latent, own = problem.family.start(observations)
    if observations.offset is not None:
        latent = latent - observations.offset
    x = basis[seen]
    weighted = x.T * observations.relative_weights / problem.family.noise_size**2
    return np.linalg.lstsq(weighted @ x + smooths.precision(), weighted @ latent, rcond=None)[0], own
