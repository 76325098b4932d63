"""The logarithm of the bivariate normal distribution function, with small relative error in the tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.families.links import PROBIT

_LOG_2PI = np.log(2 * np.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_LOG_DROP = 32  # the integral is cut where its integrand has fallen by e³², which is 1e-14
_CANCELLATION = 1e-4  # a difference below this share of its terms has lost four digits
# Safety margins within the range of a double.
_MIN_LIMIT = 1e-150  # stands in for a limit of zero, so that the ratio of two is finite
_MIN_PROBABILITY = 1e-280  # below this, Owen's T nears underflow


def log_cdf2(a: Array, b: Array, r: Array) -> Array:
    """log Φ₂(a, b; r) = log P(X ≤ a, Y ≤ b), for standard normals with the correlation r, |r| < 1.

    Owen's T gives the mass of the quadrant at (a, b) that lies away from the origin. With h = |a|, k = |b|,
    s = √(1 − r²), and r negated if a and b differ in sign, it is

        (Φ(−h) + Φ(−k)) / 2 − T(h, (k/h − r)/s) − T(k, (h/k − r)/s).

    The other quadrants follow by differences. Where those cancel, the density is integrated instead.
    """
    h = np.maximum(np.abs(a), _MIN_LIMIT)
    k = np.maximum(np.abs(b), _MIN_LIMIT)
    sign = np.where((a > 0) == (b > 0), 1, -1)
    tail_a = special.ndtr(-h)
    tail_b = special.ndtr(-k)
    s = _conditional_sd(r)
    signed_r = sign * r
    quadrant = (tail_a + tail_b) / 2
    quadrant -= special.owens_t(h, (k / h - signed_r) / s) + special.owens_t(k, (h / k - signed_r) / s)

    margins_if_a_positive = np.where(b > 0, 1 - tail_a - tail_b, tail_b)
    margins_otherwise = np.where(b > 0, tail_a, 0)
    probability = sign * quadrant + np.where(a > 0, margins_if_a_positive, margins_otherwise)
    result = np.log(np.maximum(probability, _MIN_PROBABILITY))

    inexact = probability < np.maximum(_CANCELLATION * np.maximum(tail_a, tail_b), _MIN_PROBABILITY)
    if inexact.any():
        result[inexact] = _by_quadrature(np.minimum(a, b)[inexact], np.maximum(a, b)[inexact], r[inexact])
    return result


def log_cdf2_gradient(a: Array, b: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """log Φ₂, and its derivatives by a, b and r.

    With s = √(1 − r²), ∂Φ₂/∂a = φ(a) Φ((b − ra)/s), and ∂Φ₂/∂r is the density, φ(a) φ((b − ra)/s) / s.
    """
    value = log_cdf2(a, b, r)
    s = _conditional_sd(r)
    b_given_a = (b - r * a) / s
    a_given_b = (a - r * b) / s
    log_ratio_a = -(a * a + _LOG_2PI) / 2 - value  # of φ(a) to Φ₂
    log_ratio_b = -(b * b + _LOG_2PI) / 2 - value
    d_a = np.exp(log_ratio_a + special.log_ndtr(b_given_a))
    d_b = np.exp(log_ratio_b + special.log_ndtr(a_given_b))
    d_r = np.exp(log_ratio_a - (b_given_a**2 + _LOG_2PI) / 2) / s
    return value, d_a, d_b, d_r


def _conditional_sd(r: Array) -> Array:
    """√(1 − r²), accurate near |r| = 1."""
    return np.sqrt((1 - r) * (1 + r))


def _by_quadrature(a: Array, b: Array, r: Array) -> Array:
    """log ∫ φ(x) Φ((b − rx)/s) dx up to a ≤ b, by Gauss-Legendre quadrature.

    The integrand is log-concave. The lower limit is where a parabola that bounds its logarithm from above has
    fallen by ``_LOG_DROP``.
    """
    s = _conditional_sd(r)
    mills_ratio, cdf_curvature = PROBIT.score((b - r * a) / s)
    slope = -a - mills_ratio * r / s
    # Away from a, the curvature of log Φ grows if r < 0, and otherwise fades.
    curvature = 1 + np.where(r < 0, cdf_curvature, 0) * (r / s) ** 2
    half_width = _LOG_DROP / (slope + np.sqrt(slope**2 + 2 * _LOG_DROP * curvature))
    x = a - half_width * (1 + _NODES[:, None])
    log_integrand = special.log_ndtr((b - r * x) / s) - x * x / 2
    return special.logsumexp(log_integrand, axis=0, b=_WEIGHTS[:, None]) + np.log(half_width) - _LOG_2PI / 2
