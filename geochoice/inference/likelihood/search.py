"""The search for the maximum of the likelihood that expectation propagation gives."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.families.base import Family, Observed
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.inference.likelihood.information import (
    Curvature,
    CutResponse,
    average_information,
    observed_information,
)
from geochoice.inference.likelihood.propagation import (
    TOLERANCE,
    Posterior,
    admissible,
    converge,
    matching_sites,
)
from geochoice.inference.limits import LOG_STEP, Limits
from geochoice.inference.ordinary import maximize_penalized, tune
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.smooths import Smooths
from geochoice.latent.system import Prior, System

_JOINT_SWEEPS = 80
# As the residual falls below these: the iteration is about linear; log|A| is interpolated closely; the step's
# matrix is kept.
_LINEAR = 2e-2
_FINE = 1e-2
_NEAR = 3e-3


class Optimum(NamedTuple):
    """``llf`` has the smooths integrated out, and ``information`` includes the priors."""

    params: Array
    posterior: Posterior
    llf: float
    curvature: Curvature
    information: Array
    converged: bool


class Vanished(Exception):
    """A component's variance is on its way to zero. ``slope`` is the log-likelihood's, by that variance."""

    def __init__(self, component: int, slope: float) -> None:
        self.component = component
        self.slope = slope


def is_positive_definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0)


class Search:
    """Parameters are β, the system's, and the family's cutpoints. ``report`` is called at each iteration."""

    def __init__(
        self,
        system: System,
        x: Array,
        y: Array,
        family: Family,
        smooths: Smooths,
        log_det: LogDeterminant,
        report: Callable[[], object],
    ) -> None:
        self._system = system
        self._x = x
        self._y = y
        self._family = family
        self._smooths = smooths
        self._log_det = log_det
        self._report = report
        self._k = x.shape[1]
        process = system.process
        self._of_system = slice(self._k, self._k + len(system.start))
        first = self._k + len(process.names)
        self._psi = np.arange(first, first + sum(len(component.start) for component in system.components))
        self.limits = Limits(self._k, process.bounds, len(self._psi), family)

    def maximize(self, start: Array, floor: float) -> Optimum:
        """The quick search, and if that finds no maximum above ``floor``, the sure one."""
        with suppress(EstimationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (optimum := self.jointly(start)) and optimum.llf > floor - 1e-6:
                return optimum
        return self.safeguarded(start)

    def _model(self, params: Array) -> tuple[Prior, Array, Observed]:
        observed = Observed(self._family, self._y, params[self._of_system.stop :])
        return self._system.at(params[self._of_system]), self._x @ params[: self._k], observed

    def _restraint(self, params: Array) -> tuple[Array, Array]:
        """The precision of the components' weak priors, and the parameters' distance from their center."""
        precision = np.zeros((len(params), len(params)))
        away = np.zeros(len(params))
        precision[self._of_system, self._of_system] = self._system.restraint
        away[self._of_system] = params[self._of_system] - self._system.start
        return precision, away

    def _curvature(self, posterior: Posterior) -> Curvature:
        def score(at: Posterior) -> Array:
            slopes = self._log_det.gradient(at.prior.latent.theta, around=posterior.prior.latent.theta)
            return at.gradient(self._x, slopes)

        return observed_information(posterior, self._x, score, plain=self._smooths.plain)

    def _log_likelihood(self, posterior: Posterior) -> float:
        return posterior.log_likelihood(self._log_det.value(posterior.prior.latent.theta))

    def _optimum(self, params: Array, posterior: Posterior, converged: bool) -> Optimum:
        curvature = self._curvature(posterior)
        penalty = self._smooths.precision(len(params))
        information = curvature.information + penalty + self._restraint(params)[0]
        llf = self._log_likelihood(posterior) - params @ penalty @ params / 2
        llf += self._smooths.log_evidence(curvature.information)
        inside = is_positive_definite(information) and not self.limits.at_bound(params).any()
        return Optimum(params, posterior, llf, curvature, information, converged and inside)

    def _check_present(self, posterior: Posterior, gradient: Array) -> None:
        freedom = posterior.prior.freedom(posterior.covariance)
        first = len(self._system.process.names)
        for j, (component, slots) in enumerate(zip(self._system.components, self._system.slots, strict=True)):
            shrinking = gradient[self._of_system][slots].sum()
            if (
                shrinking > 0
                and freedom[slots.start - first : slots.stop - first].sum() < component.negligible
            ):
                raise Vanished(j, -shrinking * np.exp(posterior.prior.params[slots.start]))

    def jointly(self, params: Array) -> Optimum | None:
        """Update sites and parameters together, one sweep for each step. None if that finds no maximum."""
        size = len(params)
        log_det = self._log_det
        prior, index, observed = self._model(params)
        sites = matching_sites(observed, index, np.full(len(index), prior.scale))
        accelerate = Anderson()
        best = np.inf
        near = False
        log_det.fine = False
        caution = 1.0
        last = np.zeros(size)
        for _ in range(_JOINT_SWEEPS):
            self._report()
            posterior = Posterior(*self._model(params), sites)
            cuts = CutResponse(posterior)
            if not near:
                average = average_information(posterior, self._x, cuts)
                average[self._k :, self._k :] += self._mutual_information(posterior, size - self._k)
            gradient, curvature = self._step_terms(params, posterior, cuts, average)
            root = np.linalg.cholesky(curvature)
            scaled = linalg.solve_triangular(root, gradient, lower=True, check_finite=False)
            step = linalg.solve_triangular(root.T, scaled, check_finite=False)
            residual = np.r_[scaled, posterior.site_residual]
            remaining = np.linalg.norm(residual) / np.sqrt(len(index))
            if remaining < TOLERANCE and log_det.fine:
                del accelerate  # frees its history before the information, where memory peaks
                optimum = self._optimum(params, posterior, True)
                return optimum if optimum.converged else None
            if remaining < 10 * _NEAR:
                self._check_present(posterior, gradient)
            # For rare outcomes the steps can be far too long, and swing from one limit to the other.
            if self.limits.share(params, step / caution) < 1 and step @ curvature @ last < 0:
                caution *= 2
                accelerate.restart()
            last = step
            step = step / caution
            share = self.limits.share(params, step)
            # Extrapolation is misled by a step that was cut or went wrong, and by long strides from far off.
            if share < 1 or remaining > 3 * best or _LINEAR < remaining < 0.6 * best:
                accelerate.restart()
                best = remaining
            best = min(best, remaining)
            moved = params + share * step
            plain = np.r_[moved, posterior.sites_for(*self._model(moved)).ravel()]
            point = accelerate(plain, residual)
            # Where the likelihood is not concave, extrapolation heads for its flattest point, which may lie downhill.
            downhill = gradient @ (point[:size] - params) < 0 and scaled @ scaled > residual @ residual / 2
            if downhill or self.limits.share(params, point[:size] - params) < 0.99:
                point = plain
                accelerate.restart()
            log_det.fine |= remaining < _FINE
            near = remaining < _NEAR and np.abs(step[self._psi]).max(initial=0) < 0.1
            params = point[:size]
            sites = admissible(point[size:].reshape(2, -1), plain[size:].reshape(2, -1))
            if not np.isfinite(remaining) or self.limits.at_bound(params).any():
                break
            del posterior
        return None

    def _step_terms(
        self, params: Array, at: Posterior, cuts: CutResponse, average: Array
    ) -> tuple[Array, Array]:
        """The gradient where the sites are about to go, and the matrix to step by, both with the priors."""
        ahead = at.respond(at.pending)
        from_others = (ahead[: len(at.mean)] - at.variance * at.pending) / np.sqrt(at.variance)
        slopes = self._log_det.gradient(at.prior.latent.theta)
        gradient = np.r_[
            at.gradient(self._x, slopes, at.state + ahead), cuts.gradient + from_others @ cuts.nu
        ]
        tune(self._smooths, params[: self._k], gradient, average)
        penalty = self._smooths.precision(len(params))
        (restraint, away) = self._restraint(params)
        gradient -= penalty @ params + restraint @ away
        curvature = average + penalty + restraint
        # Far from its estimate a variance has next to no average information, and would leap.
        curvature[self._psi, self._psi] += np.abs(gradient[self._psi]) / LOG_STEP
        return gradient, curvature

    def _mutual_information(self, posterior: Posterior, size: int) -> Array:
        """What average information lacks for the spatial parameters: the part from links that run both
        ways. It is known at θ = 0, and grows about as 1/(1 − θ). Without it their steps are twice too long."""
        process = self._system.process
        informative = posterior.sites[0] * posterior.variance
        room = 1 - (posterior.prior.latent.theta / process.bounds).clip(min=0)
        lacking = np.array([informative @ (mutual @ informative) for mutual in process.mutual]) / room
        return np.diag(np.pad(lacking, (0, size - len(lacking))))

    def safeguarded(self, params: Array) -> Optimum:
        """Newton's method with converged sites and a line search: slower, but every step is uphill."""
        self._log_det.fine = True
        sites = None

        def derivatives(params: Array) -> tuple[float, Array, Array]:
            nonlocal sites
            self._report()
            posterior = converge(*self._model(params), sites)
            sites = posterior.sites
            curvature = self._curvature(posterior)
            (restraint, away) = self._restraint(params)
            self._check_present(posterior, curvature.gradient)
            llf = self._log_likelihood(posterior) - away @ restraint @ away / 2
            return llf, curvature.gradient - restraint @ away, curvature.information + restraint

        found = maximize_penalized(derivatives, params, self._smooths, self.limits, gain=5e-7, noise=1e-5)
        return self._optimum(found.point, converge(*self._model(found.point), sites), found.converged)
