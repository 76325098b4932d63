"""What an estimator found for one latent index, in the order of the units and of the components' effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import (
    estimate_from,
    estimate_record,
    require_same,
    require_shape,
    sampled,
)


def solution_record(solution: Solution) -> Record:
    problem = solution.problem
    effects = solution.effects
    record = {
        "estimate": estimate_record(solution.estimate),
        "noise_size": problem.family.noise_size,
        "prior": problem.prior,
        "spatial_prior_sd": problem.spatial_prior_sd,
        "weight_scale": problem.weight_scale,
        "components": [list(problem.components).index(each) for each in solution.system.components],
        "absent": dict(solution.absent),
        "smooth_df": list(solution.smooth_df),
        "sites": solution.sites,
        "cavity": None if solution.cavity is None else np.array(solution.cavity),
        "effects": None,
        "check": _predictions(solution),
    }
    if effects is not None:
        record["effects"] = {
            "mean": effects.mean,
            "covariance": effects.covariance,
            "slopes": effects.slopes,
            "level_covariance": effects.level_covariance,
            "effective_df": list(effects.effective_df),
        }
    return record


def solution_from(record: Record, problem: Problem) -> Solution:
    """The stored solution of a problem that was built again. Nothing is factored."""
    problem = replace(problem, prior=record["prior"], spatial_prior_sd=record["spatial_prior_sd"])
    problem.weight_scale = record.get("weight_scale")  # the first files lack it
    system = problem.system([problem.components[position] for position in record["components"]])
    estimate = estimate_from(record["estimate"])
    solution = Solution(problem, estimate, system, absent=record["absent"], smooth_df=record["smooth_df"])
    if record["sites"] is not None:
        require_shape("number of units", record["sites"], (2, system.n))
        solution.sites = record["sites"]
    if record["cavity"] is not None:
        require_shape("number of units", record["cavity"], (2, system.n))
        solution.cavity = tuple(record["cavity"])
    effects = record["effects"]
    if effects is not None:
        require_shape(
            "number of effects", effects["slopes"], (system.loadings.shape[1], len(estimate.params))
        )
        solution.effects = RandomEffects.from_moments(system, **effects)
    require_same(record["check"], _predictions(solution))
    return solution


def _predictions(solution: Solution) -> Record:
    """Numbers that would change with any part of the model, and that need no solve."""
    problem = solution.problem
    system = solution.system
    beta, of_system, ancillary = solution.split()
    index = problem.x @ beta
    found = {"outcomes": sampled(problem.y), "linear predictor": sampled(index)}
    for name, matrix in zip(system.process.names, system.process.weights, strict=True):
        found[f"weights of {name}"] = sampled(matrix @ index)
    for component, where, parameters in zip(
        system.components, system.state_slices, system.parameter_slices, strict=True
    ):
        assert solution.effects is not None
        z = solution.effects.mean[where.start - system.n : where.stop - system.n]
        weights, _ = component.penalty_weights(of_system[parameters])
        found[f"values of {component.column}"] = sampled(component.loadings @ z)
        found[f"prior of {component.column}"] = np.array(
            [weights @ [z @ (r @ z) for r in component.penalties]]
        )
    likelihood = problem.likelihood(ancillary)
    noise = np.full(len(index), problem.family.noise_size)
    few = slice(None, None, len(index) // len(found["outcomes"]) + 1)
    likelihood = likelihood._replace(observations=problem.observations.take(few))
    found["predictions"] = likelihood.expected(index[few], noise[few])
    return found
