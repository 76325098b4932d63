"""The Tobit."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import TobitResult


def tobit(
    formula: str,
    data: pd.DataFrame,
    *,
    left: float | None = 0,
    right: float | None = None,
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
) -> TobitResult:
    """Fit y* = ρWy* + Xβ + field + ε, ε = λMε + u, u ~ N(0, σ²I), where y is y* cut to [left, right].

    Either limit may be None; with neither, this is the model of ``geochoice.linear``. An outcome beyond a
    limit is an error. ``predict`` gives the expected outcome, and ``impacts`` its change or that of the chance of
    being uncensored. The method is full likelihood, and the other arguments are those of ``geochoice.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> districts["added"] = gc.simulate.tobit("station_km", districts, [1, -1, 0.5, 2], error="queen", seed=0)
    >>> gc.tobit("added ~ station_km", districts, error="queen").params.index.tolist()
    ['Intercept', 'station_km', 'lambda', 'sigma']
    """
    return fit_arguments("censored", **locals())
