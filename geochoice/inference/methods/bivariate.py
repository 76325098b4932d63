"""The logarithm of the bivariate normal distribution function, with small relative error in the tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.families.links import PROBIT

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_LOG_2PI = np.log(2 * np.pi)


def log_cdf2(a: Array, b: Array, r: Array) -> Array:
    """log Φ₂(a, b; r) for |r| < 1.

    Owen's T gives the mass of the corner that lies away from the origin, and the others follow from it by
    differences. Where those cancel, the density is integrated instead.
    """
    h = np.maximum(np.abs(a), 1e-150)
    k = np.maximum(np.abs(b), 1e-150)
    sign = np.where((a > 0) == (b > 0), 1, -1)
    tail_a = special.ndtr(-h)
    tail_b = special.ndtr(-k)
    s = np.sqrt((1 - r) * (1 + r))
    mirrored = sign * r
    corner = (tail_a + tail_b) / 2
    corner -= special.owens_t(h, (k / h - mirrored) / s) + special.owens_t(k, (h / k - mirrored) / s)
    p = sign * corner + np.where(a > 0, np.where(b > 0, 1 - tail_a - tail_b, tail_b), (b > 0) * tail_a)
    result = np.log(np.maximum(p, 1e-300))
    if (lost := p < np.maximum(1e-4 * np.maximum(tail_a, tail_b), 1e-280)).any():
        result[lost] = _by_quadrature(np.minimum(a, b)[lost], np.maximum(a, b)[lost], r[lost], s[lost])
    return result


def _by_quadrature(a: Array, b: Array, r: Array, s: Array) -> Array:
    """log ∫ φ(x) Φ((b − rx)/s) dx up to a, over the stretch in which the log-concave integrand falls by e³²."""
    ratio, bend = PROBIT.score((b - r * a) / s)
    slope = -a - ratio * r / s
    curvature = 1 + (r < 0) * bend * (r / s) ** 2
    half = 32 / (slope + np.sqrt(slope**2 + 64 * curvature))
    x = a - half * (1 + _NODES[:, None])
    terms = special.log_ndtr((b - r * x) / s) - x * x / 2
    return special.logsumexp(terms, axis=0, b=_WEIGHTS[:, None]) + np.log(half) - _LOG_2PI / 2


def log_cdf2_gradient(a: Array, b: Array, r: Array) -> tuple[Array, Array, Array, Array]:
    """log Φ₂, and its derivatives by a, b and r."""
    value = log_cdf2(a, b, r)
    s = np.sqrt((1 - r) * (1 + r))
    given_a = (b - r * a) / s
    log_a = -(a * a + _LOG_2PI) / 2 - value
    log_b = -(b * b + _LOG_2PI) / 2 - value
    by_a = np.exp(log_a + special.log_ndtr(given_a))
    by_b = np.exp(log_b + special.log_ndtr((a - r * b) / s))
    return value, by_a, by_b, np.exp(log_a - (given_a**2 + _LOG_2PI) / 2) / s
