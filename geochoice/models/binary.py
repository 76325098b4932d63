"""Probit and logit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from geochoice._errors import check_choice
from geochoice.design.binary import checked_binary
from geochoice.design.choice import choice_design
from geochoice.estimators.full_likelihood import fit_full_likelihood
from geochoice.estimators.latent import Process
from geochoice.estimators.links import PROBIT
from geochoice.estimators.ordinary import fit_ordinary
from geochoice.results.binary import BinaryResult


def probit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Any = None,
    error: Any = None,
    method: str = "ml",
    durbin: bool | str | Sequence[str] = False,
    standardize: bool = True,
) -> BinaryResult:
    """Fit y* = ρWy* + Xβ + ε, ε = λMε + u, u ~ N(0, I), where y = 1 if y* > 0.

    Parameters
    ----------
    formula
        Such as ``"built ~ np.log(area) + C(zoning)"``. It is evaluated as Python, so it must not come
        from someone whom you do not trust.
    data
        One row per unit. Rows with a missing regressor are left out; rows with a missing outcome stay
        in the graph and get a prediction.
    lag, error
        The weights W and M: a libpysal Graph or W (matched by label), a SciPy sparse matrix (by
        position), or ``"queen"``, ``"rook"``, ``"queen:20"``, ``"knn:6"``, ``"band:300"``. A list of two
        lags fits (I − ρ₂W₂)(I − ρW)y* = Xβ + ε. With neither, this is the ordinary probit.
    method
        ``"ml"`` maximizes the full likelihood, evaluated by expectation propagation.
    durbin
        True, or some terms: adds those regressors' neighbor means, named ``W(term)``.
    standardize
        Whether each row of the weights is scaled to sum to one.
    """
    check_choice("method", method, ("ml",))
    design = choice_design(formula, data, lag=lag, error=error, standardize=standardize, durbin=durbin)
    y, weights = checked_binary(design), design.weights
    process = Process(len(y), weights.lags, weights.error, weights.advice)
    if process.names:
        estimate, cavity = fit_full_likelihood(process, design.x, y)
    else:
        estimate, cavity = fit_ordinary(design.x, y, PROBIT), None
    return BinaryResult(estimate, design, y, process, PROBIT, formula=formula, layer=data, cavity=cavity)
