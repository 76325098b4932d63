"""One replicate of a latent model's parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geochoice._errors import EstimationError, InputError, Option
from geochoice._typing import Array
from geochoice.inference.covariance.bootstrap import Draw
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.fit import Solution
from geochoice.latent.autoregressive import Latent


def shocks(latent: Latent, ranks: Array, rng: np.random.Generator, *columns: int) -> Array:
    """Standard normals with the latent process's correlations, dealt out by the units' ranks."""
    return (latent.solve_a(rng.standard_normal((len(ranks), *columns))[ranks]).T / latent.sd).T


class Redraw:
    """Draws outcomes from a fitted model, for the units that had one, and fits them again.

    The dependence is that of the Gaussian latent process and the margins are the family's, which for normal
    noise is the model itself. Noise is dealt out by the units' ``ranks``, so row order changes nothing.
    ``fit`` raises InputError for outcomes that have no estimate.
    """

    def __init__(self, fit: Callable[[Array], Estimate], solution: Solution, ranks: Array) -> None:
        problem = solution.problem
        (beta, params, self._cuts) = solution.split()
        process = problem.process
        self._first = len(beta)
        if not process.is_stable(theta := params[: len(process.names)]):
            raise EstimationError(
                f"The estimate ({', '.join(f'{value:.3g}' for value in theta)}) is outside the stable range, so the "
                "bootstrap has no model to draw from. Use another ",
                Option("cov"),
                ", or an exact method such as 'marginal'.",
            )
        process.require_joint(theta)
        prior = solution.system.at(params)
        self._fit = fit
        self._family = problem.family
        self._ranks = ranks
        self._seen = ~np.isnan(problem.y)
        self._latent = prior.latent
        self._scale = prior.scale
        self._mean = prior.latent.solve_s(problem.x @ beta)

    def outcomes(self, rng: np.random.Generator) -> Array:
        sd = self._latent.sd
        normal = shocks(self._latent, self._ranks, rng)
        drawn = self._family.observe(self._mean - self._scale * sd * self._family.noise(normal), self._cuts)
        return np.where(self._seen, drawn, np.nan)

    def __call__(self, rng: np.random.Generator) -> Draw:
        try:
            estimate = self._fit(self.outcomes(rng))
        except InputError as error:
            raise EstimationError(error.message) from error
        theta = estimate.params[self._first :][: len(self._latent.theta)]
        return Draw(estimate.params, estimate.converged, bool(self._latent.process.at_bound(theta).any()))
