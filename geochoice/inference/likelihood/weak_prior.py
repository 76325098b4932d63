"""Priors for data that alone would send some coefficients to infinity, or a spatial parameter to its bound."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from geochoice._typing import Array
from geochoice.inference.likelihood.fit import Problem
from geochoice.latent.component import Component
from geochoice.latent.system import System

PRIOR_SD = 2.5  # for a dummy, or for one standard deviation of a number
_SPATIAL_SD = 0.3  # of a spatial parameter's bound


def weak_prior(problem: Problem) -> Array:
    """Each coefficient's precision. Smooth terms have a prior of their own.

    So that no regressor's origin matters, the intercept gets one only if the outcome never varies.
    """
    x = problem.x
    varies = len(np.unique(problem.y[~np.isnan(problem.y)])) > 1
    scale = np.where(((x == 0) | (x == 1)).all(axis=0), 1, x.std(axis=0))
    constant = np.ptp(x, axis=0) == 0
    scale[constant] = np.where(x[0, constant] == 0, 1, 0 if varies else np.abs(x[0, constant]) / 4)
    scale[[j for columns in problem.smooths for j in columns]] = 0
    return (scale / PRIOR_SD / problem.family.unit) ** 2


class Restrained(Problem):
    """A problem whose spatial parameters have a normal prior around zero, for an outcome that says little of them."""

    def system(self, components: Sequence[Component]) -> System:
        system = copy(super().system(components))
        spatial = np.arange(len(self.process.names))
        system.restraint = system.restraint.copy()
        system.restraint[spatial, spatial] = (_SPATIAL_SD * np.asarray(self.process.bounds)) ** -2.0
        return system
