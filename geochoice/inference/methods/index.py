"""What the estimators share that see the coefficients only through the index z = μ/σ, where P(y = 1) = F(z)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from geochoice._errors import Message, Option
from geochoice._typing import Array
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.profile import NUDGE, Optimum, maximize_profile
from geochoice.inference.newton import newton
from geochoice.inference.ordinary import fit_ordinary, in_original_units, orthonormal
from geochoice.latent.autoregressive import Latent, Process, spatial_warnings
from geochoice.latent.local_errors import MovingAverage

_CLEARLY_WORSE = (
    5.0  # well above a likelihood's 1.92, because these criteria count correlated outcomes as independent
)


class Criterion(Protocol):
    """Something to maximize, on the scale of a log-likelihood."""

    sees_correlations: bool

    def value(self, latent: Latent, z: Array) -> float: ...

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        """The value, and the gradient and curvature by the β of z = xβ."""


def residuals(link: Link, q: Array, z: Array) -> tuple[Array, Array]:
    """Generalized residuals for the signs q, and minus their slopes by z. Both are zero where q is."""
    ratio, curvature = link.score(q * z)
    return q * ratio, q * q * curvature


def scaled(latent: Latent, x: Array) -> Array:
    """S⁻¹X/σ, for a matrix or a vector."""
    return (latent.solve_s(x).T / latent.sd).T


def nudges(latent: Latent) -> Iterator[tuple[Latent, float]]:
    return (latent.nudged(j, NUDGE) for j in range(len(latent.theta)))


def index_slopes(latent: Latent, x: Array, beta: Array) -> tuple[Array, Array]:
    """z, and its derivatives by (β, θ)."""
    z = scaled(latent, x @ beta)
    spatial = [(scaled(moved, x @ beta) - z) / step for moved, step in nudges(latent)]
    return z, np.column_stack([scaled(latent, x), *spatial])


class IndexModel:
    """Regressors in the orthonormal basis, and the search for the parameters that maximize a criterion.

    Attributes
    ----------
    z
        The index of the best fit so far, at first the ordinary one. It changes far less with θ than β
        does, so each fit starts from the coefficients that come closest to it.
    """

    def __init__(self, process: Process, x: Array, y: Array, link: Link) -> None:
        self.process = process
        (self.x, self._transform) = orthonormal(x)
        self.z = self.x @ fit_ordinary(self.x, y, link).params
        self._seen = ~np.isnan(y)

    def fit(self, criterion: Criterion, latent: Latent) -> tuple[float, Array, bool]:
        x = scaled(latent, self.x)
        observed = x.T * self._seen
        start = np.linalg.lstsq(observed @ x, observed @ self.z, rcond=None)[0]
        return newton(lambda beta: criterion.derivatives(latent, x @ beta, x), start)[:3]

    def maximize(self, criterion: Criterion, start: Array | None = None) -> Optimum:
        best = -np.inf

        def fit(latent: Latent) -> tuple[float, Array, bool]:
            nonlocal best
            value, beta, converged = self.fit(criterion, latent)
            if value > best:
                best = value
                self.z = scaled(latent, self.x @ beta)
            return value, beta, converged

        def value(latent: Latent, beta: Array) -> float:
            return criterion.value(latent, scaled(latent, self.x @ beta))

        optimum = maximize_profile(self.process, fit, value, start)
        if self._is_even(criterion):
            optimum = optimum._replace(latent=self.process.at(np.abs(optimum.latent.theta)))
        return optimum

    def _is_even(self, criterion: Criterion) -> bool:
        """Whether only λ² is identified. λ is then taken as positive."""
        return isinstance(self.process, MovingAverage) and not criterion.sees_correlations

    def lambda_warnings(self, criterion: Criterion, optimum: Optimum) -> list[str]:
        """Whether a distant λ fits as well, for a criterion that sees λ only through σ.

        Such a criterion is far from quadratic in λ, so a small standard error proves nothing.
        """
        if self.process.error is None:
            return []
        theta = optimum.latent.theta
        bound = self.process.bounds[-1]
        share = theta[-1] / bound
        mirrored = self._is_even(criterion)
        for rival in np.clip([share - 0.5, share + 0.5, -share], 0 if mirrored else -0.9, 0.9):
            if abs(rival - share) > 0.45:
                latent = self.process.at(np.r_[theta[:-1], rival * bound])
                if self.fit(criterion, latent)[0] > optimum.value - _CLEARLY_WORSE:
                    return [
                        Message(
                            f"lambda is weakly identified: {rival * bound:.2g} fits about as well as the estimate, "
                            f"{theta[-1]:.2g}, so neither it nor the scale of the coefficients can be trusted. This "
                            "method sees lambda only through differences among the units' variances. ",
                            self._advice,
                            topic="weak lambda",
                        )
                    ]
        return []

    @property
    def _advice(self) -> str:
        best = (
            [Option("method", "ml")]
            if self.process.has_precision
            else [Option("method", "pairwise"), " on all links"]
        )
        return Message("A probit with ", *best, " learns most from the data.")

    def estimate(
        self, optimum: Optimum, cov: Array, variance: LongRunVariance, method: str, warnings: list[str]
    ) -> Estimate:
        """The estimate in the regressors' own units, with these warnings and the usual ones."""
        usual = spatial_warnings(self.process, optimum.params, cov, self._advice)
        said = {Message(warning).topic for warning in warnings} - {None}
        usual = [warning for warning in usual if Message(warning).topic not in said]
        estimate = Estimate(optimum.params, cov, method, variance.name, iterations=optimum.iterations)
        return replace(
            in_original_units(estimate, self._transform),
            converged=optimum.converged,
            warnings=[*optimum.warnings, *warnings, *usual, *variance.warnings],
        )
