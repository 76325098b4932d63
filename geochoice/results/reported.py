"""From the parameters that a search works in to those that users see."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Solution


def smooth_terms(design: ChoiceDesign, *, whole: bool = False) -> dict[str, list[int]]:
    """The penalized columns, or the ``whole``, of each smooth term and of each one's neighbor mean."""
    own = {t.name: t.columns if whole else t.penalized for t in design.regressors.terms if t.penalized}
    lag_of = {column: len(design.regressors.names) + i for i, column in enumerate(design.lagged)}
    return own | {
        f"W({name})": [lag_of[j] for j in columns] for name, columns in own.items() if columns[0] in lag_of
    }


def constant_direction(design: ChoiceDesign) -> Array:
    """The coefficients that add one to every unit's index: the intercept, or every level of a category. Else zeros."""
    direction = np.zeros(len(design.names))
    for term in design.regressors.terms:
        if (design.x[:, term.columns].sum(axis=1) == 1).all():
            direction[term.columns] = 1
            break
    return direction


def reported_estimate(solution: Solution, design: ChoiceDesign) -> tuple[Estimate, list[str]]:
    """The estimate with standard deviations in place of log-precisions, and the family's own form; and its names.

    A field's mean over the units joins the intercept, with which it would otherwise trade off. Its own
    parameters are left out, since its size says more.
    """
    problem = solution.problem
    system = solution.system
    regional = solution.effects
    estimate = solution.estimate
    family = problem.family
    spatial = problem.process.names
    if not (problem.components or family.parameter_names):
        return estimate, design.names + spatial
    direction = constant_direction(design)
    slots = dict(zip(system.components, system.parameter_slices, strict=True))
    groups = [component for component in problem.components if component.parameter]

    def reported(point: Array) -> pd.Series:
        """``point`` has the parameters, then the error of the field's mean, then each absent group's deviation."""
        params, level, absent = np.split(point, [len(estimate.params), len(estimate.params) + 1])
        beta, of_system, cuts = solution.split(params)
        if regional:
            level = level + regional.level_weights @ regional.mean_after(params - estimate.params)
        theta = of_system[: len(spatial)]
        own = np.r_[of_system[len(of_system) - family.scaled :], cuts]
        sd = [
            np.exp(-of_system[slots[c]][0] / 2) if c in slots else at
            for c, at in zip(groups, absent, strict=True)
        ]
        beta, own = family.reported(
            pd.Series(beta + level * direction, design.names), own, problem.process.multiplier(theta)
        )
        middle = pd.Series(
            np.r_[theta, np.multiply(sd, family.unit)], spatial + [c.parameter for c in groups]
        )
        return pd.concat([beta, middle, own])

    # At zero the log-likelihood is a parabola in a standard deviation, whose curvature gives its error.
    further = [regional.level_variance if regional else 0.0]
    further += [-0.5 / solution.absent[c.column] if c not in slots else 0 for c in groups]
    center = np.r_[estimate.params, np.zeros(len(further))]
    cov = linalg.block_diag(estimate.cov, np.diag(further))
    steps = np.diag(np.nan_to_num(1e-4 * np.sqrt(np.abs(cov.diagonal()))).clip(1e-300, None))
    values = reported(center)
    if not values.index.is_unique:
        raise InputError(
            f"The column {values.index[values.index.duplicated()][0]!r} has the name of a parameter. Rename it."
        )
    jacobian = np.column_stack(
        [(reported(center + step) - reported(center - step)) / (2 * step.sum()) for step in steps]
    )
    return replace(estimate, params=values.to_numpy(), cov=jacobian @ cov @ jacobian.T), list(values.index)
