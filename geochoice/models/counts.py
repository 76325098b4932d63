"""Models of counts: with an exposure, or out of a number of trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import CountResult


def poisson(
    formula: str,
    data: pd.DataFrame,
    *,
    exposure: str | float | None = None,
    dispersion: Literal["auto", "none", "normal", "gamma"] = "auto",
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
) -> CountResult:
    """Fit counts with the mean exposure × exp(y*), where y* = ρWy* + Xβ + field + ε, ε = λMε + u.

    ``predict`` gives the expected count, ``rates`` each unit's smoothed rate, and ``exceedance`` its chance of being
    above a given one. The method is full likelihood, and the other arguments are those of ``geochoice.probit``.

    Parameters
    ----------
    exposure
        The column of what the counts are per, such as lots or residents. It does not spill over. A row with no
        exposure and no count is predicted, and not fitted.
    dispersion
        How units vary beyond the Poisson. With ``"normal"``, u has the standard deviation ``sigma``. ``"gamma"`` is
        the negative binomial, whose variance is μ + ``alpha`` μ². ``"auto"`` takes the best of these and ``"none"``
        by Akaike's criterion. A dispersion that is estimated as zero is left out of ``params``. A spatial error
        is normal dispersion, so ``"gamma"`` then adds to it, and ``"none"`` is refused.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.poisson("SID74 ~ 1", gc.datasets.sids(), exposure="BIR74", error="queen")
    >>> fit.dispersion, fit.params.index.tolist()
    ('normal', ['Intercept', 'lambda', 'sigma'])
    """
    return fit_arguments("poisson", **locals())


def binomial(
    formula: str,
    data: pd.DataFrame,
    *,
    trials: str | int,
    dispersion: Literal["auto", "none", "normal", "beta"] = "auto",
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
) -> CountResult:
    """Fit k successes in n trials, where the logit of the chance is y* = ρWy* + Xβ + field + ε, ε = λMε + u.

    The formula's outcome is k. ``predict`` gives its expected value, ``rates`` each unit's smoothed chance, and
    ``exceedance`` the probability that this is above a given one. The other arguments are those of
    ``geochoice.probit``.

    Parameters
    ----------
    trials
        The column of n, or one n for all rows. A row with no trials is predicted, and not fitted.
    dispersion
        As for ``poisson``, with ``"beta"`` for the beta-binomial, in which two trials of one unit have the
        correlation ``icc``.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.binomial("NWBIR74 ~ 1", gc.datasets.sids(), trials="BIR74", dispersion="beta")
    >>> fit.params.index.tolist()
    ['Intercept', 'icc']
    """
    return fit_arguments("binomial", **locals())
