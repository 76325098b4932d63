"""Confidence intervals from the normal."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from scipy import special

from geochoice._errors import InputError, Option


def critical_value(alpha: float) -> float:
    """The normal quantile for a two-sided interval that misses with probability alpha."""
    if not 0 < alpha < 1:
        raise InputError(Option("alpha", alpha), " must lie between 0 and 1 (0.05 gives 95% intervals).")
    return float(special.ndtri(1 - alpha / 2))


def normal_limits(
    params: pd.Series, errors: pd.Series, alpha: float, ranges: Mapping[str, tuple[float, float]]
) -> pd.DataFrame:
    """Lower (0) and upper (1) limits, cut at the ends of the ``ranges``.

    The truth lies in its range, so cutting leaves the coverage as it is. An estimate that is itself outside
    the range, as a linearized estimator's can be, keeps its whole interval.

    Parameters
    ----------
    params, errors
        The estimates and their standard errors, by name.
    alpha
        The share of intervals that miss the truth.
    ranges
        The lowest and highest value of each parameter that has them.
    """
    margin = critical_value(alpha) * errors
    limits = pd.DataFrame({0: params - margin, 1: params + margin})
    for name, (low, high) in ranges.items():
        if low <= params[name] <= high:
            limits.loc[name] = limits.loc[name].clip(low, high)
    return limits
