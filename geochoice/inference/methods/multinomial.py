"""Smirnov's pseudo maximum likelihood for the spatial multinomial logit.

    P(unit i chooses j) = softmax over j of the index (S⁻¹vⱼ)ᵢ / sᵢ

v are the utilities, and s is the ``noise_scale``. At given spatial parameters this is an ordinary logit in the
reduced-form regressors S⁻¹d/s, so the coefficients are profiled out. See Smirnov, "Modeling spatial discrete
choice".
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.inference.covariance.bootstrap import Draw
from geochoice.inference.covariance.resample import shocks
from geochoice.inference.covariance.sandwich import LongRunVariance, inverse_information, sandwich
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.methods.multinomial_logit import Choices, Utility, is_maximum, maximize
from geochoice.inference.methods.profile import Optimum, maximize_profile, perturbations
from geochoice.inference.ordinary import in_original_units
from geochoice.latent.autoregressive import Latent, Process, spatial_warnings
from geochoice.linalg import serial_blas

SCALES = ("total", "own")

_ADVICE = "It is learned from the neighbors' regressors, so those must matter and vary from unit to unit."
_CONSTANT = 1e-9  # an orthonormal column with a smaller range is constant but for rounding error


def noise_scale(latent: Latent, scale: str) -> Array:
    """s: the standard deviation of all the shocks that reach a unit, or the weight (S⁻¹)ᵢᵢ of its own."""
    return latent.sd if scale == "total" else latent.own_multipliers()


class MultinomialModel:
    """The regressors with their outcomes, and the ordinary fit that all else starts from.

    Parameters
    ----------
    scale : {"total", "own"}
        See ``noise_scale``.

    Attributes
    ----------
    utility
        The regressors in an orthonormal basis. Every ``coef`` is in that basis; ``params`` are not.
    is_finite
        False if the ordinary coefficients grow without end, as under separation.
    """

    @serial_blas()
    def __init__(self, process: Process, utility: Utility, choices: Choices, scale: str) -> None:
        self.process = process
        self.choices = choices
        self.scale = scale
        self.utility, self._transform = utility.orthonormal()
        self._ordinary_llf, self._ordinary_coef, _ = maximize(self.utility, choices)
        self.is_finite = is_maximum(self.utility, choices, self._ordinary_coef)

    @serial_blas()
    def fit(self, variance: LongRunVariance | None) -> Estimate:
        """The estimate with sandwich errors, or for an ordinary fit without ``variance`` the inverse information."""
        if variance is None or not self.process.names:
            estimate = self._ordinary_estimate(variance)
        else:
            estimate = self._spatial_estimate(variance)
        return in_original_units(estimate, self._transform)

    def refit(self, y: Array, start: Array) -> Draw:
        """The parameters for other outcomes, searching from the spatial parameters ``start``."""
        other = MultinomialModel(self.process, self.utility, self.choices._replace(y=y), self.scale)
        if not other.is_finite:
            raise EstimationError("The regressors separate the drawn classes.")
        coef = other._ordinary_coef
        theta = start
        converged = True
        if self.process.names:
            optimum = other._maximize(start)
            coef = optimum.coefficients
            theta = optimum.latent.theta
            converged = optimum.converged
        params = np.r_[self._transform @ (other._transform @ coef), theta]
        return Draw(params, converged, at_bound=bool(self.process.at_bound(theta).any()))

    def in_basis(self, params: Array) -> tuple[Array, Array]:
        """The coefficients in the orthonormal basis, and the spatial parameters."""
        coef, theta = np.split(params, [self.utility.size])
        return np.linalg.solve(self._transform, coef), theta

    def index(self, latent: Latent, coef: Array) -> Array:
        """S⁻¹v / s, shaped (units, classes)."""
        return latent.solve_s(self.utility(coef)) / self._noise_scale(latent)

    def index_and_jacobian(self, latent: Latent, coef: Array) -> tuple[Array, Utility]:
        """The index μ/s, and its derivatives with the spatial parameters placed before the coefficients.

        By a spatial parameter, ∂(μ/s) = (∂μ − μ ∂log s) / s. Only ∂log s is found by differencing, since it
        needs entries of Σ off the pattern.
        """
        mean = latent.solve_s(self.utility(coef))
        s = self._noise_scale(latent)
        by_theta = []
        for mean_slope, (perturbed, step) in zip(
            latent.mean_slopes(mean), perturbations(latent), strict=True
        ):
            relative_change = self._noise_scale(perturbed) / s - 1
            by_theta.append((mean_slope - mean * relative_change / step) / s)
        return mean / s, _prepend_columns(self._reduced_form(latent), by_theta)

    def _noise_scale(self, latent: Latent) -> Array:
        """s, as a column."""
        return noise_scale(latent, self.scale)[:, None]

    def _reduced_form(self, latent: Latent) -> Utility:
        """S⁻¹d / s."""
        s = self._noise_scale(latent)
        return self.utility.map(lambda columns: latent.solve_s(columns) / s)

    def _maximize(self, start: Array | None = None) -> Optimum:
        """The maximum over the coefficients and θ. With a ``start`` for θ, its range is not scanned."""
        best_value = -np.inf
        best_index = self.utility(self._ordinary_coef)

        def fit(latent: Latent) -> tuple[float, Array, bool]:
            nonlocal best_value, best_index
            reduced_form = self._reduced_form(latent)
            start_coef = _newton_step_from(best_index, reduced_form, self.choices)
            value, coef, converged = maximize(reduced_form, self.choices, start_coef)
            if value > best_value:
                best_value = value
                best_index = reduced_form(coef)
            return value, coef, converged

        def value(latent: Latent, coef: Array) -> float:
            llf, _, _ = self.choices.evaluate(self.index(latent, coef))
            return llf

        optimum = maximize_profile(self.process, fit, value, start)
        is_finite = is_maximum(self._reduced_form(optimum.latent), self.choices, optimum.coefficients)
        return optimum._replace(converged=optimum.converged and is_finite)

    def _ordinary_estimate(self, variance: LongRunVariance | None) -> Estimate:
        _, prob, resid = self.choices.evaluate(self.utility(self._ordinary_coef))
        information = self.utility.information(prob)
        warnings = []
        if not self.is_finite:
            warnings.append("The fit did not converge; the regressors nearly separate the classes.")
        if variance is None:
            cov = inverse_information(information)
            cov_type = "observed information"
        else:
            cov = sandwich(information, self.utility.by_unit(resid), variance)
            cov_type = variance.name
            warnings += variance.warnings
        return Estimate(
            self._ordinary_coef,
            cov,
            "maximum likelihood",
            cov_type,
            self._ordinary_llf,
            converged=self.is_finite,
            warnings=warnings,
        )

    def _spatial_estimate(self, variance: LongRunVariance) -> Estimate:
        optimum = self._maximize()
        index, jacobian = self.index_and_jacobian(optimum.latent, optimum.coefficients)
        llf, prob, resid = self.choices.evaluate(index)
        cov = sandwich(jacobian.information(prob), jacobian.by_unit(resid), variance)
        cov = np.roll(cov, -len(self.process.names), axis=(0, 1))  # the spatial parameters go last
        warnings = [*optimum.warnings, *spatial_warnings(self.process, optimum.params, cov, _ADVICE)]
        if _is_same_for_all_units(self.utility):
            warnings.append(
                "rho is not identified by the regressors, since none differs between units. The estimate reflects "
                "only the shape of the graph, not how alike neighbors' classes are. Add regressors."
            )
        return Estimate(
            optimum.params,
            cov,
            "pseudo maximum likelihood",
            variance.name,
            llf,
            "marginal pseudo-log-likelihood",
            converged=optimum.converged,
            iterations=optimum.iterations,
            tests=self._score_test(variance),
            warnings=[*warnings, *variance.warnings],
        )

    def _score_test(self, variance: LongRunVariance) -> dict[str, Test]:
        """The robust score test of ρ = 0, where s is flat and the index has the derivative Wv.

        It is the Wald test of the first Newton step in ρ from the ordinary fit, with the kernel of the
        standard errors.
        """
        n_lags = len(self.process.lags)
        index = self.utility(self._ordinary_coef)
        jacobian = _prepend_columns(self.utility, [w @ index for w in self.process.lags])
        _, prob, resid = self.choices.evaluate(index)
        influence = jacobian.by_unit(resid) @ inverse_information(jacobian.information(prob))[:, :n_lags]
        step = influence.sum(axis=0)
        observed = self.choices.y >= 0
        centered = influence - np.outer(observed / observed.sum(), step)
        statistic = float(step @ inverse_information(variance.plain(centered)) @ step)
        if np.isnan(statistic):
            return {}
        name = f"Score test of {' = '.join(self.process.names)} = 0"
        return {name: Test(statistic, n_lags, float(special.chdtrc(n_lags, statistic)))}


class Redraw:
    """One replicate of the parametric bootstrap.

    Each class's shocks have the correlations that the lag implies, and Gumbel margins, so the fitted
    probabilities hold exactly.

    Parameters
    ----------
    params
        The estimates, in the regressors' own units.
    ranks
        The units' order by label. Shocks are dealt out by it, so that the order of the rows changes nothing.
    """

    def __init__(self, model: MultinomialModel, params: Array, ranks: Array) -> None:
        coef, theta = model.in_basis(params)
        self._model = model
        self._latent = model.process.at(theta)
        self._ranks = ranks
        self._index = model.index(self._latent, coef)
        if model.choices.available is not None:
            self._index = np.where(model.choices.available, self._index, -np.inf)

    def outcomes(self, rng: np.random.Generator) -> Array:
        """Each unit's drawn class, or -1 where its outcome is unknown."""
        normal = shocks(self._latent, self._ranks, rng, self._index.shape[1])
        gumbel = -np.log(-special.log_ndtr(normal))
        drawn = (self._index + gumbel).argmax(axis=1)
        return np.where(self._model.choices.y >= 0, drawn, -1)

    def __call__(self, rng: np.random.Generator) -> Draw:
        return self._model.refit(self.outcomes(rng), self._latent.theta)


def _prepend_columns(utility: Utility, columns: list[Array]) -> Utility:
    """With the derivatives by further parameters, each shaped (units, classes), put first."""
    centered = [column - column.mean(axis=1, keepdims=True) for column in columns]
    return replace(utility, z=np.dstack([*centered, utility.z]))


def _is_same_for_all_units(utility: Utility) -> bool:
    return all(np.ptp(columns, axis=0).max(initial=0) < _CONSTANT for columns in (utility.z, utility.x))


def _newton_step_from(index: Array, utility: Utility, choices: Choices) -> Array:
    """The coefficients after one step of iteratively reweighted least squares from an index.

    The index was found at other spatial parameters; it moves less with them than the coefficients do.
    """
    _, prob, resid = choices.evaluate(index)
    centered_index = index - (prob * index).sum(axis=1, keepdims=True)
    weighted_response = resid + prob * centered_index
    right_side = utility.by_class(weighted_response).sum(axis=0)
    return np.linalg.lstsq(utility.information(prob), right_side, rcond=None)[0]
