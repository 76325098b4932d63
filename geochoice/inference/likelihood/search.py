"""The search for the maximum of the likelihood that expectation propagation gives.

There are two unknowns: the parameters, and the sites, whose fixed point depends on the parameters. Converging the
sites for every trial of the parameters is sure but slow, so that is only the fall-back, ``safeguarded_search``.

``JointSearch`` moves both at once. Each *sweep* makes one posterior, which is nearly all the cost, and from it

1. takes a Newton step in the parameters, with the average information in place of the Hessian;
2. updates the sites for the new parameters;
3. extrapolates the two together from the last few sweeps, by Anderson's method.

It ends when the *residual* is small. That is the length of one vector, which holds the Newton step in standard errors
and the sites' change, divided by √n. The thresholds were chosen by trial on simulated and real layers. Apart from
the one at which a component may be dropped, they decide only how many sweeps a fit takes.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.inference.likelihood.information import average_information
from geochoice.inference.likelihood.objective import Objective, Optimum
from geochoice.inference.likelihood.propagation import (
    DIVERGING,
    TOLERANCE,
    Posterior,
    admissible,
    converge,
)
from geochoice.inference.likelihood.site_response import AncillaryResponse
from geochoice.inference.likelihood.warm_start import Trail
from geochoice.inference.limits import LOG_STEP
from geochoice.inference.ordinary import maximize_penalized, tune_smoothness
from geochoice.latent.autoregressive import LARGE
from geochoice.linalg import FactorSlot

_JOINT_SWEEPS = 80  # about ten are usual; after this many the safeguarded search takes over

# On a large layer the search ends within this many standard errors of the maximum, in all parameters together.
# benchmarks/strict_fit.py measures what that leaves.
_CLOSE_ENOUGH = 0.02

# The stages of the joint search, by the residual below which each begins.
_JUDGE_COMPONENTS = 3e-2  # the gradient can be trusted to say that a variance is heading for zero
_LINEAR = 2e-2  # the iteration is about linear, as extrapolation assumes
_FINE_DETERMINANT = 1e-2  # θ has nearly settled, so the factors for a close log|A| will not be wasted
_KEEP_INFORMATION = 3e-3  # the average information hardly changes any more, and is not computed again

_SETTLED_LOG_PRECISION = 0.1  # while a ψ still steps farther, its information is changing too
_BRAKE_SHARES = 2.0 ** np.arange(-6, 1)  # are tried in turn
_FAST_PROGRESS = 0.6  # of the best residual; a plain step that does better needs no extrapolation
# Two dispersions trade off along a ridge, whose curvature the average information can misjudge. Once swings have cut
# the steps to under this share, the safeguarded search is quicker.
_SHORTEST_ON_RIDGE = 0.5
_WITHIN_LIMITS = 0.99  # the limits must allow all of an extrapolated step; under 1 for rounding

_LLF_ROUNDING = 1e-6  # by which a maximum may seem lower than a model nested in it
_SAFEGUARDED_GAIN = 5e-7  # of the log-likelihood: a step of a thousandth of a standard error
_SAFEGUARDED_NOISE = 1e-5  # in a log-likelihood whose sites have converged to TOLERANCE


def maximize(
    objective: Objective, start: Array, floor: float, on_sweep: Callable[[], object], trail: Trail
) -> Optimum:
    """The joint search, and if that fails, the safeguarded one. Either may raise ``Vanished``.

    Parameters
    ----------
    floor
        A log-likelihood that the maximum is known to reach.
    on_sweep
        Called at each iteration, to show progress.
    trail
        A start that is tried first. The joint search leaves its own way there.
    """
    smoothness = objective.smooths.log_precisions
    resumed = trail.resume(objective, start)
    for params, sites in [(start, None)] if resumed is None else [resumed, (start, None)]:
        with suppress(EstimationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            optimum = JointSearch(objective, params, sites).run(on_sweep, trail)
            if optimum is not None and optimum.converged and optimum.llf > floor - _LLF_ROUNDING:
                return optimum
        objective.smooths.log_precisions = smoothness
    return safeguarded_search(objective, start, on_sweep)


def _tolerance(n: int) -> float:
    """The residual at which the search of n units ends."""
    return TOLERANCE if n < LARGE else max(TOLERANCE, _CLOSE_ENOUGH / np.sqrt(n))


class _NewtonStep(NamedTuple):
    """``standardized`` is the step in standard errors, along directions in which those are uncorrelated."""

    gradient: Array
    curvature: Array
    step: Array
    standardized: Array


class JointSearch:
    """Updates the parameters and the sites together, with one sweep for each step."""

    def __init__(self, objective: Objective, start: Array, sites: Array | None = None) -> None:
        self._objective = objective
        self._params = start
        self._sites = objective.first_sites(start) if sites is None else sites
        objective.log_det.fine = sites is not None  # a search that is given its sites starts near its end
        self._accelerator = Anderson()
        self._best_residual = np.inf
        self._kept_information: Array | None = None
        self._step_length = 1.0  # the share of Newton's step that is taken
        self._last_step = np.zeros(len(start))

    def run(self, on_sweep: Callable[[], object], trail: Trail) -> Optimum | None:
        """The maximum, or None if the search strays to a bound, swings on a ridge, or runs out of sweeps."""
        objective = self._objective
        slot = FactorSlot()
        for _ in range(_JOINT_SWEEPS):
            on_sweep()
            posterior = Posterior(*objective.model(self._params), self._sites, slot)
            ancillary = AncillaryResponse(posterior)
            information = self._information(posterior, ancillary)
            newton = self._newton_step(posterior, ancillary, information)
            residuals = np.r_[newton.standardized, posterior.site_residual]
            residual = float(np.linalg.norm(residuals) / np.sqrt(len(posterior.mean)))

            logarithms = np.r_[objective.log_precisions, objective.dispersions]
            variances_settled = np.abs(newton.step[logarithms]).max(initial=0) < _SETTLED_LOG_PRECISION
            tolerance = _tolerance(len(posterior.mean)) if variances_settled else TOLERANCE

            if residual < _JUDGE_COMPONENTS:
                trail.mark(objective, self._params, posterior)
            if residual < tolerance and objective.log_det.fine:
                del self._accelerator  # frees its history before the observed information, where memory peaks
                return objective.optimum(self._params, posterior, converged=True)
            if residual < _JUDGE_COMPONENTS:
                objective.raise_if_vanishing(self._params, posterior, newton.gradient)

            step = self._without_oscillation(newton)
            self._advance(posterior, newton, step, residuals, residual)
            if not np.isfinite(residual) or objective.limits.at_bound(self._params).any():
                return None

            if len(objective.dispersions) > 1 and self._step_length < _SHORTEST_ON_RIDGE:
                return None

            if residual < _FINE_DETERMINANT:
                objective.log_det.fine = True
            self._kept_information = (
                information if residual < _KEEP_INFORMATION and variances_settled else None
            )
            del posterior  # so that memory never holds two covariances
        return None

    def _information(self, posterior: Posterior, ancillary: AncillaryResponse) -> Array:
        """The average information, with what it lacks for the spatial parameters.

        That is the part from links that run both ways. It is known at θ = 0, and grows about as 1/(1 − θ).
        Without it their steps are twice too long.
        """
        if self._kept_information is not None:
            return self._kept_information
        objective = self._objective
        process = objective.system.process
        information = average_information(
            posterior, objective.x, ancillary, crossed=len(objective.x) >= LARGE
        )
        # The share of each cavity's variance that the unit's own site removes.
        explained = posterior.sites[0] * posterior.variance
        distance_to_bound = 1 - (posterior.prior.latent.theta / process.bounds).clip(min=0)
        for j, mutual in enumerate(process.mutual):
            position = objective.of_system.start + j
            information[position, position] += explained @ (mutual @ explained) / distance_to_bound[j]
        return information

    def _anticipated_gradient(self, posterior: Posterior, ancillary: AncillaryResponse) -> Array:
        """The log-likelihood's gradient where the sites are about to go."""
        objective = self._objective
        state_change = posterior.respond(posterior.pending_nu)
        log_det_gradient = objective.log_det.gradient(posterior.prior.latent.theta)
        gradient = posterior.gradient(objective.x, log_det_gradient, posterior.state + state_change)
        # What the other units' updates do to each unit's mean, in its posterior standard deviations.
        own_change = posterior.variance * posterior.pending_nu
        cavity_change = (state_change[: len(own_change)] - own_change) / np.sqrt(posterior.variance)
        return np.r_[gradient, ancillary.gradient + cavity_change @ ancillary.nu]

    def _newton_step(
        self, posterior: Posterior, ancillary: AncillaryResponse, information: Array
    ) -> _NewtonStep:
        """The step for the penalized log-likelihood. On the way, the smooth terms get their best smoothness."""
        objective = self._objective
        params = self._params
        gradient = self._anticipated_gradient(posterior, ancillary)
        tune_smoothness(objective.smooths, params[objective.coefficients], gradient, information)
        penalty = objective.smooths.precision(len(params))
        _, hyperprior_gradient, hyperprior_precision = objective.hyperprior(params)
        gradient += hyperprior_gradient - penalty @ params
        curvature = information + penalty + hyperprior_precision
        if len(objective.dispersions):
            curvature = self._with_bounded_dispersions(curvature + self._brake(gradient), gradient)
        else:
            curvature = self._with_bounded_variances(curvature, gradient)
        root = np.linalg.cholesky(curvature)
        standardized = linalg.solve_triangular(root, gradient, lower=True, check_finite=False)
        step = linalg.solve_triangular(root.T, standardized, check_finite=False)
        return _NewtonStep(gradient, curvature, step, standardized)

    def _brake(self, gradient: Array) -> Array:
        """Far from its estimate a variance has next to no average information, and would leap. This addition to the
        curvature keeps its step to about LOG_STEP."""
        psi = self._objective.log_precisions
        brake = np.zeros((len(gradient), len(gradient)))
        brake[psi, psi] = np.abs(gradient[psi]) / LOG_STEP
        return brake

    def _with_bounded_variances(self, curvature: Array, gradient: Array) -> Array:
        """The curvature with the brake. That slows steps along a ridge, so a large layer takes as little as will do."""
        psi = self._objective.log_precisions
        brake = self._brake(gradient)
        for share in _BRAKE_SHARES if len(self._objective.x) >= LARGE else [1.0]:
            braked = curvature + share * brake
            if np.abs(np.linalg.solve(braked, gradient)[psi]).max(initial=0) < LOG_STEP:
                break
        return braked

    def _with_bounded_dispersions(self, curvature: Array, gradient: Array) -> Array:
        """The curvature with the same addition for the family's dispersions, and made positive definite.

        The curvature of an ancillary one is the true one, and far below its estimate the log-likelihood is convex in
        its logarithm. So it gets the curvature of a step in the variance itself.
        """
        own = self._objective.dispersions
        ancillary = own[own >= self._objective.ancillary.start]
        curvature[own, own] += np.abs(gradient[own]) / LOG_STEP
        curvature[ancillary, ancillary] += gradient[ancillary].clip(min=0)
        root_diagonal = np.sqrt(np.abs(curvature.diagonal()))
        scales = np.outer(root_diagonal, root_diagonal)
        eigenvalues, axes = np.linalg.eigh(curvature / scales)
        return (axes * np.abs(eigenvalues)) @ axes.T * scales

    def _without_oscillation(self, newton: _NewtonStep) -> Array:
        """The step to take. For rare outcomes Newton's can be far too long, and swing from one limit to the other.
        Each such swing halves this and all later steps."""
        too_long = self._objective.limits.share(self._params, self._step_length * newton.step) < 1
        turns_back = newton.step @ newton.curvature @ self._last_step < 0
        if too_long and turns_back:
            self._step_length /= 2
            self._accelerator.restart()
        self._last_step = newton.step
        return self._step_length * newton.step

    def _advance(
        self, posterior: Posterior, newton: _NewtonStep, step: Array, residuals: Array, residual: float
    ) -> None:
        """Move the parameters and the sites: by extrapolation if that can be trusted, or else by the plain step.

        ``residuals`` has an entry for each parameter and site, and ``residual`` is their overall size.
        """
        objective = self._objective
        params = self._params
        share = objective.limits.share(params, step)
        step_was_cut = share < 1
        diverging = residual > DIVERGING * self._best_residual
        plain_steps_suffice = _LINEAR < residual < _FAST_PROGRESS * self._best_residual
        if step_was_cut or diverging or plain_steps_suffice:
            self._accelerator.restart()
            self._best_residual = residual
        self._best_residual = min(self._best_residual, residual)

        plain_params = params + share * step
        plain_sites = posterior.sites_for(*objective.model(plain_params))
        extrapolated = self._accelerator(np.r_[plain_params, plain_sites.ravel()], residuals)
        new_params, new_sites = np.split(extrapolated, [len(params)])

        # Where the likelihood is not concave, extrapolation heads for its flattest point, which may lie downhill.
        # The gradient can say so only if the parameters, and not the sites, make up most of the residual.
        parameters_dominate = newton.standardized @ newton.standardized > residuals @ residuals / 2
        downhill = parameters_dominate and newton.gradient @ (new_params - params) < 0
        too_far = objective.limits.share(params, new_params - params) < _WITHIN_LIMITS
        if downhill or too_far:
            self._accelerator.restart()
            self._params = plain_params
            self._sites = plain_sites
        else:
            self._params = new_params
            self._sites = admissible(new_sites.reshape(2, -1), plain_sites)


def safeguarded_search(objective: Objective, start: Array, on_sweep: Callable[[], object]) -> Optimum:
    """Newton's method with converged sites and a line search: slower, but every step is uphill."""
    objective.log_det.fine = True
    sites = None

    def derivatives(params: Array) -> tuple[float, Array, Array]:
        nonlocal sites
        on_sweep()
        posterior = converge(*objective.model(params), sites)
        sites = posterior.sites
        curvature = objective.curvature(posterior)
        objective.raise_if_vanishing(params, posterior, curvature.gradient)
        log_hyperprior, hyperprior_gradient, hyperprior_precision = objective.hyperprior(params)
        return (
            objective.log_likelihood(posterior) + log_hyperprior,
            curvature.gradient + hyperprior_gradient,
            curvature.information + hyperprior_precision,
        )

    found = maximize_penalized(
        derivatives,
        start,
        objective.smooths,
        objective.limits,
        gain=_SAFEGUARDED_GAIN,
        noise=_SAFEGUARDED_NOISE,
    )
    posterior = converge(*objective.model(found.point), sites)
    return objective.optimum(found.point, posterior, found.converged)
