"""Maximum likelihood for any Gaussian family, with spatial terms, random components and smooth terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from scipy import special

from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.families.base import Family, Observed
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.likelihood.propagation import Posterior, converge
from geochoice.inference.likelihood.random_effects import Regional
from geochoice.inference.likelihood.search import Optimum, Search, Vanished, is_positive_definite
from geochoice.inference.ordinary import (
    in_original_units,
    independent_estimate,
    maximize_independent,
    orthonormal,
    padded,
)
from geochoice.latent.autoregressive import Process, spatial_warnings
from geochoice.latent.component import Component
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.smooths import Smooths
from geochoice.latent.system import System
from geochoice.linalg import serial_blas

_EVIDENT = 25  # effective parameters of a field; with fewer, the fit without it is tried too


@dataclass
class Problem:
    """A model and its data, as arrays.

    Attributes
    ----------
    smooths
        Each smooth term's penalized columns of ``x``.
    prior
        The precision of a Gaussian prior on each coefficient, for data that alone would send some to infinity.
    """

    x: Array
    y: Array
    family: Family
    process: Process
    components: Sequence[Component] = ()
    smooths: Sequence[Sequence[int]] = ()
    prior: Array | None = None

    def system(self, components: Sequence[Component]) -> System:
        """Problems that share their process and components share this too, and with it the ordering."""
        unit = self.family.unit if self.family.scaled else None
        known = self.process.memo.get("system")
        if known and known.components == list(components) and known.unit == unit:
            return known
        system = System(self.process, components, unit)
        if components:
            self.process.memo["system"] = system
        return system


@dataclass
class Solution:
    """An estimate of β, the system's parameters and the cutpoints, with what the search learned on the way.

    Attributes
    ----------
    system
        It has only the components that the data showed. ``absent`` has the others, each with the
        log-likelihood's slope by its variance at zero.
    sites, cavity
        Expectation propagation's sites, and each unit's latent mean and standard deviation given the others.
    smooth_freedom
        Each smooth's effective number of parameters beyond a straight line.
    """

    problem: Problem
    estimate: Estimate
    system: System
    sites: Array | None = None
    cavity: tuple[Array, Array] | None = None
    regional: Regional | None = None
    absent: dict[str, float] = field(default_factory=dict)
    smooth_freedom: Sequence[float] = ()

    def split(self, params: Array | None = None) -> list[Array]:
        """β, the system's parameters and the cutpoints."""
        k = self.problem.x.shape[1]
        return np.split(self.estimate.params if params is None else params, [k, k + len(self.system.start)])

    @cached_property
    def posterior(self) -> Posterior:
        (beta, params, cuts) = self.split()
        problem = self.problem
        model = self.system.at(params), problem.x @ beta, Observed(problem.family, problem.y, cuts)
        return converge(*model) if self.sites is None else Posterior(*model, self.sites)

    def release(self) -> None:
        """Free the posterior. It is made again when it is needed."""
        vars(self).pop("posterior", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "posterior"}


