"""The fit of each split of a tree, including those whose coefficients the data alone do not settle."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, InputError, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.covariance import CovarianceRequest
from geochoice.design.identification import check_rank, separating_columns, standardized
from geochoice.design.multinomial.checks import absent_classes
from geochoice.design.sampling import weighted
from geochoice.design.tree import Split, Tree
from geochoice.families.branch import Branch
from geochoice.families.classes import class_positions
from geochoice.inference.covariance.sandwich import long_run_variance
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.weak_prior import PRIOR_SD, SPATIAL_PRIOR_SD, weak_prior
from geochoice.models.index.identification import unpenalized_columns
from geochoice.models.index.sampling import set_sample_errors
from geochoice.models.index.solving import bootstrap, estimate_by_likelihood, influence, set_sandwich
from geochoice.post.fitted.base import Model
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.values.names import counted

_RARE = 20  # units on a split's smaller side; fewer say little of its spatial parameters
_MOST_SPLITS_LISTED = 20
_MOST_TERMS_LISTED = 12

#: From a split's problem to its solution, and sentences on any prior that it needed.
SplitSolver = Callable[[Problem, ChoiceDesign], tuple[Solution, list[str]]]


class ModelOfTree(Model, Protocol):
    """A ``Model`` whose splits are models too."""

    def of_split(self, split: Split) -> Model: ...


def solve_split(problem: Problem, design: ChoiceDesign) -> tuple[Solution, list[str]]:
    """The maximum of the likelihood if there is one. Otherwise the fit with weak priors, and sentences on why."""
    smaller_side = min((problem.y == side).sum() for side in (0, 1))
    is_rare = smaller_side < _RARE
    reasons = _why_unidentified(problem, design)
    without_prior = None
    if reasons is None:
        with suppress(EstimationError, np.linalg.LinAlgError):
            without_prior = fit_full_likelihood(problem)
            if without_prior.estimate.converged:
                return without_prior, []
        reasons = [] if is_rare else ["the regressors nearly separate its sides."]

    prior = weak_prior(problem)
    if problem.prior is not None:
        prior = prior + problem.prior
    regularized = replace(problem, prior=prior)
    if is_rare and problem.process.names:
        regularized.spatial_prior_sd = SPATIAL_PRIOR_SD
        names = " and ".join(problem.process.names)
        reasons.append(
            f"with {counted(smaller_side, 'unit')} on one side, a prior draws {names} toward zero."
        )
    with_prior = fit_full_likelihood(regularized)
    if without_prior is None or with_prior.estimate.converged:
        return with_prior, reasons
    return without_prior, []


def _why_unidentified(problem: Problem, design: ChoiceDesign) -> list[str] | None:
    """None if the split's coefficients exist. Otherwise why not, unless a class absent from a level is why."""
    seen = problem.observations.seen
    unpenalized = unpenalized_columns(problem)
    x = problem.x[np.ix_(seen, unpenalized)]
    y = problem.y[seen]
    names = [design.names[j] for j in unpenalized]
    if len(np.unique(y)) < 2:
        return ["one of its sides never occurs."]
    if absent_classes(design, pd.Index([0, 1]), problem.y):
        return []  # the tree's own remarks name the class and the level
    try:
        check_rank(x, names)
    except InputError:
        return [f"the {len(y):,} units that reach it cannot tell all terms apart."]
    signs = 2 * y - 1
    separating = separating_columns(standardized(x) * signs[:, None])
    if not separating:
        return None
    terms = listing((names[j] for j in separating if names[j] != "Intercept"), _MOST_TERMS_LISTED)
    return [f"{terms} can predict it perfectly, in some or all rows."]


def fit_splits(
    tree: Tree,
    design: ChoiceDesign,
    shared: Problem,
    model: ModelOfTree,
    solve: SplitSolver = solve_split,
    request: CovarianceRequest | None = None,
) -> TreeFit:
    """Fit each split to the units that reach it.

    Parameters
    ----------
    shared
        A problem on this design. All splits use its process, components and prior, with outcomes of their own.
    model
        What the fit keeps, so that it can fit again.
    solve
        Called for each split, in the tree's order.
    request
        The standard errors. By default they come from the observed information.
    """
    remarks = absent_classes(design, tree.classes, class_positions(tree.classes, design.outcome))
    solutions = []
    splits_with_prior = []
    for split in tree.splits:
        family = Branch(tree.classes, split.sides)
        problem = replace(shared, observations=weighted(family.observations(design), design), family=family)
        solution, reasons = solve(problem, design)
        solutions.append(solution)
        remarks += [f"Split {split.name}: {reason}" for reason in reasons]
        if solution.problem.prior is not shared.prior:
            splits_with_prior.append(split.name)
    if splits_with_prior:
        remarks.append(
            f"To keep them finite, the coefficients of {listing(splits_with_prior, _MOST_SPLITS_LISTED)} have a "
            f"weak prior: normal, with a standard deviation of {PRIOR_SD} for a dummy or for one standard "
            "deviation of a number."
        )
    joint_cov = _set_errors(solutions, design, request or CovarianceRequest(None))
    pairs = zip(tree.splits, solutions, strict=True)
    fits = [LatentFit(solution, design, model.of_split(split)) for split, solution in pairs]
    return TreeFit(tree, fits, design, model, remarks, joint_cov)


def _set_errors(solutions: list[Solution], design: ChoiceDesign, request: CovarianceRequest) -> Array | None:
    """Give each split the errors asked for. A sandwich also relates the splits, and its whole matrix is returned."""
    if solutions[0].problem.is_weighted:
        return set_sample_errors(solutions, design, request)
    if request.kind is None:
        return None
    if request.kind == "bootstrap":
        for solution in solutions:
            bootstrap(solution, partial(estimate_by_likelihood, solution), design, request)
        return None
    variance = long_run_variance(request, design.outcome.notna().to_numpy())
    joint_cov = variance(np.hstack([influence(solution) for solution in solutions]))
    size = len(design.names)
    for position, solution in enumerate(solutions):
        own = slice(position * size, (position + 1) * size)
        set_sandwich(solution, joint_cov[own, own], variance)
    return joint_cov
