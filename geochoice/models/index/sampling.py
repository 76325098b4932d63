"""The rules for a fit to a weighted sample: what goes with weights, and what its errors rest on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geochoice._errors import InputError, Message, Option, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.covariance import CovarianceRequest
from geochoice.families.dispersed import Dispersed
from geochoice.inference.covariance.sandwich import long_run_variance
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.sampling.influence import set_weighted_sandwich
from geochoice.inference.sampling.whole_groups import whole_groups
from geochoice.models.specification import Specification, component_option

_METHODS = ("ml", "pairwise", "marginal")

# With fewer sampled rows in the mean group, weights on single rows bias a variance visibly in simulation.
_SMALL_GROUP = 8
_INFORMATIVE = 0.3  # a correlation of weights and outcomes from which that bias is gross


def check_weighted(specification: Specification, problem: Problem) -> None:
    """Refuse what cannot be right with unequal sampling weights."""
    if not problem.is_weighted:
        return
    weights = Option("sample_weight")
    method = specification.method
    covariance = specification.covariance
    cov = Option("cov", covariance.kind)
    if covariance.kind == "bootstrap":
        raise InputError(
            cov,
            " draws outcomes from the model, and not samples, so it cannot go with ",
            weights,
            ". Leave it out.",
        )
    is_asked = any(
        option is not None for option in (covariance.kind, covariance.bandwidth, covariance.groups)
    )
    if specification.components and is_asked:
        raise InputError(
            component_option(specification.components[0]),
            " allows for dependence itself, and its errors allow for the weights. Leave out that, or ",
            Option("cov"),
            " and its options.",
        )
    if not problem.process.names:
        return
    if specification.components:
        raise InputError(
            "With ",
            weights,
            ", a lag or an error cannot go with ",
            component_option(specification.components[0]),
            ", since that needs the full likelihood, which has no place for weights. Leave out one of them. ",
            Option("cov", "hac"),
            " allows for the dependence that remains.",
        )
    family = problem.family
    if isinstance(family, Dispersed) and len(family.parameter_names) > 1:
        raise InputError(
            "With ",
            weights,
            ", pairs of neighbors cannot tell a spatial error from a second dispersion. Use ",
            Option("dispersion", "normal"),
            ".",
        )
    if method.name not in _METHODS or method.pairs != "all":
        unsuited = Option("pairs", method.pairs) if method.name in _METHODS else Option("method", method.name)
        raise InputError(unsuited, " cannot go with ", weights, ". Leave it out.")
    if method.name == "marginal" and problem.process.error is not None:
        raise InputError(
            "With ",
            weights,
            ", only pairs can show a spatial error. Leave out ",
            Option("method", "marginal"),
            ".",
        )
    if covariance.kind == "robust":
        raise InputError(
            cov, " takes units as independent, but this model relates them. Use 'hac' or 'cluster'."
        )


def review_small_groups(specification: Specification, problem: Problem, design: ChoiceDesign) -> None:
    """Effects of small groups are estimated well only if the groups were sampled whole, and are the only effects."""
    observations = problem.observations
    if not problem.is_weighted or whole_groups(problem.components, observations) is not None:
        return
    sample = observations.take(observations.seen)
    assert sample.weight is not None
    for part, component in zip(specification.components, problem.components, strict=True):
        group_count = np.count_nonzero(observations.seen @ abs(component.loadings))
        if component.role != "group" or len(sample) >= _SMALL_GROUP * group_count:
            continue
        option = component_option(part)
        note = Message(
            "With ",
            Option("sample_weight"),
            ", the effects of ",
            option,
            f" bias the estimates, since a group has only {len(sample) / group_count:.1f} sampled rows. They do not if "
            "there are at least 30 groups, a group's rows share their weight, and the model has no field or other "
            "effects. Otherwise leave out ",
            option,
            ", and cluster the errors with ",
            Option("groups", part.options.get("by")),
            ".",
        )
        outcomes = sample.y if sample.trials is None else sample.y / sample.trials
        covariance = np.cov(sample.weight, outcomes)
        if covariance[0, 1] ** 2 > _INFORMATIVE**2 * covariance.diagonal().prod():
            raise InputError("The weights depend strongly on the outcome. ", note)
        design.notes.append(note)
        warn(note)


def set_sample_errors(solutions: list[Solution], design: ChoiceDesign, request: CovarianceRequest) -> Array:
    """Give weighted solutions on this design their sandwich, and return the covariance of all their parameters.

    By default it is a HAC under a lag or an error. Groups that were sampled whole are clusters. So are a panel's
    units, unless the model has effects that relate their rows.
    """
    problem = solutions[0].problem
    seen = problem.observations.seen
    if request.kind is None and problem.process.names:
        request = CovarianceRequest("hac", list(problem.process.weights), design.coordinates)
    elif whole_groups(problem.components, problem.observations) is not None:
        request = replace(request, groups=problem.components[0].loadings.argmax(axis=1))
    elif request.kind is None and design.panel is not None and not any(each.effects for each in solutions):
        request = replace(request, groups=design.panel.unit_codes)
    return set_weighted_sandwich(solutions, long_run_variance(request, seen))
