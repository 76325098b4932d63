"""The ordered probit."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import OrderedResult


def ordered_probit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Lag = None,
    error: GraphLike | None = None,
    field: bool | float = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
    time: str | None = None,
    unit: str | None = None,
    period_effects: bool = True,
    once: bool = False,
    neighbors_before: bool | str = False,
    sample_weight: str | None = None,
    durbin: Durbin = False,
    standardize: bool = True,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> OrderedResult:
    """Fit y* = ρWy* + Xβ + field + ε, ε = λMε + u, u ~ N(0, I), where y is class j if cut(j−1) < y* ≤ cut(j).

    The outcome is an ordered category, or numbers whose order alone counts. The cutpoints ``cut1``, ``cut2``, …
    take the place of the intercept. The method is full likelihood, and the arguments are those of
    ``geochoice.probit``.

    Examples
    --------
    >>> import pandas as pd
    >>> import geochoice as gc
    >>> sales = gc.datasets.baltimore()
    >>> sales["price"] = pd.qcut(sales["PRICE"], 3, labels=["low", "middle", "high"])
    >>> gc.ordered_probit("price ~ NROOM + AC", sales, lag="knn:5", field=True).params.index.tolist()
    ['NROOM', 'AC', 'rho', 'cut1', 'cut2']
    """
    return fit_arguments("ordered", **locals())
