"""One replicate of a latent model's parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from geochoice._errors import EstimationError, InputError, Option
from geochoice._typing import Array
from geochoice.families.likelihood import Likelihood
from geochoice.inference.covariance.bootstrap import Draw
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Solution
from geochoice.latent.autoregressive import Latent


def shocks(latent: Latent, ranks: Array, rng: np.random.Generator, *columns: int) -> Array:
    """Standard normals with the latent process's correlations, dealt out by the units' ranks."""
    innovations = rng.standard_normal((len(ranks), *columns))[ranks]
    return (latent.solve_a(innovations).T / latent.sd).T


class Redraw:
    """Draws outcomes from a fitted model, for the units that had one, and fits them again.

    The dependence is that of the Gaussian latent process and the margins are the family's, which for normal
    noise is the model itself.

    Parameters
    ----------
    fit
        Takes outcomes to their estimate, or raises InputError if they have none.
    ranks
        Of the units' labels. Chance is dealt out by them, so row order changes nothing.
    """

    def __init__(self, fit: Callable[[Array], Estimate], solution: Solution, ranks: Array) -> None:
        problem = solution.problem
        beta, of_system, ancillary = solution.split()
        theta = of_system[solution.system.spatial]
        if not problem.process.is_stable(theta):
            raise EstimationError(
                f"The estimate ({', '.join(f'{value:.3g}' for value in theta)}) is outside the stable range, so the "
                "bootstrap has no model to draw from. Use another ",
                Option("cov"),
                ", or an exact method such as 'marginal'.",
            )
        problem.process.require_joint(theta)
        prior = solution.system.at(of_system)
        self._fit = fit
        self._ranks = ranks
        self._by_rank = np.argsort(ranks)
        self._seen = problem.observations.seen
        self._likelihood = Likelihood(problem.family, problem.observations.take(self._by_rank), ancillary)
        self._latent = prior.latent
        self._scale = prior.scale
        self._mean = prior.latent.solve_s(problem.x @ beta)
        self._spatial = slice(len(beta), len(beta) + len(theta))

    def outcomes(self, rng: np.random.Generator) -> Array:
        """One draw of the outcomes."""
        noise = self._likelihood.family.noise(shocks(self._latent, self._ranks, rng))
        latent_values = self._mean - self._scale * self._latent.sd * noise
        drawn = self._likelihood.draw(latent_values[self._by_rank], rng)[self._ranks]
        return np.where(self._seen, drawn, np.nan)

    def __call__(self, rng: np.random.Generator) -> Draw:
        try:
            estimate = self._fit(self.outcomes(rng))
        except InputError as error:
            raise EstimationError(error.message) from error
        at_bound = self._latent.process.at_bound(estimate.params[self._spatial]).any()
        return Draw(estimate.params, estimate.converged, bool(at_bound))
