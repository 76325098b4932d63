"""The table of impacts."""

from __future__ import annotations

import pandas as pd

from geochoice._typing import Array
from geochoice.inference.estimate import delta_errors
from geochoice.inference.prediction.impacts import SPLIT
from geochoice.post.intervals import critical_value

_KINDS = ("direct", "indirect", "total")  # the rows of SPLIT


def impacts_table(
    index: pd.Index,
    values: Array,
    jacobian: Array,
    cov: Array,
    alpha: float,
    extra_variance: Array | float = 0.0,
) -> pd.DataFrame:
    """Direct, indirect and total effects, with standard errors by the delta method and intervals.

    Parameters
    ----------
    index
        The names of the rows.
    values : (rows, 2)
        The direct and the total effects.
    jacobian : (rows, 2, parameters)
        Their derivatives by the parameters.
    cov : (parameters, parameters)
        The parameters' covariance.
    alpha
        The share of intervals that miss the truth.
    extra_variance : (rows, 3)
        Variance of each of the three effects that does not come from the parameters.
    """
    estimates = values @ SPLIT.T
    errors = delta_errors(SPLIT @ jacobian, cov, extra_variance)
    margins = critical_value(alpha) * errors
    columns = dict(zip(_KINDS, estimates.T, strict=True))
    for kind, error in zip(_KINDS, errors.T, strict=True):
        columns[f"{kind}_se"] = error
    for kind, margin in zip(_KINDS, margins.T, strict=True):
        columns[f"{kind}_low"] = columns[kind] - margin
        columns[f"{kind}_high"] = columns[kind] + margin
    return pd.DataFrame(columns, index)