@serial_blas()
def fit_full_likelihood(problem: Problem, *, keep: bool = False) -> Solution:
    """With no spatial terms and no components, this is the ordinary fit.

    ``keep`` leaves the search's last factor in ``posterior``, until ``release`` frees it.
    """
    family = problem.family
    process = problem.process
    y = problem.y
    x, transform = orthonormal(problem.x, [j for columns in problem.smooths for j in columns], problem.prior)
    x, transform, k = x * family.unit, transform * family.unit, x.shape[1]
    sizes = [len(columns) for columns in problem.smooths]
    fixed = None if problem.prior is None else (transform.T * problem.prior) @ transform
    smooths = Smooths(k - sum(sizes), sizes, fixed)
    found = maximize_independent(x, y, family, smooths)
    information = found.curvature - smooths.precision(len(found.point))
    ordinary = replace(independent_estimate(found), llf=found.value + smooths.log_evidence(information))
    solution = Solution(problem, in_original_units(ordinary, transform), problem.system(()))
    solution.smooth_freedom = list(smooths.freedom(information)) if sizes else []
    log_det = LogDeterminant(process)
    smoothness = smooths.log_precisions
    sweeps = count()
    absent = {}

    def fit(components: list[Component]) -> Solution:
        if not (components or process.names):
            return solution
        system = problem.system(components)
        smooths.log_precisions = smoothness
        search = Search(system, x, y, family, smooths, log_det, lambda: (bar.update(), next(sweeps)))
        start = np.r_[
            ordinary.params[:k], system.start[: len(system.start) - family.scaled], ordinary.params[k:]
        ]
        try:
            optimum = search.maximize(
                start, -np.inf if components or sizes or fixed is not None else ordinary.llf
            )
        except Vanished as gone:
            absent[components[gone.component].column] = gone.slope
            return fit(components[: gone.component] + components[gone.component + 1 :])
        best = _solution(problem, system, optimum, transform, ordinary.llf)
        best.smooth_freedom = list(smooths.freedom(optimum.curvature.information)) if sizes else []
        if keep:
            best.posterior = optimum.posterior
        del optimum, search
        # A weak field may be a local maximum below the one at the boundary.
        for component, freedom in zip(
            components, best.regional.freedom if best.regional else (), strict=True
        ):
            if component.centered and freedom < _EVIDENT:
                known = dict(absent)
                without = fit([other for other in components if other is not component])
                if without.estimate.llf >= best.estimate.llf:
                    absent[component.column] = np.nan
                    return without
                absent.clear()
                absent.update(known)
        return best

    with progress_bar(f"Fitting the spatial {family.name}", unit=" iterations") as bar:
        solution = fit(list(problem.components))
    solution.estimate.iterations = next(sweeps) or ordinary.iterations
    solution.absent = absent
    return solution


def likelihood_estimate(
    params: Array, information: Array, process: Process, k: int, llf: float, converged: bool
) -> Estimate:
    """The estimate, its warnings and its test, for k coefficients followed by the spatial parameters."""
    curved = is_positive_definite(information)
    spatial = slice(k + len(process.names))
    cov = np.linalg.inv(information) if curved else np.full(information.shape, np.nan)
    warnings = spatial_warnings(process, params[spatial], cov, "Try a model with fewer spatial terms.")
    if not converged and not process.at_bound(params[spatial][k:]).any():
        warnings.insert(
            0, "The fit did not converge, so the estimates are not the maximum of the likelihood."
        )
    method = "maximum likelihood" + " (expectation propagation)" * (len(params) > k)
    return Estimate(params, cov, method, "observed information", llf, converged=converged, warnings=warnings)


def ratio_test(name: str, llf: float, ordinary_llf: float, df: int) -> dict[str, Test]:
    """For a variance, which is zero on a boundary, the test is conservative."""
    ratio = max(2 * (llf - ordinary_llf), 0.0)
    return {f"LR test against ordinary {name}": Test(ratio, df, float(special.chdtrc(df, ratio)))}


def _solution(
    problem: Problem, system: System, optimum: Optimum, transform: Array, ordinary_llf: float
) -> Solution:
    posterior = optimum.posterior
    family = problem.family
    estimate = likelihood_estimate(
        optimum.params, optimum.information, problem.process, len(transform), optimum.llf, optimum.converged
    )
    estimate.tests = ratio_test(family.name, optimum.llf, ordinary_llf, len(system.start) - family.scaled)
    cavity = posterior.cavity_mean, posterior.cavity_sd
    solution = Solution(problem, in_original_units(estimate, transform), system, posterior.sites, cavity)
    if system.components:
        slopes = np.linalg.solve(
            padded(transform, len(optimum.params)).T, optimum.curvature.state_slopes[system.n :].T
        )
        solution.regional = Regional.of(posterior, slopes.T)
    return solution
