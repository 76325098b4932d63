"""What the binary estimators share that see the coefficients only through an index.

    P(yᵢ = 1) = F(zᵢ),   z = S⁻¹Xβ / σ

σ holds the units' latent standard deviations. Outcomes are coded as signs q = 2y − 1, zero where y is missing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from geochoice._errors import Message, Option
from geochoice._typing import Array
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.profile import Optimum, maximize_profile, perturbations
from geochoice.inference.newton import newton
from geochoice.inference.ordinary import fit_ordinary, in_original_units, orthonormal
from geochoice.latent.autoregressive import Latent, Process, spatial_warnings
from geochoice.latent.local_errors import MovingAverage

#: The step of a forward difference in the index z. It keeps about six digits.
INDEX_STEP = 1e-6

# The check for a weakly identified λ. Values of λ are shares of its bound, and all are safety margins.
_RIVAL_DISTANCE = 0.5  # rivals lie this far on either side of the estimate, and at its mirror image
_MAX_RIVAL = 0.9  # they stay clear of the bounds,
_MIN_RIVAL_DISTANCE = 0.45  # and are dropped if that brings them nearer than this
# Well above a likelihood's 1.92, because these criteria count correlated outcomes as independent.
_CLEARLY_WORSE = 5.0


class Criterion(Protocol):
    """Something to maximize, on the scale of a log-likelihood."""

    #: Whether it depends on the correlations between units, and not only on their indexes.
    sees_correlations: bool

    def value(self, latent: Latent, z: Array) -> float: ...

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        """The value, and the gradient and minus the Hessian by the β of z = xβ."""


def generalized_residuals(link: Link, q: Array, z: Array) -> tuple[Array, Array]:
    """u = q f(qz) / F(qz), and the weights −∂u/∂z. Both are zero where q is."""
    score, curvature = link.score(q * z)
    return q * score, q * q * curvature


def reduced_form(latent: Latent, x: Array) -> Array:
    """S⁻¹X / σ, for a matrix or a vector."""
    return (latent.solve_s(x).T / latent.sd).T


def index_and_jacobian(latent: Latent, x: Array, beta: Array) -> tuple[Array, Array]:
    """z, and its derivatives by (β, θ) as columns. Those by θ are forward differences."""
    linear_predictor = x @ beta
    z = reduced_form(latent, linear_predictor)
    by_theta = [
        (reduced_form(perturbed, linear_predictor) - z) / step for perturbed, step in perturbations(latent)
    ]
    return z, np.column_stack([reduced_form(latent, x), *by_theta])


class IndexModel:
    """The search for the parameters that maximize a criterion.

    Parameters
    ----------
    x, y
        The regressors, and the outcomes as 0, 1 or NaN.

    Attributes
    ----------
    x
        The regressors in an orthonormal basis, in which all coefficients are until ``estimate``.
    z
        The index of the best fit so far, at first the ordinary one. It changes far less with θ than β
        does, so each fit starts from the coefficients that come closest to it.
    """

    def __init__(self, process: Process, x: Array, y: Array, link: Link) -> None:
        self.process = process
        self.x, self._transform = orthonormal(x)
        self.z = self.x @ fit_ordinary(self.x, y, link).params
        self._observed = ~np.isnan(y)

    def fit_coefficients(self, criterion: Criterion, latent: Latent) -> tuple[float, Array, bool]:
        """At given θ: the criterion's maximum over β, that β, and whether Newton's method converged."""
        x = reduced_form(latent, self.x)
        observed_xt = x.T * self._observed
        start = np.linalg.lstsq(observed_xt @ x, observed_xt @ self.z, rcond=None)[0]
        maximum = newton(lambda beta: criterion.derivatives(latent, x @ beta, x), start)
        return maximum.value, maximum.point, maximum.converged

    def maximize(self, criterion: Criterion, start: Array | None = None) -> Optimum:
        """The maximum over β and θ. With a ``start`` for θ, its range is not scanned."""
        best_value = -np.inf

        def fit(latent: Latent) -> tuple[float, Array, bool]:
            nonlocal best_value
            value, beta, converged = self.fit_coefficients(criterion, latent)
            if value > best_value:
                best_value = value
                self.z = reduced_form(latent, self.x @ beta)
            return value, beta, converged

        def value(latent: Latent, beta: Array) -> float:
            return criterion.value(latent, reduced_form(latent, self.x @ beta))

        optimum = maximize_profile(self.process, fit, value, start)
        if self._is_even_in_lambda(criterion):
            optimum = optimum._replace(latent=self.process.at(np.abs(optimum.latent.theta)))
        return optimum

    def jacobian_at(self, optimum: Optimum) -> tuple[Array, Array]:
        """z at the optimum, and its derivatives by (β, θ)."""
        return index_and_jacobian(optimum.latent, self.x, optimum.coefficients)

    def _is_even_in_lambda(self, criterion: Criterion) -> bool:
        """Whether only λ² is identified. λ is then taken as positive."""
        return isinstance(self.process, MovingAverage) and not criterion.sees_correlations

    def lambda_warnings(self, criterion: Criterion, optimum: Optimum) -> list[str]:
        """A warning if a distant λ fits as well, for a criterion that sees λ only through σ.

        Such a criterion is far from quadratic in λ, so a small standard error proves nothing.
        """
        if self.process.error is None:
            return []
        theta = optimum.latent.theta
        for rival in self._rival_lambdas(criterion, theta[-1]):
            latent = self.process.at(np.r_[theta[:-1], rival])
            rival_value, _, _ = self.fit_coefficients(criterion, latent)
            if rival_value > optimum.value - _CLEARLY_WORSE:
                warning = Message(
                    f"lambda is weakly identified: {rival:.2g} fits about as well as the estimate, "
                    f"{theta[-1]:.2g}, so neither it nor the scale of the coefficients can be trusted. This "
                    "method sees lambda only through differences among the units' variances. ",
                    self._advice,
                    topic="weak lambda",
                )
                return [warning]
        return []

    def _rival_lambdas(self, criterion: Criterion, lam: float) -> Array:
        """Values far from the estimate ``lam``."""
        bound = self.process.bounds[-1]
        share = lam / bound
        lowest = 0 if self._is_even_in_lambda(criterion) else -_MAX_RIVAL
        rivals = np.clip([share - _RIVAL_DISTANCE, share + _RIVAL_DISTANCE, -share], lowest, _MAX_RIVAL)
        return rivals[np.abs(rivals - share) > _MIN_RIVAL_DISTANCE] * bound

    @property
    def _advice(self) -> str:
        if self.process.has_precision:
            best_method = Message(Option("method", "ml"))
        else:
            best_method = Message(Option("method", "pairwise"), " on all links")
        return Message("A probit with ", best_method, " learns most from the data.")

    def estimate(
        self, optimum: Optimum, cov: Array, variance: LongRunVariance, method: str, warnings: list[str]
    ) -> Estimate:
        """The estimate in the regressors' own units.

        Parameters
        ----------
        cov, variance
            The covariance of ``optimum.params``, and the kernel that it was made with.
        method
            The estimator's name, for the summary.
        warnings
            The estimator's own. The usual ones are added, unless on the same topic.
        """
        topics = {Message(warning).topic for warning in warnings} - {None}
        usual_warnings = [
            warning
            for warning in spatial_warnings(self.process, optimum.params, cov, self._advice)
            if Message(warning).topic not in topics
        ]
        estimate = Estimate(optimum.params, cov, method, variance.name, iterations=optimum.iterations)
        return replace(
            in_original_units(estimate, self._transform),
            converged=optimum.converged,
            warnings=[*optimum.warnings, *warnings, *usual_warnings, *variance.warnings],
        )
