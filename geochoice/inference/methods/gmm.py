"""GMM on generalized residuals (Pinkse and Slade; Hoshino).

The moments are H'u, with u = q f(qz)/F(qz). A weight matrix is folded into the instruments H, so that the
criterion is always −½|H'u|², on the scale of a log-likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from geochoice._errors import EstimationError, Option
from geochoice._typing import Array
from geochoice.families.binary import signs
from geochoice.families.links import Link
from geochoice.inference.covariance.sandwich import LongRunVariance, inverse_information, sandwich
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.methods.index import IndexModel, index_slopes, residuals
from geochoice.inference.methods.instruments import independent_columns, instruments
from geochoice.latent.autoregressive import Latent, Process
from geochoice.linalg import serial_blas

STEPS = {"one-step": "one-step GMM", "two-step": "two-step GMM", "optimal": "GMM with optimal instruments"}


class Moments:
    """The criterion, for outcomes with the signs q and the instruments h."""

    sees_correlations = False

    def __init__(self, link: Link, q: Array, h: Array) -> None:
        self._link = link
        self._q = q
        self.h = h

    @classmethod
    def homoskedastic(cls, link: Link, q: Array, basis: Array, z: Array) -> Moments:
        """With the weight (H'H)⁻¹, over the residuals' variance at z. ``basis`` is orthonormal."""
        return cls(link, q, basis / np.sqrt(np.mean(residuals(link, q, z)[0][q != 0] ** 2)))

    def value(self, latent: Latent, z: Array) -> float:
        moments = residuals(self._link, self._q, z)[0] @ self.h
        return -float(moments @ moments) / 2

    def linearized(self, z: Array, slopes: Array) -> tuple[Array, Array]:
        """The residuals, and minus the moments' Jacobian, given z's."""
        u, slope = residuals(self._link, self._q, z)
        return u, self.h.T @ (slopes * slope[:, None])

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        u, jacobian = self.linearized(z, x)
        moments = u @ self.h
        curvature = jacobian.T @ jacobian
        # Gauss-Newton alone crawls where the moments stay far from zero, so add the residuals' own bend.
        slope = self._link.score(self._q * z)[1]
        bend = self._q * (self._link.score(self._q * z + 1e-6)[1] - slope) / 1e-6
        full = curvature - (x.T * (bend * (self.h @ moments))) @ x
        concave = np.isfinite(full).all() and np.linalg.eigvalsh(full - curvature / 100)[0] > 0
        return -float(moments @ moments) / 2, moments @ jacobian, full if concave else curvature


@serial_blas()
def fit_gmm(
    process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance, *, step: str, order: int
) -> Estimate:
    model = IndexModel(process, x, y, link)
    q = signs(y)
    criterion = Moments.homoskedastic(link, q, instruments(process, model.x, q != 0, order), model.z)
    count = criterion.h.shape[1]
    optimum = model.maximize(criterion)
    warnings = model.lambda_warnings(criterion, optimum)
    test_name = "Hansen's J"
    z, slopes = index_slopes(optimum.latent, model.x, optimum.coefficients)
    u, jacobian = criterion.linearized(z, slopes)
    spread = variance.plain(criterion.h * u[:, None])
    test = _hansen(u @ criterion.h, jacobian, spread, variance)
    inflation = 1.0
    if step != "one-step":
        if step == "two-step":
            criterion = Moments(link, q, criterion.h @ _whitening(spread, variance))
        else:
            basis = independent_columns(slopes / np.linalg.norm(slopes, axis=0).clip(1e-300), q != 0)
            criterion = Moments.homoskedastic(link, q, basis, z)
            test_name = "Hansen's J, first step"
        first = optimum
        optimum = model.maximize(criterion, optimum.latent.theta)
        optimum = optimum._replace(iterations=first.iterations + optimum.iterations)
        u, jacobian = criterion.linearized(*index_slopes(optimum.latent, model.x, optimum.coefficients))
    if step == "two-step":
        # The weight matrix is itself an estimate, from few windows (Hwang and Sun's correction).
        noise = 1 / variance.degrees_of_freedom
        spare = count - len(optimum.params)
        test = _chi_squared(-2 * optimum.value, spare, variance)
        inflation = (1 - 2 * optimum.value * noise) / (1 - spare * noise)
    cov = inflation * sandwich(jacobian.T @ jacobian, criterion.h @ jacobian * u[:, None], variance)
    estimate = model.estimate(optimum, cov, variance, f"{STEPS[step]}, {count} instruments", warnings)
    # As in the papers, a quadratic form of the moments' means, not of their sums.
    statistics = {"GMM criterion": -2 * optimum.value / int(np.count_nonzero(q))}
    return replace(estimate, tests={test_name: test} if test else {}, statistics=statistics)


def _whitening(spread: Array, variance: LongRunVariance) -> Array:
    """A square root of the inverse of the moments' variance."""
    weight = inverse_information(spread)
    if np.isnan(weight).any() or variance.degrees_of_freedom <= len(spread):
        raise EstimationError(
            f"Two-step GMM must estimate the variance of {len(spread)} moments, and the data has too few "
            "independent parts for that. Use ",
            Option("gmm", "one-step"),
            ", ",
            Option("instrument_lags", 1),
            ", or a smaller bandwidth or groups.",
        )
    return np.linalg.cholesky(weight)


def _hansen(moments: Array, jacobian: Array, spread: Array, variance: LongRunVariance) -> Test | None:
    """J for any weight matrix, from the combinations of the moments that the parameters cannot move."""
    spare = linalg.svd(jacobian)[0][:, jacobian.shape[1] :]
    if not spare.size:
        return None
    left = moments @ spare
    return _chi_squared(left @ inverse_information(spare.T @ spread @ spare) @ left, len(left), variance)


def _chi_squared(statistic: float, df: int, variance: LongRunVariance) -> Test | None:
    """No test where there is nothing to test, or too few windows to estimate the moments' variance."""
    if not (df and statistic >= 0 and variance.degrees_of_freedom > df):
        return None
    return Test(float(statistic), df, float(special.chdtrc(df, statistic)))
