"""Maximum likelihood for area effects that are conditionally autoregressive.

With K = I - λC, κ = σu² / σv², N the diagonal of periods per area and P = K + κN, everything follows from
the sparse factors of K and P: log|Ω / σv²| = log|P| - log|K|, E(u | y) = κP⁻¹N r̄ for the areas' mean
residuals r̄, and Var(u | y) = σu² P⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import LinearOperator, eigsh

from geochoice._errors import EstimationError, InputError
from geochoice._typing import Array, Sparse
from geochoice.inference.estimate import Estimate
from geochoice.inference.panel.data import Panel, PanelFit, gaussian_llf, group_means
from geochoice.linalg import NotPositiveDefinite, Pattern, serial_blas

_PLACES = (-5, -2, 0, 1.5, 3, 5, 8)  # starting values of λ, as logits of its place in its range
_RATIOS = (0.003, 0.05, 0.5, 5, 100, 1e4)  # and of κ
_LIMITS = ((-17, 17), (-25, 25))  # of that logit, and of log κ
_STEP = 1e-4  # relative, for differencing the score
_DENSE_EIGENVALUES = 200


@dataclass
class CarFit(PanelFit):
    """Parameters are β, λ, σu² and σv². ``limits`` is the open range of λ."""

    limits: tuple[float, float]


class Likelihood:
    """The data in an orthonormal basis, with the outcome replaced by its least-squares residual."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.n = len(panel.y)
        x, triangle = np.linalg.qr(panel.x)
        self.basis = np.linalg.inv(triangle)
        self.pooled = x.T @ panel.y
        self.columns = np.column_stack([x, panel.y - x @ self.pooled])
        self.total = float(self.columns[:, -1] @ self.columns[:, -1])
        if self.total < 1e-24 * (panel.y @ panel.y):
            raise InputError(
                "The regressors fit the outcome exactly. Remove the term that is derived from it."
            )
        self.counts, self.means = group_means(self.columns, panel.area, np.ones(self.n), panel.n_areas)
        within = self.columns - self.means[panel.area]
        self.within = within.T @ within
        self.pattern = Pattern(panel.adjacency)
        self.links = self.pattern.gather(panel.adjacency)
        self.limits = 1 / self._eigenvalue(-1), 1 / self._eigenvalue(1)

    def values(self, lam: float, diagonal: Array | float) -> Array:
        """diag(diagonal) - λC on the pattern."""
        values = -lam * self.links
        values[self.pattern.diagonal] = diagonal
        return values

    def _eigenvalue(self, sign: int) -> float:
        """C's largest or smallest eigenvalue: roughly by Lanczos, then by inverting just beyond that."""
        c: Sparse = sign * self.panel.adjacency
        if c.shape[0] <= _DENSE_EIGENVALUES:
            return sign * float(np.linalg.eigvalsh(c.toarray())[-1])
        start = np.random.default_rng(0).uniform(size=c.shape[0])
        rough, vector = eigsh(c, 1, which="LA", v0=start, tol=1e-3)
        for margin in np.geomspace(1e-3, 1e3, 13):
            beyond = rough[0] * (1 + margin)
            try:
                factor = self.pattern.factor(self.values(sign, beyond))
            except NotPositiveDefinite:
                continue
            inverse = LinearOperator(c.shape, factor.solve, dtype=float)
            largest = eigsh(inverse, 1, which="LA", v0=vector[:, 0] + 1e-3 * start, tol=1e-9)[0][0]
            return sign * float(beyond - 1 / largest)
        raise EstimationError("The graph's extreme eigenvalues could not be found.")


class Point:
    """The likelihood at one λ and κ. ``beta``, ``variance`` and ``llf`` are maximized over β and σv²."""

    def __init__(self, model: Likelihood, lam: float, ratio: float) -> None:
        self.model = model
        self.lam = lam
        self.ratio = ratio
        self.prior = model.pattern.factor(model.values(lam, 1))
        self.posterior = model.pattern.factor(model.values(lam, 1 + ratio * model.counts))
        self.solved = self.posterior.solve(model.counts[:, None] * model.means)
        # Z'(Ω / σv²)⁻¹Z for Z = [X, y], in a form that subtracts nothing large.
        self.scatter = model.within + self.solved.T @ (
            model.means - lam * (model.panel.adjacency @ model.means)
        )
        self.beta = np.linalg.solve(self.scatter[:-1, :-1], self.scatter[:-1, -1])
        weights = np.append(-self.beta, 1)
        self.variance = max(float(weights @ self.scatter @ weights), 1e-16 * model.total) / model.n
        logdet = self.posterior.logdet - self.prior.logdet
        self.llf = gaussian_llf(self.variance * model.n, model.n) - logdet / 2

    @cached_property
    def inverse(self) -> Array:
        return self.posterior.inverse()

    def score(self, beta: Array, variance: float) -> Array:
        """The gradient in β, λ, σu² and σv², where σv² is ``variance``."""
        model = self.model
        pattern = self.model.pattern
        weights = np.append(-beta, 1)
        shrunk = self.solved @ weights  # E(u | y) / κ
        lagged = shrunk @ (model.panel.adjacency @ shrunk)
        energy = shrunk @ shrunk - self.lam * lagged
        trace = model.counts @ self.inverse[pattern.diagonal]
        linear = self.scatter @ weights
        d_lam = self.ratio * lagged / variance + pattern.trace(
            model.links, self.inverse - self.prior.inverse()
        )
        d_area = energy / variance - trace
        d_noise = (weights @ linear) / variance - model.n - self.ratio * d_area
        return np.append(
            linear[:-1] / variance, np.array([d_lam * variance, d_area, d_noise]) / (2 * variance)
        )

    def information(self) -> Array:
        """Minus the Hessian in β, λ, σu² and σv², by central differences of the score."""
        model = self.model
        k = len(self.beta)
        theta = np.array([self.lam, self.ratio * self.variance, self.variance])
        steps = _STEP * np.array([np.abs(self.lam - np.array(model.limits)).min(), *theta[1:]])

        def score(lam: float, area: float, noise: float) -> Array:
            return Point(model, lam, area / noise).score(self.beta, noise)

        matrix = np.zeros((k + 3, k + 3))
        matrix[:k, :k] = self.scatter[:-1, :-1] / self.variance
        for j, step in enumerate(np.diag(steps)):
            matrix[k + j] = (score(*theta - step) - score(*theta + step)) / (2 * steps[j])
        matrix[:k, k:] = matrix[k:, :k].T
        return (matrix + matrix.T) / 2


