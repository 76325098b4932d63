"""The linear model."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import NumberResult


def linear(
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
) -> NumberResult:
    """Fit y = ρWy + Xβ + field + ε, ε = λMε + u, u ~ N(0, σ²I), for an outcome that is a measured number.

    With no spatial terms this is least squares, and with ``lag`` or ``error`` it is the spatial lag or error model by
    maximum likelihood. The parameter ``sigma`` is σ. For counts use ``poisson``, and for k of n ``binomial``. The
    arguments are those of ``geochoice.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> sales = gc.datasets.baltimore()
    >>> gc.linear("np.log(PRICE) ~ NROOM + CITCOU", sales, error="knn:5").params.index.tolist()
    ['Intercept', 'NROOM', 'CITCOU', 'lambda', 'sigma']
    """
    return fit_arguments("linear", **locals())
