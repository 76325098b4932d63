"""The marginal pseudo-likelihood Σ log F(qᵢzᵢ), which treats the outcomes as independent.

See ``index`` for the notation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geochoice._typing import Array
from geochoice.families.binary import signs
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance, sandwich
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.index import IndexModel, generalized_residuals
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
        resid, weights = generalized_residuals(self._link, self._q, z)
        return self.value(latent, z), resid @ x, (x.T * weights) @ x

    def scores_and_information(self, z: Array, index_jacobian: Array) -> tuple[Array, Array]:
        """Each unit's gradient by (β, θ), and the information.

        The information leaves out z's second derivatives, whose term has mean zero.
        """
        resid, weights = generalized_residuals(self._link, self._q, z)
        return index_jacobian * resid[:, None], (index_jacobian.T * weights) @ index_jacobian


@serial_blas()
def fit_marginal(process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance) -> Estimate:
    """Maximize the marginal pseudo-likelihood, with sandwich errors.

    Parameters
    ----------
    x, y
        The regressors, and the outcomes as 0, 1 or NaN.
    variance
        How the units' scores may be correlated.
    """
    model = IndexModel(process, x, y, link)
    criterion = Marginal(link, signs(y))
    optimum = model.maximize(criterion)
    scores, information = criterion.scores_and_information(*model.jacobian_at(optimum))
    cov = sandwich(information, scores, variance)
    warnings = model.lambda_warnings(criterion, optimum)
    estimate = model.estimate(optimum, cov, variance, "marginal pseudo-likelihood", warnings)
    return replace(estimate, llf=optimum.value, objective="marginal pseudo-log-likelihood")
