"""The search over the spatial parameters, with the coefficients profiled out.

Each value of θ costs a factorization and a selected inverse, after which the coefficients are cheap. So
θ is scanned coarsely, because these criteria can have several maxima and are flat at λ = 0, and then
refined by SciPy's SLSQP, a damped BFGS within bounds. Both work on the *position* t = atanh(θ/bound).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.latent.autoregressive import EDGE, Latent, Process

# The step of a forward difference in θ, as a share of the distance to the bound. It keeps about six digits.
_DIFFERENCE_STEP = 1e-6
# Positions, outward from the start: θ is 0.20, -0.29, 0.60, -0.72 and 0.86 of its bound.
_SCAN_START = 0.2
_SCAN_NODES = (-0.3, 0.7, -0.9, 1.3)
_MAX_POSITION = np.arctanh(EDGE)

# Safety margins. All but the last are on the scale of a log-likelihood.
_HOPELESS = 50  # once the criterion is this far below the best, the scan goes no further on that side
_TIE = 1e-7  # values this close are equal
_MIN_CURVATURE = 1e-3  # below this, the scan says nothing of a parameter's scale
_MAX_LOSS = 1e10  # stands in for an infinite one, which SLSQP cannot take
_TOLERANCE = 1e-8  # the gain at which the refinement stops,
_TOLERANCE_PER_UNIT = 1e-12  # plus this for each unit, as rounding grows with the sum's length
_AT_BOUND = 1e-3  # a position this close to the limit is at it
# With no known curvature, it is taken as this many times the slope, so the first step is about a tenth.
_CURVATURE_PER_SLOPE = 10

#: The fit at given spatial parameters: the criterion's maximum, its coefficients, and whether they converged.
Fit = Callable[[Latent], tuple[float, Array, bool]]
#: The criterion at given spatial parameters and coefficients.
Value = Callable[[Latent, Array], float]


class Optimum(NamedTuple):
    """``converged`` is false at a bound too, and ``iterations`` counts the values of θ that were fitted."""

    latent: Latent
    coefficients: Array
    value: float
    converged: bool
    iterations: int

    @property
    def params(self) -> Array:
        return np.r_[self.coefficients, self.latent.theta]

    @property
    def warnings(self) -> list[str]:
        """On convergence. ``spatial_warnings`` speaks of bounds."""
        if self.converged or self.latent.process.at_bound(self.latent.theta).any():
            return []
        return ["The fit did not converge, so the estimates are not the optimum of its criterion."]


def perturbations(latent: Latent) -> Iterator[tuple[Latent, float]]:
    """For forward differences: the process a small step along each spatial parameter, and that step."""
    return (latent.nudged(j, _DIFFERENCE_STEP) for j in range(len(latent.theta)))


def maximize_profile(process: Process, fit: Fit, value: Value, start: Array | None = None) -> Optimum:
    """Maximize a criterion, on the scale of a log-likelihood, over θ within its stable range.

    Parameters
    ----------
    fit
        Maximizes over the coefficients at given θ.
    value
        Evaluates at given θ and coefficients. By the envelope theorem, its gradient by θ at the fitted
        coefficients is the profile's.
    start
        A value of θ to refine, in place of the scan.
    """
    with progress_bar("Fitting the spatial parameters", unit=" iterations") as bar:
        profile = _Profile(process, fit, value, bar.update)
        if start is None:
            point, curvature = _scan(profile)
        else:
            point = profile.at(np.arctanh(start / process.bounds))
            curvature = np.full(len(start), np.nan)
        if not np.isfinite(point.value):
            raise EstimationError("The criterion cannot be evaluated. Check the regressors for wild values.")
        optimum = _refine(profile, point, curvature)
        return optimum._replace(iterations=profile.n_fits)


class _Profile:
    """The profiled criterion as a function of the position."""

    def __init__(self, process: Process, fit: Fit, value: Value, on_fit: Callable[[], object]) -> None:
        self.process = process
        self._fit = fit
        self._value = value
        self._on_fit = on_fit
        self.n_fits = 0

    def at(self, position: Array) -> Optimum:
        """The fit at a position. Its value is minus infinity where there is none."""
        self.n_fits += 1
        self._on_fit()
        theta = self.process.bounds * np.tanh(np.clip(position, -_MAX_POSITION, _MAX_POSITION))
        latent = self.process.at(theta)
        try:
            value, coefficients, converged = self._fit(latent)
        except EstimationError:  # with several parameters near their bounds, Q is singular to rounding
            return Optimum(latent, np.zeros(0), -np.inf, converged=False, iterations=0)
        return Optimum(latent, coefficients, value, converged, iterations=0)

    def position(self, point: Optimum) -> Array:
        return np.arctanh(point.latent.theta / self.process.bounds)

    def gradient(self, point: Optimum) -> Array:
        """By the position, from forward differences in θ."""
        value = self._value(point.latent, point.coefficients)
        by_theta = [
            (self._value(perturbed, point.coefficients) - value) / step
            for perturbed, step in perturbations(point.latent)
        ]
        bounds = self.process.bounds
        theta_by_position = bounds - point.latent.theta**2 / bounds
        return np.array(by_theta) * theta_by_position


def _scan(profile: _Profile) -> tuple[Optimum, Array]:
    """The best point of a scan of one parameter after another, and the curvature along each (or NaN)."""
    n_params = len(profile.process.bounds)
    best = profile.at(np.full(n_params, _SCAN_START))
    curvature = np.full(n_params, np.nan)
    for j in range(n_params):
        position = profile.position(best)
        values = {_SCAN_START: best.value}
        for node in _SCAN_NODES:
            same_side = [inner for inner in _SCAN_NODES if inner in values and inner * node > 0]
            if any(values[inner] < best.value - _HOPELESS for inner in same_side):
                continue
            position[j] = node
            point = profile.at(position)
            values[node] = point.value
            if point.value > best.value + _TIE:
                best = point
        curvature[j] = _parabola_curvature(values, profile.position(best)[j])
    return best, curvature


def _parabola_curvature(values: dict[float, float], center: float) -> float:
    """Minus the second derivative of the parabola through the three nodes nearest to ``center``."""
    nearest = sorted(values, key=lambda node: abs(node - center))[:3]
    heights = [values[node] for node in nearest]
    if not np.isfinite(heights).all():
        return np.nan
    return -2 * np.polyfit(nearest, heights, 2)[0]


def _refine(profile: _Profile, start: Optimum, curvature: Array) -> Optimum:
    """SLSQP from ``start``, over an offset in units of standard errors, as far as ``curvature`` shows them."""
    from scipy.optimize import minimize

    origin = profile.position(start)
    start_gradient = profile.gradient(start)
    guessed_curvature = _MIN_CURVATURE + _CURVATURE_PER_SLOPE * np.abs(start_gradient)
    scale = np.where(curvature > _MIN_CURVATURE, curvature, guessed_curvature) ** -0.5
    best = start

    @lru_cache(maxsize=1)  # SLSQP asks for the value and the gradient at a point separately
    def point_at(*offset: float) -> Optimum:
        nonlocal best
        point = profile.at(origin + scale * offset) if any(offset) else start
        if point.value > best.value - _TIE:
            best = point
        return point

    def loss(offset: Array) -> float:
        return min(start.value - point_at(*offset).value, _MAX_LOSS)

    def loss_gradient(offset: Array) -> Array:
        point = point_at(*offset)
        if not np.isfinite(point.value):
            raise EstimationError("The criterion cannot be evaluated.")
        gradient = profile.gradient(point) if offset.any() else start_gradient
        return -scale * gradient

    try:
        success = minimize(
            loss,
            np.zeros(len(origin)),
            method="SLSQP",
            jac=loss_gradient,
            bounds=np.c_[-_MAX_POSITION - origin, _MAX_POSITION - origin] / scale[:, None],
            options={"ftol": _TOLERANCE + _TOLERANCE_PER_UNIT * profile.process.n},
        ).success
    except EstimationError:
        success = False
    is_interior = (np.abs(profile.position(best)) < _MAX_POSITION - _AT_BOUND).all()
    return best._replace(converged=bool(best.converged and is_interior and success))
