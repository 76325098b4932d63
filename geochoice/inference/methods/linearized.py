"""GMM linearized at the ordinary fit (Klier and McMillen), and its adjustment (Geniaux and Diallo)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError, Message, Option
from geochoice._typing import Array, Sparse
from geochoice.families.binary import signs
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance, inverse_information
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.index import nudges, residuals, scaled
from geochoice.inference.methods.instruments import instruments
from geochoice.inference.ordinary import fit_ordinary, in_original_units, orthonormal
from geochoice.latent.autoregressive import EDGE, Latent, Process, spatial_warnings
from geochoice.linalg import serial_blas

_ADVICE = Message("Use ", Option("method", "marginal"), " or 'gmm', or for a probit 'ml'.")


class _Step(NamedTuple):
    """One linearization.

    Attributes
    ----------
    influence
        Each unit's contribution to the error of ``params``.
    response
        The parameters fall by ``shift @ response`` if the linearized index rises by ``shift``.
    """

    params: Array
    influence: Array
    response: Array
    beta: Array
    converged: bool


def _linearize(x: Array, y: Array, link: Link, lags: list[Sparse], h: Array, hc3: bool) -> _Step:
    """Two-stage least squares of u + Gβ₀ on the gradient G at the ordinary fit, with the instruments h."""
    ordinary = fit_ordinary(x, y, link)
    z = x @ ordinary.params
    u, slope = residuals(link, signs(y), z)
    directions = np.column_stack([x, *(w @ z for w in lags)])
    gradient = slope[:, None] * directions
    target = u + slope * z
    projected = h @ (h.T @ gradient)
    solver = projected @ inverse_information(projected.T @ projected)
    if np.isnan(solver).any():
        raise EstimationError(
            "The spatial parameters cannot be told from the coefficients, because the lag of the ordinary fit's "
            "index is collinear with the regressors. Add a regressor that varies among neighbors."
        )
    params = target @ solver
    if hc3:
        leverage = (solver * projected).sum(axis=1)
        influence = solver * ((target - projected @ params) / np.maximum(1 - leverage, 1e-8))[:, None]
    else:
        # The point of linearization is itself an estimate, which matters unless the lags are weak.
        bend = (residuals(link, signs(y), z + 1e-6)[1] - slope) / 1e-6
        spilled = sum(rho * (w @ x) for rho, w in zip(params[x.shape[1] :], lags, strict=True))
        shift = x * (bend * (z - directions @ params))[:, None] - slope[:, None] * spilled
        influence = solver * (target - gradient @ params)[:, None]
        influence += (x * u[:, None]) @ (ordinary.cov @ (shift.T @ solver))
    return _Step(params, influence, solver * slope[:, None], ordinary.params, ordinary.converged)


@serial_blas()
def fit_linearized(
    process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance, *, adjust: bool, order: int
) -> Estimate:
    (basis, transform) = orthonormal(x)
    k = x.shape[1]
    h = instruments(process, basis, ~np.isnan(y), order)
    hc3 = type(variance) is LongRunVariance and not adjust  # what published work with this estimator reports
    first = _linearize(basis, y, link, process.lags, h, hc3)
    params = first.params
    influence = first.influence
    converged = first.converged
    kept = int(np.argmin([w.nnz for w in process.lags]))
    if adjust and len(process.lags) == 2 and abs(params[k + kept]) < EDGE * process.bounds[kept]:
        latent = Process(process.n, [process.lags[kept]]).at(params[[k + kept]])
        filtered = scaled(latent, basis)
        other = k + 1 - kept
        second = _linearize(filtered, y, link, [process.lags[1 - kept]], h, hc3)
        drift = latent.mean_slopes(latent.solve_s(basis @ second.beta))[0] / latent.sd
        params[other] = second.params[-1]
        converged = converged and second.converged
        influence[:, other] = (
            second.influence[:, -1] - drift @ second.response[:, -1] * influence[:, k + kept]
        )
    stable = bool((np.abs(params[k:]) < EDGE * process.bounds).all())
    if adjust and stable:
        factor, log_slopes = adjustment(process, params[k:])
        influence[:, :k] = factor * (influence[:, :k] + np.outer(influence[:, k:] @ log_slopes, params[:k]))
        params[:k] *= factor
    cov = variance(influence)
    warnings = (
        spatial_warnings(process, params, cov, _ADVICE)
        if stable
        else [_unstable(process, params[k:], adjust)]
    )
    if not converged:
        warnings.append("The ordinary fit did not converge; the regressors nearly separate the outcomes.")
    estimate = Estimate(
        params, cov, "adjusted " * (adjust and stable) + f"linearized GMM, {h.shape[1]} instruments",
        variance.name + " (HC3)" * hc3, converged=converged and stable, warnings=[*warnings, *variance.warnings],
    )  # fmt: skip
    return in_original_units(estimate, transform)


def adjustment(process: Process, theta: Array) -> tuple[float, Array]:
    """AC = Σσᵢ / tr(S⁻¹), and the gradient of its logarithm, which the standard errors need."""

    def log_factor(latent: Latent) -> float:
        return float(np.log(latent.sd.sum() / latent.own().sum()))

    here = log_factor(process.at(theta))
    return np.exp(here), np.array(
        [(log_factor(moved) - here) / step for moved, step in nudges(process.at(theta))]
    )


def _unstable(process: Process, theta: Array, adjust: bool) -> str:
    outside = "; ".join(
        f"{name} = {value:.3g} is outside its stable range ({-bound:.3g}, {bound:.3g})"
        for name, value, bound in zip(process.names, theta, process.bounds, strict=True)
        if abs(value) >= EDGE * bound
    )
    return (
        f"{outside}, so the fit implies no probabilities{' and its coefficients are left unadjusted' * adjust}. "
        "Linearizing at zero overstates strong dependence. " + _ADVICE
    )
