"""GMM linearized at the ordinary fit (Klier and McMillen), and its adjustment (Geniaux and Diallo).

At ρ = 0 the index z = Xβ₀ has the derivatives D = [X, Wz] by (β, ρ). The generalized residuals are then about
u − G((β, ρ) − (β₀, 0)), with G = diag(−∂u/∂z) D, and GMM on those is two-stage least squares of u + G(β₀, 0)
on G. See ``index`` for the notation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError, Message, Option
from geochoice._typing import Array, Sparse
from geochoice.families.binary import signs
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance, inverse_information
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.index import INDEX_STEP, generalized_residuals, reduced_form
from geochoice.inference.methods.instruments import instruments
from geochoice.inference.methods.profile import perturbations
from geochoice.inference.ordinary import fit_ordinary, in_original_units, orthonormal
from geochoice.latent.autoregressive import EDGE, Latent, Process, spatial_warnings
from geochoice.linalg import serial_blas

_ADVICE = Message("Use ", Option("method", "marginal"), " or 'gmm', or for a probit 'ml'.")
_SATURATED = 1e-8  # the least that one minus a leverage may be; a safety margin above rounding error


class _Linearization(NamedTuple):
    """A linearized fit.

    Attributes
    ----------
    params
        β, then the spatial parameters.
    influence
        Each unit's contribution to the error of ``params``.
    index_sensitivity
        The parameters fall by ``shift @ index_sensitivity`` if the linearized index rises by ``shift``.
    ordinary_beta, converged
        Of the ordinary fit.
    """

    params: Array
    influence: Array
    index_sensitivity: Array
    ordinary_beta: Array
    converged: bool


@serial_blas()
def fit_linearized(
    process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance, *, adjust: bool, order: int
) -> Estimate:
    """Estimate a model with one or two lags by linearized GMM.

    Parameters
    ----------
    x, y
        The regressors, and the outcomes as 0, 1 or NaN.
    variance
        How the units' influences may be correlated.
    adjust
        Whether to take Geniaux and Diallo's further steps: estimate the denser of two lags again, and
        multiply β by the ``adjustment``.
    order
        The highest spatial lag of the regressors among the instruments.
    """
    basis, transform = orthonormal(x)
    k = x.shape[1]
    h = instruments(process, basis, ~np.isnan(y), order)
    hc3 = type(variance) is LongRunVariance and not adjust  # what published work with this estimator reports
    fit = _linearize(basis, y, link, process.lags, h, hc3=hc3)
    if adjust and len(process.lags) == 2:
        fit = _reestimate_denser_lag(fit, process, basis, y, link, h)

    method = f"linearized GMM, {h.shape[1]} instruments"
    theta = fit.params[k:]
    is_stable = bool((np.abs(theta) < EDGE * process.bounds).all())
    if adjust and is_stable:
        fit = _adjust_coefficients(fit, process)
        method = f"adjusted {method}"

    cov = variance(fit.influence)
    if is_stable:
        warnings = spatial_warnings(process, fit.params, cov, _ADVICE)
    else:
        warnings = [_instability_warning(process, theta, adjust)]
    if not fit.converged:
        warnings.append("The ordinary fit did not converge; the regressors nearly separate the outcomes.")
    estimate = Estimate(
        fit.params,
        cov,
        method,
        f"{variance.name} (HC3)" if hc3 else variance.name,
        converged=fit.converged and is_stable,
        warnings=[*warnings, *variance.warnings],
    )
    return in_original_units(estimate, transform)


def _linearize(x: Array, y: Array, link: Link, lags: list[Sparse], h: Array, *, hc3: bool) -> _Linearization:
    """Two-stage least squares at the ordinary fit.

    Parameters
    ----------
    h
        Orthonormal instruments.
    hc3
        Whether the influences are those of the second stage's HC3 errors, which take β₀ as known.
    """
    ordinary = fit_ordinary(x, y, link)
    q = signs(y)
    z = x @ ordinary.params
    resid, weights = generalized_residuals(link, q, z)
    index_jacobian = np.column_stack([x, *(w @ z for w in lags)])
    gradient = weights[:, None] * index_jacobian
    response = resid + weights * z
    projected = h @ (h.T @ gradient)
    estimator = projected @ inverse_information(projected.T @ projected)  # Ĝ(Ĝ'Ĝ)⁻¹
    if np.isnan(estimator).any():
        raise EstimationError(
            "The spatial parameters cannot be told from the coefficients, because the lag of the ordinary fit's "
            "index is collinear with the regressors. Add a regressor that varies among neighbors."
        )
    params = response @ estimator

    if hc3:
        leverage = (estimator * projected).sum(axis=1)
        loo_errors = (response - projected @ params) / np.maximum(1 - leverage, _SATURATED)
        influence = estimator * loo_errors[:, None]
    else:
        influence = estimator * (response - gradient @ params)[:, None]
        # β₀ is itself an estimate, which matters unless the lags are weak. Its influence is (x u)'Var(β₀).
        _, weights_ahead = generalized_residuals(link, q, z + INDEX_STEP)
        weight_slopes = (weights_ahead - weights) / INDEX_STEP
        lagged_x = sum(rho * (w @ x) for rho, w in zip(params[x.shape[1] :], lags, strict=True))
        index_gap = z - index_jacobian @ params
        errors_by_beta0 = x * (weight_slopes * index_gap)[:, None] - weights[:, None] * lagged_x
        influence += (x * resid[:, None]) @ (ordinary.cov @ (errors_by_beta0.T @ estimator))
    return _Linearization(
        params, influence, estimator * weights[:, None], ordinary.params, ordinary.converged
    )


def _reestimate_denser_lag(
    first: _Linearization, process: Process, x: Array, y: Array, link: Link, h: Array
) -> _Linearization:
    """Keep the parameter of the lag with fewer neighbors, filter X by it, and linearize for the other alone.

    Nothing changes if the kept parameter is outside its stable range.
    """
    k = x.shape[1]
    sparser = int(np.argmin([w.nnz for w in process.lags]))
    denser = 1 - sparser
    kept_rho = first.params[k + sparser]
    if not abs(kept_rho) < EDGE * process.bounds[sparser]:
        return first
    latent = Process(process.n, [process.lags[sparser]]).at(np.array([kept_rho]))
    second = _linearize(reduced_form(latent, x), y, link, [process.lags[denser]], h, hc3=False)

    # The kept parameter's error moves the filtered index, and so passes into the new estimate.
    mean = latent.solve_s(x @ second.ordinary_beta)
    index_by_kept = latent.mean_slopes(mean)[0] / latent.sd
    new_by_kept = -index_by_kept @ second.index_sensitivity[:, -1]
    params = first.params.copy()
    params[k + denser] = second.params[-1]
    influence = first.influence.copy()
    influence[:, k + denser] = second.influence[:, -1] + new_by_kept * influence[:, k + sparser]
    return first._replace(params=params, influence=influence, converged=first.converged and second.converged)


def _adjust_coefficients(fit: _Linearization, process: Process) -> _Linearization:
    """β times the ``adjustment``, with influences by the delta method."""
    k = len(fit.ordinary_beta)
    beta, theta = np.split(fit.params, [k])
    beta_influence, theta_influence = np.split(fit.influence, [k], axis=1)
    factor, log_gradient = adjustment(process, theta)
    beta_influence = factor * (beta_influence + np.outer(theta_influence @ log_gradient, beta))
    return fit._replace(
        params=np.r_[factor * beta, theta], influence=np.hstack([beta_influence, theta_influence])
    )


def adjustment(process: Process, theta: Array) -> tuple[float, Array]:
    """Geniaux and Diallo's AC = Σσᵢ / tr(S⁻¹), and the gradient of its logarithm by θ."""

    def log_factor(latent: Latent) -> float:
        return float(np.log(latent.sd.sum() / latent.own_multipliers().sum()))

    value = log_factor(process.at(theta))
    gradient = [
        (log_factor(perturbed) - value) / step for perturbed, step in perturbations(process.at(theta))
    ]
    return np.exp(value), np.array(gradient)


def _instability_warning(process: Process, theta: Array, adjust: bool) -> str:
    outside = "; ".join(
        f"{name} = {value:.3g} is outside its stable range ({-bound:.3g}, {bound:.3g})"
        for name, value, bound in zip(process.names, theta, process.bounds, strict=True)
        if abs(value) >= EDGE * bound
    )
    consequence = "the fit implies no probabilities"
    if adjust:
        consequence += " and its coefficients are left unadjusted"
    return f"{outside}, so {consequence}. Linearizing at zero overstates strong dependence. " + _ADVICE
