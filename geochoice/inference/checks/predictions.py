"""The test for predictions that are worse than the ordinary model's."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.inference.checks.finding import Finding
from geochoice.inference.covariance.sandwich import LongRunVariance


def worse_predictions(losses: Array, variance: LongRunVariance, k: int, nobs: int) -> Finding:
    """Its statistic and its size are the mean difference in log loss.

    The losses are quadratic in the difference of the two fits, so twice their z is Hausman's statistic in one of k
    directions. The k/2 that the ordinary model gains from noise is not counted.

    Parameters
    ----------
    losses
        Each unit's log loss less that under the ordinary model. Zero for a unit with no outcome.
    k
        The number of coefficients that the ordinary model chose to minimize its own loss.
    nobs
        The number of units with an outcome.
    """
    mean = float(losses.sum() / nobs)
    centered = np.where(losses != 0, losses - mean, 0)
    variance_of_sum = variance.plain(centered[:, None])[0, 0]
    excess = losses.sum() - k / 2
    p_value = special.chdtrc(k, 4 * excess**2 / variance_of_sum) if excess > 0 else 1.0
    return Finding(mean, float(p_value), mean)
