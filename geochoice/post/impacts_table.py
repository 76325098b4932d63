"""The table of impacts."""

from __future__ import annotations

import pandas as pd

from geochoice._typing import Array
from geochoice.inference.estimate import delta_errors
from geochoice.inference.prediction.effects import SPLIT
from geochoice.post.intervals import critical_value


def impacts_table(
    index: pd.Index, values: Array, jacobian: Array, cov: Array, alpha: float, hidden: Array | float = 0.0
) -> pd.DataFrame:
    """The table for direct and total effects ``values`` (rows, 2), with errors by the delta method.

    ``jacobian`` (rows, 2, parameters) holds their derivatives by the parameters, whose covariance is ``cov``.
    ``hidden`` (rows, 3) is further variance.
    """
    kinds = ["direct", "indirect", "total"]
    estimates = values @ SPLIT.T
    slopes = SPLIT @ jacobian
    errors = delta_errors(slopes, cov, hidden)
    margin = critical_value(alpha) * errors
    table = dict(zip(kinds, estimates.T, strict=True))
    table |= {f"{kind}_se": error for kind, error in zip(kinds, errors.T, strict=True)}
    for kind, estimate, half in zip(kinds, estimates.T, margin.T, strict=True):
        table |= {f"{kind}_low": estimate - half, f"{kind}_high": estimate + half}
    return pd.DataFrame(table, index)
