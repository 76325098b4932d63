"""The marginal pseudo-likelihood Σ log F(qμ/σ), which treats the outcomes as independent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geochoice._typing import Array
from geochoice.families.binary import signs
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance, sandwich
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.index import IndexModel, index_slopes, residuals
from geochoice.latent.autoregressive import Latent, Process
from geochoice.linalg import serial_blas


class Marginal:
    """The criterion, for outcomes with the signs q."""

    sees_correlations = False

    def __init__(self, link: Link, q: Array) -> None:
        self._link = link
        self._q = q

    def value(self, latent: Latent, z: Array) -> float:
        return float(self._link.log_cdf(self._q * z) @ np.abs(self._q))

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        u, slope = residuals(self._link, self._q, z)
        return self.value(latent, z), u @ x, (x.T * slope) @ x

    def covariance(self, z: Array, slopes: Array, variance: LongRunVariance) -> Array:
        """The sandwich, given z's derivatives. Its bread leaves out z's second ones, whose term has mean zero."""
        u, slope = residuals(self._link, self._q, z)
        return sandwich((slopes.T * slope) @ slopes, slopes * u[:, None], variance)


@serial_blas()
def fit_marginal(process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance) -> Estimate:
    model = IndexModel(process, x, y, link)
    criterion = Marginal(link, signs(y))
    optimum = model.maximize(criterion)
    cov = criterion.covariance(*index_slopes(optimum.latent, model.x, optimum.coefficients), variance)
    warnings = model.lambda_warnings(criterion, optimum)
    estimate = model.estimate(optimum, cov, variance, "marginal pseudo-likelihood", warnings)
    return replace(estimate, llf=optimum.value, objective="marginal pseudo-log-likelihood")
