"""Maximum likelihood for any Gaussian family, with spatial terms, random components and smooth terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.families.base import Family
from geochoice.families.dispersed import Dispersed, DispersionVanished
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.likelihood.dispersion import fit_dispersed
from geochoice.inference.likelihood.objective import Objective, Optimum, Vanished, is_positive_definite
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.inference.likelihood.search import maximize
from geochoice.inference.likelihood.warm_start import Trail
from geochoice.inference.newton import Maximum
from geochoice.inference.ordinary import (
    in_original_units,
    independent_estimate,
    maximize_independent,
    padded,
)
from geochoice.inference.sampling.fit import fit_weighted, with_weight_scale
from geochoice.latent.autoregressive import Process, spatial_warnings
from geochoice.latent.component import Component
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.system import System
from geochoice.linalg import serial_blas


@serial_blas()
def fit_full_likelihood(problem: Problem, *, keep: bool = False) -> Solution:
    """The maximum of the likelihood. With no spatial terms and no components, this is the ordinary fit.

    If the family has a dispersion to choose, the solution's problem has the family that was chosen. With
    sampling weights the criterion is a weighted one.

    Parameters
    ----------
    keep
        Whether to leave the search's last factor in ``posterior``, until ``release`` frees it.
    """
    if problem.is_weighted and problem.weight_scale is None:
        problem = with_weight_scale(problem, fit_full_likelihood)
    with progress_bar(f"Fitting the spatial {problem.family.name}", unit=" iterations") as bar:
        fit = partial(_fit_one_family, keep=keep, show_progress=bar.update, trail=Trail(problem.start))
        if problem.is_weighted:
            fit = partial(fit_weighted, fit=fit)
        return fit_dispersed(problem, fit) if isinstance(problem.family, Dispersed) else fit(problem)


def _fit_one_family(
    problem: Problem, keep: bool, show_progress: Callable[[], object], trail: Trail
) -> Solution:
    fitter = Fitter(problem, keep, show_progress, trail)
    solution = fitter.best(list(problem.components))
    if fitter.sweeps:
        solution.estimate.iterations = fitter.sweeps
    return solution


class Fitter:
    """Fits a problem with some of its components. A search starts from the ``trail``, or from independent units.

    Searches work in an orthonormal basis of the regressors, measured in units of the family's noise.
    """

    def __init__(
        self, problem: Problem, keep: bool, show_progress: Callable[[], object], trail: Trail | None = None
    ) -> None:
        self._problem = problem
        self._keep = keep
        self._trail = trail or Trail()
        self._show_progress = show_progress
        self._log_det = LogDeterminant(problem.process)
        self.sweeps = 0

        self._x, self._transform, self._smooths = problem.search_basis()

        found, self._own_start = self._independent_fit()
        information = found.curvature - self._smooths.precision(len(found.point))
        llf = found.value + self._smooths.log_evidence(information)
        self._ordinary = replace(independent_estimate(found), llf=llf)
        self._ordinary_smoothness = self._smooths.log_precisions
        self._ordinary_smooth_df = self._smooths.effective_df(information)

    def _maximize_independent(self, family: Family) -> Maximum:
        return maximize_independent(self._x, self._problem.observations, family, self._smooths)

    def _independent_fit(self) -> tuple[Maximum, Array]:
        """The fit of independent units, and the family's own parameters with which a search starts.

        Neighbors can show a normal noise that independent units do not, or cannot tell from a second dispersion.
        The fit is then the one without that noise.
        """
        problem = self._problem
        family = problem.family
        k = self._x.shape[1]
        fit = self._maximize_independent
        if not (isinstance(family, Dispersed) and family.scaled and problem.process.names):
            found = fit(family)
            return found, found.point[k:]
        _, own = family.start(problem.observations.take(problem.observations.seen))
        if len(own) == 1:
            with suppress(DispersionVanished):
                found = fit(family)
                return found, found.point[k:]
        try:
            found = fit(family.without(0))
        except DispersionVanished as vanished:
            raise DispersionVanished(vanished.position + 1) from None
        return found, np.r_[own[0], found.point[k:]]

    def best(self, components: list[Component]) -> Solution:
        """The fit with those of these components that the data show. Having none is an ordinary answer."""
        return self._evident(self._surviving(components))

    def _surviving(self, components: list[Component]) -> Solution:
        """The fit without those of these components whose variances go to zero."""
        try:
            return self._fit(components)
        except Vanished as vanished:
            return self._without(components[vanished.component], components, vanished.slope)

    def _evident(self, solution: Solution) -> Solution:
        """This fit, less the components that it does as well without."""
        components = solution.system.components
        effective_df = solution.effects.effective_df if solution.effects else []
        for component, df in zip(components, effective_df, strict=True):
            if (
                df < component.evident_df
            ):  # it may be chance, or a local maximum below the one at the boundary
                without = self._without(component, components, slope=np.nan)
                if without.estimate.llf + component.least_gain >= solution.estimate.llf:
                    without.absent |= solution.absent
                    return self._evident(without)
        return solution

    def _without(self, absent: Component, components: list[Component], slope: float) -> Solution:
        solution = self._surviving([component for component in components if component is not absent])
        solution.absent[absent.column] = slope
        return solution

    def _fit(self, components: list[Component]) -> Solution:
        """The fit with all these components. Raises ``Vanished`` if the data do not show one."""
        problem = self._problem
        system = problem.system(components)
        self._smooths.log_precisions = self._ordinary_smoothness
        if not (components or problem.process.names):
            estimate = in_original_units(self._ordinary, self._transform)
            return Solution(
                problem, estimate, system, smooth_df=self._ordinary_smooth_df, penalty=self._penalty()
            )
        objective = Objective(
            system, self._x, problem.observations, problem.family, self._smooths, self._log_det
        )
        beta = self._ordinary.params[: self._x.shape[1]]
        start = np.r_[beta, system.start[: system.log_precisions.stop], self._own_start]
        # With no priors, the ordinary fit is the special case θ = 0, so the maximum cannot be lower.
        has_priors = components or problem.smooths or problem.prior is not None
        floor = -np.inf if has_priors else self._ordinary.llf
        return self._solution(system, maximize(objective, start, floor, self._count_sweep, self._trail))

    def _penalty(self) -> Array:
        """The present precision of the priors on β, in the regressors' own units."""
        to_basis = np.linalg.inv(self._transform)
        return to_basis.T @ self._smooths.precision() @ to_basis

    def _count_sweep(self) -> None:
        self.sweeps += 1
        self._show_progress()

    def _solution(self, system: System, optimum: Optimum) -> Solution:
        """The optimum in the regressors' own units."""
        problem = self._problem
        posterior = optimum.posterior
        estimate = likelihood_estimate(
            optimum.params,
            optimum.penalized_information,
            problem.process,
            self._x.shape[1],
            optimum.llf,
            optimum.converged,
        )
        dependence_parameters = len(optimum.params) - len(self._ordinary.params)
        estimate.tests = ratio_test(
            problem.family.name, optimum.llf, self._ordinary.llf, dependence_parameters
        )
        solution = Solution(
            problem,
            in_original_units(estimate, self._transform),
            system,
            sites=posterior.sites,
            cavity=(posterior.cavity_mean, posterior.cavity_sd),
            smooth_df=self._smooths.effective_df(optimum.curvature.information),
            penalty=self._penalty(),
        )
        if system.components:
            in_basis = optimum.curvature.state_slopes[system.n :]
            slopes = np.linalg.solve(padded(self._transform, len(optimum.params)).T, in_basis.T).T
            solution.effects = RandomEffects.of(posterior, slopes)
        if self._keep:
            solution.posterior = posterior
        return solution


