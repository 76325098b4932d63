"""Tests for spatial dependence in the residuals of an ordinary fit.

Each rests on Moran's quadratic form e'We. For independent residuals with the variances v, its variance is
Σᵢⱼ wᵢⱼ(wᵢⱼ + wⱼᵢ) vᵢvⱼ.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array, Sparse
from geochoice.families.links import Link
from geochoice.inference.estimate import Test


def dependence_tests(w: Sparse, index: Array, y: Array, link: Link) -> dict[str, Test]:
    """Three tests for a binary outcome, which differ in their residuals.

    They are from Pinkse, "Moran-flavored tests with nuisance parameters" (generalized residuals); Pinkse
    and Slade, "Contracting in space" (standardized residuals); and Kelejian and Prucha, "On the asymptotic
    distribution of the Moran I test statistic with applications" (raw residuals).

    Parameters
    ----------
    w
        The weights among the units that have an outcome.
    index, y
        Those units' Xβ from the ordinary fit, and their outcomes as 0 or 1.
    """
    # With F = F(index) and its density f. The forms in q keep their accuracy where F is near 0 or 1.
    q = 2 * y - 1
    raw = q * link.cdf(-q * index)  # y − F
    raw_variance = link.cdf(index) * link.cdf(-index)  # F(1 − F)
    standardized = q * np.exp(
        (link.log_cdf(-q * index) - link.log_cdf(q * index)) / 2
    )  # (y − F) / √(F(1 − F))
    generalized = q * link.score(q * index)[0]  # (y − F) f / (F(1 − F))
    generalized_variance = np.mean(link.score(index)[0] * link.score(-index)[0])  # of f² / (F(1 − F))
    products = w.multiply(w + w.T)
    return {
        "pinkse": _chi_squared_test(w, products, generalized / np.sqrt(generalized_variance)),
        "pinkse_slade": _chi_squared_test(w, products, standardized),
        "kelejian_prucha": _normal_test(w, products, raw, raw_variance),
    }


def generalized_tests(w: Sparse, residuals: Array, variance: Array) -> dict[str, Test]:
    """Pinkse's test for any outcome, from its generalized residuals and estimates of their variances."""
    return {"pinkse": _normal_test(w, w.multiply(w + w.T), residuals, variance)}


def _chi_squared_test(w: Sparse, products: Sparse, residuals: Array) -> Test:
    """(e'We)² over its variance, for residuals of variance one. ``products`` holds wᵢⱼ(wᵢⱼ + wⱼᵢ)."""
    statistic = float((residuals @ (w @ residuals)) ** 2 / products.sum())
    return Test(statistic, 1, float(special.chdtrc(1, statistic)))


def _normal_test(w: Sparse, products: Sparse, residuals: Array, variance: Array) -> Test:
    """e'We over its standard deviation, two-sided. ``products`` holds wᵢⱼ(wᵢⱼ + wⱼᵢ)."""
    z = float(residuals @ (w @ residuals) / np.sqrt(variance @ (products @ variance)))
    return Test(z, None, float(2 * special.ndtr(-abs(z))))
