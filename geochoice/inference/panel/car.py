"""Maximum likelihood for area effects that are conditionally autoregressive (Yoshida and Shichijo).

    y = Xβ + u[area] + v,   u ~ N(0, σu² K⁻¹),   K = I − λC,   v ~ N(0, σv² I),   Ω = Var(y)

With κ = σu² / σv², N the diagonal of periods per area and P = K + κN, everything follows from the sparse
factors of K and P: log|Ω / σv²| = log|P| − log|K|, E(u | y) = κP⁻¹N r̄ for the areas' mean residuals r̄, and
Var(u | y) = σu² P⁻¹. β and σv² are profiled out. The search runs over log κ and the logit of λ's position in
its range.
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

# The search. The starting grid is coarse, and finer for positive λ, where estimates usually lie.
_START_LOGITS = (-5, -2, 0, 1.5, 3, 5, 8)
_START_RATIOS = (0.003, 0.05, 0.5, 5, 100, 1e4)
_PEAK_MARGIN = 10  # a peak of the grid this far below the best log-likelihood is dropped; a safety margin
_BOUNDS = ((-17, 17), (-25, 25))  # of the logit and of log κ: wide, but short of singular factors
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 200}  # about as tight as rounding allows
_DIFFERENCE_STEP = 1e-4  # relative; central differences of the score then err by about its square

# C's extreme eigenvalues.
_DENSE_AREAS = 200  # up to this size, a dense decomposition is cheap
_ROUGH_TOLERANCE = 1e-3  # of the first Lanczos run, which only has to place the shift
_SHIFT_MARGINS = np.geomspace(
    _ROUGH_TOLERANCE, 1e3, 13
)  # tried in turn, until the shift passes the eigenvalue
_FINE_TOLERANCE = 1e-9  # of the second run; well inside the gap that _BOUNDS keeps to λ's limits

# Safety margins above rounding error.
_EXACT_FIT = 1e-24  # the pooled RSS, as a share of y'y
_MIN_RSS = 1e-16  # the generalized RSS, as a share of the pooled one
_SATURATED = 1e-10  # one minus a leverage

# Safety margins for telling an interior maximum from a bound or a ridge.
_NEGLIGIBLE_GAIN = 1e-6  # in log-likelihood
_NEGLIGIBLE_RATIO = 1e-3  # of κ
_NEAR_BOUND = 1e-4  # as a share of λ's range, and for σv² of σu²
_MIN_EIGENVALUE = 1e-7  # of the information, scaled to a unit diagonal
_ERROR_TO_DISTANCE = 10  # near a bound, a standard error this many times the distance to it means "at" it


@dataclass
class CarFit(PanelFit):
    """Parameters are β, λ, σu² and σv². ``limits`` is the open range of λ."""

    limits: tuple[float, float]


@serial_blas()
def fit_car(panel: Panel, on_evaluation: Callable[[], object] = lambda: None) -> CarFit:
    """Maximize the likelihood from each peak of a coarse grid.

    Parameters
    ----------
    panel
        Its ``x`` includes any constant.
    on_evaluation
        Called at each evaluation of the likelihood, to report progress.
    """
    model = _Model(panel)
    low, high = model.limits

    def evaluate(logit: float, log_ratio: float) -> _Likelihood:
        on_evaluation()
        lam = low + (high - low) * special.expit(logit)
        return _Likelihood(model, lam, np.exp(log_ratio))

    def objective(position: Array) -> tuple[float, Array]:
        point = evaluate(*position)
        d_lam, d_sigma2_u, _ = point.score(point.beta, point.sigma2_v)[-3:]
        lam_by_logit = (point.lam - low) * (high - point.lam) / (high - low)
        gradient = np.array([d_lam * lam_by_logit, d_sigma2_u * point.sigma2_u])
        return -point.llf, -gradient

    runs = [
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=_BOUNDS, options=_SEARCH_OPTIONS
        )
        for start in _grid_peaks(evaluate)
    ]
    best = min(runs, key=lambda run: run.fun)
    optimum = evaluate(*best.x)
    return CarFit(
        estimate=_estimate(optimum, int(best.nit)),
        effect=optimum.effects(),
        effect_se=np.sqrt(optimum.sigma2_v * optimum.effect_leverage),
        loo=optimum.loo(),
        limits=model.limits,
    )


def _grid_peaks(evaluate: Callable[[float, float], _Likelihood]) -> list[list[float]]:
    """The (logit, log κ) of each local maximum along λ that comes near the best of the grid."""
    log_ratios = np.log(_START_RATIOS)
    grid = np.array([[evaluate(logit, log_ratio).llf for log_ratio in log_ratios] for logit in _START_LOGITS])
    profile = grid.max(axis=1)
    padded = np.pad(profile, 1, constant_values=-np.inf)
    is_peak = (profile >= padded[:-2]) & (profile >= padded[2:])
    is_high = profile > profile.max() - _PEAK_MARGIN
    return [[_START_LOGITS[row], log_ratios[grid[row].argmax()]] for row in np.flatnonzero(is_peak & is_high)]


class _Model:
    """All that does not depend on the parameters.

    Attributes
    ----------
    columns
        Z = [X, y], with X in an orthonormal basis and y replaced by its least-squares residual.
    basis
        Takes coefficients of the orthonormal columns to those of the original ones.
    pooled_beta, pooled_rss
        Of that least-squares fit.
    counts, means
        Each area's number of rows, and its means of Z.
    within_scatter
        The scatter matrix of Z about those means.
    pattern, adjacency_values
        The pattern of K and P, and C's entries on it.
    limits
        The reciprocals of C's extreme eigenvalues, between which K is positive definite.
    """

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.n_rows = len(panel.y)
        x, triangle = np.linalg.qr(panel.x)
        self.basis = np.linalg.inv(triangle)
        self.pooled_beta = x.T @ panel.y
        self.columns = np.column_stack([x, panel.y - x @ self.pooled_beta])
        self.pooled_rss = float(self.columns[:, -1] @ self.columns[:, -1])
        if self.pooled_rss < _EXACT_FIT * (panel.y @ panel.y):
            raise InputError(
                "The regressors fit the outcome exactly. Remove the term that is derived from it."
            )
        self.counts, self.means = group_means(self.columns, panel.area, np.ones(self.n_rows), panel.n_areas)
        within = self.columns - self.means[panel.area]
        self.within_scatter = within.T @ within
        self.pattern = Pattern(panel.adjacency)
        self.adjacency_values = self.pattern.gather(panel.adjacency)
        self.limits = 1 / self._extreme_eigenvalue(-1), 1 / self._extreme_eigenvalue(1)

    def precision(self, lam: float, diagonal: Array | float) -> Array:
        """diag(diagonal) − λC, as entries on the pattern."""
        values = -lam * self.adjacency_values
        values[self.pattern.diagonal] = diagonal
        return values

    def _extreme_eigenvalue(self, sign: int) -> float:
        """C's largest eigenvalue for the sign 1, its smallest for -1: roughly by Lanczos, then by shift-invert."""
        matrix: Sparse = sign * self.panel.adjacency
        if matrix.shape[0] <= _DENSE_AREAS:
            return sign * float(np.linalg.eigvalsh(matrix.toarray())[-1])
        random_start = np.random.default_rng(0).uniform(size=matrix.shape[0])
        rough_values, rough_vectors = eigsh(matrix, 1, which="LA", v0=random_start, tol=_ROUGH_TOLERANCE)
        start = rough_vectors[:, 0] + _ROUGH_TOLERANCE * random_start
        for margin in _SHIFT_MARGINS:
            shift = rough_values[0] * (1 + margin)
            try:
                factor = self.pattern.factor(self.precision(sign, shift))
            except NotPositiveDefinite:
                continue
            inverse = LinearOperator(matrix.shape, factor.solve, dtype=float)
            inverse_values, _ = eigsh(inverse, 1, which="LA", v0=start, tol=_FINE_TOLERANCE)
            return sign * float(shift - 1 / inverse_values[0])
        raise EstimationError("The graph's extreme eigenvalues could not be found.")


