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

_STEP = 1e-4  # of a standard error, for the central differences of the delta method
_EXACT = 1e-10  # relative; what rounding leaves of a least-squares coefficient that is zero


def smooth_terms(design: ChoiceDesign, *, whole: bool = False) -> dict[str, list[int]]:
    """The columns of each smooth term, and of each one's neighbor mean, by name.

    Parameters
    ----------
    whole
        Whether to give all of a term's columns. By default, only the penalized ones.
    """
    smooths = [term for term in design.regressors.terms if term.penalized]
    own = {term.name: term.columns if whole else term.penalized for term in smooths}
    first_lag = len(design.names) - len(design.lagged)
    lag_of = {column: first_lag + i for i, column in enumerate(design.lagged)}
    lagged = {
        f"W({name})": [lag_of[j] for j in columns] for name, columns in own.items() if columns[0] in lag_of
    }
    return own | lagged


def level_directions(solution: Solution) -> Array:
    """For each level of the intrinsic components, a column of the coefficients that give its loadings.

    For a field that is the intercept, or every level of a category. It is zeros if no coefficients do.
    """
    problem = solution.problem
    wanted = solution.system.level_loadings.toarray()
    directions = np.zeros((problem.x.shape[1], wanted.shape[1]))
    if not wanted.size:
        return directions
    plain = np.setdiff1d(np.arange(problem.x.shape[1]), problem.penalized)
    size = np.abs(problem.x[:, plain]).max(axis=0).clip(1e-300)
    x = problem.x[:, plain] / size
    found = np.linalg.lstsq(x, wanted, rcond=None)[0]
    found[np.abs(found) < _EXACT * np.abs(wanted).max(axis=0)] = 0
    is_spanned = np.abs(x @ found - wanted).max(axis=0) < np.sqrt(_EXACT) * np.abs(wanted).max(axis=0)
    directions[plain] = found / size[:, None] * is_spanned
    return directions


def reported_estimate(solution: Solution, design: ChoiceDesign) -> tuple[Estimate, list[str]]:
    """The estimate as users see it, with its covariance by the delta method, and its parameters' names.

    Standard deviations take the place of log-precisions, and the family gives its own parameters their form.
    The levels of an intrinsic component join the coefficients that they would otherwise trade off with. That
    component's own parameters are left out, since its size says more.
    """
    problem = solution.problem
    if not (problem.components or problem.family.parameter_names or problem.family.origin):
        return solution.estimate, design.names + problem.process.names
    report = _Report(solution, design)
    values = pd.concat(report.parts(report.center))
    if not values.index.is_unique:
        taken = values.index[values.index.duplicated()][0]
        raise InputError(f"The column {taken!r} has the name of a parameter. Rename it.")
    errors = np.sqrt(np.abs(report.cov.diagonal()))
    steps = np.nan_to_num(_STEP * errors).clip(1e-300, None)
    slopes = []
    for step, move in zip(steps, np.diag(steps), strict=True):
        slopes.append((report.at(report.center + move) - report.at(report.center - move)) / (2 * step))
    jacobian = np.column_stack(slopes)
    estimate = replace(solution.estimate, params=values.to_numpy(), cov=jacobian @ report.cov @ jacobian.T)
    return estimate, list(values.index)


class _Report:
    """The reported parameters as a function of all that is uncertain in them.

    Attributes
    ----------
    center, cov
        The mean and covariance of that: the search's parameters, then the errors of the intrinsic components'
        levels, then a standard deviation for each component that reports one, used if it is absent.
    """

    def __init__(self, solution: Solution, design: ChoiceDesign) -> None:
        self._solution = solution
        self._names = pd.Index(design.names)
        self._directions = level_directions(solution)
        self._slices = dict(zip(solution.system.components, solution.system.parameter_slices, strict=True))
        self._components = [component for component in solution.problem.components if component.parameter]
        self._middle_names = pd.Index(
            solution.problem.process.names + [c.parameter for c in self._components]
        )

        effects = solution.effects
        level_cov = effects.level_cov if effects else np.zeros((0, 0))
        variances = []
        for component in self._components:
            # At zero the log-likelihood is a parabola in a standard deviation, whose curvature gives its error.
            variances.append(0 if component in self._slices else -0.5 / solution.absent[component.column])
        self.center = np.r_[solution.estimate.params, np.zeros(len(level_cov) + len(variances))]
        self.cov = linalg.block_diag(solution.estimate.cov, level_cov, np.diag(variances))

    def at(self, point: Array) -> Array:
        """The reported parameters, at a point like ``center``."""
        return np.concatenate([part.to_numpy() for part in self.parts(point)])

    def parts(self, point: Array) -> list[pd.Series]:
        """The same with their names: the coefficients, those of the dependence, and the family's own."""
        solution = self._solution
        family = solution.problem.family
        process = solution.problem.process
        count = len(solution.estimate.params)
        params, level_errors, absent_sd = np.split(point, [count, count + self._directions.shape[1]])
        beta, system_params, ancillary = solution.split(params)
        spatial = system_params[: len(process.names)]
        own = np.r_[system_params[len(system_params) - family.scaled :], ancillary]

        beta = pd.Series(beta + self._directions @ (self._levels(params) + level_errors), self._names)
        beta, own = family.reported(beta, own, process.multiplier(spatial))

        deviations = []
        for component, sd in zip(self._components, absent_sd, strict=True):
            if component in self._slices:
                log_precision = system_params[self._slices[component]][0]
                sd = np.exp(-log_precision / 2)
            deviations.append(sd * family.noise_size)
        middle = pd.Series(np.r_[spatial, deviations], self._middle_names)
        return [beta, middle, own]

    def _levels(self, params: Array) -> Array:
        """The intrinsic components' levels, which move with the parameters."""
        effects = self._solution.effects
        if effects is None:
            return np.zeros(0)
        return effects.level_weights @ effects.mean_after(params - self._solution.estimate.params)
