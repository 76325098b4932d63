"""Tests for spatial dependence in the residuals of an ordinary fit."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array, Sparse
from geochoice.families.links import Link
from geochoice.inference.estimate import Test


def dependence_tests(w: Sparse, index: Array, y: Array, link: Link) -> dict[str, Test]:
    """Three quadratic forms in the residuals, each over its standard deviation under independence.

    They are from Pinkse, "Moran-flavored tests with nuisance parameters" (generalized residuals); Pinkse
    and Slade, "Contracting in space" (standardized residuals); and Kelejian and Prucha, "On the asymptotic
    distribution of the Moran I test statistic with applications" (raw residuals).
    """
    q = 2 * y - 1
    raw = q * link.cdf(-q * index)
    variance = link.cdf(index) * link.cdf(-index)
    generalized = q * link.score(q * index)[0]
    standardized = q * np.exp((link.log_cdf(-q * index) - link.log_cdf(q * index)) / 2)
    information = np.mean(link.score(index)[0] * link.score(-index)[0])
    squares = w.multiply(w + w.T)

    def chi_square(residuals: Array) -> Test:
        statistic = float((residuals @ (w @ residuals)) ** 2 / squares.sum())
        return Test(statistic, 1, float(special.chdtrc(1, statistic)))

    z = float(raw @ (w @ raw) / np.sqrt(variance @ (squares @ variance)))
    return {
        "pinkse": chi_square(generalized / np.sqrt(information)),
        "pinkse_slade": chi_square(standardized),
        "kelejian_prucha": Test(z, None, float(2 * special.ndtr(-abs(z)))),
    }


def generalized_tests(w: Sparse, residuals: Array, variance: Array) -> dict[str, Test]:
    """Pinkse's test for any outcome, from its generalized residuals and estimates of their variances."""
    z = float(residuals @ (w @ residuals) / np.sqrt(variance @ (w.multiply(w + w.T) @ variance)))
    return {"pinkse": Test(z, None, float(2 * special.ndtr(-abs(z))))}
