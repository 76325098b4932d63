"""GMM on generalized residuals (Pinkse and Slade; Hoshino).

The moments are H'u, for the instruments H and u = q f(qz)/F(qz); see ``index`` for the notation. A weight
matrix is folded into H, so that the criterion is always −½|H'u|², on the scale of a log-likelihood.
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
from geochoice.inference.methods.index import INDEX_STEP, IndexModel, generalized_residuals
from geochoice.inference.methods.instruments import independent_columns, instruments
from geochoice.latent.autoregressive import Latent, Process
from geochoice.linalg import serial_blas

STEPS = {"one-step": "one-step GMM", "two-step": "two-step GMM", "optimal": "GMM with optimal instruments"}

# The full Hessian is used only where it keeps this share of Gauss-Newton's in every direction; a safety margin.
_MIN_CURVATURE_SHARE = 0.01
_TINY = 1e-300  # stands in for a zero divisor


class Moments:
    """The criterion, for outcomes with the signs q. The ``instruments`` H include the weight matrix."""

    sees_correlations = False

    def __init__(self, link: Link, q: Array, instruments: Array) -> None:
        self._link = link
        self._q = q
        self.instruments = instruments

    @classmethod
    def homoskedastic(cls, link: Link, q: Array, basis: Array, z: Array) -> Moments:
        """With the weight (s²H'H)⁻¹, for the residuals' variance s² at z and an orthonormal ``basis`` H."""
        resid, _ = generalized_residuals(link, q, z)
        return cls(link, q, basis / np.sqrt(np.mean(resid[q != 0] ** 2)))

    def value(self, latent: Latent, z: Array) -> float:
        resid, _ = generalized_residuals(self._link, self._q, z)
        moments = resid @ self.instruments
        return -float(moments @ moments) / 2

    def resid_and_jacobian(self, z: Array, index_jacobian: Array) -> tuple[Array, Array]:
        """u, and G = −∂(H'u)/∂parameters, given z's derivatives by those."""
        resid, weights = generalized_residuals(self._link, self._q, z)
        return resid, self.instruments.T @ (index_jacobian * weights[:, None])

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        resid, jacobian = self.resid_and_jacobian(z, x)
        moments = resid @ self.instruments
        value = -float(moments @ moments) / 2
        gradient = moments @ jacobian
        gauss_newton = jacobian.T @ jacobian

        # Gauss-Newton alone crawls where the moments stay far from zero, so add the term in ∂²u/∂z².
        _, weights = self._link.score(self._q * z)
        _, weights_ahead = self._link.score(self._q * z + INDEX_STEP)
        weight_slopes = self._q * (weights_ahead - weights) / INDEX_STEP
        full = gauss_newton - (x.T * (weight_slopes * (self.instruments @ moments))) @ x
        margin = full - _MIN_CURVATURE_SHARE * gauss_newton
        is_concave = np.isfinite(full).all() and np.linalg.eigvalsh(margin)[0] > 0
        return value, gradient, full if is_concave else gauss_newton

    def covariance(self, resid: Array, jacobian: Array, variance: LongRunVariance) -> Array:
        """(G'G)⁻¹ G' Var(H'u) G (G'G)⁻¹, from the results of ``resid_and_jacobian``."""
        scores = self.instruments @ jacobian * resid[:, None]
        return sandwich(jacobian.T @ jacobian, scores, variance)


@serial_blas()
def fit_gmm(
    process: Process, x: Array, y: Array, link: Link, variance: LongRunVariance, *, step: str, order: int
) -> Estimate:
    """Estimate by GMM, with sandwich errors and Hansen's test.

    Parameters
    ----------
    x, y
        The regressors, and the outcomes as 0, 1 or NaN.
    variance
        How the units' moments may be correlated.
    step : {"one-step", "two-step", "optimal"}
        The first step has the weight (H'H)⁻¹. A second takes the inverse of the first's moments' variance as
        its weight, or the derivatives of the first's index as its instruments.
    order
        The highest spatial lag of the regressors among the instruments.
    """
    model = IndexModel(process, x, y, link)
    q = signs(y)
    observed = q != 0
    criterion = Moments.homoskedastic(link, q, instruments(process, model.x, observed, order), model.z)
    n_instruments = criterion.instruments.shape[1]
    optimum = model.maximize(criterion)
    warnings = model.lambda_warnings(criterion, optimum)
    z, index_jacobian = model.jacobian_at(optimum)
    resid, jacobian = criterion.resid_and_jacobian(z, index_jacobian)
    moment_variance = variance.plain(criterion.instruments * resid[:, None])
    test = _hansen_test(resid @ criterion.instruments, jacobian, moment_variance, variance)

    if step != "one-step":
        if step == "two-step":
            criterion = Moments(link, q, criterion.instruments @ _weight_root(moment_variance, variance))
        else:
            criterion = Moments.homoskedastic(link, q, _optimal_instruments(index_jacobian, observed), z)
        first_iterations = optimum.iterations
        optimum = model.maximize(criterion, start=optimum.latent.theta)
        optimum = optimum._replace(iterations=first_iterations + optimum.iterations)
        resid, jacobian = criterion.resid_and_jacobian(*model.jacobian_at(optimum))

    cov = criterion.covariance(resid, jacobian, variance)
    quadratic_form = -2 * optimum.value
    if step == "two-step":
        n_restrictions = n_instruments - len(optimum.params)
        test = _chi_squared_test(quadratic_form, n_restrictions, variance)
        cov = cov * _two_step_correction(quadratic_form, n_restrictions, variance)

    estimate = model.estimate(optimum, cov, variance, f"{STEPS[step]}, {n_instruments} instruments", warnings)
    test_name = "Hansen's J, first step" if step == "optimal" else "Hansen's J"
    # As in the papers, a quadratic form of the moments' means, not of their sums.
    statistics = {"GMM criterion": quadratic_form / int(observed.sum())}
    return replace(estimate, tests={test_name: test} if test else {}, statistics=statistics)


def _optimal_instruments(index_jacobian: Array, observed: Array) -> Array:
    """An orthonormal basis of z's derivatives by the parameters."""
    norms = np.linalg.norm(index_jacobian, axis=0).clip(_TINY)
    return independent_columns(index_jacobian / norms, observed)


def _weight_root(moment_variance: Array, variance: LongRunVariance) -> Array:
    """L, where LL' is the efficient weight matrix: the inverse of the moments' variance."""
    n_moments = len(moment_variance)
    weight = inverse_information(moment_variance)
    if np.isnan(weight).any() or variance.degrees_of_freedom <= n_moments:
        raise EstimationError(
            f"Two-step GMM must estimate the variance of {n_moments} moments, and the data has too few "
            "independent parts for that. Use ",
            Option("gmm", "one-step"),
            ", ",
            Option("instrument_lags", 1),
            ", or a smaller bandwidth or groups.",
        )
    return np.linalg.cholesky(weight)


def _two_step_correction(hansen_j: float, n_restrictions: int, variance: LongRunVariance) -> float:
    """(1 + J/K) / (1 − q/K), for q overidentifying restrictions (Hwang and Sun).

    It widens the covariance for the noise in a weight matrix that was estimated with K degrees of freedom.
    """
    inverse_df = 1 / variance.degrees_of_freedom
    return (1 + hansen_j * inverse_df) / (1 - n_restrictions * inverse_df)


def _hansen_test(
    moments: Array, jacobian: Array, moment_variance: Array, variance: LongRunVariance
) -> Test | None:
    """J = m'N(N'VN)⁻¹N'm, which holds for any weight matrix.

    m are the moments and V their variance. N spans the combinations of them that the parameters cannot move.
    """
    left_vectors, _, _ = linalg.svd(jacobian)
    null_space = left_vectors[:, jacobian.shape[1] :]
    if not null_space.size:
        return None
    restrictions = moments @ null_space
    precision = inverse_information(null_space.T @ moment_variance @ null_space)
    return _chi_squared_test(restrictions @ precision @ restrictions, len(restrictions), variance)


def _chi_squared_test(statistic: float, df: int, variance: LongRunVariance) -> Test | None:
    """No test where there is nothing to test, or too few windows to estimate the moments' variance."""
    if not (df and statistic >= 0 and variance.degrees_of_freedom > df):
        return None
    return Test(float(statistic), df, float(special.chdtrc(df, statistic)))