class _Likelihood:
    """The likelihood at one λ and one ``ratio`` κ.

    Attributes
    ----------
    prior, posterior
        The factors of K and P.
    smoothed_means
        P⁻¹N Z̄, for the areas' means Z̄. Times κ, these are the effects that each column would get.
    scatter
        Z'(Ω / σv²)⁻¹Z.
    beta, sigma2_v, sigma2_u, llf
        At the maximum over β and σv². ``beta`` is the difference from the pooled fit, in its basis.
    """

    def __init__(self, model: _Model, lam: float, ratio: float) -> None:
        self.model = model
        self.lam = lam
        self.ratio = ratio
        self.prior = model.pattern.factor(model.precision(lam, 1))
        self.posterior = model.pattern.factor(model.precision(lam, 1 + ratio * model.counts))
        self.smoothed_means = self.posterior.solve(model.counts[:, None] * model.means)
        # The part between areas is Z̄'NP⁻¹KZ̄, a form that subtracts nothing large.
        filtered_means = model.means - lam * (model.panel.adjacency @ model.means)
        self.scatter = model.within_scatter + self.smoothed_means.T @ filtered_means

        self.beta = np.linalg.solve(self.scatter[:-1, :-1], self.scatter[:-1, -1])
        to_resid = _to_resid(self.beta)
        rss = max(float(to_resid @ self.scatter @ to_resid), _MIN_RSS * model.pooled_rss)
        self.sigma2_v = rss / model.n_rows
        self.sigma2_u = ratio * self.sigma2_v
        logdet = self.posterior.logdet - self.prior.logdet
        self.llf = gaussian_llf(self.sigma2_v * model.n_rows, model.n_rows) - logdet / 2

    @cached_property
    def posterior_inverse(self) -> Array:
        """P⁻¹ on the pattern."""
        return self.posterior.inverse()

    @property
    def effect_leverage(self) -> Array:
        """κ diag(P⁻¹) = Var(u | y) / σv²: the weight of a row's own outcome in its area's effect."""
        return self.ratio * self.posterior_inverse[self.model.pattern.diagonal]

    def effects(self) -> Array:
        """E(u | y)."""
        return self.ratio * self.smoothed_means @ _to_resid(self.beta)

    def loo(self) -> float:
        """The mean of (e / (1 − h))² at this λ and κ; NaN if some row cannot be left out."""
        area = self.model.panel.area
        net_of_effects = self.model.columns - self.ratio * self.smoothed_means[area]
        x = net_of_effects[:, :-1]
        regressor_leverage = np.sum(x @ np.linalg.inv(self.scatter[:-1, :-1]) * x, axis=1)
        one_minus_leverage = 1 - self.effect_leverage[area] - regressor_leverage
        if not one_minus_leverage.min() > _SATURATED:
            return np.nan
        resid = net_of_effects @ _to_resid(self.beta)
        return float(np.mean((resid / one_minus_leverage) ** 2))

    def score(self, beta: Array, sigma2_v: float) -> Array:
        """The gradient of log L by β, λ, σu² and σv², at these β and σv² and this point's λ and κ.

        With the residuals r = y − Xβ, s = P⁻¹N r̄ and V = Ω / σv²:

            ∂/∂β   = X'V⁻¹r / σv²
            ∂/∂λ   = (κ s'Cs / σv² + tr C(P⁻¹ − K⁻¹)) / 2
            ∂/∂σu² = (s'Ks / σv² − tr NP⁻¹) / 2σv²
            ∂/∂σv² = (r'V⁻¹r / σv² − n) / 2σv² − κ ∂/∂σu²
        """
        model = self.model
        to_resid = _to_resid(beta)
        s = self.smoothed_means @ to_resid
        s_c_s = s @ (model.panel.adjacency @ s)
        s_k_s = s @ s - self.lam * s_c_s
        cross_products = self.scatter @ to_resid  # Z'V⁻¹r
        trace_c = model.pattern.trace(model.adjacency_values, self.posterior_inverse - self.prior.inverse())
        trace_n = model.counts @ self.posterior_inverse[model.pattern.diagonal]

        # Each of these three is 2σv² times its derivative.
        d_lam = (self.ratio * s_c_s / sigma2_v + trace_c) * sigma2_v
        d_sigma2_u = s_k_s / sigma2_v - trace_n
        d_sigma2_v = (to_resid @ cross_products) / sigma2_v - model.n_rows - self.ratio * d_sigma2_u
        d_beta = cross_products[:-1] / sigma2_v
        return np.append(d_beta, np.array([d_lam, d_sigma2_u, d_sigma2_v]) / (2 * sigma2_v))

    @property
    def lam_to_bound(self) -> float:
        """The distance from λ to the nearer end of its range."""
        low, high = self.model.limits
        return min(self.lam - low, high - self.lam)

    def information(self) -> Array:
        """Minus the Hessian in β, λ, σu² and σv², by central differences of the score."""
        k = len(self.beta)
        theta = np.array([self.lam, self.sigma2_u, self.sigma2_v])
        steps = _DIFFERENCE_STEP * np.array([self.lam_to_bound, self.sigma2_u, self.sigma2_v])

        def score_at(lam: float, sigma2_u: float, sigma2_v: float) -> Array:
            return _Likelihood(self.model, lam, sigma2_u / sigma2_v).score(self.beta, sigma2_v)

        information = np.zeros((k + 3, k + 3))
        information[:k, :k] = self.scatter[:-1, :-1] / self.sigma2_v
        for j, step in enumerate(np.diag(steps)):
            information[k + j] = (score_at(*(theta - step)) - score_at(*(theta + step))) / (2 * steps[j])
        information[:k, k:] = information[k:, :k].T
        return (information + information.T) / 2