def likelihood_estimate(
    params: Array, information: Array, process: Process, k: int, llf: float, converged: bool
) -> Estimate:
    """The estimate with its covariance and warnings.

    Parameters
    ----------
    params, information
        k coefficients, then the spatial parameters, then any others; and minus the Hessian there.
    """
    cov = (
        np.linalg.inv(information)
        if is_positive_definite(information)
        else np.full(information.shape, np.nan)
    )
    through_spatial = params[: k + len(process.names)]
    warnings = spatial_warnings(process, through_spatial, cov, "Try a model with fewer spatial terms.")
    if not converged and not process.at_bound(through_spatial[k:]).any():
        warnings.insert(
            0, "The fit did not converge, so the estimates are not the maximum of the likelihood."
        )
    has_latent_terms = len(params) > k
    method = "maximum likelihood (expectation propagation)" if has_latent_terms else "maximum likelihood"
    return Estimate(params, cov, method, "observed information", llf, converged=converged, warnings=warnings)


def ratio_test(name: str, llf: float, ordinary_llf: float, df: int) -> dict[str, Test]:
    """The likelihood-ratio test against the ordinary model of the family ``name``.

    For a variance, which is zero on a boundary, the test is conservative.
    """
    ratio = max(2 * (llf - ordinary_llf), 0.0)
    return {f"LR test against ordinary {name}": Test(ratio, df, float(special.chdtrc(df, ratio)))}