@serial_blas()
def fit_car(panel: Panel, tick: Callable[[], object] = lambda: None) -> CarFit:
    """Maximize the likelihood from the best point of a coarse grid. ``tick`` is called at each evaluation."""
    model = Likelihood(panel)
    low, high = model.limits

    def at(place: float, log_ratio: float) -> Point:
        tick()
        return Point(model, low + (high - low) * special.expit(place), np.exp(log_ratio))

    def objective(free: Array) -> tuple[float, Array]:
        point = at(*free)
        slopes = [(point.lam - low) * (high - point.lam) / (high - low), point.ratio * point.variance]
        return -point.llf, -point.score(point.beta, point.variance)[-3:-1] * slopes

    grid = np.array([[at(place, np.log(ratio)).llf for ratio in _RATIOS] for place in _PLACES])
    profile = np.pad(grid.max(axis=1), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((profile[1:-1] >= profile[:-2]) & (profile[1:-1] >= profile[2:]))
    runs = [
        optimize.minimize(
            objective,
            [_PLACES[peak], np.log(_RATIOS[grid[peak].argmax()])],
            jac=True,
            method="L-BFGS-B",
            bounds=_LIMITS,
            options={"ftol": 1e-14, "gtol": 1e-7, "maxiter": 200},
        )
        for peak in peaks
        if profile[peak + 1] > grid.max() - 10
    ]
    best = min(runs, key=lambda run: run.fun)
    return _describe(at(*best.x), int(best.nit))


def _describe(point: Point, iterations: int) -> CarFit:
    model = point.model
    k = len(point.beta)
    information = point.information()
    cov, warning = _covariance(point, information)
    if warning:
        cov = np.full((k + 3, k + 3), np.nan)
        cov[:k, :k] = np.linalg.inv(information[:k, :k])
    cov[:k] = model.basis @ cov[:k]
    cov[:, :k] = cov[:, :k] @ model.basis.T
    beta = model.basis @ (model.pooled + point.beta)
    estimate = Estimate(
        np.append(beta, [point.lam, point.ratio * point.variance, point.variance]),
        cov,
        "maximum likelihood",
        "observed information",
        point.llf,
        converged=not warning,
        iterations=iterations,
        warnings=[f"{warning} The errors of lambda and of the variances are left out."] if warning else [],
    )
    shrinkage = point.ratio * point.inverse[model.pattern.diagonal]
    unexplained = model.columns - point.ratio * point.solved[model.panel.area]
    x = unexplained[:, :-1]
    weights = np.append(-point.beta, 1)
    room = 1 - shrinkage[model.panel.area] - np.sum(x @ np.linalg.inv(point.scatter[:-1, :-1]) * x, axis=1)
    loo = float(np.mean((unexplained @ weights / room) ** 2)) if room.min() > 1e-10 else np.nan
    effect = point.ratio * point.solved @ weights
    return CarFit(estimate, effect, np.sqrt(point.variance * shrinkage), loo, model.limits)


def _covariance(point: Point, information: Array) -> tuple[Array, str]:
    """The inverse of the information, or the reason why this point is no interior maximum."""
    model = point.model
    (low, high) = point.model.limits
    pooled = gaussian_llf(model.total, model.n)
    if point.llf < pooled + 1e-6 and point.ratio < 1e-3:
        return information, "sigma2_u is at zero: no area effects are found, and lambda means nothing."
    slack = np.array(
        [min(point.lam - low, high - point.lam), point.variance]
    )  # of λ and σv², to their bounds
    near = slack < 1e-4 * np.array([high - low, point.ratio * point.variance])
    if (information.diagonal() > 0).all():
        scale = np.outer(*[information.diagonal() ** -0.5] * 2)
        if np.linalg.eigvalsh(information * scale)[0] > 1e-7:
            cov = np.linalg.inv(information * scale) * scale
            score = point.score(point.beta, point.variance)
            # A search that creeps up to a bound stops where the score is all but zero, a sliver of an error away.
            pressed = near & (10 * slack < np.sqrt(cov.diagonal()[[-3, -1]]))
            if score @ cov @ score < 1e-6 and not pressed.any():
                return cov, ""
    at_end, noiseless = near
    if at_end:
        return information, f"lambda is at an end of its range, ({low:.6g}, {high:.6g})."
    if noiseless:
        return information, "sigma2_v is at zero: the area effects take up all the noise. More periods help."
    return information, "The likelihood has no clear maximum in lambda and the variances. More periods help."