def _to_resid(beta: Array) -> Array:
    """The vector that takes [X, y] to y − Xβ."""
    return np.append(-beta, 1)


def _estimate(optimum: _Likelihood, iterations: int) -> Estimate:
    """The estimate in the regressors' own units. Without an interior maximum only β gets errors."""
    model = optimum.model
    k = len(optimum.beta)
    information = optimum.information()
    cov = _interior_covariance(optimum, information)
    warnings = []
    if cov is None:
        warnings.append(
            f"{_why_not_interior(optimum)} The errors of lambda and of the variances are left out."
        )
        cov = np.full((k + 3, k + 3), np.nan)
        cov[:k, :k] = np.linalg.inv(information[:k, :k])
    cov[:k] = model.basis @ cov[:k]
    cov[:, :k] = cov[:, :k] @ model.basis.T
    beta = model.basis @ (model.pooled_beta + optimum.beta)
    return Estimate(
        np.append(beta, [optimum.lam, optimum.sigma2_u, optimum.sigma2_v]),
        cov,
        "maximum likelihood",
        "observed information",
        optimum.llf,
        converged=not warnings,
        iterations=iterations,
        warnings=warnings,
    )


def _interior_covariance(point: _Likelihood, information: Array) -> Array | None:
    """The inverse of the information; None unless the point is a maximum inside the parameters' range."""
    if _has_no_effects(point) or not (information.diagonal() > 0).all():
        return None
    inverse_root = information.diagonal() ** -0.5
    scale = np.outer(inverse_root, inverse_root)
    is_concave = np.linalg.eigvalsh(information * scale)[0] > _MIN_EIGENVALUE
    if not is_concave:
        return None
    cov = np.linalg.inv(information * scale) * scale
    score = point.score(point.beta, point.sigma2_v)
    is_stationary = score @ cov @ score < _NEGLIGIBLE_GAIN

    # A search that creeps up to a bound stops where the score is all but zero too.
    lam_se, _, sigma2_v_se = np.sqrt(cov.diagonal()[-3:])
    lam_at_bound = _lam_near_bound(point) and lam_se > _ERROR_TO_DISTANCE * point.lam_to_bound
    noise_at_zero = _noise_near_zero(point) and sigma2_v_se > _ERROR_TO_DISTANCE * point.sigma2_v
    if lam_at_bound or noise_at_zero or not is_stationary:
        return None
    return cov


def _why_not_interior(point: _Likelihood) -> str:
    if _has_no_effects(point):
        return "sigma2_u is at zero: no area effects are found, and lambda means nothing."
    if _lam_near_bound(point):
        low, high = point.model.limits
        return f"lambda is at an end of its range, ({low:.6g}, {high:.6g})."
    if _noise_near_zero(point):
        return "sigma2_v is at zero: the area effects take up all the noise. More periods help."
    return "The likelihood has no clear maximum in lambda and the variances. More periods help."


def _has_no_effects(point: _Likelihood) -> bool:
    pooled_llf = gaussian_llf(point.model.pooled_rss, point.model.n_rows)
    return point.llf < pooled_llf + _NEGLIGIBLE_GAIN and point.ratio < _NEGLIGIBLE_RATIO


def _lam_near_bound(point: _Likelihood) -> bool:
    low, high = point.model.limits
    return point.lam_to_bound < _NEAR_BOUND * (high - low)


def _noise_near_zero(point: _Likelihood) -> bool:
    return point.sigma2_v < _NEAR_BOUND * point.sigma2_u
