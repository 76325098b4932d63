"""The search over the spatial parameters, with the coefficients profiled out.

Each value of θ costs a factorization and a selected inverse, after which the coefficients are cheap. So
θ is scanned coarsely, because these criteria can have several maxima and are flat at λ = 0, and then
refined by SciPy's SLSQP, a damped BFGS within bounds, in t = atanh(θ/bound).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.latent.autoregressive import EDGE, Latent, Process

#: The step for differencing in θ, as a share of the distance to the bound.
NUDGE = 1e-6

_SCAN = (0.2, -0.3, 0.7, -0.9, 1.3)  # in t; of equal values the first wins
_LIMIT = np.arctanh(EDGE)

#: The best coefficients at given spatial parameters: their criterion, they, and whether they converged.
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


def maximize_profile(process: Process, fit: Fit, value: Value, start: Array | None = None) -> Optimum:
    """Maximize a criterion, on the scale of a log-likelihood, over θ within its stable range.

    The gradient is that of ``value`` at the fitted coefficients, by differencing. With a ``start`` for θ
    the scan is skipped.
    """
    with progress_bar("Fitting the spatial parameters", unit=" iterations") as bar:
        search = _Search(process, fit, value, bar.update)
        best = search.scan() if start is None else search.at(np.arctanh(start / process.bounds))
        if not np.isfinite(best.value):
            raise EstimationError("The criterion cannot be evaluated. Check the regressors for wild values.")
        return search.climb(best)._replace(iterations=search.iterations)


class _Search:
    def __init__(self, process: Process, fit: Fit, value: Value, report: Callable[[], object]) -> None:
        self._process = process
        self._fit = fit
        self._value = value
        self._report = report
        self.iterations = 0
        self._curvature = np.full(len(process.bounds), np.nan)

    def at(self, t: Array) -> Optimum:
        self.iterations += 1
        self._report()
        latent = self._process.at(self._process.bounds * np.tanh(np.clip(t, -_LIMIT, _LIMIT)))
        try:
            value, coefficients, converged = self._fit(latent)
        except EstimationError:  # with several parameters near their bounds, Q is singular to rounding
            return Optimum(latent, np.zeros(0), -np.inf, False, 0)
        return Optimum(latent, coefficients, value, converged, 0)

    def _position(self, point: Optimum) -> Array:
        return np.arctanh(point.latent.theta / self._process.bounds)

    def scan(self) -> Optimum:
        """One parameter after another. Once the criterion has fallen far, nothing further out is tried."""
        best = self.at(np.full(len(self._curvature), _SCAN[0]))
        for j in range(len(self._curvature)):
            t = self._position(best)
            values = {_SCAN[0]: best.value}
            for node in _SCAN[1:]:
                inner = [v for other, v in values.items() if 0 < other / node < 1 and other != _SCAN[0]]
                if inner and inner[0] < best.value - 50:
                    continue
                t[j] = node
                values[node] = (point := self.at(t)).value
                best = point if point.value > best.value + 1e-7 else best
            nearest = sorted(values, key=lambda node: abs(node - self._position(best)[j]))[:3]
            if np.isfinite(heights := [values[node] for node in nearest]).all():
                self._curvature[j] = -2 * np.polyfit(nearest, heights, 2)[0]
        return best

    def _gradient(self, point: Optimum) -> Array:
        latent = point.latent
        bounds = self._process.bounds
        here = self._value(latent, point.coefficients)
        slopes = []
        for j in range(len(bounds)):
            moved, step = latent.nudged(j, NUDGE)
            slopes.append((self._value(moved, point.coefficients) - here) / step)
        return np.array(slopes) * (bounds - latent.theta**2 / bounds)

    def climb(self, start: Optimum) -> Optimum:
        """The search runs in units of standard errors, as far as the scan has shown them."""
        from scipy.optimize import minimize

        t = self._position(start)
        slope = self._gradient(start)
        best = start
        unit = np.where(self._curvature > 1e-3, self._curvature, 1e-3 + 10 * np.abs(slope)) ** -0.5

        @lru_cache(maxsize=1)
        def point(*u: float) -> Optimum:
            nonlocal best
            found = self.at(t + unit * u) if any(u) else start
            best = found if found.value > best.value - 1e-7 else best
            return found

        def gradient(u: Array) -> Array:
            if not np.isfinite(point(*u).value):
                raise EstimationError("The criterion cannot be evaluated.")
            return -unit * (self._gradient(point(*u)) if u.any() else slope)

        settled = False
        with suppress(EstimationError):
            settled = minimize(
                lambda u: min(start.value - point(*u).value, 1e10),
                np.zeros(len(t)),
                method="SLSQP",
                jac=gradient,
                bounds=np.c_[-_LIMIT - t, _LIMIT - t] / unit[:, None],
                options={"ftol": 1e-8 + 1e-12 * self._process.n},  # rounding grows with the sum's length
            ).success
        inside = (np.abs(self._position(best)) < _LIMIT - 1e-3).all()
        return best._replace(converged=bool(best.converged and inside and settled))
