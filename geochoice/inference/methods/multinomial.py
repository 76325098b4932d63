"""Smirnov's pseudo maximum likelihood for the spatial multinomial logit.

    P(unit i chooses j) = softmax over j of (S⁻¹vⱼ)ᵢ / sᵢ

At given spatial parameters this is an ordinary logit in the regressors S⁻¹d/s, so the coefficients are
profiled out. See Smirnov, "Modeling spatial discrete choice".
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
from geochoice.inference.methods.index import nudges
from geochoice.inference.methods.multinomial_logit import Choices, Utility, is_maximum, maximize
from geochoice.inference.methods.profile import Optimum, maximize_profile
from geochoice.inference.ordinary import in_original_units
from geochoice.latent.autoregressive import Latent, Process, spatial_warnings
from geochoice.linalg import serial_blas

SCALES = ("total", "own")

_ADVICE = "It is learned from the neighbors' regressors, so those must matter and vary from unit to unit."


def noise_scale(latent: Latent, scale: str) -> Array:
    """s: the standard deviation of all the shocks that reach a unit, or the weight (S⁻¹)ᵢᵢ of its own."""
    return latent.sd if scale == "total" else latent.own()


class MultinomialModel:
    """Regressors in an orthonormal basis with their outcomes, and the ordinary fit that all else starts from."""

    @serial_blas()
    def __init__(self, process: Process, utility: Utility, choices: Choices, scale: str) -> None:
        self.process = process
        self.choices = choices
        self.scale = scale
        self.utility, self._transform = utility.orthonormal()
        self._llf, self._coef, _ = maximize(self.utility, choices)
        #: False if the ordinary coefficients grow without end, as under separation.
        self.is_finite = is_maximum(self.utility, choices, self._coef)

    def _reduced(self, latent: Latent) -> Utility:
        s = noise_scale(latent, self.scale)[:, None]
        return self.utility.map(lambda columns: latent.solve_s(columns) / s)

    def index(self, latent: Latent, coef: Array) -> Array:
        """The values whose softmax is the probability."""
        return latent.solve_s(self.utility(coef)) / noise_scale(latent, self.scale)[:, None]

    def slopes(self, latent: Latent, coef: Array) -> tuple[Array, Utility]:
        """The index, and its derivatives with the spatial parameters placed before the coefficients.

        Only the derivative of s is found by differencing, since it needs entries of Σ off the pattern.
        """
        mean = latent.solve_s(self.utility(coef))
        s = noise_scale(latent, self.scale)[:, None]
        spatial = [
            (slope - mean * (noise_scale(moved, self.scale)[:, None] / s - 1) / step) / s
            for slope, (moved, step) in zip(latent.mean_slopes(mean), nudges(latent), strict=True)
        ]
        return mean / s, _with_columns(self._reduced(latent), spatial)

    def search(self, start: Array | None = None) -> Optimum:
        """Maximize over the spatial parameters."""
        best = -np.inf
        index = self.utility(self._coef)

        def fit(latent: Latent) -> tuple[float, Array, bool]:
            nonlocal best, index
            reduced = self._reduced(latent)
            value, coef, converged = maximize(reduced, self.choices, _step_from(index, reduced, self.choices))
            if value > best:
                best = value
                index = reduced(coef)
            return value, coef, converged

        def value(latent: Latent, coef: Array) -> float:
            return self.choices.evaluate(self.index(latent, coef))[0]

        optimum = maximize_profile(self.process, fit, value, start)
        finite = is_maximum(self._reduced(optimum.latent), self.choices, optimum.coefficients)
        return optimum._replace(converged=optimum.converged and finite)

    @serial_blas()
    def fit(self, variance: LongRunVariance | None) -> Estimate:
        """The estimate with sandwich errors, or for an ordinary fit without ``variance`` the inverse information."""
        estimate = (
            self._ordinary(variance)
            if variance is None or not self.process.names
            else self._spatial(variance)
        )
        return in_original_units(estimate, self._transform)

    def _ordinary(self, variance: LongRunVariance | None) -> Estimate:
        _, prob, residuals = self.choices.evaluate(self.utility(self._coef))
        information = self.utility.information(prob)
        warnings = (
            []
            if self.is_finite
            else ["The fit did not converge; the regressors nearly separate the classes."]
        )
        estimate = Estimate(
            self._coef, inverse_information(information), "maximum likelihood", "observed information", self._llf,
            converged=self.is_finite, warnings=warnings,
        )  # fmt: skip
        if variance is None:
            return estimate
        cov = sandwich(information, self.utility.by_unit(residuals), variance)
        return replace(estimate, cov=cov, cov_type=variance.name, warnings=[*warnings, *variance.warnings])

    def _spatial(self, variance: LongRunVariance) -> Estimate:
        optimum = self.search()
        lags = len(self.process.names)
        index, slopes = self.slopes(optimum.latent, optimum.coefficients)
        llf, prob, residuals = self.choices.evaluate(index)
        cov = sandwich(slopes.information(prob), slopes.by_unit(residuals), variance)
        cov = np.roll(cov, -lags, axis=(0, 1))
        warnings = [*optimum.warnings, *spatial_warnings(self.process, optimum.params, cov, _ADVICE)]
        if max(np.ptp(part, axis=0).max(initial=0) for part in (self.utility.z, self.utility.x)) < 1e-9:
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
        """Of ρ = 0, where s is flat and the index moves by Wv. The variance is that of the standard errors."""
        index = self.utility(self._coef)
        seen = self.choices.y >= 0
        lags = len(self.process.lags)
        slopes = _with_columns(self.utility, [w @ index for w in self.process.lags])
        _, prob, residuals = self.choices.evaluate(index)
        shares = slopes.by_unit(residuals) @ inverse_information(slopes.information(prob))[:, :lags]
        step = shares.sum(axis=0)
        statistic = float(
            step @ inverse_information(variance.plain(shares - np.outer(seen / seen.sum(), step))) @ step
        )
        name = f"Score test of {' = '.join(self.process.names)} = 0"
        return (
            {}
            if np.isnan(statistic)
            else {name: Test(statistic, lags, float(special.chdtrc(lags, statistic)))}
        )

    def in_basis(self, params: Array) -> tuple[Array, Array]:
        """The coefficients in the orthonormal basis, and the spatial parameters."""
        coef, theta = np.split(params, [self.utility.size])
        return np.linalg.solve(self._transform, coef), theta

    def refit(self, y: Array, start: Array) -> Draw:
        """The parameters for other outcomes, searching from the spatial parameters ``start``."""
        other = MultinomialModel(self.process, self.utility, self.choices._replace(y=y), self.scale)
        if not other.is_finite:
            raise EstimationError("The regressors separate the drawn classes.")
        coef = other._coef
        theta = start
        converged = True
        if self.process.names:
            optimum = other.search(start)
            coef = optimum.coefficients
            theta = optimum.latent.theta
            converged = optimum.converged
        params = np.r_[self._transform @ (other._transform @ coef), theta]
        return Draw(params, converged, bool(self.process.at_bound(theta).any()))


class Redraw:
    """One replicate of the parametric bootstrap.

    Each class's shocks have the correlations that the lag implies, and Gumbel margins, so the fitted
    probabilities hold exactly. They are dealt out by the units' ``ranks``, so row order changes nothing.
    """

    def __init__(self, model: MultinomialModel, params: Array, ranks: Array) -> None:
        coef, theta = model.in_basis(params)
        self._model = model
        self._latent = model.process.at(theta)
        self._ranks = ranks
        index = model.index(self._latent, coef)
        available = model.choices.available
        self._index = index if available is None else np.where(available, index, -np.inf)

    def outcomes(self, rng: np.random.Generator) -> Array:
        normal = shocks(self._latent, self._ranks, rng, self._index.shape[1])
        drawn = (self._index - np.log(-special.log_ndtr(normal))).argmax(axis=1)
        return np.where(self._model.choices.y >= 0, drawn, -1)

    def __call__(self, rng: np.random.Generator) -> Draw:
        return self._model.refit(self.outcomes(rng), self._latent.theta)


def _with_columns(utility: Utility, columns: list[Array]) -> Utility:
    """The derivatives by further parameters, put first."""
    centered = [column - column.mean(axis=1, keepdims=True) for column in columns]
    return replace(utility, z=np.dstack([*centered, utility.z]))


def _step_from(index: Array, utility: Utility, choices: Choices) -> Array:
    """A Newton step from an index found at other spatial parameters, which moves less with them than β does."""
    _, prob, residuals = choices.evaluate(index)
    working = residuals + prob * (index - (prob * index).sum(axis=1, keepdims=True))
    return np.linalg.lstsq(utility.information(prob), utility.by_class(working).sum(axis=0), rcond=None)[0]
